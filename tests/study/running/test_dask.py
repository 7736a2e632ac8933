"""The Dask back end, with a real scheduler and worker processes on loopback."""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from pandas.testing import assert_frame_equal

import workbench as wb
from tests.studies import edit, wait_for, write_study
from workbench.study.running import supervisor

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """The scheduler's address, and a function that starts a worker of one thread in an empty folder."""
    (elsewhere := tmp_path / "elsewhere").mkdir()
    file, processes = elsewhere / "scheduler.json", []
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")  # so one loss does for four

    def start(role, *arguments, **variables):
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *loopback, *arguments]
        with (tmp_path / f"{role}.log").open("a") as log:
            processes.append(subprocess.Popen(command, cwd=elsewhere, env=os.environ | variables, stderr=log))
        return processes[-1]

    try:
        start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_for(lambda: file.exists() and file.read_text().endswith("}"), processes[0])
        address = json.loads(file.read_text())["address"]
        options = ["--nthreads", "1", "--no-nanny", "--local-directory", elsewhere]
        yield address, partial(start, "worker", address, *options)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_summary_though_its_only_worker_is_killed(
    tmp_path, cluster, toy_results, monkeypatch
):
    address, start_worker = cluster
    monkeypatch.delattr(supervisor, "launch_worker")  # no fit may run here
    study, out = write_study(tmp_path / "study"), tmp_path / "out"
    hang = "if 'DOOMED' in os.environ:\n        open(os.environ['DOOMED'], 'w')\n        time.sleep(600)"
    edit(study / "study.py", "time.sleep(pause)", hang)

    def sabotage():
        first = start_worker(DOOMED=str(tmp_path / "busy"))
        wait_for((out / "provenance.json").exists)
        shutil.rmtree(study)  # no worker can be reading it
        wait_for((tmp_path / "busy").exists)
        first.kill()
        start_worker()

    with ThreadPoolExecutor() as pool:
        sabotaged = pool.submit(sabotage)
        results = wb.run_study(
            study, "backend=dask", f"backend.address={address}", "backend.wait=240", out=out
        )
    sabotaged.result()
    assert "marked as failed" in (tmp_path / "scheduler.log").read_text()  # so Dask had given the batch up
    assert_frame_equal(results.summary, toy_results.summary, check_exact=True)


def test_without_an_address_a_cluster_starts_here(tmp_path, toy_results):
    results = wb.run_study(write_study(tmp_path), "backend=dask", "jobs=1")
    assert_frame_equal(results.summary, toy_results.summary, check_exact=True)
