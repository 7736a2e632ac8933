"""GEE as a method of a study."""

from workbench.data.panel import Panel
from workbench.estimators.fit import Fit
from workbench.estimators.gee import estimator
from workbench.estimators.gee.correlation import CorrelationName
from workbench.estimators.gee.families import FamilyName
from workbench.estimators.gee.sandwich import Errors
from workbench.study.plugins import register_method


@register_method
def gee(
    panel: Panel,
    family: FamilyName | None = None,
    correlation: CorrelationName = "exchangeable",
    errors: Errors = "sandwich",
) -> Fit:
    """One GEE for all subjects. Unless told, the family is binomial for a 0/1 response, else gaussian."""
    return estimator.gee(
        panel, family=family or natural_family(panel), correlation=correlation, errors=errors
    )


def natural_family(panel: Panel) -> FamilyName:
    return "binomial" if ((panel.y == 0) | (panel.y == 1)).all() else "gaussian"
