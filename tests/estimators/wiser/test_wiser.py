import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import workbench as wb
from tests.estimators.wiser import dense_wiser as dense
from tests.support import expected, reference_data, reference_path
from workbench.estimators.common import symmetric
from workbench.estimators.wiser import minimise, tiled
from workbench.estimators.wiser.plots import within_residuals
from workbench.estimators.wiser.refit import WiserRefitter
from workbench.study.methods.wiser import wiser_two_rounds

FORMULA, VARIANCE = "y ~ x2 + x3 + (1 + z2 | id)", "~ w2"
SMALL = {
    "beta": (1, 2, -1),
    "tau": (0, 0.4),
    "random_cov": ((1.5, 0.3), (0.3, 1)),
    "omega_variance": 0.1,
    "omega_cov": (0, 0),
}
PROCEDURES = [None, 2, 0]


def simulated(seed=1, m=70, n_i=(1, 12), **settings):
    return wb.simulate("normal_normal_lognormal", seed, m=m, n_i=n_i, **{**SMALL, **settings})[0]


def assert_same(fit, other, within=1e-4):
    assert fit.converged and other.converged
    assert np.abs((fit.estimate - other.estimate) / fit.se).max() < within
    np.testing.assert_allclose(fit.se, other.se, rtol=within)


@pytest.fixture(scope="module")
def panel():
    return simulated()


@pytest.fixture(scope="module")
def table(panel):
    return panel.to_frame()


@pytest.mark.parametrize("rounds", [None, 0, 1, 2])
def test_it_equals_the_dense_twin(panel, rounds):
    fit, (estimate, covariance) = wb.wiser(panel, rounds=rounds), dense.fit(panel, rounds)
    assert fit.converged and not fit.notes
    assert np.abs((fit.estimate - estimate) / fit.se).max() < 5e-4
    assert np.abs((fit.covariance - covariance) / np.outer(fit.se, fit.se)).max() < 5e-4
    assert fit.loglik == (pytest.approx(dense.loglik(panel, estimate), abs=1e-6) if rounds is None else None)


def test_three_random_effects_and_long_series_equal_the_dense_twin():
    panel = wb.simulate("mvt_gamma_invgamma", m=40, n_i=(30, 45), omega_variance=0.1)[0]
    fit, (estimate, covariance) = wb.wiser(panel), dense.fit(panel, None)
    np.testing.assert_allclose(fit.estimate, estimate, atol=1e-5)
    np.testing.assert_allclose(fit.se, np.sqrt(np.diag(covariance)), rtol=1e-4)


@pytest.mark.parametrize("case", expected("wiser") + expected("location_scale"))
def test_it_meets_other_software(case):
    options = {name: value for name, value in case["options"].items() if name != "random_scale"}
    fit = wb.wiser(case["formula"], reference_data(case["data"]), **options)
    theirs = np.r_[case["mean"], case["within"], np.array(case["random_cov"])[np.triu_indices(2)]]
    assert np.abs((fit.estimate - theirs) / fit.se).max() < (1e-4 if "loglik" in case else 2e-5)
    if "loglik" in case:
        assert fit.loglik == pytest.approx(case["loglik"], abs=1e-6)
    else:
        np.testing.assert_allclose(fit.se[:9], case["mean_se"] + case["within_se"], rtol=5e-5)


def test_the_command_line_prints_the_dietox_fit(cli):
    formula = "Weight ~ Time + Cu + (1 + Time | Pig)"
    code, out, _ = cli(
        "fit", "wiser", reference_path("dietox.csv"), formula, "--variance", "~ Time", "--json"
    )
    within = [row["estimate"] for row in json.loads(out)["table"] if row["component"] == "within"]
    assert code == 0 and within == pytest.approx([1.944218, -0.023391], abs=1e-5)


@pytest.mark.parametrize("rounds", [None, 2])
def test_standardising_bmi_leaves_the_standard_errors_of_tau(rounds):
    sbp = reference_data("sbp.csv")
    formula = "sbp ~ agegroup + gender + {0} + meds + (1 + {0} | id)"
    raw, standard = (
        wb.wiser(formula.format(bmi), sbp, variance=f"~ agegroup + meds + {bmi}", rounds=rounds)
        for bmi in ("bmi", "bmi_std")
    )
    np.testing.assert_allclose(raw.se[6:9] * [1, 1, sbp["bmi"].std()], standard.se[6:9], rtol=1e-4)
    assert raw.converged and raw.on_boundary == standard.on_boundary == (rounds is None)


