"""Drawing resamples and refitting them: the inner loop of both bootstraps.

A resample is never copied out of the data. It is a vector of weights, which say how many times each subject
was drawn. Resamples are drawn and refitted in batches, on threads, under a progress bar.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from scipy.special import pdtr
from threadpoolctl import ThreadpoolController

from workbench.arrays import Floats, Ints
from workbench.data.size_limits import require_memory
from workbench.errors import require_count
from workbench.estimators.resampling.refitters import WholeDataRefitter, WiserAdapter
from workbench.kernels.multinomial import fill_counts

_BATCH_VALUES = 2**24  # weights and Gram matrices held for one batch of resamples
_MAX_BATCH_SIZE = 200
_GUIDE_SIZE = 4096  # of the table that speeds up the search of a distribution function


class Stratum(NamedTuple):
    """Subjects of a Panel that stand for `size` subjects of the data."""

    members: Ints
    size: int


def random_stream(seed: int, *key: int) -> np.random.Generator:
    """Every subset and batch has a stream of its own, so the number of workers changes nothing."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def require_resamples(resamples: int, subsets: int, seed: int) -> None:
    require_count("resamples", resamples, least=2)
    require_count("subsets", subsets)
    require_count("seed", seed, least=0)
    require_memory(200 * resamples * subsets, f"Keeping {resamples * subsets:,} resamples")


def batch_sizes(resamples: int, n_subjects: int, n_terms: int, n_obs: int = 0) -> list[int]:
    """The resamples, cut into batches that are refitted together. A change here changes a seed's draws.

    Each batch passes over the rows once, so with `n_obs` of them in memory it may grow to a share of those.
    """
    n_matrices = 4 + n_subjects // 4096
    values_per_resample = n_subjects + n_matrices * n_terms**2
    budget = max(_BATCH_VALUES, n_obs * n_terms // 8)
    size = min(_MAX_BATCH_SIZE, max(1, budget // values_per_resample))
    return [min(size, resamples - start) for start in range(0, resamples, size)]


def multinomial(rng: np.random.Generator, n: int, cells: int, rows: int) -> Floats:
    """(rows, cells) draws of n trials over equally likely cells. `fill_counts` explains the method."""
    poisson_mean = max(n - 2 * np.sqrt(n), 0) / cells  # the counts add up to two SDs less than n
    half_range = 10 * np.sqrt(poisson_mean) + 25
    counts = np.arange(max(int(poisson_mean - half_range), 0), int(poisson_mean + half_range))
    cdf = np.append(pdtr(counts, poisson_mean), 1.0)
    guide = np.searchsorted(cdf, np.arange(_GUIDE_SIZE) / _GUIDE_SIZE, side="right")
    out = np.empty((rows, cells))
    fill_counts(rng, int(n), int(counts[0]), cdf, guide, out)
    return out


def resample(
    rng: np.random.Generator,
    refitter: WholeDataRefitter,
    strata: Sequence[Stratum],
    count: int,
    parametric: bool,
) -> Floats:
    """(count, k) estimates from resamples as large as the data: lines 5 to 7 of Algorithm 1."""
    by_stratum = []
    for members, size in strata:
        if parametric and size == len(members):  # the subjects stay, and only their responses are drawn
            by_stratum.append(np.ones((count, size)))
        else:
            by_stratum.append(multinomial(rng, size, len(members), count))
    if len(strata) == 1:
        weights = by_stratum[0]
    else:
        panel_order = np.argsort(np.concatenate([stratum.members for stratum in strata]))
        weights = np.hstack(by_stratum)[:, panel_order]
    if parametric and not isinstance(refitter, WiserAdapter):
        return refitter.refit_simulated(weights, rng)
    return refitter.refit(weights)


@contextmanager
def resampling_progress(total: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Give a function that counts finished resamples. Meanwhile BLAS keeps to one thread in each of ours."""
    console = Console(stderr=True)
    shown = wanted and (console.is_terminal or console.is_jupyter)
    columns = "Resampling", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task("", total=total)
    with _thread_pools().limit(limits=1, user_api="blas"), bar if shown else nullcontext():
        yield lambda count: bar.advance(task, count)


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding the loaded libraries takes longer than a small bootstrap, so it is done once."""
    return ThreadpoolController()
