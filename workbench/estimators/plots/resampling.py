"""The picture of a bootstrap: the resampled variance components, whose laws are the least normal."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import SubFigure

from workbench.display.style import COLORS, literal

if TYPE_CHECKING:
    from workbench.estimators.resampling import ResamplingFit

_MOST_PANELS = 4


def draw_distributions(fit: "ResamplingFit", figure: SubFigure) -> None:
    chosen = [k for k, term in enumerate(fit.terms) if term.component in ("random", "noise")]
    if len(chosen) > _MOST_PANELS:
        chosen = [k for k in chosen if fit.terms[k].positive][:_MOST_PANELS]
    lower, upper = fit.interval()
    panels = figure.subplots(1, len(chosen), squeeze=False)[0]
    for k, axes in zip(chosen, panels, strict=True):
        draws, term = fit.draws[:, :, k].ravel(), fit.terms[k]
        axes.hist(draws[~np.isnan(draws)], bins=30, color=COLORS[0], alpha=0.55)
        axes.axvline(fit.estimate[k], color=COLORS[1])
        for limit in (lower[k], upper[k]):
            axes.axvline(limit, color=COLORS[1], linestyle="--", linewidth=0.8)
        axes.locator_params(axis="x", nbins=3)
        axes.set_xlabel(literal(term.name if term.component == "random" else "noise variance"))
    panels[0].set_ylabel("Resamples")
    figure.suptitle("Resampled variance components, with estimates and 95% limits", fontsize=9)
