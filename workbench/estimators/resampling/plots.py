"""The picture of a bootstrap: histograms of the resampled variance components.

They are chosen because their distributions are the furthest from normal.
"""

import numpy as np
from matplotlib.figure import SubFigure

from workbench.arrays import Floats
from workbench.data.terms import Term
from workbench.display.style import COLORS, literal

_MAX_PANELS = 4


def draw_distributions(
    figure: SubFigure, terms: tuple[Term, ...], estimate: Floats, draws: Floats, lower: Floats, upper: Floats
) -> None:
    """`draws` is (subsets, resamples, k). If there are many components, the covariances are left out."""
    chosen = [k for k, term in enumerate(terms) if term.component in ("random", "noise")]
    if len(chosen) > _MAX_PANELS:
        chosen = [k for k in chosen if terms[k].positive][:_MAX_PANELS]
    panels = figure.subplots(1, len(chosen), squeeze=False)[0]
    for k, axes in zip(chosen, panels, strict=True):
        term = terms[k]
        values = draws[:, :, k].ravel()
        axes.hist(values[~np.isnan(values)], bins=30, color=COLORS[0], alpha=0.55)
        axes.axvline(estimate[k], color=COLORS[1])
        for limit in (lower[k], upper[k]):
            axes.axvline(limit, color=COLORS[1], linestyle="--", linewidth=0.8)
        axes.locator_params(axis="x", nbins=3)
        axes.set_xlabel(literal(term.name if term.component == "random" else "noise variance"))
    panels[0].set_ylabel("Resamples")
    figure.suptitle("Resampled variance components, with estimates and 95% limits", fontsize=9)
