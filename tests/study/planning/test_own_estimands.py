"""A method's own true value, parameter and name for an estimand."""

import numpy as np
import pytest
from scipy import stats

import workbench as wb
from workbench.study.planning.config import load_source
from workbench.study.planning.plan import make_plan


def two_scales(rng, n: int = 12):
    return rng.normal(1, size=n), {"b": 1.0, "marginal": 0.5, "slope": 99.0}


def conditional(y):
    return {"b": (y.mean(), 0.3)}


def halved(y):
    return {"slope": (y.mean() / 2, 0.15)}


def error(estimates, truth):
    return sum(estimate - truth[name] for name, estimate in estimates.items())


STUDY = {
    "sweep": {"dgp": two_scales},
    "methods": [conditional, halved, "again"],
    "method": {"again": {"use": halved}},
    "estimands": {"effect": "b"},
    "null_value": {"effect": 0.5},
    "measures": ["bias", "coverage", "rejection_rate", error],
    "replicates": 30,
    "jobs": 1,
    "plots": [],
}
OWN = {"parameter": "slope", "truth": "marginal", "name": "halved_effect"}


def run(folder, own, **more):
    return wb.run_study(STUDY, own_estimands=own, out=folder, **more)


def test_each_method_is_judged_by_its_own_truth_under_its_own_name(tmp_path):
    run(tmp_path, {"halved": {"effect": OWN}, "again": {"effect": {"name": "effect", "truth": 0.25}}})
    results = wb.load_results(tmp_path)
    assert not results.provenance["cautions"]
    for method, name, truth in [
        ("conditional", "effect", 1.0),
        ("halved", "halved_effect", 0.5),
        ("again", "effect", 0.25),
    ]:
        rows = results.estimates[results.estimates["method"] == method]
        assert set(zip(rows["parameter"], rows["truth"], strict=True)) == {(name, truth)}
        summary = results.summary[results.summary["method"] == method].set_index("measure")
        assert set(summary["parameter"]) == {name, ""}
        errors = rows["estimate"] - truth
        reach = stats.norm.ppf(0.975) * rows["se"]
        is_rejected = abs(rows["estimate"] - 0.5) > reach
        expected = [errors.mean(), np.mean(abs(errors) <= reach), is_rejected.mean(), errors.mean()]
        assert summary["value"].tolist() == pytest.approx(expected)
        assert (summary.loc["rejection_rate", "nominal"] == 0.05) == (truth == 0.5)
    assert "halved_effect for halved (slope, judged against" in (tmp_path / "report.html").read_text("utf-8")
    table = (tmp_path / "tables" / "performance.md").read_text("utf-8")
    assert "For again, the true value of effect is 0.25." in table


def test_another_truth_needs_new_fits_of_that_method_and_another_name_needs_none():
    def keys(**entry):
        source = load_source(STUDY, options={"own_estimands": {"again": {"effect": OWN | entry}}})
        return np.array([unit.key for unit in make_plan(source).units])

    assert (keys() == keys(name="other")).all()
    assert (keys() == keys(truth=0.5)).tolist() == [True, True, False]


def test_another_parameter_alone_keeps_the_truth_of_the_estimand(tmp_path):
    results = run(tmp_path, {"halved": {"effect": {"parameter": "slope"}}}, replicates=2)
    assert set(results.estimates["truth"]) == {1.0}


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"halfed": {"effect": OWN}}, "halved"),
        ({"halved": {"efect": OWN}}, "effect"),
        ({"halved": {"effect": "marginal"}}, "must hold keys and values"),
        ({"halved": {"effect": {"true": 1}}}, "truth"),
        ({"halved": {"effect": {"truth": [1]}}}, "must be a number"),
        ({"halved": {"effect": OWN | {"truth": "margnal"}}}, "no number of that name. It has b, marginal"),
    ],
)
def test_a_mistake_is_named(tmp_path, own, message):
    with pytest.raises(wb.InputError, match=message):
        run(tmp_path, own)
