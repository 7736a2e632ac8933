"""Read what `predict` is asked about: the target rows, the responses that each may use, and time slopes."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from workbench.arrays import Floats, Ints
from workbench.data.formulas import user_tables
from workbench.data.formulas.columns import as_dates, as_numbers
from workbench.data.formulas.design import Design
from workbench.data.formulas.table_column import Column
from workbench.data.panel import Panel, offsets_from_counts
from workbench.data.subjects import ABSENT, match_subjects
from workbench.errors import InputError
from workbench.estimators.ngme.scaling import joined_ranges

Kind = Literal["smoothing", "nowcasting", "forecasting"]

_TIME_STEP = 1e-6  # of a numerical derivative, as a share of the range of the fitted times


def read_targets(
    fitted: Panel, fitted_table: pd.DataFrame | None, data: Any
) -> tuple[Panel, pd.DataFrame | None]:
    """`data` as a Panel with the fitted columns and NaN for a missing y; and its table, if that is known."""
    if data is None:
        return fitted, fitted_table
    if isinstance(data, Panel):
        same_columns = data.x_names == fitted.x_names and data.z_names == fitted.z_names
        if not same_columns or (data.time is None) != (fitted.time is None):
            raise InputError(f"This Panel's columns or times are not like those of the fitted {fitted!r}.")
        return data, fitted_table if data.design is fitted.design else None
    design = fitted.design
    if design is None:
        raise InputError("This model was fitted to a Panel with no formula. Give predict a Panel too.")

    table = model_table(design, data)
    targets = design.panel(table, response=False)
    response_columns = list(design.model.response.columns)
    if not set(response_columns) <= set(table):
        return targets, table
    lacks_response = table[response_columns].isna().any(axis=1)
    if lacks_response.iloc[targets.rows].all():
        return targets, table
    with_response = design.panel(table)
    y = np.full(len(table), np.nan)
    y[with_response.rows] = with_response.y
    return replace(targets, y=y[targets.rows]), table


def model_table(design: Design, data: Any) -> pd.DataFrame:
    """A copy of the columns of `data` that the model reads. The response may be absent."""
    model = design.model
    needed = [model.subject]
    for variable in (*model.predictors, model.time):
        if variable:
            needed += variable.columns
    return pd.DataFrame(user_tables.select(data, list(dict.fromkeys(needed)), model.response.columns))


def with_history(fitted: Panel, targets: Panel) -> tuple[Panel, Ints]:
    """Add the fitted rows of each subject who has no response in `targets`.

    Returns the joined Panel, and the position in it of each row of `targets`.
    """
    in_targets, in_fit = _subjects_without_responses(fitted, targets)
    if not len(in_targets):
        return targets, np.arange(targets.n_obs)
    counts = fitted.counts[in_fit]
    fitted_rows = joined_ranges(fitted.offsets[in_fit], counts)
    subjects = np.concatenate([targets.subject_index, np.repeat(in_targets, counts)])
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(targets, name), getattr(fitted, name)[fitted_rows]])
        for name in ("y", "x", "z", "time")
        if getattr(fitted, name) is not None
    }
    order = np.lexsort((joined.get("time", subjects), subjects))
    in_order = {name: column[order] for name, column in joined.items()}
    panel = Panel(offsets=offsets_from_counts(np.bincount(subjects)), **in_order)
    return panel, np.argsort(order)[: targets.n_obs]


def _subjects_without_responses(fitted: Panel, targets: Panel) -> tuple[Ints, Ints]:
    """The fitted subjects who have no response in `targets`: their numbers there, and in `fitted`."""
    in_targets = np.flatnonzero(np.logical_and.reduceat(np.isnan(targets.y), targets.offsets[:-1]))
    in_fit = match_subjects(targets.subjects[in_targets], fitted.subjects)
    is_fitted = in_fit != ABSENT
    return in_targets[is_fitted], in_fit[is_fitted]


def history_ends(time: Floats, offsets: Ints, kind: Kind) -> Ints:
    """(N,) for each row, the position after the last row of its subject whose response it may use."""
    if kind == "smoothing":
        return np.repeat(offsets[1:], np.diff(offsets))
    begins_visit = np.diff(time, prepend=np.nan) != 0
    begins_visit[offsets[:-1]] = True
    visit_offsets = np.append(np.flatnonzero(begins_visit), len(time))
    ends = visit_offsets[1:] if kind == "nowcasting" else visit_offsets[:-1]
    return np.repeat(ends, np.diff(visit_offsets))


def column_slopes(
    fitted: Panel, targets: Panel, table: pd.DataFrame | None, which: Literal["x", "z"]
) -> Floats:
    """The derivative by time of the matrix x or z of `targets`, whose rows come from `table`.

    Only the time column moves. Without a formula, only a column that equals the time has a slope.
    """
    assert fitted.time is not None
    design = fitted.design
    equals_time = (getattr(fitted, which) == fitted.time[:, None]).all(axis=0)
    plain_slopes = np.tile(equals_time.astype(float), (targets.n_obs, 1))
    if design is None or design.model.time is None:
        return plain_slopes
    name = design.model.time.columns[0]
    terms = design.model.mean if which == "x" else design.model.random
    terms_in_time = [term for term in terms if any(name in variable.columns for variable in term)]
    if len(terms_in_time) == equals_time.sum():
        return plain_slopes
    if table is None or targets.rows is None:
        raise InputError(
            f"The slopes of the terms in {name} need their table. Give predict that, not a Panel."
        )

    is_date = design.kinds[f"time={name}"] == "dates"
    column = Column(name, table[name])
    time = as_dates(column) if is_date else as_numbers(column)

    def matrix_at(times: Floats) -> Floats:
        """The matrix with a row for each of the table's, if its times were these."""
        column = pd.to_datetime(times, unit="D") if is_date else times
        try:
            panel = design.panel(table.assign(**{name: column}), response=False)
        except InputError as error:
            raise InputError(
                f"The model has no slope in {name}, as when it is a factor. Give mean_slope=."
            ) from error
        matrix = np.zeros((len(table), len(equals_time)))
        matrix[panel.rows] = getattr(panel, which)
        return matrix

    # Step inwards, to stay within a spline's knots; and twice, to miss a jump that lies at a visit.
    middle = (np.nanmin(time) + np.nanmax(time)) / 2
    step = _TIME_STEP * np.ptp(fitted.time) * np.where(time < middle, 1, -1)
    near = matrix_at(time + step)
    far = matrix_at(time + 2 * step)
    return ((far - near) / step[:, None])[targets.rows]


def given_slopes(given: ArrayLike, positions: Ints, n_dropped: int) -> Floats:
    """The user's `mean_slope`, which follows the table's rows, in the order of the Panel's.

    `positions` are those of the Panel's rows in the table.
    """
    n = len(positions)
    try:
        slopes = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        slopes = np.empty(0)
    if slopes.shape == ():
        slopes = np.full(n, slopes)
    elif slopes.shape == (n,):  # one for each row that was kept
        slopes = slopes[np.argsort(np.argsort(positions, kind="stable"))]
    elif slopes.shape == (n + n_dropped,) and positions.max() < len(slopes):
        slopes = slopes[positions]
    if slopes.shape != (n,) or not np.isfinite(slopes).all():
        raise InputError(f"mean_slope must be one finite number, or one for each of the {n:,} rows.")
    return slopes
