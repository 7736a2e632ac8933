"""Data of awkward shapes: one very long series, a factor of many levels, and many covariates."""

import numpy as np

from workbench.data.panel import Panel, offsets_from_counts


def lopsided(size: int, family: str = "gaussian", balanced: bool = False) -> Panel:
    """One subject with `size` rows among a tenth as many with 3, or as many rows in subjects of 13."""
    counts = np.full(size // 10, 13) if balanced else np.append(np.full(size // 10, 3), size)
    rng = np.random.default_rng(1)
    return _respond(rng, counts, rng.normal(size=(3, counts.sum())), family)


def with_factor(levels: int, rows: int = 50_000, family: str = "gaussian") -> Panel:
    """A factor that varies within subjects of 10 rows, in treatment coding."""
    rng = np.random.default_rng(1)
    columns = np.arange(levels)[:, None] == rng.integers(levels, size=rows)
    return _respond(rng, np.full(rows // 10, 10), columns.astype(float), family)


def with_covariates(p: int, rows: int = 50_000, family: str = "gaussian") -> Panel:
    rng = np.random.default_rng(1)
    return _respond(rng, np.full(rows // 10, 10), rng.normal(size=(p, rows)), family)


def _respond(rng: np.random.Generator, counts: np.ndarray, columns: np.ndarray, family: str) -> Panel:
    """The first of `columns` (p, N) becomes the intercept, which is also random."""
    columns[0], offsets, (p, n) = 1.0, offsets_from_counts(counts), columns.shape
    effects = rng.normal(0, 0.5, len(counts))
    eta = rng.normal(0, p**-0.5, p) @ columns + np.repeat(effects, counts)
    y = eta + rng.normal(size=n) if family == "gaussian" else eta + rng.logistic(size=n) > 0
    time = np.arange(n) - np.repeat(offsets[:-1], counts)
    return Panel(y=y, x=columns.T, z=np.ones((n, 1)), offsets=offsets, time=time)
