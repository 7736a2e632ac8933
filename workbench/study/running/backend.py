"""Where batches run: on this machine, or on a Dask cluster; or in this process, if the code cannot be sent.

joblib hands the batches to threads, its own or Dask's. Those threads only supervise: each drives a worker
process, which does the fitting. See `supervisor.py`.
"""

import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib

from workbench.console import say
from workbench.errors import InputError
from workbench.study.code.modules import module_digest
from workbench.study.planning.plan import Plan
from workbench.study.running.messages import Batch, FinishedBatch, Job
from workbench.study.running.pickling import CannotSend, pickle_with_code
from workbench.study.running.supervisor import run_batch, start_workers, stop_workers

_LOOPBACK_ONLY = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": None}
_MAX_CONNECT_SECONDS = 30


class Backend(NamedTuple):
    workers: int
    run: Callable[[Iterable[Batch]], Iterator[FinishedBatch]]  # batches come back as they finish


def local_workers(plan: Plan) -> int:
    jobs = plan.config["jobs"]
    return joblib.cpu_count() if jobs in (None, -1) else jobs


def open_backend(plan: Plan) -> AbstractContextManager[Backend]:
    """The back end that the config names. Its workers are stopped when the block ends."""
    is_local = plan.config["backend"]["name"] == "local"
    try:
        job = _make_job(plan, is_local)
    except CannotSend as obstacle:
        from workbench.study.running.own_process import OwnProcess  # which is slow to import

        say(f"The study runs in this process, on one core, because {obstacle}")
        return nullcontext(Backend(1, OwnProcess(plan.spec, plan.config["time_limit"]).run))
    return _open_workers(plan, job, is_local)


@contextmanager
def _open_workers(plan: Plan, job: Job, is_local: bool) -> Iterator[Backend]:
    n_fits = sum(unit.replicates for unit in plan.units)
    workers = min(local_workers(plan), n_fits)
    with ExitStack() as stack:
        if is_local:
            stack.callback(stop_workers, job.run)
            start_workers(job.run, workers)
            run = partial(_run_batches, job, "threading", n_jobs=workers)
        else:
            client = stack.enter_context(_dask_client(plan.config["backend"], workers))
            stack.callback(client.run, stop_workers, job.run, on_error="ignore")
            workers = sum(client.nthreads().values())
            # Everything is handed over at once, for the sake of workers that join later.
            run = partial(_run_batches, job, "dask", n_jobs=-1, pre_dispatch="all")
        yield Backend(workers, run)


def _run_batches(
    job: Job, joblib_backend: str, batches: Iterable[Batch], **options: Any
) -> Iterator[FinishedBatch]:
    with joblib.parallel_config(joblib_backend):
        parallel = joblib.Parallel(return_as="generator_unordered", batch_size=1, **options)
        yield from parallel(joblib.delayed(run_batch)(job, batch) for batch in batches)


def _make_job(plan: Plan, is_local: bool) -> Job:
    pickled_spec = pickle_with_code(plan.spec, plan.code)
    files = {}
    modules = {}
    if not is_local:  # another machine has neither our files nor, perhaps, our version of the workbench
        paths = {cell.settings.get("file") for cell in plan.spec.cells}
        files = {path: Path(path).read_bytes() for path in paths if path}
        modules = {name: module_digest(name) for name in plan.code.own_modules}
    return Job(uuid.uuid4().hex, pickled_spec, plan.config["time_limit"], files, modules)


@contextmanager
def _dask_client(options: dict[str, Any], workers: int) -> Iterator[Any]:
    """A client of the cluster at `address`. Without an address, a cluster is started on this machine."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError("backend=dask needs Dask: pip install 'longitudinal-workbench[cluster]'.") from None
    with ExitStack() as stack:
        cluster = options["address"]
        if not cluster:
            local = LocalCluster(
                n_workers=workers, threads_per_worker=1, processes=False, protocol="tcp", **_LOOPBACK_ONLY
            )
            cluster = stack.enter_context(local)
        try:
            client = stack.enter_context(Client(cluster, timeout=min(_MAX_CONNECT_SECONDS, options["wait"])))
            client.wait_for_workers(1, timeout=options["wait"])
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask worker answers at {options['address']}: {error}") from None
        yield client
