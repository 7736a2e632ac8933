"""The WiSER paper's own procedure, as a method of a study."""

from dataclasses import replace

from workbench.data.panel import Panel
from workbench.estimators.fit import Fit
from workbench.estimators.wiser import estimator
from workbench.study.methods.tables import register_adapter


@register_adapter()
def wiser_two_rounds(panel: Panel) -> Fit:
    """WiSER as in the paper: least-squares starts, then two rounds. A fit that needs a second start fails."""
    fit = estimator.wiser(panel, rounds=2)
    return replace(fit, converged=False) if fit.restarted else fit
