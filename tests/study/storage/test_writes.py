"""A write that fails gives one message, loses nothing and leaves nothing behind."""

import errno
import os
from functools import partial

import pytest
from pandas.testing import assert_frame_equal

import workbench as wb
from tests.studies import run_here, shards, stored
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
