"""The threads of a Dask cluster, as a back end.

The job, with the study's code and files, is the result of one task on which every batch depends. So it
travels to the scheduler once, and from there to each worker, even one that joins when all others are lost.
"""

import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from workbench.console import say
from workbench.errors import InputError
from workbench.study.running.messages import Batch, FinishedBatch, Job, UnfinishedBatch
from workbench.study.running.supervisor import run_batch, stop_workers
from workbench.study.running.unpickling import identity

_LOOPBACK_ONLY = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": None}
_MAX_CONNECT_SECONDS = 30
_MAX_SUBMISSIONS = 5  # of one batch; by default Dask gives each up after it has lost four workers
_HOW_TO_RESUME = "The finished fits are stored, and the same command resumes."


class ClusterThreads:
    """One run's use of a cluster."""

    def __init__(self, client: Any, job: Job, wait: float) -> None:
        self._client = client
        self._executor = client.get_executor(pure=False)
        self._job = job
        self._wait = wait
        self._sent_job = self._send_job()
        self._losses: Counter[tuple[int, int]] = Counter()  # by a batch's cell and first replicate

    def count(self) -> int:
        """How many threads there are now. If there is none, this waits for one."""
        try:
            n_threads = sum(self._client.nthreads().values())
            if not n_threads:
                say(f"The cluster has no workers left. Waiting up to {self._wait:g} s for one.")
                self._client.wait_for_workers(1, timeout=self._wait)
        except Exception as error:  # Dask has several kinds for a scheduler that has gone
            raise InputError(f"No Dask worker answers any more ({error}). {_HOW_TO_RESUME}") from None
        return n_threads or 1

    def submit(self, batch: Batch) -> Future[FinishedBatch]:
        if self._sent_job.status == "error":  # it was lost with workers, as a batch can be
            self._sent_job = self._send_job()
        # Bound to the function, the batch is hidden from Dask, which would search its lists for keys.
        return self._executor.submit(partial(run_batch, batch=batch), self._sent_job)

    def was_lost(self, future: Future[FinishedBatch], batch: Batch) -> bool:
        """Whether Dask gave a batch up because its workers left, as jobs do at their time limit."""
        from distributed import KilledWorker

        if future.cancelled():
            raise InputError(f"The Dask scheduler has stopped, or has cancelled the work. {_HOW_TO_RESUME}")
        if not isinstance(future.exception(), KilledWorker):
            return False
        place = (batch.cell, batch.first_number)
        self._losses[place] += 1
        if self._losses[place] >= _MAX_SUBMISSIONS:
            raise InputError(
                f"Dask's workers keep dying in replicate {batch.first_number} of cell {batch.cell + 1}, or "
                f"soon after it. They may need more memory or time. {_HOW_TO_RESUME}"
            )
        return True

    def overdue(self) -> list[UnfinishedBatch]:
        return []  # a task gives nothing until it ends

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may have gone
            self._client.run(stop_workers, self._job.run, on_error="ignore")

    def _send_job(self) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # scattered data could not be restored
            return self._client.submit(partial(identity, self._job), pure=False)


@contextmanager
def open_cluster(job: Job, workers: int, options: dict[str, Any]) -> Iterator[ClusterThreads]:
    """The cluster at `address`. Without an address, one of so many `workers` is started on this machine."""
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
        threads = ClusterThreads(client, job, options["wait"])
        stack.callback(threads.close)
        yield threads
