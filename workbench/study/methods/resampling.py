"""The bootstraps and subsampling as methods of a study."""

from typing import Any

from workbench.data.panel import Panel
from workbench.data.sources.source import Source
from workbench.errors import InputError
from workbench.estimators.common.fit import Fit
from workbench.estimators.resampling import bootstrap as full_bootstrap
from workbench.estimators.resampling import estimator as little_bootstraps
from workbench.estimators.resampling.refitters import Estimator
from workbench.study.methods.adapters import register_adapter


@register_adapter(full_bootstrap.bootstrap, factors=True)
def bootstrap(panel: Panel | Source, **keywords: Any) -> Fit:
    """The bootstrap of all subjects, with percentile intervals."""
    return full_bootstrap.bootstrap(_in_memory(panel), **keywords)


@register_adapter(little_bootstraps.blb)
def blb(
    panel: Panel | Source, gamma: float | None = None, subset_size: int | None = None, **keywords: Any
) -> Fit:
    """The bag of little bootstraps. With `gamma`, a subset has N^gamma subjects."""
    if gamma is not None and subset_size is not None:
        raise InputError("Give blb either gamma or subset_size, not both.")
    size = subset_size if gamma is None else _subset_size(panel, gamma)
    return little_bootstraps.blb(panel, subset_size=size, **keywords)


@register_adapter()
def subsampling(
    panel: Panel | Source, seed: int, gamma: float = 0.6, resamples: int = 200, estimator: Estimator = "lmm"
) -> Fit:
    """Subsampling: the spread of fits to subsets of N^gamma subjects, scaled to all N."""
    size = _subset_size(panel, gamma)
    return full_bootstrap.subsampling(_in_memory(panel), size, resamples, estimator, seed)


def _in_memory(panel: Panel | Source) -> Panel:
    return panel.take_all() if isinstance(panel, Source) else panel


def _subset_size(panel: Panel | Source, gamma: float) -> int:
    if not 0 < gamma <= 1:
        raise InputError(f"gamma must lie above 0 and be at most 1, such as 0.6, not {gamma!r}.")
    return max(2, round(panel.n_subjects**gamma))
