from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri

import workbench as wb
from tests.estimators.wiser import dense_wiser as dense
from workbench.estimators.wiser.scan import sums
from workbench.estimators.wiser.scan.distributions import histogram, three_point_distributions
from workbench.kernels.scan.saddlepoint import normal_deviates

Z, P = ["mean_z", "within_z"], ["mean_p", "within_p", "joint_p"]


def cohort(m, dgp="normal_normal_lognormal", seed=3, **settings):
    return wb.simulate(dgp, seed, m=m, **{"n_i": [2, 9], **settings})[0]


def candidates_of(panel, seed=0):
    rng, m = np.random.default_rng(seed), panel.n_subjects
    columns = {"genotype": rng.binomial(2, 0.3, m), "exposure": rng.normal(size=m), "visits": panel.counts}
    return pd.DataFrame(columns, index=panel.subjects)


def with_column(panel, g, parts="xw"):
    column = np.asarray(g, float)[panel.subject_index]
    wider = {part: np.column_stack((column, getattr(panel, part))) for part in parts}
    names = {f"{part}_names": ("g", *getattr(panel, f"{part}_names")) for part in parts}
    return replace(panel, **wider, **names)


def dense_z(fit, g):
    """Boos's statistics, from the larger model's equations at the smaller one's estimates."""
    p = fit.panel.x.shape[1]
    subjects = dense.subjects_of(with_column(fit.panel, g))
    beta, theta = np.r_[0, fit.estimate[:p]], np.r_[0, fit.estimate[p:]]
    precisions = [np.linalg.inv(dense.covariance(each, theta)) for each in subjects]
    scores, bread = dense.equations(subjects, precisions, beta, theta)
    influences = np.linalg.solve(bread, scores.T)[[0, p + 1]]
    return influences.sum(axis=1) / np.linalg.norm(influences, axis=1)


def assert_same(ours, theirs, rel=1e-3):
    assert ours[Z + P].notna().all(axis=None)
    assert ours[Z + P].to_numpy() == pytest.approx(theirs[Z + P].to_numpy(), rel=rel, abs=rel / 10)


@pytest.mark.parametrize("rounds", [None, 0, 1, 2])
def test_z_is_that_of_the_dense_equations(rounds):
    fit = wb.wiser(panel := cohort(120), rounds=rounds)
    table = candidates_of(panel)
    expected = [dense_z(fit, g) for _, g in table.items()]
    assert fit.scan(table)[Z].to_numpy() == pytest.approx(np.array(expected), abs=1e-8)


def test_z_is_that_of_the_dense_equations_on_the_boundary():
    panel = cohort(100, random_cov=np.diag([1, 0, 0, 0, 0]).tolist(), omega_cov=[0] * 5)
    fit, table = wb.wiser(panel), candidates_of(panel)
    assert fit.singular
    expected = [dense_z(fit, g) for _, g in table.items()]
    assert fit.scan(table)[Z].to_numpy() == pytest.approx(np.array(expected), abs=1e-8)


def test_single_precision_is_unseen(monkeypatch):
    panel = cohort(3000)
    table = candidates_of(panel)
    fit = wb.wiser(with_column(panel, table["exposure"]))
    table["close"] = table["exposure"] + 1e-3 * table["genotype"]
    expected = fit.scan(table)
    monkeypatch.setattr(sums, "_MANY_SUBJECTS", 0)
    pd.testing.assert_frame_equal(fit.scan(table), expected, rtol=1e-7, atol=1e-8)
    assert expected.loc["close", Z].tolist() == pytest.approx(expected.loc["genotype", Z].tolist(), rel=1e-5)


def test_z_is_near_the_refits():
    panel = cohort(4000)
    table = candidates_of(panel)
    scan = wb.wiser(panel).scan(table)
    for name, g in table.items():
        refit = wb.wiser(with_column(panel, g))
        z = (refit.params / refit.se)[["g", "within.g"]]
        assert scan.loc[name, Z].tolist() == pytest.approx(z.tolist(), abs=0.02, rel=0.04)
        assert scan.loc[name, "joint_p"] == pytest.approx(refit.wald(["g", "within.g"]).p_value, abs=0.05)


