import numpy as np
import pytest
from scipy.special import ndtri

import workbench as wb
from tests.studies import shards, stored
from tests.support import ROOT
from workbench.study.planning.config import load_source
from workbench.workflows.growing_study import GrowingStudy


@pytest.fixture
def study(tmp_path):
    @wb.register_dgp
    def one_mean(rng, m: int = 10, effect: float = 0.5):
        return rng.normal(effect, m**-0.5), {"mu": effect}

    @wb.register_method
    def known_variance(mean, settings):
        return mean, settings["m"] ** -0.5

    return {"sweep": {"dgp": one_mean}, "methods": [known_variance], "jobs": 1, "plots": [], "out": tmp_path}


@pytest.mark.usefixtures("no_workers")
def test_a_one_sided_search_finds_the_formulas_size(study, tmp_path):
    options = {"between": (10, 60), "step": 2, "alternative": "greater", "target_mcse": 0.015}
    found = wb.sample_size(study, **options)
    assert abs(found.size - ((ndtri(0.95) + ndtri(0.8)) / 0.5) ** 2) < 5
    assert found.lower <= found.size <= found.upper and (found.curve["m"] % 2 == 0).all()
    assert found.curve["replicates"].sum() == len(stored(tmp_path)) == len(wb.load_results(tmp_path).fits)
    assert np.allclose(found.curve["power"], found.results.select("rejection_rate")["value"])
    assert f"m = {found.size} " in found.plot().axes[0].get_title()


@pytest.mark.usefixtures("no_workers")
def test_a_range_that_is_too_short_is_refused_and_a_second_call_computes_nothing(study, tmp_path):
    stores = []
    for _ in range(2):
        with pytest.raises(wb.InputError, match=r"At effect = 0.1 the power is only 0.*Raise the upper end"):
            wb.sample_size(study, vary="effect", between=(0.05, 0.1), step=0.05)
        stores.append(shards(tmp_path))
    assert stores[0] == stores[1] != []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"between": (50, 10)}, "smaller first"),
        ({"vary": "n"}, "Unknown .* setting 'n'"),
        ({"power": 80}, "between 0 and 1"),
        ({"power": 0.01}, "above the test's level"),
        ({"step": 0.5}, "whole"),
        ({"sweep": {"effect": [0.2, 0.5]}}, r"varies effect.*sweep.effect=\[0.2\]"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(study, tmp_path, options, message):
    with pytest.raises(wb.InputError, match=message):
        wb.sample_size(study, **{"between": (10, 50), **options})
    assert not shards(tmp_path)


@pytest.mark.parametrize(
    ("vary", "between", "step"), [("m", (2, 9), 1), ("sd", (1, 2), 0.001), ("effect", (0, 1), 0.001)]
)
def test_whole_ends_do_not_make_an_effect_a_count(study, vary, between, step):
    @wb.register_dgp
    def unannotated(rng, m=10, sd=1.5, effect=0):
        return rng.normal(effect, sd / m**0.5), {"mu": effect}

    grid = GrowingStudy(load_source(study | {"sweep": {"dgp": unannotated}}), vary, between, None).grid
    assert np.diff(grid) == pytest.approx(step)


def test_the_worked_example(tmp_path, cli):
    folder = ROOT / "examples" / "sample_size"
    files = [(folder / name).read_text() for name in ("study.py", "study.yaml")]
    assert sum(len(text.splitlines()) for text in files) <= 60
    assert all(text in (ROOT / "docs/studies/power.md").read_text(encoding="utf-8") for text in files)
    code, out, _ = cli(
        "sample-size", folder, "--between", 10, 200, "scale=smoke", "jobs=1", f"out={tmp_path}"
    )
    assert code == 0 and "for 80% power" in out and (tmp_path / "figures" / "sample_size.png").exists()
