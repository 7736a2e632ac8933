"""The linear mixed model as a method of a study."""

from workbench.data.panel import Panel
from workbench.estimators.fit import Fit
from workbench.estimators.lmm import estimator
from workbench.study.plugins import register_method


@register_method
def lmm(panel: Panel, reml: bool = False) -> Fit:
    """The linear mixed model, with Wald intervals."""
    return estimator.lmm(panel, reml=reml)
