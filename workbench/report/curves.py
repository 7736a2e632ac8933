"""A measure against a swept number, with a line for each method; and the power curve."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

_Z = 1.96


def draw_power(axes: Axes, x: ArrayLike, power: ArrayLike, mcse: ArrayLike, **look: Any) -> None:
    """One power curve, with its 95% Monte Carlo band. `look` goes to `Axes.plot`."""
    order = np.argsort(np.asarray(x, float))
    at, value, error = (np.asarray(each, float)[order] for each in (x, power, mcse))
    (line,) = axes.plot(at, value, **{"marker": "o", "markersize": 3, **look})
    lower, upper = (value - _Z * error).clip(0, 1), (value + _Z * error).clip(0, 1)
    axes.fill_between(at, lower, upper, color=line.get_color(), alpha=0.18, linewidth=0)


def draw_power_lines(axes: Axes, alpha: float, target: float) -> None:
    """Lines at the level of the test and at the target power, on an axis from 0 to 1."""
    for height, name, dashes, side in ((alpha, "Level", ":", "right"), (target, "Target", "--", "left")):
        axes.axhline(height, color="0.4", linewidth=0.7, linestyle=dashes, zorder=1)
        place = (0.99 if side == "right" else 0.01, height)
        text = {"ha": side, "va": "bottom", "size": 7, "color": "0.3", "textcoords": "offset points"}
        axes.annotate(f"{name} {height:.4g}", place, (0, 1), xycoords=axes.get_yaxis_transform(), **text)
    axes.set_ylim(0, 1.02)
