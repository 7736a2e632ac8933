"""GEE as a method of a study."""

from typing import Any

from workbench.data.panel import Panel
from workbench.estimators.fit import Fit
from workbench.estimators.gee import estimator
from workbench.estimators.gee.correlation import CorrelationName
from workbench.estimators.gee.families import FamilyName
from workbench.study.methods.tables import register_adapter


@register_adapter(estimator.gee)
def gee(
    panel: Panel,
    family: FamilyName | None = None,
    correlation: CorrelationName = "exchangeable",
    **keywords: Any,
) -> Fit:
    """One GEE for all subjects. By default the family is binomial for a binary response, else gaussian."""
    return estimator.gee(panel, family=family or natural_family(panel), correlation=correlation, **keywords)


def natural_family(panel: Panel) -> FamilyName:
    return "binomial" if panel.trials is not None or ((panel.y == 0) | (panel.y == 1)).all() else "gaussian"
