"""The bootstraps and subsampling as methods of a study."""

from typing import Literal

from workbench.data.panel import Panel
from workbench.data.sources.source import Source
from workbench.errors import InputError
from workbench.estimators.fit import Fit
from workbench.estimators.resampling import estimator as little
from workbench.estimators.resampling import whole
from workbench.estimators.resampling.refitters import Estimator
from workbench.study.plugins import register_method


@register_method
def bootstrap(
    panel: Panel | Source,
    seed: int,
    resamples: int = 1000,
    estimator: Estimator = "lmm",
    parametric: bool = False,
) -> Fit:
    """The bootstrap of all subjects, with percentile intervals."""
    return whole.bootstrap(
        _in_memory(panel),
        resamples=resamples,
        estimator=estimator,
        parametric=parametric,
        seed=seed,
        progress=False,
    )


@register_method
def blb(
    panel: Panel | Source,
    seed: int,
    gamma: float = 0.6,
    subsets: int = 10,
    resamples: int = 200,
    estimator: Estimator = "lmm",
    parametric: bool = False,
    centre: Literal["full", "subsets"] = "full",
) -> Fit:
    """The bag of little bootstraps, on subsets of N^gamma subjects."""
    return little.blb(
        panel,
        subset_size=_subset_size(panel, gamma),
        subsets=subsets,
        resamples=resamples,
        estimator=estimator,
        parametric=parametric,
        centre=centre,
        seed=seed,
        progress=False,
    )


@register_method
def subsampling(
    panel: Panel | Source, seed: int, gamma: float = 0.6, resamples: int = 200, estimator: Estimator = "lmm"
) -> Fit:
    """Subsampling: the spread of fits to subsets of N^gamma subjects, scaled to all N."""
    size = _subset_size(panel, gamma)
    return whole.subsampling(_in_memory(panel), size, resamples, estimator, seed)


def _in_memory(panel: Panel | Source) -> Panel:
    return panel.take_all() if isinstance(panel, Source) else panel


def _subset_size(panel: Panel | Source, gamma: float) -> int:
    if not 0 < gamma <= 1:
        raise InputError(f"gamma must lie above 0 and be at most 1, such as 0.6, not {gamma!r}.")
    return max(2, round(panel.n_subjects**gamma))
