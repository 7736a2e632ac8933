"""A write that fails gives one message, loses nothing and leaves nothing behind."""

import errno
import os
from functools import partial

import pytest
from pandas.testing import assert_frame_equal

import workbench as wb
from tests.studies import run_here, shards, stored, wait_for
from workbench.study.storage import lock
from workbench.study.storage.results import study_folder


@wb.register_dgp
def three_draws(rng):
    return rng.normal(size=3), {"mu": 0.0}


@wb.register_method
def their_mean(y):
    return {"mu": y.mean()}


STUDY = {"sweep": {"dgp": "three_draws"}, "methods": ["their_mean"]}


@pytest.fixture
def run(tmp_path):
    return partial(run_here, STUDY, tmp_path)


def test_a_full_disk_stops_the_run_which_then_resumes(run, tmp_path, monkeypatch):
    def fsync(_):
        if shards(tmp_path):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(wb.InputError, match="No space left.*Free some space"):
        patch.setattr(os, "fsync", fsync)
        run()
    assert not list(tmp_path.rglob("*.partial")) and len(stored(tmp_path)) == 1
    assert len(run().fits) == len(stored(tmp_path)) == 6


@pytest.mark.parametrize("name", ["summary.csv", "config.yaml"])
def test_a_file_that_is_open_in_excel_leaves_the_last_results_whole(run, tmp_path, monkeypatch, name):
    def replace(source, target, move=os.replace):
        if target.name == name:
            raise PermissionError(errno.EACCES, "Access is denied")
        move(source, target)

    first = run()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace)
        patch.setattr("workbench.locations._RETRY_PAUSES", ())
        run()  # the file would not change, so it is left alone
        with pytest.raises(wb.InputError, match=f"{name}: Access is denied.*Excel"):
            run(replicates=9)
    with pytest.warns(UserWarning, match="A later run"):
        assert_frame_equal(wb.load_results(tmp_path).summary, first.summary)
    assert not list(tmp_path.rglob("*.partial"))
    assert len(stored(tmp_path)) == len(run(replicates=9).fits) == 9


def test_results_may_be_on_another_drive(run, monkeypatch):
    def relpath(*_):
        raise ValueError("path is on mount 'C:', start on mount 'D:'")

    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", relpath)
        results = run()
    assert study_folder(results).samefile(".")


def test_many_small_cells_share_a_file(tmp_path, monkeypatch):
    def sized(rng, n: int):
        return rng.normal(size=n), {"mu": 0.0}

    monkeypatch.setattr("workbench.study.storage.shard_writer._GATHER_SECONDS", 600)
    results = run_here(STUDY | {"sweep": {"dgp": sized, "n": list(range(1, 30))}}, tmp_path, replicates=2)
    assert len(results.fits) == 58 and len(shards(tmp_path)) == 2


def test_without_flock_a_live_run_keeps_the_lock_and_a_dead_one_loses_it(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.01)
    monkeypatch.setattr(lock, "_SILENCE_SECONDS", 0.1)
    marker = tmp_path / ".running"
    marker.write_text("of a run that was killed")
    with lock.locked(tmp_path):
        with pytest.raises(lock.FolderBusy), lock.locked(tmp_path, wait=False):
            pass
        wait_for(marker.read_bytes)
        content = marker.read_bytes()
        wait_for(lambda: marker.read_bytes() != content)
    assert not marker.exists()
