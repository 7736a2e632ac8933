import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import workbench as wb
from tests.estimators.glmm import dense_factors as dense
from tests.estimators.glmm.dense_factors import DESIGNS, answers, formula
from tests.estimators.glmm.dense_glmm import LAWS
from tests.support import ROOT, expected, reference_data
from workbench.estimators.glmm import sparse_cholesky
from workbench.estimators.glmm.problem import Problem

NEGATIVE_BINOMIAL = ("negative_binomial", "log")
CASES = [
    *((*law, "crossed") for law in LAWS),
    *((*NEGATIVE_BINOMIAL, design) for design in DESIGNS),
]
INTERCEPTS = "(1 | pupil) + (1 | item)"


def fit_of(family="poisson", link="log", random=INTERCEPTS, frame=None, **options):
    if frame is None:
        frame = answers(family, link, **({"level": -3.0, "sd": 0.3} if (family, link) == LAWS[3] else {}))
    return wb.glmm(formula(family, DESIGNS.get(random, random)), frame, family=family, link=link, **options)


def flat(by_factor):
    return np.concatenate([values.ravel() for values in by_factor.values()])


@pytest.mark.parametrize("case", expected("glmm", "glmm.json"))
def test_glmmtmb_agrees(case):
    fit = wb.glmm(case["formula"], reference_data(case["data"]), **case["options"])
    assert fit.converged and fit.notes == () and fit.loglik == approx(case["loglik"], abs=1e-5)
    assert (fit.coef() - case["mean"]) / case["mean_se"] == approx(0, abs=2e-4)
    assert fit.se[: len(case["mean"])] == approx(case["mean_se"], rel=1e-4)
    assert fit.params.get("noise.theta", 0) == approx(case.get("theta", 0), rel=1e-4)


@pytest.mark.parametrize(("family", "link", "design"), CASES)
def test_the_dense_twin_has_the_same_laplace_approximation(family, link, design):
    fit = fit_of(family, link, design)
    loglik, effects, sds = dense.laplace(fit)
    assert fit.converged and fit.loglik == approx(loglik, abs=1e-4)
    assert flat(fit.effects) == approx(effects, abs=1e-5) and flat(fit.effect_sds) == approx(sds, abs=1e-5)


@pytest.mark.parametrize(("family", "link", "design"), CASES)
def test_the_gradient_is_that_of_the_approximation(family, link, design):
    fit = fit_of(family, link, design)
    problem = Problem(fit.panel, family, link)
    at = np.random.default_rng(1).normal(0.1, 0.1, len(fit.terms))
    at[0] = -3
    steps = 1e-4 * np.eye(len(at))
    values = np.array([[problem.evaluate(at + s * h, None, 1).value for s in (1, -1)] for h in steps])
    assert problem.evaluate(at, None, 1).gradient == approx(values @ [1, -1] / 2e-4, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("design", list(DESIGNS)[1:])
@pytest.mark.parametrize("blas_speed", [0, 1e9])
def test_sparse_loops_and_blas_agree(design, blas_speed, monkeypatch):
    usual = fit_of(random=design)
    monkeypatch.setattr(sparse_cholesky, "_BLAS_SPEED", blas_speed)
    other = fit_of(random=design)
    assert other.loglik == approx(usual.loglik, abs=1e-8)
    assert flat(other.effect_sds) == approx(flat(usual.effect_sds), abs=1e-5)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("sd", [0.0, 0.6])
def test_the_dense_twin_has_the_same_degrees_of_freedom(design, sd):
    frame = answers("negative_binomial", sd=sd)
    fit = fit_of("negative_binomial", random=design, frame=frame, df="satterthwaite")
    means = fit.fitted().to_numpy()[fit.panel.rows]
    weights = means / (1 + means / fit.params["noise.theta"])
    assert fit.singular or sd
    assert fit.df[:3] == approx(dense.satterthwaite_df(fit, weights), rel=1e-3)


def test_large_counts_give_the_analysis_of_variance_of_a_split_plot():
    rng = np.random.default_rng(1)
    block, plot, row = np.indices((6, 3, 2)).reshape(3, -1)
    eta = 14 + rng.normal(size=6)[block] + 0.5 * rng.normal(size=18)[3 * block + plot]
    frame = pd.DataFrame({"block": block, "plot": plot, "row": row, "y": rng.poisson(np.exp(eta))})
    fit = wb.glmm("y ~ factor(plot) + (1 | block/plot)", frame, family="poisson", df="satterthwaite")
    logs = np.log(frame.pivot_table("y", "block", "plot").to_numpy())
    residuals = logs - logs.mean(axis=0) - logs.mean(axis=1, keepdims=True) + logs.mean()
    assert fit.converged and fit.df[1:3] == approx(10, rel=1e-3)
    assert fit.se[1:3] == approx(np.sqrt((residuals**2).sum() / 10 * 2 / 6), rel=1e-3)


def test_the_order_of_rows_and_of_terms_labels_and_units_change_nothing():
    frame = answers()
    other = frame.sample(frac=1, random_state=2)
    other = other.assign(pupil="p" + (-other["pupil"]).astype(str), t=1e6 + 100 * other["t"])
    fit = fit_of(random="(1 + t | pupil) + (1 | item)")
    moved = fit_of(random="(1 | item) + (1 + t | pupil)", frame=other)
    assert moved.loglik == approx(fit.loglik, abs=1e-6)
    assert moved.params["random.var(t|pupil)"] == approx(fit.params["random.var(t|pupil)"] / 1e4, rel=1e-4)
    assert moved.se[1:3] == approx(fit.se[1:3] * [0.01, 1], rel=1e-4)
    assert moved.fitted()[frame.index].to_numpy() == approx(fit.fitted().to_numpy(), rel=1e-4)


@pytest.mark.parametrize("design", ["nested", "crossed_in_schools"])
def test_weights_are_copies_of_the_outermost_groups(design):
    panel = fit_of("negative_binomial", random=design, frame=answers("negative_binomial", schools=6)).panel
    weights = np.array([2, 0, 1, 3, 1, 2])
    options = {"family": "negative_binomial", "df": "satterthwaite"}
    weighted = wb.glmm(replace(panel, weights=weights), **options)
    copied = wb.glmm(panel.take(np.repeat(np.arange(6), weights)), **options)
    assert weighted.loglik == approx(copied.loglik, abs=1e-6)
    assert weighted.estimate == approx(copied.estimate, abs=1e-4)
    assert weighted.se == approx(copied.se, rel=1e-3, nan_ok=True)
    assert weighted.df == approx(copied.df, rel=1e-3)


def test_a_factor_without_variance_leaves_the_fit_of_the_other():
    frame = answers(keep=1.0).assign(y=lambda f: 2 + f["pupil"] % 7 * 3)
    fit = wb.glmm("y ~ arm + (1 | item) + (1 | pupil)", frame, family="poisson")
    smaller = wb.glmm("y ~ arm + (1 | pupil)", frame, family="poisson")
    assert fit.singular and fit.params["random.var(Intercept|item)"] == 0 and not fit.effects["item"].any()
    assert fit.estimate[[0, 1, 3]] == approx(smaller.estimate, abs=1e-4)
    assert fit.se[:2] == approx(smaller.se[:2], rel=1e-4)
    assert fit.likelihood_ratio(smaller) == (0, (0, 1), 1)


def test_a_prediction_uses_the_levels_that_are_known():
    fit = fit_of()
    new = pd.DataFrame({"t": 0.0, "arm": 0, "known": 0.0, "pupil": [3, 3, 99], "item": [1, 99, 1]})
    pupil = fit.random_effects["pupil"].loc[3, "Intercept"]
    item = fit.random_effects["item"].loc[1, "Intercept"]
    assert np.log(fit.predict(new).to_numpy()) == approx(
        fit.coef()[0] + np.array([pupil + item, pupil, item])
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": lambda f: f["item"] % 2}, "Separation by item: each level of item"),
        ({"y": lambda f: (f["y"] > 1) * f["arm"]}, "Separation: arm can predict"),
    ],
)
def test_separation_is_named(change, message):
    with pytest.warns(wb.ConvergenceWarning, match=message):
        wb.glmm(f"y ~ t + arm + {INTERCEPTS}", answers().assign(**change))


