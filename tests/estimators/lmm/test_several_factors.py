import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import workbench as wb
from tests.estimators.lmm.designs import RANDOM_PARTS, dense_covariance, dense_fit, full_table, random_design
from tests.support import REFERENCE, expected, reference_data
from workbench.estimators.lmm.multilevel import Multilevel
from workbench.estimators.lmm.multilevel_refit import MultilevelRefitter
from workbench.estimators.lmm.multilevel_solve import maximise_cov, solve_multilevel
from workbench.estimators.lmm.noise import Noise
from workbench.estimators.lmm.several_factors import summarise

NESTED = "y ~ t + x + (1 + t | a/b)"
CROSSED = "y ~ t + x + (1 + t | a) + (1 | c)"
AR1 = {"correlation": "ar1", "time": "visit"}
TABLE = full_table()


def lmm(formula, table=TABLE, **options):
    return wb.lmm(formula, table, **{"reml": True, "df": "satterthwaite", **options})


def assert_same(first, second, tolerance=1e-4):
    assert_allclose(first.loglik, second.loglik, atol=1e-7)
    assert_allclose(first.estimate, second.estimate, rtol=tolerance, atol=1e-7)
    assert_allclose(first.se, second.se, rtol=tolerance)
    assert_allclose(first.df, second.df, rtol=10 * tolerance)


@pytest.mark.parametrize("case", expected("lmm", "multilevel.json"))
def test_other_softwares_answers(case):
    fit = wb.lmm(case["formula"], reference_data(case["data"]), **case["options"])
    p = len(case["mean"])
    assert fit.converged
    assert_allclose((fit.coef() - case["mean"]) / case["mean_se"], 0, atol=1e-4)
    assert_allclose(fit.se[:p], case["mean_se"], rtol=1e-4)
    if "loglik" in case:
        assert fit.loglik == pytest.approx(case["loglik"], abs=1e-6)
    if "mean_df" in case:
        assert_allclose(fit.df[:p], case["mean_df"], rtol=1e-3)
    for name, variance in case.get("variances", {}).items():
        key = (
            "noise.variance" if name == "noise" else f"random.var({name.replace('(Intercept)', 'Intercept')})"
        )
        assert fit.params[key] == pytest.approx(variance, rel=1e-3)


def test_no_random_design_has_a_lower_likelihood_than_lme4s():
    n_singular = 0
    for seed, loglik in enumerate(json.loads((REFERENCE / "lme4_logliks.json").read_text())):
        formula, table, reml = random_design(seed)
        fit = wb.lmm(formula, table, reml=reml, df="satterthwaite")
        assert fit.converged and fit.loglik > loglik - 1e-6, seed
        assert (fit.df > 0).all(), seed
        n_singular += fit.singular
    assert n_singular > 100


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("random", RANDOM_PARTS)
def test_dense_twin(random, reml):
    fit = lmm(f"y ~ t + x + {random}", reml=reml, df=None)
    variances = fit.estimate[3:]
    loglik, beta, beta_cov, projection = dense_fit(fit, variances)
    assert_allclose(fit.loglik, loglik, atol=1e-8)
    assert_allclose(fit.coef(), beta, rtol=1e-7)
    assert_allclose(fit.covariance[:3, :3], beta_cov, rtol=1e-7)
    if not fit.singular:
        slopes = [projection @ dense_covariance(fit, unit) for unit in np.eye(len(variances))]
        information = np.einsum("iab,jba->ij", slopes, slopes) / 2
        assert_allclose(fit.se[3:], np.sqrt(np.linalg.inv(information).diagonal()), rtol=1e-4)

    precision = np.linalg.inv(dense_covariance(fit, variances))
    for factor in fit.panel.factors:
        rows = factor.codes == 1
        gain = fit.random_cov[factor.name] @ factor.z[rows].T
        effects = gain @ (precision @ (fit.panel.y - fit.panel.x @ beta))[rows]
        spread = fit.random_cov[factor.name] - gain @ precision[np.ix_(rows, rows)] @ gain.T
        assert_allclose(fit.effects[factor.name][1], effects, atol=1e-7)
        assert_allclose(fit.effect_sds[factor.name][1] ** 2, spread.diagonal(), atol=1e-7)


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("(1 + t | a) + (1 | c)", {}),
        ("(1 | a/b)", {"reml": False, **AR1}),
        ("(1 | a/b)", {"variance_by": "arm", **AR1}),
        ("(1 | a) + (1 | c)", {"variance_by": "arm"}),
        ("(1 | a:b)", {"correlation": "ar1", "time": "uneven"}),
    ],
)
def test_satterthwaite_by_dense_differences(random, options):
    table = TABLE.assign(uneven=TABLE["visit"] ** 1.1 / 3)
    fit = lmm(f"y ~ t + x + {random}", table, **options)
    assert fit.converged and not fit.singular
    at = fit.estimate[3:]
    steps = np.diag(1e-3 * fit.se[3:])
    loglik, _, beta_cov, _ = dense_fit(fit, at)
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)

    def twin(step, part=0):
        return dense_fit(fit, at + step)[part]

    assert_allclose([twin(step) - twin(-step) for step in steps], 0, atol=1e-7)
    hessian = [[twin(a + b) - twin(a - b) - twin(b - a) + twin(-a - b) for a in steps] for b in steps]
    errors = np.linalg.inv(-np.array(hessian) / 4)
    slopes = np.array([(twin(step, 2) - twin(-step, 2)).diagonal() / 2 for step in steps])
    assert_allclose(fit.df[:3], 2 * beta_cov.diagonal() ** 2 / (slopes * (errors @ slopes)).sum(0), rtol=2e-3)
    if options:
        assert_allclose(fit.se[3:], np.sqrt((steps @ errors @ steps).diagonal()), rtol=2e-3)


