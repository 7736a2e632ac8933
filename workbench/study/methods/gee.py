"""GEE as a method of a study."""

from typing import Any

from workbench.data.panel import Panel
from workbench.estimators.common.families import FamilyName
from workbench.estimators.common.fit import Fit
from workbench.estimators.gee import estimator
from workbench.estimators.gee.correlation import CorrelationName
from workbench.study.methods.adapters import register_adapter


@register_adapter(estimator.gee)
def gee(
    panel: Panel,
    family: FamilyName | None = None,
    correlation: CorrelationName = "exchangeable",
    **keywords: Any,
) -> Fit:
    """One GEE for all subjects. By default the family is binomial for a binary response, else gaussian."""
    return estimator.gee(panel, family=family or default_family(panel), correlation=correlation, **keywords)


def default_family(panel: Panel) -> FamilyName:
    """Binomial for counts of successes or a response of 0 and 1, and otherwise gaussian."""
    is_binomial = panel.trials is not None or ((panel.y == 0) | (panel.y == 1)).all()
    return "binomial" if is_binomial else "gaussian"
