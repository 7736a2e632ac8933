"""The mean squared errors of a location-scale fit, as in Figure 3 of German et al. (2022)."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

from workbench.study.plugins import register_measure

_BOX_PLOT_QUANTILES = {"mse_q05": 0.05, "mse_q25": 0.25, "mse_q75": 0.75, "mse_q95": 0.95}


@register_measure(summary={"median_mse": "median", "mse": "mean", **_BOX_PLOT_QUANTILES})
def component_mse(estimates: Mapping[str, float], truth: Mapping[str, Any]) -> dict[str, float]:
    """A fit's mean squared error over beta, over tau less its intercept, and over all entries of Sigma."""
    errors: dict[str, list[float]] = {}
    for key, estimate in estimates.items():
        if key not in truth:
            continue
        squared = (estimate - truth[key]) ** 2
        if key.startswith("random.cov("):  # it stands on both sides of the diagonal
            errors.setdefault("sigma_gamma", []).extend([squared, squared])
        elif key.startswith("random."):
            errors.setdefault("sigma_gamma", []).append(squared)
        elif key.startswith("within."):
            if key != "within.Intercept":
                errors.setdefault("tau", []).append(squared)
        elif not key.startswith(("scale.", "noise.", "process.", "correlation.")):
            errors.setdefault("beta", []).append(squared)
    return {name: fmean(squares) for name, squares in errors.items()}


@register_measure(summary="count", on_failure=1.0)
def failed_or_mse_above_1(estimates: Mapping[str, float], truth: Mapping[str, Any]) -> dict[str, float]:
    """Whether the fit failed, or went wild: a mean squared error of tau above 1."""
    errors = component_mse(estimates, truth)
    return {"tau": float(errors["tau"] > 1)} if "tau" in errors else {}