@pytest.mark.parametrize("rounds", [None, 2])
def test_weights_are_duplicated_subjects(rounds):
    panel = cohort(150)
    table, copies = candidates_of(panel), np.random.default_rng(1).integers(0, 4, 150)
    table.iloc[::7, 1] = np.nan
    table["confounded"] = np.add.reduceat(panel.x[:, 1], panel.offsets[:-1]) / panel.counts
    rows = np.repeat(np.arange(150), copies)
    duplicated = wb.wiser(panel.take(rows), rounds=rounds).scan(table)
    weighted = wb.wiser(replace(panel, weights=copies), rounds=rounds).scan(table)
    assert_same(weighted, duplicated, rel=0.01)
    assert weighted[["carriers", "missing"]].equals(duplicated[["carriers", "missing"]])


def test_units_and_origins_change_nothing_but_the_sign():
    panel = cohort(200)
    table = candidates_of(panel)
    expected = wb.wiser(panel).scan(table)
    moved = {part: getattr(panel, part) * 10 + 2000 for part in "xzw"}
    for columns in moved.values():
        columns[:, 0] = 1
    other = wb.wiser(replace(panel, y=1e6 * panel.y + 1e8, **moved))
    for scale in (1e-90, 1e90):
        flipped = other.scan((1e4 - table) * scale)
        flipped[Z] *= -1
        assert_same(flipped, expected)


def test_a_missing_value_is_the_mean():
    panel = cohort(200)
    fit, table = wb.wiser(panel), candidates_of(panel)
    holed = table.mask(np.random.default_rng(2).random(table.shape) < 0.2)
    scan = fit.scan(holed)
    assert scan["missing"].tolist() == holed.isna().sum().tolist()
    assert scan[Z].to_numpy() == pytest.approx(fit.scan(holed.fillna(holed.mean()))[Z].to_numpy())
    assert_same(fit.scan(holed.fillna(-9), missing=-9), scan, rel=1e-9)


def test_what_cannot_be_tested_has_its_reason():
    rng = np.random.default_rng(4)
    sex, lead = rng.integers(2, size=(2, 400))
    fit = wb.wiser(with_column(with_column(cohort(400), sex, "x"), lead, "w"))
    rare = np.arange(400) < 9
    columns = {"nine": rare, "ten": np.arange(400) < 10, "dosage": rare + 1e-3 * rng.random(400)}
    columns |= {"constant": 0.1, "empty": np.nan, "infinite": np.where(rare, np.inf, sex)}
    columns |= {"sex": 3 - 2 * sex, "lead": lead, "linked": lead ^ (np.arange(400) < 4)}
    scan = fit.scan(pd.DataFrame(columns, index=fit.panel.subjects))
    assert scan["note"].to_dict() == {
        "nine": "fewer than 10 carriers",
        "ten": "",
        "dosage": "fewer than 10 carriers",
        "constant": "constant",
        "empty": "no values",
        "infinite": "an infinite value",
        "sex": "collinear with the mean model",
        "lead": "collinear with the variance model",
        "linked": "fewer than 10 carriers beyond the variance model",
    }
    assert [scan[name].dropna().index.tolist() for name in P] == [
        ["ten", "lead", "linked"],
        ["ten", "sex"],
        ["ten"],
    ]


def test_the_mean_needs_an_intercept_under_any_name():
    pigs = wb.example("dietox")
    table = pigs.groupby("Pig")["Weight"].first()
    cells, usual = (wb.wiser(f"Weight ~ {each} Cu + Time + (1 | Pig)", pigs) for each in ("0 +", ""))
    assert_same(cells.scan(table), usual.scan(table))
    with pytest.raises(wb.InputError, match="needs an intercept in the mean"):
        wb.wiser("Weight ~ 0 + Time + (1 | Pig)", pigs).scan(table)
    with pytest.warns(wb.ConvergenceWarning), pytest.raises(wb.InputError, match="converged"):
        replace(usual, converged=False).scan(table)