def test_kenward_roger_by_dense_matrices():
    fit = lmm(CROSSED, TABLE[:70], df="kenward_roger")
    x = fit.panel.x
    _, _, phi, projection = dense_fit(fit, fit.estimate[3:])
    inverse = np.linalg.inv(dense_covariance(fit, fit.estimate[3:]))
    slopes = np.array([dense_covariance(fit, unit) for unit in np.eye(5)])
    w = np.linalg.inv(np.einsum("iab,jba->ij", projection @ slopes, projection @ slopes) / 2)
    moved = slopes @ inverse @ x
    p = x.T @ inverse @ moved
    bias = sum(w[i, j] * (moved[i].T @ inverse @ moved[j] - p[i] @ phi @ p[j]) for i, j in np.ndindex(5, 5))
    assert_allclose(fit.covariance[:3, :3], phi + 2 * phi @ bias @ phi, rtol=1e-4, atol=1e-7)
    assert not np.allclose(fit.se[:3], np.sqrt(phi.diagonal()), rtol=1e-3)


@pytest.mark.parametrize(("formula", "options"), [(NESTED, {}), (CROSSED, {}), ("y ~ t + (1 | a/b)", AR1)])
def test_order_labels_and_units_change_nothing(formula, options):
    fit = lmm(formula, **options)
    other = TABLE.sample(frac=1, random_state=1).assign(a=lambda t: "s" + (7 - t["a"]).astype(str))
    assert_same(lmm(formula, other, **options), fit)
    rescaled = lmm(formula, TABLE.assign(y=1e6 * TABLE["y"] + 1e9, t=TABLE["t"] / 1e5 + 1), **options)
    assert_allclose(rescaled.se[1], 1e11 * fit.se[1], rtol=1e-4)
    assert_allclose(rescaled.df[1], fit.df[1], rtol=1e-3)


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("(1 + t | a/b)", {"df": "kenward_roger"}),
        ("(1 | a) + (1 | a:b) + (1 | a:c)", {}),
        ("(1 | a/b)", {"variance_by": "arm", **AR1}),
        ("(1 | a/b)", {"errors": "mancl_derouen"}),
    ],
)
def test_a_weight_is_that_many_copies_of_the_outermost_group(random, options):
    table = TABLE.assign(copies=TABLE["a"] % 3)
    copied = pd.concat([table[table["copies"] > k].assign(a=lambda t, k=k: t["a"] + 100 * k) for k in (0, 1)])
    weighted = lmm(f"y ~ t + {random}", table, weights="copies", **options)
    assert_same(weighted, lmm(f"y ~ t + {random}", copied, **options), 1e-3)
    assert np.abs(weighted.effects["a"]).min() > 0  # those of weight zero are predicted too


