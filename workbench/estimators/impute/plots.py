"""The picture of an imputation: each arm's mean before and after it, and the share that it imputed."""

import numpy as np
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D

from workbench.arrays import Floats
from workbench.display.style import house_color, house_marker, literal
from workbench.estimators.impute.trial import Trial

_MAX_CHARACTERS = 32  # of the tick labels of one panel; more are turned upright
_MAX_LEGEND_COLUMNS = 5


def draw_means(figure: SubFigure, trial: Trial, completed: Floats) -> None:
    """`completed` (m, T) holds the responses, averaged over the imputations."""
    mean_axes, share_axes = figure.subplots(1, 2)
    keys = {
        "Completed": Line2D([], [], color="black"),
        "Observed only": Line2D([], [], color="black", linestyle=":"),
    }
    for arm, label in enumerate(trial.arms.labels):
        in_arm = trial.arms.of_subject == arm
        color = house_color(arm)
        marker = house_marker(arm)
        observed = np.ma.masked_invalid(trial.y[in_arm])
        mean_axes.plot(observed.mean(axis=0), color=color, linestyle=":")
        (line,) = mean_axes.plot(completed[in_arm].mean(axis=0), color=color, marker=marker)
        share_axes.plot(100 * trial.missing[in_arm].mean(axis=0), color=color, marker=marker, clip_on=False)
        keys[literal(f"{trial.arms.name} = {label}")] = line

    visits = trial.schedule.visits
    crowded = sum(len(label) + 1 for label in visits.labels) > _MAX_CHARACTERS
    for axes in (mean_axes, share_axes):
        axes.set_xticks(range(len(visits.labels)), map(literal, visits.labels), rotation=90 if crowded else 0)
        axes.set_xlabel(literal(visits.name))
    mean_axes.set_ylabel(literal(f"Mean of {trial.response.label}"))
    share_axes.set(ylabel="Imputed (%)", ylim=(0, None))
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=min(len(keys), _MAX_LEGEND_COLUMNS))
