"""Data of awkward shapes: one very long series, a factor of many levels, and many covariates."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.bench.case import Case, Cost, Measured, Work
from workbench.bench.meters import peak_bytes
from workbench.data.panel import Panel, offsets_from_counts


def lopsided(size: int, family: str = "gaussian", balanced: bool = False) -> Panel:
    """One subject with `size` rows among a tenth as many with 3, or as many rows in subjects of 13."""
    counts = np.full(size // 10, 13) if balanced else np.append(np.full(size // 10, 3), size)
    rng = np.random.default_rng(1)
    return _respond(rng, counts, rng.normal(size=(3, counts.sum())), family)


def lopsided_targets(model: str, setup: Callable[..., Work]) -> Iterator[Case]:
    """Time and memory at two sizes, for a `setup` that takes the `size` and `balanced` of `lopsided`.

    The time is that of the whole fit, though the lopsided data often need more passes.
    """
    for size in (100_000, 1_000_000):
        title, slow = f"{model}, one subject with {size:,} rows among {size // 10:,} with 3", size > 100_000
        uneven, even = partial(setup, size), partial(setup, size, balanced=True)
        yield Cost(f"{title}: time", uneven, at_most=3, yardstick=even, unit="balanced fits", slow=slow)
        memory = partial(_memory_ratio, uneven, even)
        yield Measured(f"{title}: memory", memory, at_most=3, unit="balanced fits", slow=slow)


def _memory_ratio(*setups: Callable[[], Work]) -> tuple[float, str]:
    peaks = []
    for setup in setups:
        work = setup()
        work.call()  # the compiler's memory is not the call's
        peaks.append(peak_bytes(work) / 1e6)
    return peaks[0] / peaks[1], f"{peaks[0]:.0f} MB against {peaks[1]:.0f} MB"


def with_factor(levels: int, rows: int = 50_000, family: str = "gaussian") -> Panel:
    """A factor that varies within subjects of 10 rows, in treatment coding."""
    rng = np.random.default_rng(1)
    columns = np.arange(levels)[:, None] == rng.integers(levels, size=rows)
    return _respond(rng, np.full(rows // 10, 10), columns.astype(float), family)


def with_covariates(p: int, rows: int = 50_000, family: str = "gaussian") -> Panel:
    rng = np.random.default_rng(1)
    return _respond(rng, np.full(rows // 10, 10), rng.normal(size=(p, rows)), family)


def _respond(rng: np.random.Generator, counts: Ints, columns: Floats, family: str) -> Panel:
    """The first of `columns` (p, N) becomes the intercept, which is also random."""
    columns[0], offsets, (p, n) = 1.0, offsets_from_counts(counts), columns.shape
    effects = rng.normal(0, 0.5, len(counts))
    eta = rng.normal(0, p**-0.5, p) @ columns + np.repeat(effects, counts)
    y = eta + rng.normal(size=n) if family == "gaussian" else eta + rng.logistic(size=n) > 0
    time = np.arange(n, dtype=float) - np.repeat(offsets[:-1], counts)
    return Panel(y=y, x=columns.T, z=np.ones((n, 1)), offsets=offsets, time=time)
