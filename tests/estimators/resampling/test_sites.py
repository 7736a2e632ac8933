import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import workbench as wb
from tests.support import ROOT, reference_path

FORMULA = "y ~ x2 + arm + (1 | id)"
FIXTURE = ROOT / "tests" / "fixtures" / "site_v1.json"


@pytest.fixture(scope="module")
def table():
    table = wb.simulate("lmm_normal", m=3000, n_i=4, p=2, q=1)[0].to_frame()
    return table.assign(arm=np.where(table.id % 2, "b", "c"), id="patient" + table.id.astype(str))


@pytest.fixture
def north(table, tmp_path):
    wb.blb(FORMULA, table[:3000], save_site=tmp_path / "north.json")
    return tmp_path / "north.json"


def test_sites_combine_to_the_pooled_analysis(table, north, tmp_path):
    wb.blb(FORMULA, table[3000:], subsets=7, resamples=300, save_site=tmp_path / "south.json")
    fit, pooled = wb.combine_sites([north, tmp_path / "south.json"]), wb.lmm(FORMULA, table)
    assert (fit.n_subjects, fit.n_obs) == (3000, 12_000)
    assert_allclose((fit.estimate - pooled.estimate) / pooled.se, 0, atol=0.15)
    assert_allclose(fit.se, pooled.se, rtol=0.12)
    assert_allclose(wb.combine_sites([tmp_path / "south.json", north]).interval(), fit.interval())


def test_one_site_is_its_own_analysis(table, north):
    assert_allclose(wb.combine_sites([north]).interval(), wb.blb(FORMULA, table[:3000]).interval(), atol=1e-5)


def test_the_file_holds_no_subject_and_does_not_grow_with_them(table, north, tmp_path):
    wb.blb(FORMULA, table, save_site=tmp_path / "all.json")
    assert "patient" not in north.read_text()
    assert (tmp_path / "all.json").stat().st_size < 1.1 * north.stat().st_size < 150_000


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ arm + (1 | id)", {}, "terms"),
        ("I(2 * y) ~ x2 + arm + (1 | id)", {}, "response"),
        (FORMULA, {"parametric": True}, "parametric"),
        (FORMULA, {"estimator": "wiser"}, "estimator"),
    ],
)
def test_different_models_are_refused(table, north, tmp_path, formula, options, message):
    wb.blb(formula, table[3000:], subsets=2, resamples=5, save_site=tmp_path / "south.json", **options)
    with pytest.raises(wb.InputError, match=f"differ in their {message}"):
        wb.combine_sites([north, tmp_path / "south.json"])


def test_a_different_reference_level_is_refused(table, north, tmp_path):
    wb.blb(FORMULA, table[3000:].replace({"arm": {"b": "a"}}), save_site=tmp_path / "south.json")
    with pytest.raises(wb.InputError, match="levels"):
        wb.combine_sites([north, tmp_path / "south.json"])


def test_a_transform_that_differs_by_site_is_refused(table, tmp_path):
    with pytest.raises(wb.InputError, match=r"scale\(x2\)"):
        wb.blb("y ~ scale(x2) + (1 | id)", table, save_site=tmp_path / "site.json")


def test_bad_files(table, north, tmp_path):
    content, other = json.loads(north.read_text()), tmp_path / "other.json"
    for text, message in [
        (north.read_text(), "same data"),
        (north.read_text()[:500], "not a whole"),
        ("[]", "not a whole"),
        (json.dumps({**content, "estimate": [1.0]}), "not a whole"),
        (json.dumps({**content, "format_version": 2}), "Upgrade"),
    ]:
        other.write_text(text)
        with pytest.raises(wb.InputError, match=message):
            wb.combine_sites([north, other])
    with pytest.raises(wb.InputError, match="Cannot read"):
        wb.combine_sites([tmp_path / "absent.json"])
    with pytest.raises(wb.InputError, match="exists"):
        wb.blb(FORMULA, table, save_site=other)


def test_version_1_opens():
    fit = wb.combine_sites([FIXTURE])
    assert_allclose(fit.estimate, [251.4051, 10.4673, 1296.870, 954.528], rtol=1e-5)
    assert fit.draws.shape == (2, 10, 4)


def test_the_commands(cli, tmp_path):
    site, formula = tmp_path / "site.json", "Reaction ~ Days + (1 | Subject)"
    assert cli("fit", "blb", reference_path("sleepstudy.csv"), formula, "--save-site", site)[0] == 0
    code, out, _ = cli("combine", site, "--json")
    assert code == 0 and json.loads(out)["table"][1]["estimate"] == pytest.approx(10.4673, abs=1e-4)
    code, _, err = cli("combine", site, site)
    assert code == 2 and "same data" in err
