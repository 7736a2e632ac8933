"""Measure the time and the memory of a call."""

import gc
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import median
from typing import Any, NamedTuple

from workbench.bench.case import Setup, Work
from workbench.study.running.clock import Clock

_BUDGET = 0.5  # seconds of calls for one median
_LONG = 3.0  # seconds, beyond which warming up makes no odds to code that needs no compiling
clock = Clock()


@contextmanager
def opened(setup: Setup) -> Iterator[Work]:
    work = setup()
    try:
        yield work
    finally:
        if work.close:
            work.close()


def timed(work: Work, calls: int = 1) -> tuple[float, Any]:
    """The mean seconds of some calls in a row, and the last one's result."""
    start = clock()
    for _ in range(calls):
        result = work.call()
    seconds = (clock() - start) / calls
    return work.seconds(result) if work.seconds else seconds, result


class Timing(NamedTuple):
    seconds: float  # for one of the Work's `per`
    result: Any


def warm_timing(work: Work, compiles: bool = True) -> Timing:
    """The median of the calls that fill half a second, after one call to warm up."""
    first, result = timed(work)
    times = [first] if first > _LONG and not compiles else []
    start = clock()
    while not times or (sum(times) < _BUDGET and clock() - start < 2 * _BUDGET):
        times.append(timed(work)[0])
    return Timing(median(times) / work.per, result)


def in_turns(rounds: int, *calls: Callable[[], Any]) -> list[Timing]:
    """The median wall seconds of each call, taken in turns after a round to warm up."""
    timings: list[list[Timing]] = [[] for _ in calls]
    for _ in range(rounds + 1):
        for call, own in zip(calls, timings, strict=True):
            start, result = time.perf_counter(), call()
            own.append(Timing(time.perf_counter() - start, result))
    return [Timing(median(each.seconds for each in own[1:]), own[-1].result) for own in timings]


def peak_bytes(work: Work) -> int:
    """The most that one call holds at a time in Python objects, NumPy arrays and Numba's."""
    gc.collect()
    tracemalloc.start()
    try:
        work.call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