def test_a_tiny_design_gets_the_higher_of_two_maxima():
    formula, table, reml = random_design(2444)
    fit = wb.lmm(formula, table, reml=reml)
    model = Multilevel(fit.panel, Noise(fit.panel))
    lower = maximise_cov(model, model.reduce(np.empty(0), None), np.zeros((4, 4)), np.empty(0), reml)
    assert lower.converged and fit.loglik > summarise(model, lower, reml, None).loglik + 0.3


def test_sparsely_crossed_factors_with_slopes():
    fit = lmm("y ~ t + x + (1 + t | a:b) + (1 + x | c:d)", TABLE[:150])
    loglik, _, beta_cov, projection = dense_fit(fit, fit.estimate[3:])
    assert_allclose(fit.loglik, loglik, atol=1e-8)
    assert_allclose(fit.covariance[:3, :3], beta_cov, rtol=1e-7)
    # At a maximum, on the boundary or not, the score along each factor's Σ is zero.
    solved = projection @ fit.panel.y
    for scaled in np.repeat([[1, 0, 0], [0, 1, 0]], [3, 3, 1], axis=1) * fit.estimate[3:]:
        slope = dense_covariance(fit, scaled)
        assert solved @ slope @ solved == pytest.approx((projection * slope).sum(), abs=1e-5)


def test_a_variance_on_the_boundary_is_exactly_zero_and_leaves_the_fit_of_one_factor():
    table = TABLE.assign(y=TABLE["y"] - TABLE.groupby("c")["y"].transform("mean"))
    fit = lmm("y ~ t + (1 | a) + (1 | c)", table)
    smaller = lmm("y ~ t + (1 | a)", table)
    assert fit.singular and fit.params["random.var(Intercept|c)"] == 0 and "singular" in fit.notes[0]
    assert not fit.effects["c"].any()
    assert_allclose(fit.df[:2], smaller.df[:2], rtol=1e-4)
    assert fit.likelihood_ratio(smaller) == (0, (0, 1), 1)


@pytest.mark.parametrize("df", ["satterthwaite", "kenward_roger"])
def test_one_factor_gets_the_same_answers_from_the_general_route(df):
    n_singular = 0
    for seed in range(20):
        _, table, _ = random_design(seed)
        fit = lmm("y ~ t + x + (1 + t | a:b)", table, df=df)
        model = Multilevel(fit.panel, Noise(fit.panel))
        general = summarise(model, solve_multilevel(model, True), True, df)
        assert_allclose(general.estimate, fit.estimate, rtol=1e-4, atol=1e-6)
        assert_allclose(np.sqrt(general.covariance.diagonal()), fit.se, rtol=1e-3)
        assert_allclose(general.degrees.df(np.eye(3)), fit.df[:3], rtol=1e-3)
        n_singular += fit.singular
    assert n_singular > 5


def test_variances_that_differ_hugely():
    rng = np.random.default_rng(1)
    table = TABLE.assign(y=rng.normal(0, 1e3, 9)[TABLE["a"]] + rng.normal(size=7)[TABLE["c"]] + TABLE["x"])
    for random in ("(1 | a) + (1 | c)", "(1 | a/c)"):
        fit = lmm(f"y ~ t + {random}", table)
        assert fit.converged and fit.df[0] == pytest.approx(8, rel=0.01)
        assert fit.loglik == pytest.approx(dense_fit(fit, fit.estimate[2:])[0], abs=1e-5)


def test_a_factor_that_the_mean_absorbs_is_named_as_not_identified():
    fit = lmm("y ~ t + factor(c) + (1 | a) + (1 | c)")
    assert fit.converged and any("cannot tell" in note for note in fit.notes)
    assert fit.se[1] == pytest.approx(lmm("y ~ t + factor(c) + (1 | a)").se[1], rel=1e-5)


