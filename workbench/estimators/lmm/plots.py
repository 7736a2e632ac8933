"""The picture of a linear mixed model: the predicted random effects of each grouping factor."""

from matplotlib.figure import SubFigure

from workbench.estimators.common.mixed import MixedFit


def draw_lmm(figure: SubFigure, fit: MixedFit) -> None:
    fit._draw_effects(figure)
