"""Figure 11 of Asar et al. (2020): how far a symmetric NIG law is from its limits, Cauchy's and the normal.

The mixing variable is GIG(−1/2, a, a), so the paper's a is our ν. Nothing here is simulated.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from paper_tools.figures import GREY
from scipy.optimize import minimize_scalar
from scipy.special import k1e

import workbench as wb

BOUNDS = (0.001, 250.0)  # of a, in the authors' package
_SHAPES = np.geomspace(1e-4, 1e3, 57)
_LOG_STEP = 0.005
_X = np.exp(np.arange(-12, 22, _LOG_STEP))  # the positive half-line, far into Cauchy's tail
_LIMITS = {
    "Cauchy": lambda x: 1 / (np.pi * (1 + x**2)),
    "Normal": lambda x: np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi),
}


def nig_density(x: np.ndarray, a: float) -> np.ndarray:
    """The symmetric NIG density, scaled so that it tends to the standard Cauchy as a falls."""
    radius = np.hypot(1, x)
    return a / np.pi * k1e(a * radius) * np.exp(a * (1 - radius)) / radius


def distance(limit: str, a: float) -> float:
    """The total variation distance from the NIG law to the nearest law of the limit's family."""
    nig = nig_density(_X, a)

    def at_scale(log_scale: float) -> float:
        scale = np.exp(log_scale)
        # Half of the integral over the whole line is the integral over one side.
        return _LOG_STEP * np.abs(nig - _LIMITS[limit](_X / scale) / scale) @ _X

    return float(minimize_scalar(at_scale, bounds=(-6, 3), options={"xatol": 1e-7}).fun)


@wb.register_table("Total variation distance from a symmetric NIG law to its limits, at the bounds of a.")
def distances_at_bounds(results: wb.Results) -> pd.DataFrame:
    distances = {limit: [f"{distance(limit, a):.4f}" for a in BOUNDS] for limit in _LIMITS}
    return pd.DataFrame({"a": [f"{a:g}" for a in BOUNDS], **distances})


@wb.register_figure(
    "Figure 11: total variation distance from a symmetric NIG law to the nearest Cauchy law and to the "
    "nearest normal law. The vertical lines are the bounds of a in the authors' package."
)
def figure11_limits(results: wb.Results) -> Figure:
    figure = Figure(figsize=(4.5, 3.2))
    axes = figure.subplots()
    for k, (limit, style) in enumerate(zip(_LIMITS, ("--", "-"), strict=True)):
        distances = [distance(limit, a) for a in _SHAPES]
        axes.plot(_SHAPES, distances, style, color=wb.house_color(k), label=limit)
    for bound in BOUNDS:
        axes.axvline(bound, color=GREY, linewidth=0.8)
    axes.set(xscale="log", yscale="log", xlabel="Shape, $a$", ylabel="Total variation distance")
    axes.legend(loc="lower center")
    return figure