@pytest.mark.parametrize("rounds", PROCEDURES)
def test_row_order_and_labels_change_nothing(table, rounds):
    shuffled = table.sample(frac=1, random_state=1).assign(
        id=lambda t: "s" + (t["id"] * 37 % 101).astype(str)
    )
    assert_same(
        *(wb.wiser(FORMULA, each, variance=VARIANCE, rounds=rounds) for each in (table, shuffled)), 1e-8
    )


@pytest.mark.parametrize("rounds", PROCEDURES)
@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_units_and_origins_change_nothing(table, rounds, unit):
    moved = table.assign(
        y=unit * (table["y"] + 1e5), x2=1e9 + 1e3 * table["x2"], z2=2020 + table["z2"], w2=1e-8 * table["w2"]
    )
    fit, other = (wb.wiser(FORMULA, each, variance=VARIANCE, rounds=rounds) for each in (table, moved))
    factors = {1: unit / 1e3, 2: unit, 4: 1e8, 7: unit**2}
    for ours, theirs in ((fit.estimate, other.estimate), (fit.se, other.se)):
        np.testing.assert_allclose(
            theirs[list(factors)], ours[list(factors)] * list(factors.values()), rtol=1e-6
        )
    assert other.coef("within")[0] == pytest.approx(fit.coef("within")[0] + 2 * np.log(unit))


@pytest.mark.parametrize("rounds", PROCEDURES)
def test_weights_equal_duplicated_subjects(panel, rounds):
    counts = np.random.default_rng(1).integers(0, 4, panel.n_subjects)
    weighted = wb.wiser(replace(panel, weights=counts), rounds=rounds)
    copied = wb.wiser(panel.take(np.repeat(np.arange(panel.n_subjects), counts)), rounds=rounds)
    assert_same(weighted, copied, 1e-3)
    assert weighted.loglik == pytest.approx(copied.loglik)


def test_a_subject_without_weight_cannot_disturb_the_fit(table):
    spoilt = table.assign(count=(table["id"] != 1) * 1.0, w2=table["w2"].mask(table["id"] == 1, -1e7))
    fit = wb.wiser(FORMULA, spoilt, variance=VARIANCE, weights="count")
    assert_same(fit, wb.wiser(FORMULA, table[table["id"] != 1], variance=VARIANCE), 1e-8)


@pytest.mark.parametrize("rounds", PROCEDURES)
def test_threads_change_no_bit_and_blocks_only_rounding(panel, rounds, monkeypatch):
    whole = wb.wiser(panel, rounds=rounds)
    monkeypatch.setattr(tiled, "_BLOCK_ROWS", 100)
    one, two = (wb.wiser(panel, rounds=rounds, jobs=jobs) for jobs in (1, 2))
    assert len(tiled.tile(panel, 1).blocks) > 2
    assert np.array_equal(one.estimate, two.estimate) and np.array_equal(one.covariance, two.covariance)
    assert_same(one, whole, 1e-8)


def test_cell_means_may_stand_for_the_variance_intercept(table):
    grouped = table.assign(arm=np.where(table["id"] % 2, "a", "b"))
    contrast, cells = (wb.wiser(FORMULA, grouped, variance=each) for each in ("~ arm", "~ 0 + arm"))
    np.testing.assert_allclose(np.cumsum(contrast.coef("within")), cells.coef("within"), atol=1e-6)


def test_random_effects_may_dwarf_the_noise():
    fit = wb.wiser(simulated(m=200, n_i=8, tau=(-14, 0.4)))
    assert fit.converged and np.abs((fit.coef("within") - [-13.95, 0.4]) / fit.se[3:5]).max() < 3


def test_a_boundary_fit_is_the_constrained_maximum_and_says_so():
    panel = simulated(seed=3, m=25, n_i=4, random_cov=((1, 0), (0, 0)))
    fit = wb.wiser(panel)
    values = np.linalg.eigvalsh(fit.random_cov)
    assert fit.converged and fit.on_boundary and "The fit is singular" in str(fit)
    assert abs(values[0]) < 1e-12 * values[1]

    def minus_loglik(free):
        a, b, c = free[5:]
        return -dense.loglik(panel, np.r_[free[:5], a * a, a * b, b * b + c * c])

    best = minimize(minus_loglik, np.r_[fit.estimate[:5], 1, 0, 0.3], tol=1e-4)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)


