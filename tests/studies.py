"""Write and run small studies, for the tests of the runner, the report and the command line."""

import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import pandas as pd
import psutil
import yaml

from workbench.study.planning.config import load_source
from workbench.study.planning.plan import make_plan
from workbench.study.running import scheduler, worker
from workbench.study.running.backend import Backend
from workbench.study.running.messages import FinishedBatch
from workbench.study.storage.folder import locked
from workbench.workflows.execute import execute_plan

COMMAND = [sys.executable, "-m", "workbench"]
TOY = {
    "aim": "Test the runner.",
    "code": ["study.py"],
    "sweep": {"dgp": ["toy"], "m": [10, 20]},
    "methods": ["means", "jittered"],
    "measures": ["bias", "empirical_se", "coverage", "distance"],
    "replicates": 20,
    "jobs": 1,
    "plots": [],
}


def write_study(folder, **changes):
    """The toy study in `folder`, with its results in `folder/out`."""
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(Path(__file__).with_name("toy_study.py"), folder / "study.py")
    config = {**TOY, "out": str(folder / "out"), **changes}
    (folder / "study.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return folder


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def shards(folder):
    return sorted((folder / "replicates").glob("*.parquet"))


def stored(folder):
    """Every stored row, whatever its key."""
    return pd.concat(map(pd.read_parquet, shards(folder)), ignore_index=True)


def command(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_for(condition, process=None):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline and (process is None or process.poll() is None)
        time.sleep(0.02)


def _backend_without_workers(plan):
    drawn_first = set()

    def run(batches):
        for batch in batches:
            messages = []
            worker.compute_batch(plan.spec, batch, 0.05, clock, messages.append, drawn_first)
            *lists_of_rows, seconds = messages
            yield FinishedBatch(batch, [row for rows in lists_of_rows for row in rows], seconds)

    def clock():
        return time.perf_counter()

    clock.tell = lambda _: None
    return nullcontext(Backend(1, run))


@contextmanager
def in_this_process():
    """Within the block, studies start no worker process, which is many times quicker."""
    with (
        mock.patch.object(scheduler, "open_backend", _backend_without_workers),
        mock.patch("workbench.workflows.run.head_start", lambda: nullcontext(lambda methods: None)),
    ):
        yield


@contextmanager
def without_reports():
    """Within the block, a run or a merge draws no standard table, and an empty page."""
    with (
        mock.patch("workbench.report.draw.standard_outputs", lambda *_: []),
        mock.patch("workbench.report.draw.render_page", lambda *_: ""),
    ):
        yield


def run_here(study, folder, **options):
    """Fill a result folder with no worker process and no report."""
    plan = make_plan(load_source({"plots": [], "replicates": 6, "measures": ["bias"], **study}, (), options))
    with in_this_process(), locked(folder):
        return execute_plan(plan, folder)
