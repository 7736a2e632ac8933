"""What one call of the user's code draws, edits or warns of reaches no other."""

import functools
import random
import threading
import warnings
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from types import SimpleNamespace

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import workbench as wb
from tests.studies import run_here
from workbench.study.records import Row
from workbench.study.running import recheck, worker
from workbench.study.running.capture_warnings import WarningCapture
from workbench.study.storage.shards import as_table


def study_of(dgp, *methods, **config):
    for method in methods:
        wb.register_method(method)
    return {"sweep": {"dgp": wb.register_dgp(dgp)}, "methods": list(methods), **config}


def by_method(results):
    return results.estimates.pivot(index="replicate", columns="method", values="estimate")


def first_value(y):
    return {"mu": y[0]}


def standard_normal(rng):
    return rng.normal(size=3), {"mu": 0.0}


@numba.njit
def jitted_draws():
    return np.random.random(), random.random()  # noqa: NPY002


def global_draws():
    return np.array([stats.uniform.rvs(), random.random(), *jitted_draws()])


def test_global_generators_follow_the_replicate(tmp_path):
    def careless(rng):
        return global_draws(), {"mu": 0.0}

    def echo(y):
        return {f"y{k}": each for k, each in enumerate([*y, *global_draws()])}

    def greedy(y):
        return {"mu": global_draws().sum()}

    def luck(estimates):
        return global_draws().sum()

    measures = ["estimate", wb.register_measure(luck)]
    alone = run_here(study_of(careless, echo, measures=measures), tmp_path / "alone")
    run_here(study_of(careless, greedy, echo, measures=["estimate"]), tmp_path / "both", replicates=3)
    both = run_here(study_of(careless, greedy, echo, measures=measures), tmp_path / "both")
    assert alone.estimates["estimate"].nunique() == 6 * 8
    assert list(both.estimates.query("method == 'echo'")["estimate"]) == list(alone.estimates["estimate"])
    assert list(both.scores.query("method == 'echo'")["value"]) == list(alone.scores["value"])


def test_simulate_seeds_the_global_generators_and_puts_them_back():
    def careless(rng):
        return global_draws(), {}

    state = random.getstate()
    one, same, other = (wb.simulate(careless, seed=seed)[0] for seed in (1, 1, 2))
    assert (one == same).all() and (one != other).all()
    assert random.getstate() == state


@dataclass(slots=True)
class Sample:
    y: np.ndarray


