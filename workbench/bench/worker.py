"""The program that runs the cases. `process.CaseProcess` starts it, and sends it requests.

A request is one line of JSON on standard input, `[name, *arguments]`. The reply is one line on standard
output, `{"value": ...}` or `{"error": ...}`. With `--against`, an old revision may run its own worker.
So this module's name, and the names, arguments and replies of the requests, must not change.
A reply may gain entries, and an old worker answers a request that it does not know with an error.
"""

import gc
import json
import os
import sys
import threading
import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import psutil

from workbench.bench.answers import answer_of
from workbench.bench.case import Gate, Memory, Work, lstsq
from workbench.bench.digests import ColumnDigests, column_digests
from workbench.bench.measuring import clock, opened, peak_bytes, resident_bytes, seconds_by_function, timed
from workbench.bench.suite import find_cases
from workbench.errors import InputError
from workbench.study.running.capture_warnings import describe_error

YARDSTICK_SHAPE = (20_000, 5)
_MEMORY_POLL_SECONDS = 0.002


class RequestHandler:
    """Has one method for each request."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup  # closes the works when the process ends
        self._cases: dict[str, Any] = {}
        self._works: dict[str, Work] = {}
        x = np.random.default_rng(1).normal(size=YARDSTICK_SHAPE)
        self._yardstick = lstsq(x, x.sum(axis=1))

    def load(self, study: str | None, words: list[str]) -> list[str]:
        """Find the cases that later requests will name. Returns the names of the `Gate` cases."""
        found = [listed for listed in find_cases(study, words) if isinstance(listed.case, Gate | Memory)]
        self._cases = {listed.name: listed.case for listed in found}
        return [listed.name for listed in found if isinstance(listed.case, Gate)]

    def read(self, name: str) -> dict[str, Any]:
        """Set a case up and warm it. Returns what needs measuring only once, and a rough time."""
        case = self._cases[name]
        work = self._cleanup.enter_context(opened(case.setup))
        self._works[name] = work
        result = work.call()
        gc.freeze()  # collections then skip all that imports and compilation left behind
        answer, columns = read_answer(work, result)
        return {
            "answer": answer,
            "columns": columns,
            "tolerance": case.tolerance,
            "iterations": int(work.iterations(result)),
            "peak_bytes": peak_bytes(work),
            "resident_bytes": resident_bytes(work),
            "rough_seconds": min(timed(work).seconds for _ in range(2)),  # the first finds a trimmed heap
        }

    def profile(self, name: str, calls: int) -> list[tuple[str, str, float]]:
        """The file, name and own seconds of each function in one call of a case."""
        return seconds_by_function(self._works[name], calls)

    def sample(self, name: str, calls: int, core: int | None) -> tuple[float, float]:
        """The seconds of a case and of the yardstick, one straight after the other on the given core."""
        if core is not None:
            psutil.Process().cpu_affinity([core])
        return timed(self._works[name], calls).seconds, timed(self._yardstick).seconds

    def plant(self, name: str, share: float) -> None:
        """Make a case slower by a share of its time, to test the gate."""
        work = self._works[name]

        def slower_call() -> Any:
            start = time.thread_time()  # far cheaper to read than `clock`, which would add to the slowdown
            result = work.call()
            end = start + (1 + share) * (time.thread_time() - start)
            while time.thread_time() < end:
                pass
            return result

        self._works[name] = replace(work, call=slower_call)

    def first_run(self, name: str) -> tuple[float, int]:
        """The seconds of a case's set-up and first call, and how many of our kernels they compile."""
        from numba.core import event  # slow to import, and a user's cases may not need Numba

        with event.install_recorder("numba:compile") as recorder:
            start = clock()
            with opened(self._cases[name].setup) as work:
                work.call()
                seconds = clock() - start
        compiled = [record.data["dispatcher"].py_func for _, record in recorder.buffer if record.is_start]
        n_kernels = sum(function.__module__.startswith("workbench.") for function in compiled)
        return seconds, n_kernels

    def resident(self, name: str) -> int:
        """The peak resident bytes of this process during a case's call."""
        process = psutil.Process()
        finished = threading.Event()
        peak = 0

        def watch_memory() -> None:
            nonlocal peak
            while not finished.wait(_MEMORY_POLL_SECONDS):
                peak = max(peak, process.memory_info().rss)

        with opened(self._cases[name].setup) as work:
            threading.Thread(target=watch_memory, daemon=True).start()
            try:
                work.call()
            finally:
                finished.set()
        return max(peak, process.memory_info().rss)


def read_answer(work: Work, result: Any) -> tuple[list[float], ColumnDigests]:
    """The vector and the digests of a result, or of the part of it that the Work's `answer` picks."""
    if work.answer is answer_of:
        return answer_of(result).tolist(), column_digests(result)
    picked = work.answer(result)
    try:
        numbers = np.asarray(picked, dtype=float)
    except (TypeError, ValueError):  # text, a dict, an object, or arrays of several lengths
        return answer_of(picked).tolist(), column_digests(picked)
    return numbers.ravel().tolist(), column_digests(picked) if numbers.ndim > 1 else {}


def serve() -> None:
    """Reply to requests until standard input closes."""
    stdout, stderr = 1, 2  # file descriptors
    replies = os.fdopen(os.dup(stdout), "w")
    os.dup2(stderr, stdout)  # what a case prints must not be taken for a reply
    warnings.simplefilter("ignore")
    with ExitStack() as cleanup:
        handler = RequestHandler(cleanup)
        for line in sys.stdin:
            request, *arguments = json.loads(line)
            try:
                reply = {"value": getattr(handler, request)(*arguments)}
            except InputError as error:
                reply = {"error": str(error)}
            except (Exception, SystemExit) as error:
                reply = {"error": describe_error(error)}
            print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    serve()
