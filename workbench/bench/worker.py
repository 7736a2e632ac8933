"""The process that runs cases. It answers requests from `process.Worker`, one JSON line each."""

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
from numba.core import event

from workbench.bench.case import Gate, Memory, Work, lstsq
from workbench.bench.meters import clock, opened, peak_bytes, timed
from workbench.bench.suite import find_cases
from workbench.errors import InputError
from workbench.study.running.caught import describe

YARDSTICK_SHAPE = (20_000, 5)


class Requests:
    """What a worker can be asked."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        self._cases: dict[str, Any] = {}
        self._works: dict[str, Work] = {}
        x = np.random.default_rng(1).normal(size=YARDSTICK_SHAPE)
        self._yardstick = lstsq(x, x.sum(axis=1))

    def load(self, study: str | None, words: list[str]) -> list[str]:
        """The names of the gate's cases."""
        entries = [each for each in find_cases(study, words) if isinstance(each.case, Gate | Memory)]
        self._cases = {entry.name: entry.case for entry in entries}
        return [entry.name for entry in entries if isinstance(entry.case, Gate)]

    def read(self, name: str) -> dict[str, Any]:
        """Set a case up and warm it. Returns all but its times, and a rough one."""
        work = self._works[name] = self._cleanup.enter_context(opened(self._cases[name].setup))
        result = work.call()
        gc.freeze()  # collections then skip all that imports and compilation left behind
        return {
            "answer": np.ravel(np.asarray(work.answer(result), dtype=float)).tolist(),
            "tolerance": self._cases[name].tolerance,
            "iterations": int(work.iterations(result)),
            "peak_bytes": peak_bytes(work),
            "rough_seconds": timed(work)[0],
        }

    def sample(self, name: str, calls: int, core: int | None) -> tuple[float, float]:
        """The seconds of a case and of the yardstick, one straight after the other."""
        if core is not None:
            psutil.Process().cpu_affinity([core])
        return timed(self._works[name], calls)[0], timed(self._yardstick)[0]

    def plant(self, name: str, share: float) -> None:
        """Make a case slower by a share of its time, to try the gate."""
        work = self._works[name]

        def slower() -> Any:
            start = time.thread_time()  # far cheaper to read than `clock`, which would add to the plant
            result = work.call()
            end = start + (1 + share) * (time.thread_time() - start)
            while time.thread_time() < end:
                pass
            return result

        self._works[name] = replace(work, call=slower)

    def first_run(self, name: str) -> tuple[float, int]:
        """The seconds of a case's set-up and first call, and how many of our kernels they compile."""
        with event.install_recorder("numba:compile") as recorder:
            start = clock()
            with opened(self._cases[name].setup) as work:
                work.call()
                seconds = clock() - start
        functions = (each.data["dispatcher"].py_func for _, each in recorder.buffer if each.is_start)
        return seconds, sum(function.__module__.startswith("workbench.") for function in functions)

    def resident(self, name: str) -> int:
        """The peak resident bytes of this process during a case's call."""
        process, done, peak = psutil.Process(), threading.Event(), 0

        def watch() -> None:
            nonlocal peak
            while not done.wait(0.002):
                peak = max(peak, process.memory_info().rss)

        with opened(self._cases[name].setup) as work:
            threading.Thread(target=watch, daemon=True).start()
            try:
                work.call()
            finally:
                done.set()
        return max(peak, process.memory_info().rss)


def serve() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what a case prints must not be taken for an answer
    warnings.simplefilter("ignore")
    with ExitStack() as cleanup:
        requests = Requests(cleanup)
        for line in sys.stdin:
            request, *arguments = json.loads(line)
            try:
                reply = {"value": getattr(requests, request)(*arguments)}
            except InputError as error:
                reply = {"error": str(error)}
            except (Exception, SystemExit) as error:
                reply = {"error": describe(error)}
            print(json.dumps(reply), file=answers, flush=True)


if __name__ == "__main__":
    serve()