def test_prediction_with_some_factors_known_and_others_new():
    fit = lmm("y ~ t + (1 + t | a/b) + (1 | c)")
    effects = fit.random_effects
    mean = fit.coef() @ [1, 2]
    of_a = effects["a"].loc[3] @ [1, 2]
    of_b = effects["b:a"].loc[(1, 3)] @ [1, 2]
    of_c = effects["c"].loc[5, "Intercept"]
    new = pd.DataFrame({"t": 2, "a": [3, 3, 99, 3], "b": [1, 99, 1, 1], "c": ["5", "5", "5", "new"]})
    assert_allclose(fit.predict(new) - mean, [of_a + of_b + of_c, of_a + of_c, of_c, of_a + of_b])
    assert_allclose(fit.predict(new[["t", "a"]]) - mean, [of_a, of_a, 0, of_a], atol=1e-12)
    assert_allclose(fit.predict(new[["t", "c"]]) - mean, [of_c, of_c, of_c, 0], atol=1e-12)
    assert_allclose(fit.predict(new, population=True), mean)
    assert_allclose(fit.predict(TABLE), fit.fitted())
    assert_allclose(fit.predict(fit.panel.take([2])), fit.fitted()[fit.panel.take([2]).rows])


def test_a_mean_is_predicted_without_the_columns_of_the_noise():
    fit = lmm("y ~ t + (1 | a:b)", variance_by="arm", **AR1)
    assert_allclose(fit.predict(TABLE[["t", "a", "b"]]), fit.fitted())
    assert list(fit.noise_variance.index) == ["p", "q", "r"] and 0 < fit.rho < 1


def test_likelihood_ratios():
    large = lmm("y ~ t + (1 + t | a) + (1 | a:b) + (1 | c)")
    for random, df in {
        "(1 | a/b) + (1 | c)": (1, 2),
        "(1 | b:a)": (3, 4),
        "(1 | c) + (1 + t | a)": (0, 1),
    }.items():
        small = lmm(f"y ~ t + {random}", TABLE.sample(frac=1, random_state=2))
        assert large.likelihood_ratio(small)[:2] == (2 * (large.loglik - small.loglik), df)
    for random in ("(1 + t | c)", "(1 | a) + (1 | d)"):
        with pytest.raises(wb.InputError, match="not nested"):
            large.likelihood_ratio(lmm(f"y ~ t + {random}"))

    serial = lmm("y ~ t + (1 | a/b)", **AR1)
    assert serial.likelihood_ratio(lmm("y ~ t + (1 | a/b)")).df == (1,)
    assert lmm("y ~ t + (1 | a/b)", variance_by="arm", **AR1).likelihood_ratio(serial).df == (2,)
    with pytest.raises(wb.InputError, match="not nested"):
        lmm("y ~ t + (1 + t | a/b)").likelihood_ratio(serial)


@pytest.mark.parametrize("options", [{}, {"variance_by": "arm", **AR1}])
def test_robust_errors_cluster_by_the_outermost_factor(options):
    formula = "y ~ t + x + (1 | a:b) + (1 | a)"
    plain = lmm(formula, **options)
    panel = plain.panel
    v = dense_covariance(plain, plain.estimate[3:])
    bread = plain.covariance[:3, :3]
    residuals = panel.y - panel.x @ plain.coef()
    scores = {"sandwich": [], "bell_mccaffrey": []}
    for rows in np.split(np.arange(panel.n_obs), panel.offsets[1:-1]):
        own = v[np.ix_(rows, rows)]
        root = np.linalg.cholesky(own).T
        values, axes = np.linalg.eigh(root @ (own - panel.x[rows] @ bread @ panel.x[rows].T) @ root.T)
        adjusted = root.T @ (axes / np.sqrt(values)) @ axes.T @ root @ residuals[rows]
        scores["sandwich"].append(panel.x[rows].T @ np.linalg.solve(own, residuals[rows]))
        scores["bell_mccaffrey"].append(panel.x[rows].T @ np.linalg.solve(own, adjusted))
    for errors, score in scores.items():
        influence = np.array(score) @ bread
        assert_allclose(lmm(formula, errors=errors, **options).covariance[:3, :3], influence.T @ influence)
    assert lmm(formula, df="between_within").df[0] == 8
    assert lmm(CROSSED, df=5).df[0] == 5