CONTAINERS = {
    "array": (lambda y: y, lambda data: data),
    "tuple": (lambda y: (1, [y]), lambda data: data[1][0]),
    "dict": (lambda y: {"inner": {"y": y}}, lambda data: data["inner"]["y"]),
    "list": (lambda y: y.tolist(), lambda data: data),
    "series": (pd.Series, lambda data: data),
    "table": (lambda y: pd.DataFrame({"y": y, "gap": np.nan}).T, lambda data: data.iloc[0].array),
    "cell": (lambda y: pd.DataFrame({"id": ["a"], "y": [y]}), lambda data: data["y"][0]),
    "slots": (Sample, lambda data: data.y),
    "locked": (lambda y: SimpleNamespace(y=y, lock=threading.Lock()), lambda data: data.y),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_each_method_and_measure_sees_the_data_and_truth_as_drawn(tmp_path, kind):
    wrap, unwrap = CONTAINERS[kind]

    def wrapped(rng):
        y = rng.normal(size=3)
        return wrap(y), {"mu": y[0], "groups": [np.zeros(1)]}

    def vandal(data, truth):
        seen = unwrap(data)[0] + truth["groups"][0][0]
        if kind == "table":
            data.iloc[0, 0] = 99
        else:
            unwrap(data)[0] = 99
        truth["groups"][0][0] = truth["mu"] = 99
        return {"mu": seen}

    def later(data, truth):
        return vandal(data, truth)

    def damage(panel, truth, fit):
        return truth["mu"] - vandal(panel, truth)["mu"] + fit.pop("mu") * 0

    measures = ["bias", wb.register_measure(damage), "damage_again"]
    wb.register_measure(damage, name="damage_again")
    results = run_here(study_of(wrapped, vandal, later, measures=measures), tmp_path, replicates=2)
    assert list(results.summary["value"]) == [0] * 6


def test_a_panel_is_safe_from_code_that_ignores_its_read_only_mark(tmp_path):
    def small_panel(rng):
        x = rng.normal(size=(4, 2))
        return wb.Panel(y=x[:, 1].copy(), x=x, offsets=[0, 4]), {"mu": x[0, 0] + x[0, 1]}

    def forceful(panel):
        seen = panel.x[0, 0] + panel.y[0]
        linalg.qr(panel.x, overwrite_a=True)
        panel.y.setflags(write=True)
        panel.y[0] = 99
        return {"mu": seen}

    def next_in_line(panel):
        return forceful(panel)

    assert list(run_here(study_of(small_panel, forceful, next_in_line), tmp_path).summary["value"]) == [0, 0]


def test_shared_work_gives_each_method_its_own_answer_and_its_warnings(tmp_path):
    def work(y, seed):
        warnings.warn("slow to settle", stacklevel=1)
        return [y[0] + random.random()]

    def takes(y, shared):
        return {"mu": shared(work).pop()}

    def takes_too(y, shared):
        random.random()
        return takes(y, shared)

    results = run_here(study_of(standard_normal, takes_too, takes), tmp_path)
    assert (by_method(results).nunique(axis=1) == 1).all()
    assert set(results.fits["warnings"]) == {"UserWarning: slow to settle"}


def test_shared_work_leaves_no_method_a_negative_cost():
    seconds = {"first": 1.0, "second": 1.0, "alone": 0.1}  # the first two did one second's work between them
    rows = [Row(1, name, "ok", seconds=spent) for name, spent in seconds.items()]
    costs = as_table(rows, dict.fromkeys(seconds, "key"), {}, 1.1)["worker_seconds"].to_numpy()
    assert costs.min() > 0 and costs.sum() == pytest.approx(1.1)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_dgp_with_a_generator_of_its_own_is_refused(tmp_path, kind):
    def unseeded(rng):
        return CONTAINERS[kind][0](np.random.default_rng().normal(size=3)), {"mu": 0.0}

    with pytest.raises(wb.InputError, match="unseeded gave different data.*generator of its own"):
        run_here(study_of(unseeded, first_value), tmp_path)


def test_a_stray_generator_is_found_though_the_first_replicate_does_not_use_it(tmp_path):
    def contaminated(rng):
        y = rng.normal(size=3)
        return y + (y[0] > 1) * np.random.default_rng().normal(), {"mu": 0.0}

    with pytest.raises(wb.InputError, match=r"drew replicate (?!1 )\d+ twice"):
        run_here(study_of(contaminated, first_value), tmp_path, replicates=20)


def test_a_dgp_that_seeds_itself_and_a_method_that_cannot_repeat_are_cautioned(tmp_path, capsys):
    def self_seeded(rng):
        return np.random.default_rng(3).normal(size=3), {"mu": 0.0}

    def noisy(y):
        return {"mu": np.random.default_rng().normal()}

    cautions = run_here(study_of(self_seeded, noisy, first_value), tmp_path).provenance["cautions"]
    assert [caution.split()[2] for caution in cautions] == ["self_seeded", "noisy"]
    assert capsys.readouterr().err.count("Warning: The") == 2


def test_a_long_run_repeats_one_of_its_early_fits(tmp_path, monkeypatch):
    def sample(rng, n=3):
        return rng.normal(size=n), {"mu": 0.0}

    def noisy_if_long(y):
        if len(y) == 3:
            raise ValueError("too short")
        return {"mu": np.random.default_rng().normal()}

    monkeypatch.setattr(recheck, "_MAX_REPEAT_NUMBER", 2)
    study = study_of(sample, first_value, noisy_if_long)
    study["sweep"]["n"] = [3, 4]
    cautions = run_here(study, tmp_path, replicates=9).provenance["cautions"]
    assert [caution.split()[2] for caution in cautions] == ["noisy_if_long"]


def test_a_draw_that_raises_is_a_failed_replicate(tmp_path):
    def fragile(rng):
        if (y := rng.normal(size=3))[0] < 0.5:
            raise wb.InputError("a column is constant")
        return y, {"mu": 0.0}

    results = run_here(study_of(fragile, first_value), tmp_path, replicates=12)
    failed = results.fits.query("status != 'ok'")
    assert len(results.fits) == 12 and 1 in set(failed["replicate"])
    assert set(failed["message"]) == {"The DGP raised InputError: a column is constant"}
    assert results.estimates["estimate"].min() >= 0.5


def test_warnings_are_stored_with_every_row_that_gave_them(tmp_path):
    def muffler(y):
        warnings.simplefilter("ignore")
        np.seterr(all="ignore")
        return first_value(y)

    def shaky(y):
        return {"mu": y[0], "logs": [np.log(y[0]) for _ in range(3)] + [None]}

    def infinite(y):
        warnings.warn("two\nlines", stacklevel=1)
        return {"mu": np.inf}

    results = run_here(study_of(standard_normal, muffler, shaky, infinite), tmp_path)
    fits = dict(list(results.fits.groupby("method")))
    text = "RuntimeWarning: invalid value encountered in log"
    assert list(fits["shaky"]["warnings"]) == [text * (y < 0) for y in by_method(results)["shaky"]]
    assert set(fits["shaky"]["message"]) == {"", text} and set(fits["muffler"]["warnings"]) == {""}
    assert set(fits["infinite"]["status"]) == {"error"}
    assert set(fits["infinite"]["warnings"]) == {"UserWarning: two lines"}


def test_swept_options_share_their_data_and_stream_and_can_be_replayed(tmp_path, cli):
    def scaled(y, rng, by: float = 1.0):
        return {"mu": by * (y[0] + rng.normal())}

    study = study_of(standard_normal, scaled, first_value, method={"scaled": {"sweep": {"by": [1.0, 2.0]}}})
    estimates = run_here(study, tmp_path).estimates
    once, twice = (estimates.query(f"by == {by}")["estimate"].tolist() for by in (1, 2))
    assert twice == [2 * each for each in once]
    code, out, err = cli("replay", tmp_path, "by=2", "replicate=4")
    assert code == 0 and "has changed" not in err
    assert out.count("method=") == 1 and "method=scaled by=2.0 replicate=4" in out and repr(twice[3]) in out


def test_a_truth_that_cannot_be_repeated_is_refused(tmp_path):
    def simulated_truth(rng):
        return rng.normal(size=3), {"mu": np.random.default_rng().normal(size=99).mean()}

    with pytest.raises(wb.InputError, match="another truth"):
        run_here(study_of(simulated_truth, first_value), tmp_path)


@pytest.mark.parametrize("is_seeded", [True, False])
def test_a_design_that_each_worker_draws_for_itself_is_refused(tmp_path, monkeypatch, is_seeded):
    design = functools.cache(lambda: np.random.default_rng(1).normal() if is_seeded else random.random())
    compute = worker.compute_batch

    def in_a_new_worker(*arguments):
        design.cache_clear()
        *_, drawn_first = arguments
        drawn_first.clear()
        compute(*arguments)

    def fixed_design(rng):
        return design() + rng.normal(size=3), {"mu": 0.0}

    monkeypatch.setattr(worker, "compute_batch", in_a_new_worker)
    with nullcontext() if is_seeded else pytest.raises(wb.InputError, match="in two workers.*fixed seed"):
        assert len(run_here(study_of(fixed_design, first_value), tmp_path).fits) == 6


def test_a_measure_may_return_a_series(tmp_path):
    @wb.register_measure
    def doubled(estimates):
        return 2 * pd.Series(estimates)

    results = run_here(study_of(standard_normal, first_value, measures=["estimate", "doubled"]), tmp_path)
    once, twice = results.summary.query("parameter == 'mu'")["value"]
    assert twice == pytest.approx(2 * once)


def test_a_function_that_wraps_one_of_ours_still_gets_its_own_table(tmp_path):
    def table(rng):
        return pd.DataFrame({"y": rng.normal(size=5)}), {"mu": 0.0}

    @functools.wraps(wb.lmm)
    def overwrite(data, seed):
        data["y"] = 100.0
        return 0.0

    def first(data, shared):
        return shared(overwrite)

    def average(data):
        return data["y"].mean()

    results = run_here({"sweep": {"dgp": table}, "methods": [first, average]}, tmp_path)
    assert results.estimates["estimate"].abs().max() < 5


def test_a_measure_sees_its_own_replicate_though_the_dgp_fills_one_array_again(tmp_path):
    values = np.empty(5)

    def refill(rng):
        return rng.standard_normal(out=values), {"mu": 0.0}

    def average(y):
        return wb.Estimate(y.mean())

    def gap_to_own_mean(estimates, panel):
        return estimates["mu"] - panel.mean()

    study = {"sweep": {"dgp": refill}, "methods": [average], "measures": [gap_to_own_mean]}
    results = run_here(study, tmp_path)
    assert results.scores["value"].tolist() == [0] * 6


def test_a_warning_is_captured_in_every_block_whatever_filter_the_last_one_set():
    def warn():
        warnings.warn("again", stacklevel=1)

    filters, show = list(warnings.filters), warnings.showwarning
    for action in ("default", "ignore", "error"):
        with WarningCapture() as capture:
            warn()
            warnings.simplefilter(action)
            with suppress(UserWarning):
                warn()
        assert capture.lines() == ["UserWarning: again"]
    assert (warnings.filters, warnings.showwarning) == (filters, show)
