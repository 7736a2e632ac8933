"""How fast the columns of a design change with time."""

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.formulas.columns import as_dates, as_numbers
from workbench.data.panel import Panel
from workbench.errors import InputError

_NUDGE = 1e-6  # of the range of the fitted times


def column_slopes(fitted: Panel, targets: Panel, table: pd.DataFrame | None, letter: str) -> Floats:
    """The derivative by time of the matrix `letter` (x or z) of `targets`, whose rows come from `table`.

    Only the time column moves. Without a table, only a column that equals it has a slope.
    """
    assert fitted.time is not None
    design, matrix = fitted.design, getattr(fitted, letter)
    plain = np.ones((targets.n_obs, 1)) * (matrix == fitted.time[:, None]).all(axis=0)
    if design is None or design.model.time is None:
        return plain
    name = design.model.time.columns[0]
    terms = design.model.mean if letter == "x" else design.model.random
    if sum(any(name in each.columns for each in term) for term in terms) == plain[0].sum():
        return plain
    if table is None or targets.rows is None:
        raise InputError(
            f"The slopes of the terms in {name} need their table. Give predict that, not a Panel."
        )

    dated = design.kinds[f"time={name}"] == "dates"
    time = as_dates(name, table[name]) if dated else as_numbers(name, table[name])
    # Inwards, to stay within a spline's knots; and twice, to miss a step that lies at a visit.
    nudge = _NUDGE * np.ptp(fitted.time) * np.where(time < (np.nanmin(time) + np.nanmax(time)) / 2, 1, -1)
    moved = np.zeros((2, len(table), matrix.shape[1]))
    for k in range(2):
        shifted = time + (k + 1) * nudge
        try:
            panel = design.panel(
                table.assign(**{name: pd.to_datetime(shifted, unit="D") if dated else shifted}),
                response=False,
            )
        except InputError as error:
            raise InputError(
                f"The model has no slope in {name}, as when it is a factor. Give mean_slope=."
            ) from error
        moved[k, panel.rows] = getattr(panel, letter)
    return ((moved[1] - moved[0]) / nudge[:, None])[targets.rows]