def test_notes_count_the_smallest_factor():
    assert "only 7 levels of c" in lmm(CROSSED, df=None).notes[-1]
    rng = np.random.default_rng(1)
    subject, item = np.indices((30, 20)).reshape(2, -1)
    table = pd.DataFrame({"s": subject, "i": item, "rare": item < 1, "y": rng.normal(size=600) + item % 3})
    assert "levels of i determine rare" in lmm("y ~ rare + (1 | s) + (1 | i)", table).notes[-1]


def test_exports_and_the_plot_show_each_factor():
    fit = lmm(NESTED)
    content = json.loads(fit.to_json())
    assert content["facts"]["levels of b:a"] == 27
    assert set(content["details"]["random_effects"]) == {"a", "b:a"}
    assert sum(axes.get_title() == "b:a" for axes in fit.plot().axes) == 2


def test_simulated_noise_has_the_fitted_covariance():
    fit = lmm("y ~ t + (1 | a/b)", variance_by="arm", **AR1)
    rng = np.random.default_rng(1)
    draw = fit.response_law()
    parameters = fit.params.to_dict()
    deviations = [draw(rng, fit.panel, parameters) - fit.panel.x @ fit.coef() for _ in range(300)]
    whitened = np.linalg.solve(
        np.linalg.cholesky(dense_covariance(fit, fit.estimate[2:])), np.transpose(deviations)
    )
    assert whitened.var() == pytest.approx(1, abs=0.02)
    assert abs((whitened[1:] * whitened[:-1]).mean()) < 0.015


def test_the_bootstrap_resamples_the_outermost_factor():
    panel = wb.make_panel(NESTED, TABLE)
    drawn = [0, 0, 0, 2, 3, 5, 5, 7, 8]
    refit = MultilevelRefitter(panel).refit(np.bincount(drawn)[None].astype(float))[0]
    assert_allclose(refit, wb.lmm(panel.take(drawn)).estimate, rtol=1e-4, atol=1e-6)
    fit = wb.bootstrap(NESTED, TABLE, resamples=20)
    assert fit.title.startswith("Cluster") and fit.terms == wb.lmm(panel).terms

    rare = wb.make_panel("y ~ I(a == 0) + (1 | a/b)", TABLE)
    assert np.isnan(MultilevelRefitter(rare).refit(np.array([rare.subjects != 0], float))).all()


def test_the_bootstrap_of_crossed_factors_is_parametric():
    fit = wb.bootstrap(CROSSED, TABLE, resamples=400)
    assert fit.title.startswith("Parametric") and "Crossed" in fit.notes[0]
    assert_allclose(fit.se[:3], wb.lmm(CROSSED, TABLE).se[:3], rtol=0.15)


@pytest.mark.parametrize(
    ("random", "options", "message"),
    [
        ("(1 | a) + (1 | same)", {}, "a and same group the rows in the same way"),
        ("(1 | a) + (1 | row)", {}, "Every level of row has one row"),
        ("(1 | a) + (1 | one)", {}, "one has only one level"),
        ("(1 | a) + (0 | c)", {}, "no random effect"),
        ("(1 | a/b) + (1 | a:b)", {}, "repeats an earlier"),
        ("(1 | a) + (1 | c)", {"weights": "one"}, "crossed"),
        ("(1 | a) + (1 | c)", {"errors": "sandwich"}, "independent clusters"),
        ("(1 | a) + (1 | c)", {"df": "between_within"}, "independent clusters"),
        ("(1 | a) + (1 | c)", AR1, "a and c are crossed"),
        ("(1 | a)", AR1, "two rows at time"),
        ("(1 | a/b)", {"correlation": "ar1"}, "time="),
        ("(1 | a/b)", {"time": "visit"}, "correlation="),
        ("(1 | a/b)", {"correlation": "AR2"}, "ar1"),
        ("(1 | a/b)", {"df": "kenward_roger", **AR1}, "satterthwaite"),
        ("(1 | a)", {"variance_by": "x"}, "limit is 30"),
        ("(1 | a)", {"variance_by": "arms"}, "arms"),
    ],
)
def test_refusals(random, options, message):
    table = TABLE.assign(same=-TABLE["a"], row=TABLE.index, one=1)
    with pytest.raises(wb.InputError, match=message):
        lmm(f"y ~ t + {random}", table, **options)


