"""Measure the time and the peak memory of a call, in this process."""

import cProfile
import ctypes
import gc
import re
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from workbench.bench.case import Setup, Work
from workbench.study.running.clock import Clock

_SECONDS_FOR_A_MEDIAN = 0.5
_LONG_CALL_SECONDS = 3.0  # beyond this, warming up makes no difference to code that needs no compiling
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")  # in some built-in functions' names; it differs by process

clock = Clock()  # it leaves out the time spent waiting for a free core


class Timing(NamedTuple):
    """How long a call took, and what it returned."""

    seconds: float
    result: Any


@contextmanager
def opened(setup: Setup) -> Iterator[Work]:
    """Run a set-up, and close its Work at the end of the block."""
    work = setup()
    try:
        yield work
    finally:
        if work.close:
            work.close()


def timed(work: Work, calls: int = 1) -> Timing:
    """The mean time of some calls in a row, and the last one's result."""
    start = clock()
    for _ in range(calls):
        result = work.call()
    seconds = (clock() - start) / calls
    if work.seconds:  # the call reports its own time
        seconds = work.seconds(result)
    return Timing(seconds, result)


def warm_timing(work: Work, compiles: bool = True) -> Timing:
    """The median time of the calls that fill half a second, after one to warm up, divided by `work.per`."""
    first = timed(work)
    times = []
    if first.seconds > _LONG_CALL_SECONDS and not compiles:
        times.append(first.seconds)
    # The deadline is for a call that reports far less time than it takes.
    deadline = clock() + 2 * _SECONDS_FOR_A_MEDIAN
    while not times or (sum(times) < _SECONDS_FOR_A_MEDIAN and clock() < deadline):
        times.append(timed(work).seconds)
    return Timing(median(times) / work.per, first.result)


def in_turns(rounds: int, *calls: Callable[[], Any]) -> list[Timing]:
    """The median wall time and the last result of each call. They take turns, after a round to warm up."""
    times: list[list[float]] = [[] for _ in calls]
    results: list[Any] = [None] * len(calls)
    for number in range(rounds + 1):
        for k, call in enumerate(calls):
            start = time.perf_counter()
            result = call()
            if number > 0:
                times[k].append(time.perf_counter() - start)
            results[k] = result
    return [Timing(median(seconds), result) for seconds, result in zip(times, results, strict=True)]


def peak_bytes(work: Work) -> int:
    """The most memory that one call holds at a time, in Python objects and in NumPy's and Numba's arrays."""
    gc.collect()
    tracemalloc.start()
    try:
        work.call()
        _, peak = tracemalloc.get_traced_memory()
        return peak
    finally:
        tracemalloc.stop()


def resident_bytes(work: Work) -> int | None:
    """By how much one call raises the process's resident memory at most, whatever code allocates it.

    Only Linux lets a process reset its own high-water mark. Elsewhere the answer is None.
    """
    gc.collect()
    try:
        ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse pages that are resident already
        Path("/proc/self/clear_refs").write_text("5")
        before = _high_water_mark()
    except (OSError, AttributeError, TypeError, IndexError):
        return None
    work.call()
    return _high_water_mark() - before


def _high_water_mark() -> int:
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return 1024 * int(kilobytes)


def seconds_by_function(work: Work, calls: int) -> list[tuple[str, str, float]]:
    """The file, name and own time of each function in one call. Compiled code counts for its caller.

    A built-in function has no file.
    """
    profile = cProfile.Profile()
    start = time.perf_counter()
    clock_start = clock()
    with profile:  # the clock is read outside, so that its own functions are not listed
        for _ in range(calls):
            work.call()
    seconds = (clock() - clock_start) / calls
    # The profiler reads the wall clock. This takes out, in proportion, the time spent waiting for a core.
    scale = seconds / (time.perf_counter() - start)
    times = []
    for entry in profile.getstats():
        code = entry.code
        file, name = ("", code) if isinstance(code, str) else (code.co_filename, code.co_qualname)
        if "_lsprof" not in name and file != cProfile.__file__:
            times.append((file, _ADDRESS.sub("", name), entry.inlinetime * scale))
    return times