def test_a_variance_on_the_boundary_is_exactly_zero():
    dyes = reference_data("dyestuff2.csv")
    fit = wb.wiser("Yield ~ 1 + (1 | Batch)", dyes)
    assert fit.on_boundary and fit.coef("random") == pytest.approx([0], abs=1e-12)
    assert np.exp(fit.coef("within")) == pytest.approx([dyes["Yield"].var(ddof=0)])


@pytest.mark.parametrize("q", [1, 2, 3, 4])
def test_the_projection_meets_its_optimality_conditions(q):
    rng, size = np.random.default_rng(q), q * (q + 1) // 2
    for _ in range(20):
        factor, target = rng.normal(size=(size, size)) * np.exp(rng.normal(size=size)), rng.normal(size=size)
        metric = factor @ factor.T
        nearest = symmetric.nearest_semidefinite(target, metric)
        gradient, scale = metric @ (nearest - target), np.abs(metric).max()
        assert np.linalg.eigvalsh(symmetric.unvech(nearest))[0] > -1e-10
        assert np.linalg.eigvalsh(symmetric.unvech(gradient / symmetric.copies(q)))[0] > -1e-8 * scale
        assert abs(gradient @ nearest) < 1e-8 * scale


def test_the_default_never_fails_or_goes_wild_under_heavy_tails():
    for seed in range(200):
        fit = wb.wiser(wb.simulate("mvt_gamma_invgamma", seed, m=250, n_i=10)[0])
        assert fit.converged and np.mean((fit.coef("within")[1:] - [0.5, -0.2, 0.5, 0]) ** 2) < 1


def test_rounds_begin_again_when_their_start_runs_away():
    panel = wb.simulate("normal_normal_lognormal", 188)[0]
    fit, default = wb.wiser(panel, rounds=2), wb.wiser(panel)
    assert fit.converged and "began again" in fit.notes[0]
    assert np.abs((fit.estimate - default.estimate) / default.se).max() < 1e-3
    # Rounding decides whether a second round converges from so far out. Either way, the fit says so.
    with warnings.catch_warnings(record=True, action="always") as caught:
        theirs = wiser_two_rounds(panel, shared=None)
    assert not theirs.restarted and "may be far out" in theirs.notes[0]
    assert [each.category for each in caught] == [wb.ConvergenceWarning] * (not theirs.converged)


def test_only_the_authors_procedure_goes_on_after_a_round_that_failed():
    panel = wb.simulate("mvt_gamma_invgamma", 38, m=100)[0]
    theirs, ours = wiser_two_rounds(panel, shared=None), wb.wiser(panel, rounds=2)
    assert theirs.converged and not theirs.restarted and "may be far out" in theirs.notes[0]
    assert ours.converged and ours.restarted and not any("far out" in note for note in ours.notes)


def test_running_out_of_steps_is_not_silent(panel, monkeypatch):
    monkeypatch.setattr(minimise, "_MAX_STEPS", 1)
    with pytest.warns(wb.ConvergenceWarning, match="still moving"):
        assert not wb.wiser(panel).converged
    with pytest.warns(wb.ConvergenceWarning, match="still moving"):
        assert not wiser_two_rounds(panel, shared=None).converged


def test_a_variance_that_tends_to_zero_is_not_silent(table):
    stuck = table.assign(arm=table["id"] <= 10, y=table["y"].mask(table["id"] <= 10, table["id"]))
    with pytest.warns(wb.ConvergenceWarning, match="tending to zero"):
        assert not wb.wiser("y ~ 1 + (1 | id)", stuck, variance="~ arm").converged


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"rounds": -1}, "rounds must be"),
        (FORMULA, {"rounds": 1.5}, "rounds must be"),
        (FORMULA, {"jobs": 0}, "jobs must be"),
        (FORMULA, {"variance": "~ 0 + w2"}, "needs an intercept"),
        ("I(2 * x2 + 1) ~ x2 + (1 | id)", {}, "fits the response exactly"),
        ("y ~ x2 + (1 | row)", {}, "one row"),
        ("y ~ x2 + (1 + odd | id)", {}, "cannot tell the variance parameters apart"),
        ("y ~ x2 + (1 + z2 | odd)", {}, "Too few subjects"),
    ],
)
def test_bad_input_names_its_cause(table, formula, options, message):
    with pytest.raises(wb.InputError, match=message):
        wb.wiser(formula, table.assign(row=range(len(table)), odd=table["id"] % 2), **options)