def test_the_unit_of_time_changes_only_rho():
    fit = lmm("y ~ t + (1 | a/b)", **AR1)
    hours = lmm("y ~ t + (1 | a/b)", TABLE.assign(visit=TABLE["visit"] / 24), **AR1)
    assert hours.loglik == pytest.approx(fit.loglik) and hours.rho == pytest.approx(fit.rho**24, rel=1e-3)
    assert any("typical gap" in note for note in hours.notes) and not fit.notes
    with pytest.raises(wb.InputError, match="other units"):
        lmm("y ~ t + (1 | a/b)", TABLE.assign(visit=TABLE["visit"] / 1e5), **AR1)


def test_a_studys_methods_refuse_the_factors_that_they_would_pass_over():
    from workbench.study.methods.location_scale import residual_sd

    with pytest.raises(wb.InputError, match="residual_sd takes one grouping factor"):
        residual_sd(TABLE, "y ~ t + (1 | a/b)")


def test_a_response_without_noise_is_refused():
    with pytest.raises(wb.InputError, match="no noise"):
        lmm("y ~ t + (1 | a) + (1 | c)", TABLE.assign(y=TABLE["a"] ** 2 + np.sin(TABLE["c"]) + TABLE["t"]))


def test_too_many_crossed_effects_are_refused():
    rows = np.arange(14_000)
    table = pd.DataFrame({"y": np.sin(rows), "a": rows // 2, "c": rows % 6500})
    with pytest.raises(wb.InputError, match="6,500 random effects, of c, and the limit is 6,000"):
        wb.lmm("y ~ 1 + (1 | a) + (1 | c)", table)


@pytest.mark.parametrize(
    "name", ["wiser", "location_scale", "ngme", "gee", "glm", "mmrm", "grouped_gee", "blb"]
)
def test_other_estimators_refuse_several_factors_by_name(name):
    panel = wb.make_panel("y ~ t + (1 | a/b)", TABLE, time="visit")
    options = {"groups": 2} if name == "grouped_gee" else {}
    with pytest.raises(wb.InputError, match=r"'a' and 'b:a'.*lmm"):
        getattr(wb, name)(panel, **options)


@pytest.mark.parametrize(
    ("labels", "order"),
    [
        (["base", "week 1", "month 1", "final"], "base, final, month 1, week 1"),
        (["week 0", "week 1", "week 4", "week 12"], "week 0, week 1, week 4, week 12"),
        (["week 8", "week 10", "week 12", "week 14"], None),
    ],
)
def test_ar1_says_how_it_reads_times_that_are_labels(labels, order):
    table = TABLE.assign(visit=TABLE.groupby(["a", "b"]).cumcount().map(dict(enumerate(labels)))).dropna()
    notes = [note for note in lmm("y ~ (1 | a:b)", table, **AR1).notes if "labels" in note]
    assert [order in note for note in notes] == ([True] if order else [])
    if order:
        values = {"Intercept": 0, "random.var(Intercept)": 1, "noise.variance": 1, "correlation.rho": 0.5}
        with pytest.warns(UserWarning, match=order):
            wb.formula_dgp("y ~ (1 | a:b)", table[["a", "b", "visit"]], values, "labelled_visits", **AR1)


@pytest.mark.parametrize("name", ["y", "time"])
def test_a_factor_cannot_overwrite_a_column_of_the_panels_table(name):
    table = TABLE.rename(columns={"y": "score", "b": name})
    with pytest.raises(wb.InputError, match="Rename the factor"):
        wb.make_panel(f"score ~ (1 | a/{name})", table, time="visit").to_frame()


def test_a_bootstrap_counts_the_levels_of_each_factor():
    facts = wb.bootstrap("y ~ (1 | a) + (1 | c)", TABLE, resamples=5, seed=1).facts()
    assert facts["levels of c"] == 7 and "subjects" not in facts
