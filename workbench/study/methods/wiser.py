"""WiSER as methods of a study."""

from dataclasses import replace

from workbench.data.panel import Panel
from workbench.estimators.fit import Fit
from workbench.estimators.wiser import estimator
from workbench.study.plugins import register_method


@register_method
def wiser(panel: Panel, rounds: int | None = None) -> Fit:
    """WiSER, with its weights refreshed until they converge, unless `rounds` is given."""
    return estimator.wiser(panel, rounds=rounds)


@register_method
def wiser_two_rounds(panel: Panel) -> Fit:
    """WiSER as in the paper: least-squares starts, then two rounds. A fit that needs a second start fails."""
    fit = estimator.wiser(panel, rounds=2)
    return replace(fit, converged=False) if fit.restarted else fit
