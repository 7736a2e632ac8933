"""The robust errors that gee, glm, lmm and mmrm share, and their degrees of freedom."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.linalg import block_diag, sqrtm

import workbench as wb
from tests.estimators.gee import dense_gee as dense
from tests.support import REFERENCE, ROOT, reference_data
from workbench.estimators.common.sandwich import SANDWICHES

FILES = (REFERENCE / "robust.json", ROOT / "tests" / "fixtures" / "robust_peers.json")
PEERS = [case for file in FILES for case in json.loads(file.read_text())]
CALLS = {
    "gee": ("y ~ x + u", {"subject": "id", "correlation": "exchangeable"}),
    "glm": ("y ~ x + u", {"subject": "id"}),
    "lmm": ("y ~ x + u + (1 | id)", {}),
    "mmrm": ("y ~ x + u", {"subject": "id", "time": "t", "covariance": "ar1"}),
}
every_sandwich = pytest.mark.parametrize("errors", SANDWICHES)
every_model = pytest.mark.parametrize("model", CALLS)


def fit_of(model, frame, **options):
    formula, fixed = CALLS[model]
    return getattr(wb, model)(formula, frame, **fixed, **options)


def dense_sandwich(errors, parts):
    """The covariance and Satterthwaite's df, by each paper's formula, from each subject's (r, D, V)."""
    bread = np.linalg.inv(sum(d.T @ np.linalg.solve(v, d) for _, d, v in parts))
    estimating = []  # the matrices that turn residuals into corrected scores
    for r, d, v in parts:
        weighted = np.linalg.solve(v, d).T
        remaining = np.eye(len(r)) - d @ bread @ weighted
        root = np.linalg.cholesky(v).T
        leverages = np.minimum(0.75, np.diag(weighted @ d @ bread))
        choices = {
            "sandwich": weighted,
            "mancl_derouen": weighted @ np.linalg.inv(remaining),
            "kauermann_carroll": weighted @ np.linalg.inv(sqrtm(remaining)),
            "fay_graubard": weighted / np.sqrt(1 - leverages)[:, None],
            "bell_mccaffrey": weighted @ root.T @ np.linalg.inv(sqrtm(root @ remaining @ v @ root.T)) @ root,
        }
        estimating.append(bread @ choices[errors].real)
    influences = np.array([e @ r for e, (r, _, _) in zip(estimating, parts, strict=True)])
    design = np.vstack([d for _, d, _ in parts])
    residual_cov = block_diag(*(v for _, _, v in parts)) - design @ bread @ design.T
    df = []
    for k in range(len(bread)):
        rows = block_diag(*(e[k] for e in estimating))
        products = rows @ residual_cov @ rows.T
        df.append(products.trace() ** 2 / (products**2).sum())
    return influences.T @ influences, df


def assert_matches(fit, errors, parts):
    covariance, df = dense_sandwich(errors, parts)
    assert fit.covariance[:3, :3] == approx(covariance, rel=1e-6)
    assert fit.df[:3] == approx(df, rel=1e-6)


@pytest.mark.parametrize("case", PEERS, ids=lambda case: f"{case['model']}-{case['source']}")
def test_other_software_agrees(case):
    fit = getattr(wb, case["model"])(case["formula"], reference_data(case["data"]), **case["options"])
    p = len(case["mean"])
    assert (fit.coef() - case["mean"]) / case["mean_se"] == approx(0, abs=1e-3)
    assert fit.se[:p] == approx(case["mean_se"], rel=1e-3)
    if "mean_df" in case:
        assert fit.df[:p] == approx(case["mean_df"], rel=1e-3)
    if "loglik" in case:
        assert fit.loglik == approx(case["loglik"], abs=1e-6)


@every_sandwich
@pytest.mark.parametrize(("family", "correlation"), [*zip(dense.FAMILIES, dense.CORRELATIONS, strict=True)])
def test_gee_and_glm_agree_with_the_dense_formulas(errors, family, correlation):
    frame = dense.visits(family, m=20)
    options = {"subject": "id", "family": family, "errors": errors, "df": "satterthwaite"}
    gee = wb.gee(dense.FORMULA, frame, time="t", correlation=correlation, **options)
    glm = wb.glm(dense.FORMULA, frame, **options)
    for fit, structure in ((gee, correlation), (glm, "independence")):
        alpha = dense.as_alpha(structure, gee.estimate[3:]) if structure != "independence" else 0.0
        parts = []
        for subject in dense.subjects(frame):
            r, d, variance = dense.moments(family, subject, fit.coef())
            sd = np.sqrt(variance)
            parts.append((r, d, np.outer(sd, sd) * dense.working(structure, alpha, subject[3])))
        assert_matches(fit, errors, parts)


