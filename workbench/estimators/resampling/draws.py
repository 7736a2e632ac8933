"""Resamples as subject weights, and the refits under them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from workbench.arrays import Floats, Ints
from workbench.data.memory import require_memory
from workbench.errors import require_count
from workbench.estimators.lmm.refit import Refitter as LmmRefitter
from workbench.estimators.resampling.refitters import Refitter
from workbench.kernels.multinomial import fill_counts

_BATCH_VALUES = 2**24  # weights and Gram matrices held for one batch of resamples
_MOST_IN_BATCH = 200
_GUIDE = 4096


class Stratum(NamedTuple):
    """Subjects of a Panel that stand for `size` subjects of the data."""

    members: Ints
    size: int


def stream(seed: int, *key: int) -> np.random.Generator:
    """Every subset and batch has a stream of its own, so the number of workers changes nothing."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def require_resamples(resamples: int, subsets: int, seed: int) -> None:
    require_count("resamples", resamples, least=2)
    require_count("subsets", subsets)
    require_count("seed", seed, least=0)
    require_memory(200 * resamples * subsets, f"Keeping {resamples * subsets:,} resamples")


def batch_sizes(resamples: int, n_subjects: int, n_terms: int, n_obs: int = 0) -> list[int]:
    """The resamples, cut into batches that are refitted together.

    Each batch passes over the rows once, so with `n_obs` of them in memory it may grow to a share of those.
    """
    each = n_subjects + (4 + n_subjects // 4096) * n_terms**2
    most = min(_MOST_IN_BATCH, max(1, max(_BATCH_VALUES, n_obs * n_terms // 8) // each))
    return [min(most, resamples - start) for start in range(0, resamples, most)]


def multinomial(rng: np.random.Generator, n: int, cells: int, rows: int) -> Floats:
    """(rows, cells) draws of n trials over equally likely cells."""
    mean = max(n - 2 * np.sqrt(n), 0) / cells
    reach = 10 * np.sqrt(mean) + 25
    counts = np.arange(max(int(mean - reach), 0), int(mean + reach))
    cdf = np.append(pdtr(counts, mean), 1.0)
    guide = np.searchsorted(cdf, np.arange(_GUIDE) / _GUIDE, side="right")
    out = np.empty((rows, cells))
    fill_counts(rng, int(n), int(counts[0]), cdf, guide, out)
    return out


def resample(
    rng: np.random.Generator, refitter: Refitter, strata: Sequence[Stratum], count: int, parametric: bool
) -> Floats:
    """(count, k) estimates from resamples as large as the data: lines 5 to 7 of Algorithm 1."""
    parts = [
        np.ones((count, size))
        if parametric and size == len(members)
        else multinomial(rng, size, len(members), count)
        for members, size in strata
    ]
    weights = parts[0]
    if len(strata) > 1:
        weights = np.hstack(parts)[:, np.argsort(np.concatenate([each.members for each in strata]))]
    if parametric and isinstance(refitter, LmmRefitter):
        return refitter.refit_simulated(weights, rng)
    return refitter.refit(weights)
