"""The estimators that can be resampled, behind one interface, and the checks of the options that choose one.

A refitter is a fit that is kept ready for others. It has `terms`, `estimate` and `converged`. Its `refit`
fits the same data under many vectors of weights, and its `refit_batches` fits data too large for memory.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from workbench.arrays import Floats
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.sources.source import Passes
from workbench.errors import InputError, require_choice
from workbench.estimators.lmm.multilevel_refit import MultilevelRefitter
from workbench.estimators.lmm.refit import LmmRefitter
from workbench.estimators.wiser.refit import WiserRefitter

Estimator = Literal["lmm", "wiser"]
ESTIMATOR_NAMES = {"lmm": "the linear mixed model", "wiser": "WiSER"}


class WiserAdapter:
    """WiSER's refitter, with the interface of the linear mixed model's."""

    def __init__(self, panel: Panel) -> None:
        self._refitter = WiserRefitter(panel)
        self.terms = self._refitter.terms
        self.estimate = self._refitter.estimate
        self.converged = self._refitter.converged

    def refit(self, weights: Floats) -> Floats:
        """A row of estimates for each row of weights; NaN where the fit did not converge."""
        estimates = np.full((len(weights), len(self.terms)), np.nan)
        for number, subject_weights in enumerate(weights):
            estimate, converged = self._refitter.refit(subject_weights)
            if converged:
                estimates[number] = estimate
        return estimates

    def refit_batches(self, batches: Iterable[Panel], start: Floats) -> tuple[Floats, bool]:
        """WiSER starts from its own estimate, not from `start`."""
        return self._refitter.refit_batches(Passes(lambda: map(_with_variance_design, batches)))


def _with_variance_design(panel: Panel) -> Panel:
    """A batch that has no variance formula gets a constant variance."""
    return panel if panel.w_names else replace(panel, w=np.ones((panel.n_obs, 1)))


AnyRefitter = LmmRefitter | WiserAdapter
WholeDataRefitter = AnyRefitter | MultilevelRefitter  # the last has no `refit_batches`


def refitter_of(panel: Panel, estimator: Estimator) -> AnyRefitter:
    return LmmRefitter(panel) if estimator == "lmm" else WiserAdapter(panel)


def variance_formula(estimator: Estimator, variance: str | None, parametric: bool) -> str | None:
    """The variance formula that the estimator needs, once the three options are seen to go together."""
    require_choice("estimator", estimator, ESTIMATOR_NAMES)
    require_choice("parametric", parametric, (False, True))
    if estimator == "lmm":
        if variance is not None:
            raise InputError(
                "The linear mixed model has one noise variance. For variance=, use estimator='wiser'."
            )
        return None
    if parametric:
        raise InputError(
            "WiSER assumes no distribution to simulate from. Drop parametric=, or use estimator='lmm'."
        )
    return "~ 1" if variance is None else variance


def unweighted_panel(formula: str | Panel, data: Any, variance: str | None, factors: bool = False) -> Panel:
    """The data to resample. `variance` is the result of `variance_formula`.

    `factors` says that the method can resample several grouping factors, if the estimator can fit them.
    """
    is_lmm = variance is None  # only that model can have uncorrelated blocks of random effects
    panel = as_panel(formula, data, variance=variance, blocks=is_lmm, factors=factors and is_lmm)
    if panel.weights is not None:
        raise InputError("Resampling makes its own subject weights. Give it a Panel without any.")
    return panel