def test_a_faulty_panel_is_refused(panel):
    faults = {
        "collinear with x2": {"x": np.c_[panel.x, panel.x[:, 1]], "x_names": ()},
        "not finite": {"y": np.r_[panel.y[:-1], np.nan]},
        "negative": {"weights": np.r_[-1, np.ones(panel.n_subjects - 1)]},
    }
    for message, fault in faults.items():
        with pytest.raises(wb.InputError, match=message):
            wb.wiser(replace(panel, **fault))


def test_two_visits_cannot_give_a_random_slope():
    table = simulated(n_i=2).to_frame().assign(z2=[0, 1] * 70)
    for rounds in PROCEDURES:
        with pytest.raises(wb.InputError, match="cannot tell"):
            wb.wiser(FORMULA, table, rounds=rounds)


def test_prediction_keeps_the_rows_and_needs_no_response_or_subject(table):
    fit = wb.wiser(FORMULA, table.sample(frac=1, random_state=2), variance=VARIANCE)
    new = pd.DataFrame({"x2": [0, np.nan, 1], "x3": [0, 0, 2], "w2": [0, 0, -1]}, index=list("cab"))
    predicted, (lower, upper) = fit.predict(new, level=0.9), fit.interval(0.9)
    assert list(predicted.index) == list("cab") and predicted.loc["a"].isna().all()
    at_zero = [fit.estimate[0], lower[0], upper[0], *np.exp([fit.estimate[3], lower[3], upper[3]])]
    np.testing.assert_allclose(predicted.loc["c"], at_zero)
    assert predicted.loc["b", "mean"] == pytest.approx(fit.coef() @ [1, 1, 2])
    assert predicted.loc["b", "within_variance"] == pytest.approx(np.exp(fit.coef("within") @ [1, -1]))
    np.testing.assert_allclose(fit.predict(), fit.predict(table.sample(frac=1, random_state=2)))


def test_a_fit_from_a_panel_predicts_for_panels_only(panel, table):
    fit = wb.wiser(panel)
    np.testing.assert_allclose(fit.predict(panel)["mean"], panel.x @ fit.coef())
    with pytest.raises(wb.InputError, match="give new data as a Panel"):
        fit.predict(table)


def test_the_joint_wald_test_spans_the_mean_and_the_variance(panel):
    fit, chosen = wb.wiser(panel), [1, 4]
    estimate, covariance = fit.estimate, fit.covariance
    statistic = estimate[chosen] @ np.linalg.solve(covariance[np.ix_(chosen, chosen)], estimate[chosen])
    assert fit.wald(["x2", "within.w2"])[:2] == (pytest.approx(statistic, rel=1e-3), 2)


def test_the_plotted_residuals_are_the_dense_ones(panel):
    fit, first = wb.wiser(panel), dense.subjects_of(panel)[0]
    variance, marginal = np.exp(panel.w @ fit.coef("within")), panel.y - panel.x @ fit.coef()
    precision, n = np.linalg.inv(dense.covariance(first, fit.estimate[3:])), len(first.y)
    wanted = precision @ marginal[:n] * np.sqrt(variance[:n] / np.diag(precision))
    np.testing.assert_allclose(within_residuals(panel, marginal, variance, fit.random_cov)[:n], wanted)
    assert "Fitted within-subject variance" in [axes.get_xlabel() for axes in fit.plot().get_axes()]


def test_refits_equal_fresh_fits(panel):
    refitter, weights = (
        WiserRefitter(panel),
        np.random.default_rng(3).multinomial(7000, np.full(70, 1 / 70)) // 40,
    )
    fresh = wb.wiser(replace(panel, weights=weights))
    estimate, converged = refitter.refit(weights.astype(float))
    assert converged and np.abs((estimate - fresh.estimate) / fresh.se).max() < 1e-2

    large = simulated(seed=5, m=300)
    batches = [large.take(each) for each in np.split(np.arange(300), [1, 120])]
    estimate, converged = refitter.refit_batches(batches)
    fresh = wb.wiser(large)
    assert converged and np.abs((estimate - fresh.estimate) / fresh.se).max() < 1e-2