def test_a_large_effect_on_the_variance_is_found_and_leaves_the_test_of_the_mean_valid():
    panel, rng = cohort(3000, beta=[0.0], random_cov=[[0.01]], omega_cov=[0.0]), np.random.default_rng(5)
    g = pd.Series(rng.random(3000) < 0.1, panel.subjects, name="g")
    y = panel.y * np.where(g, 4, 1)[panel.subject_index]
    signs = (rng.choice([-1, 1], 3000)[panel.subject_index] for _ in range(60))
    scans = pd.concat(wb.wiser(replace(panel, y=y * each)).scan(g) for each in signs)
    assert (scans["within_p"] < 1e-30).all() and (scans["within_z"] > 0).all()
    assert 0.7 < ndtri(scans["mean_p"] / 2).pow(2).mean() < 1.5  # a test that pools the variances gives 6


@pytest.mark.parametrize("values", [[0, 1], [0, 1, 2], [-3, 0.5, 40]])
def test_a_covariate_with_few_values_keeps_its_own_law(values):
    g = np.repeat(values, [90, 9, 1][: len(values)]).astype(float)
    levels = three_point_distributions(np.array([[np.mean((g - g.mean()) ** k) for k in range(2, 6)]]))
    used = levels.probabilities[0] > 1e-12
    assert levels.values[0, used] == pytest.approx((np.array(values) - g.mean()) / g.std())
    assert levels.probabilities[0, used] == pytest.approx(np.unique(g, return_counts=True)[1] / len(g))


def test_the_saddlepoint_gives_the_tails_of_the_law_that_it_approximates():
    rng = np.random.default_rng(6)
    law = histogram(rng.lognormal(size=1500), np.ones(1500))
    counts = np.ceil(law.counts)
    values = law.values - counts @ law.values / counts.sum()
    values /= np.sqrt(counts @ values**2)
    carriers = rng.binomial(counts.astype(int), 0.04, (200_000, len(counts)))
    t = carriers @ values / np.sqrt(0.92 * carriers @ values**2 + 0.04**2)
    shares = np.array([0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999])
    levels = np.tile(np.array([-0.04, 0.96]) / np.sqrt(0.04 * 0.96), (9, 1))
    found = normal_deviates(np.quantile(t, shares), levels, np.tile([0.96, 0.04], (9, 1)), values, counts)
    assert found == pytest.approx(ndtri(shares), abs=0.12)
    assert ndtr(np.quantile(t, 0.001)) < 1e-5  # the normal law is far off


def test_rare_covariates_keep_their_level_under_heavy_tails():
    panel = cohort(2000, "mvt_gamma_invgamma", n_i=10)
    carriers = np.random.default_rng(7).integers(40, size=(2000, 6000), dtype=np.int8) == 0
    scan = wb.wiser(panel).scan(carriers.view(np.int8), subjects=panel.subjects)
    assert (scan[P] < 0.01).mean().tolist() == pytest.approx([0.01] * 3, abs=0.004)
    assert (scan["within_z"].abs() > ndtri(0.995)).mean() > 0.03


def test_the_experiments_effects_reach_the_carriers_alone(tmp_path):
    cell = {"frequency": 0.3, "mean_effect": 0.0, "within_effect": 1.5, "count": 1}
    null = cell | {"within_effect": 0.0, "count": 200}
    results = wb.run_study("wiser_scan", scale="smoke", scenarios=[cell, null], out=tmp_path, jobs=1)
    power = results.select("rejected_at_0.001", count=1).set_index(["parameter", "method"])["value"]
    assert power["within"].tolist() == [1, 1] and power["mean"].tolist() == [0, 0]
    assert results.select("rejected_at_0.001", count=200, method="scan")["value"].max() < 0.02
    assert (tmp_path / "figures" / "type_1_error_by_test.pdf").exists()