@pytest.mark.parametrize(
    ("random", "note"),
    [
        (INTERCEPTS, "only 5 levels of item"),
        (INTERCEPTS, 'Use family="negative_binomial"'),
        ("(1 + arm | pupil) + (1 | item)", "cannot tell"),
        ("(1 + arm | school) + (1 | school:arm)", "cannot tell"),
    ],
)
def test_a_doubtful_fit_has_a_note(random, note):
    assert note in " ".join(fit_of(random=random).notes)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (f"y ~ t + {INTERCEPTS}", {"nodes": 5}, "single random effect"),
        (f"y ~ t + {INTERCEPTS}", {"weights": "pupil"}, "crossed"),
        (f"y ~ factor(item) + {INTERCEPTS}", {"df": "satterthwaite"}, "no degrees of freedom"),
        ("y ~ t + (1 | pupil) + (1 | row)", {"family": "binomial"}, "Every level of row has one row"),
    ],
)
def test_bad_input_is_explained(model, options, message):
    frame = answers().assign(y=lambda f: (f["y"] > 1) * 1, row=lambda f: f.index)
    with pytest.raises(wb.InputError, match=message):
        wb.glmm(model, frame, **{"family": "poisson", **options})


def test_a_fit_is_stored_exported_and_drawn():
    fit = pickle.loads(pickle.dumps(fit_of()))
    assert list(json.loads(fit.to_json())["details"]["random_effects"]) == ["pupil", "item"]
    _, pupils, items = fit.plot().subfigs[-1].axes
    assert items.get_lines()[-1].get_ydata() == approx(np.sort(fit.effects["item"][:, 0]))
    assert pupils.get_xlabel() == "pupil, by rank"


def test_an_offset_that_leaves_no_mode_is_reported():
    with pytest.warns(wb.ConvergenceWarning, match="offset is on the scale"):
        fit = fit_of(frame=answers().assign(known=lambda f: 2000 * f["known"]))
    assert np.isnan(fit.se).all()


def test_of_several_maxima_at_huge_variances_the_fit_is_as_high_as_glmers():
    fit = wb.glmm("y ~ t + arm + (1 | a) + (1 | b)", ROOT / "tests" / "fixtures" / "two_maxima.csv")
    assert fit.loglik > -8.952 and "may be far off" in " ".join(fit.notes)


def test_too_many_crossed_effects_are_refused():
    rows = np.arange(14_000)
    frame = pd.DataFrame({"a": rows % 7000, "b": rows // 2, "y": rows % 3})
    with pytest.raises(wb.InputError, match="7,000 random effects"):
        wb.glmm("y ~ 1 + (1 | a) + (1 | b)", frame, family="poisson")


def test_warnings_point_at_the_callers_line():
    frame = answers("poisson", "log")
    with pytest.warns(wb.ConvergenceWarning) as of_fit:
        wb.glmm(f"I(item == {frame['item'].tolist()[0]!r}) ~ {INTERCEPTS}", frame)
    with pytest.warns(UserWarning, match="fitted levels") as of_prediction:
        fit_of().predict(frame.assign(item=-1))
    assert {warning.filename for warning in [*of_fit, *of_prediction]} == {__file__}
