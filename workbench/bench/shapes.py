"""Data of awkward shapes, for the cases of several models: one very long series, or very many columns.

A fit that is quick on ordinary data can still be quadratic in one subject's rows, or slow on wide data.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

import workbench as wb
from workbench.arrays import Floats, Ints
from workbench.bench.case import Case, Cost, Measured, Setup, Work
from workbench.bench.measuring import peak_bytes


def lopsided(size: int, family: str = "gaussian", balanced: bool = False) -> wb.Panel:
    """One subject with `size` rows, among `size / 10` subjects with 3 rows each.

    With `balanced`, the same total of rows is spread over subjects with 13 rows each.
    """
    m = size // 10
    counts = np.full(m, 13) if balanced else np.append(np.full(m, 3), size)
    rng = np.random.default_rng(1)
    columns = rng.normal(size=(3, counts.sum()))
    return _random_intercept_panel(rng, counts, columns, family)


def with_factor(levels: int, rows: int = 50_000, family: str = "gaussian") -> wb.Panel:
    """Subjects of 10 rows, and a factor that varies within them, in treatment coding."""
    rng = np.random.default_rng(1)
    indicators = np.arange(levels)[:, None] == rng.integers(levels, size=rows)
    return _random_intercept_panel(rng, np.full(rows // 10, 10), indicators.astype(float), family)


def with_covariates(p: int, rows: int = 50_000, family: str = "gaussian") -> wb.Panel:
    """Subjects of 10 rows, with an intercept and p − 1 normal covariates."""
    rng = np.random.default_rng(1)
    columns = rng.normal(size=(p, rows))
    return _random_intercept_panel(rng, np.full(rows // 10, 10), columns, family)


def offsets_of(counts: ArrayLike) -> Ints:
    """A Panel's `offsets`, from each subject's number of rows."""
    return np.append(0, np.cumsum(counts))


def _random_intercept_panel(rng: np.random.Generator, counts: Ints, columns: Floats, family: str) -> wb.Panel:
    """Draw a normal or binary response. The first of `columns` (p, N) is overwritten by the intercept."""
    p, n = columns.shape
    columns[0] = 1.0
    effects = rng.normal(0, 0.5, len(counts))
    beta = rng.normal(0, p**-0.5, p)
    eta = beta @ columns + np.repeat(effects, counts)
    y = eta + rng.normal(size=n) if family == "gaussian" else eta + rng.logistic(size=n) > 0
    offsets = offsets_of(counts)
    time = np.arange(n, dtype=float) - np.repeat(offsets[:-1], counts)
    return wb.Panel(y=y, x=columns.T, z=np.ones((n, 1)), offsets=offsets, time=time)


def lopsided_targets(model: str, setup: Callable[..., Work]) -> Iterator[Case]:
    """The targets that `lopsided` data take at most 3 times the time and memory of balanced data.

    `setup` takes the arguments `size` and `balanced`. The time is that of the whole fit, though the
    lopsided data often need more iterations.
    """
    unit = "balanced fits"
    for size in (100_000, 1_000_000):
        title = f"{model}, one subject with {size:,} rows among {size // 10:,} with 3"
        slow = size > 100_000
        unbalanced = partial(setup, size)
        balanced = partial(setup, size, balanced=True)
        memory = partial(memory_ratio, unbalanced, balanced)
        yield Cost(f"{title}: time", unbalanced, at_most=3, yardstick=balanced, unit=unit, slow=slow)
        yield Measured(f"{title}: memory", memory, at_most=3, unit=unit, slow=slow)


def memory_ratio(setup: Setup, yardstick: Setup) -> tuple[float, str]:
    """The ratio of two calls' peak memory, in the form that `Measured` takes."""
    megabytes = _peak_megabytes(setup)
    yardstick_megabytes = _peak_megabytes(yardstick)
    return megabytes / yardstick_megabytes, f"{megabytes:.0f} MB against {yardstick_megabytes:.0f} MB"


def _peak_megabytes(setup: Setup) -> float:
    work = setup()
    work.call()  # this compiles, and the compiler's memory must not count
    return peak_bytes(work) / 1e6
