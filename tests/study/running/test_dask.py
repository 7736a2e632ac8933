"""The Dask back end, with a real scheduler and worker processes on loopback."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from pandas.testing import assert_frame_equal

import workbench as wb
from tests.studies import shards, stored, wait_for, write_study

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and two workers that start in an empty folder."""
    (elsewhere := tmp_path / "elsewhere").mkdir()
    file, processes = elsewhere / "scheduler.json", []

    def start(role, *arguments):
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *loopback, *arguments]
        processes.append(subprocess.Popen(command, cwd=elsewhere))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_for(lambda: file.exists() and file.read_text().endswith("}"), processes[0])
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", elsewhere)
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=240)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_summary_though_a_worker_is_killed(tmp_path, cluster, toy_results):
    address, workers = cluster
    results = wb.run_study(write_study(tmp_path / "whole"), "backend=dask", f"backend.address={address}")
    assert_frame_equal(results.summary, toy_results.summary, check_exact=True)

    study, out = write_study(tmp_path / "study", method={"jittered": {"pause": 0.15}}), tmp_path / "out"

    def sabotage():
        wait_for((out / "provenance.json").exists)
        shutil.rmtree(study)  # no worker can be reading it
        wait_for(lambda: len(shards(out)) >= 3)
        workers[0].kill()
        return len(stored(out))

    with ThreadPoolExecutor() as pool:
        done_at_kill = pool.submit(sabotage)
        results = wb.run_study(study, backend={"name": "dask", "address": address}, out=out)
    assert done_at_kill.result() < 80
    assert_frame_equal(results.summary, toy_results.summary, check_exact=True)


def test_without_an_address_a_cluster_starts_here(tmp_path, toy_results):
    results = wb.run_study(write_study(tmp_path), "backend=dask", "jobs=2")
    assert_frame_equal(results.summary, toy_results.summary, check_exact=True)
