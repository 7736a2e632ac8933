"""The picture of a grouped GEE."""

import numpy as np
import pandas as pd
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.display.style import COLORS
from workbench.estimators.gee.plots import draw_mean_over_time


def draw_grouped_gee(
    figure: SubFigure, panel: Panel, means: Floats, labels: Ints, curve: pd.DataFrame | None
) -> None:
    """Each group's mean over time, and the criterion that chose their number, or else the groups' sizes."""
    left, right = figure.subplots(1, 2)
    draw_mean_over_time(left, panel, means, labels)
    left.set_title("Observed (points) and fitted (lines)")
    if curve is None:
        sizes = np.bincount(labels[panel.offsets[:-1]])
        colors = [COLORS[g % len(COLORS)] for g in range(len(sizes))]
        right.bar_label(right.bar(np.arange(len(sizes)) + 1, sizes, 0.6, color=colors))
        right.set(xlabel="Group", ylabel="Subjects", ymargin=0.12)
    elif "bic" in curve:
        right.plot(curve["groups"], curve["bic"], marker="o", color="0.2")
        right.set(xlabel="Number of groups", ylabel="BIC, less the best")
    else:
        right.errorbar(curve["groups"], curve["instability"], curve["se"], marker="o", color="0.2", capsize=2)
        right.set(xlabel="Number of groups", ylabel="Instability, with its SE", ylim=(0, None))
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
