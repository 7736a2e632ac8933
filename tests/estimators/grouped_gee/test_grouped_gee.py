from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit

import workbench as wb
from tests.estimators.gee import dense_gee as dense
from tests.estimators.gee.dense_gee import COLUMNS, CORRELATIONS, FAMILIES, FORMULA, visits
from tests.support import expected, reference_data
from workbench.estimators.gee.problem import prepare
from workbench.estimators.grouped_gee import refits
from workbench.estimators.grouped_gee.labels import adjusted_rand, disagreement
from workbench.estimators.grouped_gee.solve import GroupSolver
from workbench.estimators.grouped_gee.starts import kmeans_labels


def two_groups(family, m=80, **options):
    return visits(family, m, slopes=(-2, 2) if family == "binomial" else (-0.7, 0.7), **options)


def fit_groups(frame, family="gaussian", correlation="ar1", **options):
    options = {"groups": 2, **COLUMNS, **options}
    return wb.grouped_gee(FORMULA, frame, family=family, correlation=correlation, **options)


def binary(seed=1, correlation="exchangeable", m=180, n_i=10, **options):
    panel, truth = wb.simulate("correlated_binary", seed=seed, m=m, n_i=n_i)
    return wb.grouped_gee(panel, family="binomial", correlation=correlation, **options), truth


def assert_is_a_fixed_point(fit, frame, by_group=False):
    """Equations (2), (3) and (4) of the paper all hold, and the errors are each group's sandwich."""
    family, kind, data = fit.family, fit.correlation, dense.subjects(frame)
    labels, beta = fit.groups.sort_index().to_numpy() - 1, fit.coefficients.to_numpy()
    guard = 1e-4 if family == "binomial" else 0.0
    reported = np.split(fit.estimate[6:], 2) if by_group else [fit.estimate[6:]] * 2
    alphas = [dense.as_alpha(kind, each) for each in reported]
    for g, alpha in enumerate(alphas):
        members = [data[i] for i in np.flatnonzero(labels == g)]
        assert dense.equations(family, kind, members, beta[g], alpha, guard, guard)[0] == approx(0, abs=1e-5)
        covariance = dense.equations(family, kind, members, beta[g], alpha, guard)[1]
        assert fit.covariance[3 * g : 3 * g + 3, 3 * g : 3 * g + 3] == approx(covariance, rel=1e-6)

        sharing = np.flatnonzero((labels == g) | (not by_group))
        residuals = [dense.pearson(family, data[i], beta[labels[i]], guard) for i in sharing]
        dispersion = 1.0 if family == "binomial" else np.mean(np.concatenate(residuals) ** 2)
        found = dense.estimate_alpha(kind, residuals, [data[i][3] for i in sharing], dispersion, 0.0, True)
        assert alpha == approx(found, abs=1e-5)

    def distance(subject, g):
        r = dense.moments(family, subject, beta[g])[0]
        if family == "gamma":
            ratio = subject[0] / (subject[0] - r)
            r = np.sign(r) * np.sqrt(2 * (ratio - 1 - np.log(ratio)))
        return r @ np.linalg.solve(dense.working(kind, alphas[g], subject[3]), r)

    assert [int(distance(subject, 1) < distance(subject, 0)) for subject in data] == list(labels)


@pytest.mark.parametrize("case", expected("grouped_gee"))
def test_the_authors_code_agrees(case):
    fit = wb.grouped_gee(case["formula"], reference_data(case["data"]), **case["options"], seed=1)
    assert fit.converged and "".join(map(str, fit.groups)) == case["groups"]
    assert (fit.coefficients.to_numpy() - case["mean"]) / case["mean_se"] == approx(0, abs=1e-3)
    assert fit.se[:9] == approx(np.ravel(case["mean_se"]), rel=1e-4)
    assert list(fit.table()["group"][:9]) == [1, 1, 1, 2, 2, 2, 3, 3, 3]
    if "alpha" in case:
        assert fit.coef("correlation") == approx([case["alpha"]], abs=1e-4)


@pytest.mark.parametrize("correlation", CORRELATIONS)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_dense_twin_agrees_with_missed_visits_and_an_offset(family, correlation):
    frame = two_groups(family)
    fit = fit_groups(frame, family, correlation)
    assert fit.converged
    assert_is_a_fixed_point(fit, frame)


@pytest.mark.parametrize("correlation", CORRELATIONS[1:])
def test_each_group_may_have_its_own_correlation(correlation):
    frame = two_groups("gaussian")
    fit = fit_groups(frame, correlation=correlation, correlation_by_group=True)
    assert_is_a_fixed_point(fit, frame, by_group=True)
    assert set(fit.table().query("component == 'correlation'")["group"]) == {1, 2}


def test_one_group_is_a_gee():
    frame = visits("poisson")
    one = fit_groups(frame, "poisson", groups=1)
    plain = wb.gee(FORMULA, frame, **COLUMNS, family="poisson", correlation="ar1")
    assert one.estimate == approx(plain.estimate, abs=1e-5) and one.se[:3] == approx(plain.se[:3], rel=1e-5)


