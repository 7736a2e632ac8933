"""Where batches run: joblib on this machine, or on a Dask cluster."""

import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import joblib

from workbench.errors import InputError
from workbench.study.planning.fingerprint import module_digest
from workbench.study.planning.plan import Plan
from workbench.study.running.pickling import pickled
from workbench.study.running.supervisor import Batch, Job, Outcome, run_batch, start_workers, stop_workers


class Backend(NamedTuple):
    workers: int
    run: Callable[[Iterable[Batch]], Iterator[Outcome]]  # outcomes come as they finish


def local_workers(plan: Plan) -> int:
    jobs = plan.config["jobs"]
    return joblib.cpu_count() if jobs in (None, -1) else jobs


@contextmanager
def open_backend(plan: Plan) -> Iterator[Backend]:
    """joblib's threads, or Dask's, only supervise: each drives a process that does the fitting."""
    is_local = plan.config["backend"]["name"] == "local"
    job = _pack(plan, remote=not is_local)
    workers = min(local_workers(plan), sum(unit.replicates for unit in plan.units))
    with ExitStack() as stack:
        if is_local:
            stack.callback(stop_workers, job.run)
            start_workers(job.run, workers)
        else:
            client = stack.enter_context(_dask_client(plan.config["backend"], workers))
            stack.callback(client.run, stop_workers, job.run, on_error="ignore")
            workers = sum(client.nthreads().values())

        def run(batches: Iterable[Batch]) -> Iterator[Outcome]:
            with joblib.parallel_config("threading" if is_local else "dask"):
                # On a cluster, everything is handed over at once, for workers that join later.
                options = {"n_jobs": workers} if is_local else {"n_jobs": -1, "pre_dispatch": "all"}
                parallel = joblib.Parallel(return_as="generator_unordered", batch_size=1, **options)
                yield from parallel(joblib.delayed(run_batch)(job, batch) for batch in batches)

        yield Backend(workers, run)


def _pack(plan: Plan, remote: bool) -> Job:
    recipe = pickled(plan.recipe, plan.code)
    paths = {file for cell in plan.recipe.cells if remote and (file := cell.settings.get("file"))}
    files = {path: Path(path).read_bytes() for path in paths}
    versions = {name: module_digest(name) for name in plan.code.own_modules if remote}
    return Job(uuid.uuid4().hex, recipe, plan.config["time_limit"], files, versions)


@contextmanager
def _dask_client(options: dict[str, Any], workers: int) -> Iterator[Any]:
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError("backend=dask needs Dask: pip install 'longitudinal-workbench[cluster]'.") from None
    with ExitStack() as stack:
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": None}
        place = options["address"] or stack.enter_context(
            LocalCluster(n_workers=workers, threads_per_worker=1, processes=False, protocol="tcp", **loopback)
        )
        try:
            client = stack.enter_context(Client(place, timeout=min(30, options["wait"])))
            client.wait_for_workers(1, timeout=options["wait"])
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask worker answers at {options['address']}: {error}") from None
        yield client
