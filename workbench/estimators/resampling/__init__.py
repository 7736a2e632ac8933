"""The bootstrap and the bag of little bootstraps (Zhou et al. 2022), in memory, on disk and across sites."""

from workbench.estimators.resampling.little import blb
from workbench.estimators.resampling.result import ResamplingFit
from workbench.estimators.resampling.sites import combine_sites
from workbench.estimators.resampling.whole import bootstrap, subsampling

__all__ = ["ResamplingFit", "blb", "bootstrap", "combine_sites", "subsampling"]