def test_row_order_labels_and_units_change_nothing():
    frame, options = two_groups("gaussian"), {"groups": 4, "random_starts": 3}
    other = frame.sample(frac=1, random_state=2).assign(
        id=lambda f: -f["id"], y=lambda f: f["y"] * 1e6, known=lambda f: f["known"] * 1e6
    )
    fit, moved = fit_groups(frame, **options), fit_groups(other.assign(x=other["x"] / 1e3 + 5), **options)
    assert disagreement(fit.groups.to_numpy(), moved.groups[-fit.groups.index].to_numpy()) == 0
    assert sorted(moved.coefficients["x"]) == approx(sorted(fit.coefficients["x"] * 1e9), rel=1e-5)
    assert list(moved.groups.unique()) == [1, 2, 3, 4]


@pytest.mark.parametrize("start", ["kmeans", "mixture"])
@pytest.mark.parametrize("family", FAMILIES)
def test_both_starts_find_clear_groups(family, start):
    fit = fit_groups(two_groups(family, times=25), family, "exchangeable", start=start)
    assert adjusted_rand(fit.groups.to_numpy(), fit.groups.index.to_numpy() % 2) > 0.9


def test_the_best_of_the_starts_is_kept_and_their_agreement_reported():
    frame = two_groups("gaussian")
    fit = fit_groups(frame, groups=5, random_starts=6)
    starts, kept = fit.starts, fit.starts.query("kept").iloc[0]
    assert list(starts["start"]) == ["kmeans"] + ["random"] * 6
    assert kept["criterion"] == starts["criterion"].min() < starts["criterion"].max()
    first = fit_groups(frame, groups=5).groups.to_numpy()
    assert starts["agreement"][0] == approx(adjusted_rand(first, fit.groups.to_numpy()))
    assert starts["agreement"].min() < 0.9 and "adjusted Rand" in fit.summary()

    squares = volume = 0.0
    for subject, g in zip(dense.subjects(frame), fit.groups.sort_index(), strict=True):
        r = dense.moments("gaussian", subject, fit.coefficients.loc[g])[0]
        matrix = dense.working("ar1", fit.estimate[-1], subject[3])
        squares, volume = squares + r @ np.linalg.solve(matrix, r), volume + np.linalg.slogdet(matrix)[1]
    assert kept["criterion"] == approx(squares / len(frame) * np.exp(volume / len(frame)))


def test_a_start_cannot_win_by_a_singular_correlation():
    # Two waves that every group predicts almost exactly are no misfit, however correlated R says they are.
    frame = pd.DataFrame({"id": np.repeat(np.arange(200), 4), "t": np.tile(np.arange(4), 200)})
    frame["y"] = np.random.default_rng(1).normal(size=800) * np.where(frame["t"] < 2, 1e-3, 1)
    problem = prepare(wb.make_panel("y ~ C(t)", frame, subject="id", time="t"), "gaussian", "unstructured")
    algorithm = GroupSolver(problem.model, problem.schedule, False)
    sound = algorithm.run(problem.blocks, np.zeros(200, np.int64), 1, 1e-6, 50)
    singular = np.eye(4)[None]
    singular[0, 0, 1] = singular[0, 1, 0] = 0.99
    worse = replace(sound, coefficients=sound.coefficients + [0, 0, 0.1, 0.1], alpha=singular)
    fits = [sound] * 19

    assert algorithm.criteria(problem.blocks, [*fits, worse]).argmin() == 19
    assert algorithm.criteria(problem.blocks, [*fits, replace(worse, constrained=True)]).argmin() == 0


def test_cross_validation_finds_three_groups_on_any_number_of_threads():
    fit, threaded = (binary(n_i=20, groups=range(2, 6), splits=4, jobs=jobs)[0] for jobs in (1, 2))
    curve = fit.instability.set_index("groups")["instability"]
    assert fit.n_groups == curve.idxmin() == 3 and list(curve.index) == [2, 3, 4, 5]
    pd.testing.assert_frame_equal(fit.instability, threaded.instability)
    assert fit.estimate == approx(binary(n_i=20, groups=3)[0].estimate)
    assert fit.plot().subfigs[-1].axes[-1].get_lines()[0].get_ydata() == approx(curve.to_numpy())


def test_the_bootstrap_meets_the_sandwich_when_groups_are_certain():
    frame = visits("gaussian", m=240, times=15, slopes=(-3, 0, 3))
    sandwich, bootstrap = (fit_groups(frame, groups=3, errors=kind) for kind in ("sandwich", "bootstrap"))
    assert bootstrap.estimate == approx(sandwich.estimate)
    assert bootstrap.se[:9] == approx(sandwich.se[:9], rel=0.2)  # 4 SEs of an SD from 200 resamples
    assert 0 < bootstrap.se[9] < 0.1


@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_new_subjects_are_assigned_as_the_fitted_ones_were(correlation):
    frame = two_groups("poisson")
    fit = fit_groups(frame, "poisson", correlation)
    assigned = fit.assign(frame.assign(id=frame["id"] + 1000))
    assert list(assigned[fit.groups.index + 1000]) == list(fit.groups)


