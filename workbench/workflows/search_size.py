"""The search of `sample_size` on its own, for a simulation that is not a study."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from workbench.errors import InputError
from workbench.study.analysis.power_search import find_crossing
from workbench.study.records import Estimate

# The defaults of `sample_size`: the replicates of each first draw, and those spent near the answer.
_BATCH = 200
_BUDGET = 10_000


def search_size(rejections: Callable[[int, int], int], sizes: Iterable[int], power: float = 0.8) -> Estimate:
    """Find the smallest size that gives a power, by the search of `sample_size`. Nothing is stored.

    Parameters
    ----------
    rejections : callable
        `rejections(size, replicates)` draws that many new replicates, and returns how many of them reject.
    sizes : iterable of int
        The sizes to choose among, in rising order. The power must rise with the size.
    power : float
        The target.

    Returns
    -------
    Estimate
        The size, and its 95% Monte Carlo interval as `lower` and `upper`. Each is infinite if it lies beyond
        the last of the sizes.

    Examples
    --------
    >>> import numpy as np
    >>> import workbench as wb
    >>> rng = np.random.default_rng(1)
    >>> def z_tests(size, replicates):
    ...     return (rng.normal(size**0.5, 1, replicates) > 1.96).sum()
    >>> wb.search_size(z_tests, range(2, 50), power=0.9).estimate
    11.0
    """
    grid = np.array(list(sizes))
    if grid.ndim != 1 or len(grid) < 2 or grid.dtype.kind != "i" or grid[0] < 0 or (np.diff(grid) <= 0).any():
        raise InputError("sizes must be two or more whole numbers in rising order, such as range(10, 500).")
    if not isinstance(power, float) or not 0 < power < 1:
        raise InputError(f"power must lie strictly between 0 and 1, such as 0.8, not {power!r}.")
    drawn = np.zeros(len(grid), dtype=int)
    rejected = np.zeros(len(grid), dtype=int)

    def total_rejections(wanted: Mapping[int, int]) -> dict[int, int]:
        for place, total in wanted.items():
            if total > drawn[place]:
                rejected[place] += _draw(rejections, int(grid[place]), int(total - drawn[place]))
                drawn[place] = total
        return {place: int(rejected[place]) for place in wanted}

    crossing = find_crossing(total_rejections, np.sqrt(grid), power, _BATCH, _BUDGET, _BUDGET)
    size_at = [*grid.tolist(), math.inf]
    return Estimate(size_at[crossing.place], lower=size_at[crossing.lower], upper=size_at[crossing.upper])


def _draw(rejections: Callable[[int, int], int], size: int, replicates: int) -> int:
    count = rejections(size, replicates)
    if not isinstance(count, int | np.integer) or not 0 <= count <= replicates:
        raise InputError(
            f"rejections({size}, {replicates}) must return a whole number from 0 to {replicates}, "
            f"not {count!r}."
        )
    return int(count)
