"""Stored fits are used again exactly when a fresh run would give the same."""

import os
import time
from functools import partial
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import workbench as wb
from tests.studies import run_here, shards


def outside(name):
    """A number that no hash can see."""
    return float(os.environ.get(f"OUTSIDE_{name}", 0))


def note(call):
    with open(os.environ["CALLS"], "a") as file:
        print(call, file=file)


@wb.register_dgp
def displaced(rng, n: int = 9):
    y = rng.normal(size=n)
    y[y.argmax()] += outside("LARGEST")
    return y + outside(f"SHIFT_{n}"), {"mu": outside("TRUTH")}


@wb.register_method
def noted_mean(y):
    note("mean")
    if y[0] > 0.5 and outside("BUG"):
        raise ArithmeticError("a bug")
    return {"mu": (y.mean() + outside(f"MEAN_{len(y)}"), 0.3), "clock": int.from_bytes(os.urandom(4))}


@wb.register_method
def noted_least(y):
    note("least")
    return {"mu": y.min()}


@wb.register_measure
def gap(estimates, truth, panel):
    return abs(estimates["mu"] - truth["mu"]) + panel[0] + outside("GAP")


@wb.register_measure
def entries(fit):
    return len(fit)


@wb.register_measure
def broken(estimates):
    return estimates["absent"]


STUDY = {
    "sweep": {"dgp": "displaced", "n": [5, 9]},
    "methods": ["noted_mean", "noted_least"],
    "estimands": {"mu": "mu"},
}
# In each of the two cells, a fit of each method, and noted_mean again because of its clock. Then each method
# twice, to see whether it repeats.
CHECKS = 10


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    return partial(run_here, STUDY, tmp_path / "out")


def calls():
    """The fits since the last look."""
    path = Path(os.environ["CALLS"])
    made = path.read_text().split()
    path.write_text("")
    return made


def assert_fresh(results, **options):
    fresh = run_here(STUDY, results.folder.with_name("fresh"), fresh=True, **options)
    assert_frame_equal(results.summary, fresh.summary, check_exact=True)


def test_an_unchanged_study_is_checked_and_not_recomputed(run):
    first = run()
    calls()
    assert_frame_equal(run().fits, first.fits)
    assert len(calls()) == CHECKS


@pytest.mark.parametrize(
    ("change", "blamed", "fits"),
    [
        ("MEAN_5", "method noted_mean", 12),
        ("MEAN_9", "method noted_mean", 12),
        ("SHIFT_9", "DGP displaced", 24),
        ("LARGEST", "DGP displaced", 24),  # though noted_least gives what it gave
        ("TRUTH", "method noted_least", 12),
        ("GAP", "method noted_least", 12),
    ],
)
def test_a_change_that_no_hash_sees_is_caught(run, monkeypatch, capsys, change, blamed, fits):
    before = {path: path.read_bytes() for path in shards(run(measures=["bias", "gap"]).folder)}
    monkeypatch.setenv(f"OUTSIDE_{change}", "0.001")
    results = run(measures=["bias", "gap"])
    warning = next(line for line in capsys.readouterr().err.splitlines() if blamed in line)
    assert f"{fits} stored fits are set aside" in warning
    assert_fresh(results, measures=["bias", "gap"])
    assert all(path.read_bytes() == content for path, content in before.items())


def test_rounding_error_is_no_change(run, monkeypatch):
    first = run(measures=["bias", "gap"])
    for name in ("MEAN_5", "SHIFT_9", "GAP"):
        monkeypatch.setenv(f"OUTSIDE_{name}", "1e-11")
    assert_frame_equal(run(measures=["bias", "gap"]).fits, first.fits)


def test_a_fix_that_changes_only_the_failures_is_caught(run, monkeypatch):
    monkeypatch.setenv("OUTSIDE_BUG", "1")
    assert set(run().fits.query("method == 'noted_mean'")["status"]) == {"ok", "error"}
    monkeypatch.delenv("OUTSIDE_BUG")
    assert set(run().fits["status"]) == {"ok"}


def test_a_cell_that_was_left_out_during_a_change_is_checked_on_its_return(run, monkeypatch):
    monkeypatch.setattr("workbench.study.running.recheck._SPARE_SECONDS", 0)
    monkeypatch.setattr("workbench.study.running.recheck._SPARE_SHARE", 0)
    run(sweep={"n": [9]})
    monkeypatch.setenv("OUTSIDE_MEAN_9", "1")
    run(sweep={"n": [5]})
    assert_fresh(run())


def test_fresh_computes_all_again_once_and_deletes_nothing(run):
    first = run()
    before, seconds = shards(first.folder), first.fits["seconds"]
    fresh = run(fresh=True)
    assert (fresh.fits["seconds"] != seconds).mean() > 0.8  # two times can be equal by chance
    assert not fresh.config["fresh"]
    assert set(before) < set(shards(fresh.folder))
    assert_frame_equal(run().fits, fresh.fits)


def test_rows_stay_set_aside_when_the_run_is_cut_short(run, monkeypatch):
    seconds = run().fits["seconds"]
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("workbench.study.storage.shard_writer.write_shard", lambda *_: 1 / 0)
        run(fresh=True)
    assert (run().fits["seconds"] != seconds).mean() > 0.8


def test_only_a_new_measure_of_the_fit_itself_refits(run):
    first = run().fits
    for measures in (["bias", "gap"], ["gap", "entries"], ["entries"], ["coverage"]):
        calls()
        results = run(measures=measures)
        assert (len(calls()) > CHECKS) == (measures == ["gap", "entries"])
        assert_fresh(results, measures=measures)
    assert_frame_equal(results.fits, first)


def test_a_new_measure_that_raises_costs_no_stored_fit(run):
    first = run().fits
    assert run(measures=["broken"]).fits["message"].str.contains("measure broken raised KeyError").all()
    assert_frame_equal(run(measures=["gap"]).fits, first)


def test_raising_the_time_limit_refits_only_the_fits_that_timed_out(tmp_path):
    @wb.register_method
    def sometimes_slow(y):
        time.sleep(1.5 * (y[0] < -1.48))
        return {"mu": y.mean()}

    @wb.register_dgp
    def plain(rng):
        return rng.normal(size=3), {"mu": 0.0}

    study = {"sweep": {"dgp": plain}, "methods": [sometimes_slow], "measures": ["bias"], "plots": []}
    first = wb.run_study(study, replicates=4, jobs=1, time_limit=1, out=tmp_path).fits
    assert set(first["status"]) == {"ok", "timeout"}
    second = run_here(study, tmp_path, replicates=4, time_limit=30).fits
    assert set(second["status"]) == {"ok"}
    assert list(second["seconds"] == first["seconds"]) == list(first["status"] == "ok")
    assert_frame_equal(run_here(study, tmp_path, replicates=4, time_limit=1).fits, first)