def test_predictions_use_the_fitted_group_or_the_history_or_else_the_average():
    frame = two_groups("binomial")
    fit = fit_groups(frame, "binomial")
    means = expit(fit.coefficients @ [1, 0.5, 2])
    rows = pd.DataFrame({"id": [1, 1000, 2000], "t": 9, "x": 0.5, "u": 2.0, "known": 0.0})
    average = means[fit.groups].mean()
    history = frame[frame["id"] == 4].assign(id=1000)
    assert list(fit.predict(rows, history=history)) == approx([*means[fit.groups[[1, 4]]], average])
    assert list(fit.predict(rows.drop(columns=["id", "t"]))) == approx([average] * 3)
    assert fit.predict().to_numpy() == approx(fit.predict(frame).to_numpy())


def test_a_separated_group_is_held_finite_and_noted():
    frame = two_groups("binomial", times=12)
    frame.loc[frame["group"] == 1, "y"] = (frame["x"] > 0) * 1
    fit = fit_groups(frame, "binomial", "exchangeable")
    assert fit.converged and "no finite root" in fit.notes[0]
    assert np.abs(fit.coef()).max() < 15 and np.isfinite(fit.se[:6]).all()


@pytest.mark.filterwarnings("ignore::workbench.ConvergenceWarning")
@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_far_too_many_groups_give_no_huge_coefficient_and_no_empty_group(correlation):
    fits = [binary(seed, correlation, m=40, n_i=6, groups=7)[0] for seed in range(15)]
    assert all(np.abs(fit.coef()).max() < 15 and fit.groups.nunique() == 7 for fit in fits)
    assert sum(fit.converged for fit in fits) >= 12


def test_an_empty_group_is_refilled():
    problem = prepare(wb.make_panel(FORMULA, two_groups("gaussian"), **COLUMNS), "gaussian", "ar1")
    algorithm = GroupSolver(problem.model, problem.schedule, correlation_by_group=False)
    state = algorithm.run(problem.blocks, np.zeros(80, np.int64), 3, 1e-6, 100)
    assert state.converged and state.refills and np.bincount(state.labels, minlength=3).all()


def test_a_cycle_is_broken_and_noted():
    fits = (binary(seed, "ar1", m=60, groups=5)[0] for seed in range(300))
    fit = next(fit for fit in fits if "cycle" in " ".join(fit.notes))
    assert fit.converged and fit.iterations < 100


def test_a_fit_that_does_not_settle_warns_and_has_no_errors(monkeypatch):
    monkeypatch.setattr(refits, "_MAX_ITERATIONS", 2)
    with pytest.warns(wb.ConvergenceWarning, match="fewer groups"):
        fit, _ = binary(groups=3)
    assert not fit.converged and np.isnan(fit.se).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": 0}, "groups"),
        ({"groups": 2.5}, "groups"),
        ({"groups": []}, "empty"),
        ({"groups": 41}, "at least 82"),
        ({"groups": range(1, 4)}, "Start from 2"),
        ({"groups": [2, 14]}, "cross-validation with up to 14"),
        ({"start": "k-means"}, "kmeans"),
        ({"errors": "mancl_derouen"}, "bootstrap"),
        ({"random_starts": -1}, "random_starts"),
        ({"family": "poisson"}, "zero or more"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(wb.InputError, match=message):
        fit_groups(two_groups("gaussian"), **options)


def test_bad_data_are_explained():
    frame = two_groups("binomial")
    with pytest.raises(wb.InputError, match="Separation: x"):
        fit_groups(frame.assign(y=(frame["x"] > 0) * 1), "binomial")
    with pytest.raises(wb.InputError, match="no entry for time 6"):
        fit_groups(frame, "binomial", "unstructured").assign(frame.assign(t=frame["t"] + 1))
    with pytest.raises(wb.InputError, match="no weights"):
        wb.grouped_gee(replace(wb.make_panel(FORMULA, frame, **COLUMNS), weights=np.ones(80)), groups=2)


def test_no_single_transfer_improves_kmeans():
    points = np.random.default_rng(1).normal(size=(40, 3))
    labels = kmeans_labels(points, 4, np.random.default_rng(1))

    def squares(labels):
        return sum(points[labels == g].var(axis=0).sum() * (labels == g).sum() for g in set(labels))

    moves = (np.where(np.arange(40) == i, g, labels) for i in range(40) for g in range(4))
    assert set(labels) == {0, 1, 2, 3} and min(map(squares, moves)) == approx(squares(labels))


def test_partitions_are_compared_by_their_pairs():
    first, second = np.array([0, 0, 0, 1, 1, 1]), np.array([2, 2, 1, 1, 0, 0])
    split = [(first[i] == first[j]) != (second[i] == second[j]) for i, j in combinations(range(6), 2)]
    assert disagreement(first, second) == approx(np.mean(split))
    assert adjusted_rand(first, second) == approx((2 - 6 * 3 / 15) / (4.5 - 6 * 3 / 15))
