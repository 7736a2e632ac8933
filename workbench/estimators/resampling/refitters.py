"""The estimators that can be resampled, behind one interface."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from workbench.arrays import Floats
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.sources.source import Passes
from workbench.errors import InputError, require_choice
from workbench.estimators.lmm.refit import Refitter as LmmRefitter
from workbench.estimators.wiser import refit as wiser

Estimator = Literal["lmm", "wiser"]
NAMES = {"lmm": "the linear mixed model", "wiser": "WiSER"}


class WiserRefitter:
    """WiSER with the interface of the linear mixed model's `Refitter`."""

    def __init__(self, panel: Panel) -> None:
        self._inner = wiser.Refitter(panel)
        self.terms, self.estimate = self._inner.terms, self._inner.estimate
        self.converged = self._inner.converged

    def refit(self, weights: Floats) -> Floats:
        estimates = np.full((len(weights), len(self.terms)), np.nan)
        for row, each in zip(estimates, weights, strict=True):
            estimate, converged = self._inner.refit(each)
            if converged:
                row[:] = estimate
        return estimates

    def refit_batches(self, batches: Iterable[Panel], start: Floats) -> tuple[Floats, bool]:
        """WiSER starts from its own estimate, not from `start`."""
        return self._inner.refit_batches(Passes(lambda: map(_with_variance, batches)))


def _with_variance(panel: Panel) -> Panel:
    return panel if panel.w_names else replace(panel, w=np.ones((panel.n_obs, 1)))


Refitter = LmmRefitter | WiserRefitter


def refitter_of(panel: Panel, estimator: Estimator) -> Refitter:
    return LmmRefitter(panel) if estimator == "lmm" else WiserRefitter(panel)


def variance_formula(estimator: Estimator, variance: str | None, parametric: bool) -> str | None:
    """The variance formula that the estimator needs, once the three options are seen to go together."""
    require_choice("estimator", estimator, NAMES)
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


def unweighted_panel(formula: str | Panel, data: Any, variance: str | None) -> Panel:
    """`variance` is from `variance_formula`, so it is None for the linear mixed model alone."""
    panel = as_panel(formula, data, variance=variance, blocks=variance is None)
    if panel.weights is not None:
        raise InputError("Resampling makes its own subject weights. Give it a Panel without any.")
    return panel
