"""Dropout against its exact law, and over each kind of DGP."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import workbench as wb
from tests.support import EXAMPLES
from workbench.data.panel import offsets_from_counts
from workbench.dgp.dropout import visits_attended


def shuffled_visits(rng, m: int = 200, shift: float = 0.0):
    table = pd.DataFrame({"who": np.repeat([f"p{k}" for k in range(m)], 3), "week": np.tile([1, 2, 10], m)})
    table["score"] = rng.poisson(5, 3 * m)
    return table.sample(frac=1, random_state=rng).set_axis([0] * (3 * m)), {"mean": 5 + shift}


def logistic(x, y):
    beta = np.zeros(x.shape[1])
    for _ in range(8):
        p = expit(x @ beta)
        information = x.T * (p * (1 - p)) @ x
        beta += np.linalg.solve(information, x.T @ (y - p))
    return beta, np.sqrt(np.linalg.inv(information).diagonal())


@pytest.mark.parametrize("mechanism, weights", [("mcar", [0, 0, 0]), ("mar", [0, 1, 0]), ("mnar", [0, 0, 1])])
def test_leaving_depends_on_the_stated_response_alone(mechanism, weights):
    rng, m = np.random.default_rng(1), 50_000
    y = 100 + 7 * rng.normal(size=(m, 3)).cumsum(axis=1)
    attended = visits_attended(rng, y.ravel(), 3 * np.arange(m + 1), 0.36, mechanism, -0.8)
    still = y[attended > 1]
    x = np.column_stack([np.ones(len(still)), (still - still.mean(axis=0)) / still.std(axis=0)])
    beta, se = logistic(x, attended[attended > 1] == 2)
    assert (np.abs(beta[1:] + 0.8 * np.array(weights)) < 4 * se[1:]).all()
    assert np.bincount(attended)[1:] / m == pytest.approx([0.2, 0.16, 0.64], abs=4 * 0.5 / np.sqrt(m))


@pytest.mark.parametrize("mechanism", ["mar", "mnar"])
def test_the_rate_is_exact_in_a_small_study_whose_long_series_have_high_responses(mechanism):
    rng, planned, draws = np.random.default_rng(2), np.array([1, 2, 2, 2, 6, 6]), 1500
    y, offsets = np.repeat(planned, planned) + rng.normal(size=planned.sum()), offsets_from_counts(planned)
    left = [(visits_attended(rng, y, offsets, 0.4, mechanism, 3) < planned)[1:].mean() for _ in range(draws)]
    assert np.mean(left) == pytest.approx(0.4, abs=4 * np.std(left) / np.sqrt(draws))


def test_dropout_at_random_never_reads_an_unobserved_response():
    y, offsets = np.random.default_rng(3).normal(size=(30, 5)), 5 * np.arange(31)
    attended = visits_attended(np.random.default_rng(4), y.ravel(), offsets, 0.5, "mar", 2)
    y[np.arange(5) >= attended[:, None]] = np.nan
    assert (visits_attended(np.random.default_rng(4), y.ravel(), offsets, 0.5, "mar", 2) == attended).all()


def test_a_panel_loses_the_last_rows_of_its_dropouts():
    wb.with_dropout("normal_normal_lognormal", "leaky", mechanism="mnar")
    whole, truth = wb.simulate("normal_normal_lognormal", m=4000, n_i=[2, 7])
    panel, same = wb.simulate("leaky", m=4000, n_i=[2, 7], dropout=0.4)
    kept = np.arange(whole.n_obs) - whole.offsets[whole.subject_index] < panel.counts[whole.subject_index]
    assert all(np.array_equal(getattr(panel, part), getattr(whole, part)[kept]) for part in "yxzw")
    assert (panel.counts < whole.counts).mean() == pytest.approx(0.4, abs=4 * 0.5 / np.sqrt(4000))
    assert same.keys() == truth.keys()


def test_a_table_in_any_order_keeps_its_rows():
    dgp = wb.with_dropout(shuffled_visits, dropout=0.5, subject="who", time="week", response="score")
    whole, _ = shuffled_visits(np.random.default_rng(1), 4000)
    table, truth = wb.simulate("shuffled_visits_with_dropout", m=4000, shift=1, mechanism="mar")
    seen = table["score"].notna().to_numpy()
    assert table[seen].astype({"score": int}).equals(whole[seen]) and truth == {"mean": 6}
    gone = table.pivot(index="who", columns="week", values="score").isna()
    assert not gone[1].any() and (gone[10] >= gone[2]).all()
    assert gone[10].mean() == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(4000))
    assert len(dgp(np.random.default_rng(1))[0]) == 600


def test_a_study_sweeps_dropout_over_a_resimulated_pilot(tmp_path):
    pilot = wb.lmm("Reaction ~ Days + (1 | Subject)", pd.read_csv(EXAMPLES / "sleepstudy.csv"))
    wb.with_dropout(wb.resimulate(pilot, slope="Days"), "pilot")

    @wb.register_method
    def completers(panel):
        return {"Days": (panel.counts == 10).mean()}

    study = {"sweep": {"dgp": "pilot", "m": 100, "slope": 2, "dropout": [0, 0.3]}, "methods": ["completers"]}
    results = wb.run_study(study, measures=["estimate"], replicates=40, jobs=1, plots=[], out=str(tmp_path))
    assert list(results.summary["value"]) == pytest.approx([1, 0.7], abs=4 * 0.5 / np.sqrt(4000))


@pytest.mark.parametrize(
    "dgp, options, message",
    [
        ("longitudinal_trial", {}, "already has a setting 'dropout'"),
        ("lmm_normal", {"mechanism": "MAR"}, "Did you mean 'mar'"),
        (shuffled_visits, {}, "no column 'id'. Give with_dropout subject="),
        (shuffled_visits, {"subject": "week", "response": "who"}, "numeric response"),
        (shuffled_visits, {"subject": "week", "time": "who", "response": "score"}, "who holds text"),
        (lambda rng: (rng.random(3), {}), {}, "returns a ndarray"),
    ],
)
def test_bad_input_is_named(dgp, options, message):
    with pytest.raises(wb.InputError, match=message):
        wb.with_dropout(dgp, "refused", **options)(np.random.default_rng(1))


def test_a_panels_visits_go_by_the_named_time_and_keep_their_trials():
    days = np.tile([2.0, 1.0, 0.0], 500)

    def backwards(rng):
        x = np.column_stack([np.ones(1500), days])
        columns = {"y": days, "x": x, "x_names": ("Intercept", "day"), "trials": days + 5}
        return wb.Panel(offsets=np.arange(0, 1501, 3), **columns), {}

    panel, _ = wb.simulate(wb.with_dropout(backwards, time="day", dropout=0.6))
    assert (panel.y == 0).sum() == 500 and 160 < (panel.y == 2).sum() < 240
    assert (panel.trials == panel.y + 5).all()
    with pytest.raises(wb.InputError, match="Did you mean 'day'"):
        wb.simulate(wb.with_dropout(backwards, time="Day"))


def test_of_several_factors_the_named_one_drops_out():
    def pupils(rng):
        rows = np.arange(240)
        table = pd.DataFrame({"school": rows // 24, "pupil": rows // 3 % 8, "t": rows % 3, "y": 1.0 * rows})
        return wb.make_panel("y ~ t + (1 | school/pupil)", table), {}

    panel, _ = wb.simulate(wb.with_dropout(pupils, subject="pupil", time="t", dropout=0.5))
    assert (panel.x[:, 1] == 0).sum() == 80 and 25 < (panel.x[:, 1] == 2).sum() < 55
    with pytest.raises(wb.InputError, match="Say who drops out"):
        wb.simulate(wb.with_dropout(pupils))
