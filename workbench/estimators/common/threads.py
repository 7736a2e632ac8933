"""Threads inside a single large fit, such that the answer does not depend on their number."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

from workbench.errors import require_count
from workbench.resources import usable_cores

Block = TypeVar("Block")
Answer = TypeVar("Answer")


def map_blocks(work: Callable[[Block], Answer], blocks: Iterable[Block], jobs: int | None) -> list[Answer]:
    """`work` on each block, in order, on `jobs` threads.

    None means the usable cores, up to NUMBA_NUM_THREADS, which is 1 inside a study's workers. Callers
    cut blocks without regard to `jobs`, so that the answer does not depend on it.
    """
    if jobs is not None:
        require_count("jobs", jobs)
    listed = list(blocks)
    default = min(usable_cores(), numba.config.NUMBA_NUM_THREADS)
    threads = min(jobs or default, len(listed))
    if threads <= 1:
        return [work(block) for block in listed]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, listed))