@every_sandwich
@pytest.mark.parametrize("model", ["lmm", "mmrm"])
def test_mixed_models_agree_with_the_dense_formulas(errors, model):
    frame = dense.visits("gaussian", m=15)
    fit = fit_of(model, frame, errors=errors, df="satterthwaite")
    if model == "lmm":
        sigma = fit.random_cov[0, 0] + fit.noise_variance * np.eye(dense.TIMES)
    else:
        sigma = fit.visit_cov.to_numpy()
    parts = []
    for y, x, _, times in dense.subjects(frame):
        seen = times.astype(int)
        parts.append((y - x @ fit.coef(), x, sigma[np.ix_(seen, seen)]))
    assert_matches(fit, errors, parts)


@every_sandwich
def test_without_a_subject_each_row_is_a_cluster(errors):
    frame = dense.visits("poisson", m=8)
    fit = wb.glm(dense.FORMULA, frame, family="poisson", errors=errors, df="satterthwaite")
    rows = dense.subjects(frame.assign(id=range(len(frame))))
    moments = [dense.moments("poisson", row, fit.coef()) for row in rows]
    assert_matches(fit, errors, [(r, d, np.diag(variance)) for r, d, variance in moments])


@every_sandwich
@every_model
def test_weights_are_copies_and_units_do_not_matter(errors, model):
    frame = dense.visits("gaussian", m=12).assign(w=lambda f: f["id"] % 3)
    copies = pd.concat([frame[frame["w"] > k].assign(id=lambda f, k=k: f["id"] + 100 * k) for k in range(2)])
    options = {"errors": errors, "df": "satterthwaite"}
    weighted = fit_of(model, frame.assign(x=frame["x"] * 1e6), weights="w", **options)
    copied = fit_of(model, copies, **options)
    assert weighted.se[:3] * [1, 1e6, 1] == approx(copied.se[:3], rel=1e-4)
    assert weighted.df[:3] == approx(copied.df[:3], rel=1e-4)


@pytest.mark.parametrize("errors", ["bell_mccaffrey", "kauermann_carroll"])
def test_a_coefficient_for_each_cluster_leaves_the_others_their_correction(errors):
    frame = dense.visits("gaussian", m=8)
    centred = frame[["y", "x"]] - frame.groupby("id")[["y", "x"]].transform("mean")
    options = {"subject": "id", "errors": errors, "df": "satterthwaite"}
    dummies = wb.glm("y ~ factor(id) + x", frame, **options).contrast({"x": 1})
    absorbed = wb.glm("y ~ 0 + x", centred.assign(id=frame["id"]), **options).contrast({"x": 1})
    assert dummies[["se", "df"]].tolist() == approx(absorbed[["se", "df"]].tolist())


@pytest.mark.parametrize("errors", ["model", "fay_graubard"])
@every_model
def test_degrees_of_freedom_from_the_design_or_the_user(model, errors):
    frame = dense.visits("gaussian", m=12).assign(u=lambda f: f["id"] % 2)
    fit = fit_of(model, frame, errors=errors, df="between_within")
    assert fit.df[:3].tolist() == [10, len(frame) - 12 - 1, 10] and "between-within" in fit.title
    assert fit.contrast({"x": 1, "u": 1})["df"] == fit.wald(["x", "u"]).denominator_df == 10
    given = fit_of(model, frame, errors=errors, df=8)
    assert given.df[:3].tolist() == [8, 8, 8] and given.se[:3] == approx(fit.se[:3])
    assert (given.interval()[1] - given.estimate)[:3] == approx(2.306004 * given.se[:3])


def test_between_within_does_not_depend_on_the_coding():
    frame = dense.visits("gaussian", m=12)
    fit = wb.glm("y ~ 0 + factor(t)", frame, subject="id", df="between_within")
    assert set(fit.df[:6]) == {11}
    assert fit.contrast({"factor(t)[1]": 1, "factor(t)[0]": -1})["df"] == len(frame) - 12 - 5


@every_model
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "kauermann"}, "Did you mean 'kauermann_carroll'"),
        ({"df": 0}, "above 0"),
        ({"df": np.nan}, "above 0"),
        ({"df": True}, "Unknown df"),
        ({"df": "between"}, "between_within"),
        ({"errors": "sandwich", "df": "kenward_roger"}, "satterthwaite"),
    ],
)
def test_bad_options_are_refused(model, options, message):
    with pytest.raises(wb.InputError, match=message):
        fit_of(model, dense.visits("gaussian", m=12), **options)
