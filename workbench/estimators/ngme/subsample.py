"""The grouped subsampler (Asar et al. 2020, Section 4.4): a share of the subjects that keeps X's rank."""

import math

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.scaling import Scaled
from workbench.kernels.ngme.groups import full_rank_groups


def grouped_subsample(rng: Generator, data: Scaled, share: float) -> tuple[Ints, Floats]:
    """Some whole groups and some of the subjects left over, each weighted by 1 / its chance."""
    groups = full_rank_groups(data.x, data.offsets)
    k, spare = int(groups.max()), np.flatnonzero(groups == 0)
    n_groups = math.ceil(share * k)
    grouped = np.flatnonzero(np.isin(groups, 1 + rng.choice(k, n_groups, replace=False)))
    wanted = share * len(groups) - n_groups * (len(groups) - len(spare)) / max(k, 1)
    n_spare = min(max(round(wanted), 1), len(spare))
    chosen = np.sort(np.concatenate([grouped, rng.choice(spare, n_spare, replace=False)]))
    return chosen, np.where(groups[chosen] > 0, k / max(n_groups, 1), len(spare) / max(n_spare, 1))
