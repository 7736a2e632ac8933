"""The rows that are to be predicted, from a table or a Panel, and the responses that they may draw on."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints
from workbench.data.formulas import columns
from workbench.data.formulas.design import Design
from workbench.data.panel import Panel, offsets_from_counts
from workbench.errors import InputError
from workbench.estimators.ngme.scaling import runs

Kind = Literal["smoothing", "nowcasting", "forecasting"]


def read_targets(fitted: Panel, table: pd.DataFrame | None, data: Any) -> tuple[Panel, pd.DataFrame | None]:
    """`data` in the fitted columns, with y NaN where missing, and its table. `table` is the fitted one."""
    if data is None:
        return fitted, table
    if isinstance(data, Panel):
        if (data.x_names, data.z_names, data.time is None) != (
            fitted.x_names,
            fitted.z_names,
            fitted.time is None,
        ):
            raise InputError(f"This Panel's columns or times are not like those of the fitted {fitted!r}.")
        return data, table if data.design is fitted.design else None
    if fitted.design is None:
        raise InputError("This model was fitted to a Panel with no formula. Give predict a Panel too.")
    design, table = fitted.design, model_table(fitted.design, data)
    targets = design.panel(table, response=False)
    needed = design.model.response.columns
    if not set(needed) <= set(table) or table[list(needed)].isna().any(axis=1).iloc[targets.rows].all():
        return targets, table
    y, answered = np.full(len(table), np.nan), design.panel(table)
    y[answered.rows] = answered.y
    return replace(targets, y=y[targets.rows]), table


def model_table(design: Design, data: Any) -> pd.DataFrame:
    """A copy of the columns of `data` that the model reads. The response may be absent."""
    model = design.model
    needed = [
        model.subject,
        *(name for each in (*model.predictors, model.time) if each for name in each.columns),
    ]
    return pd.DataFrame(columns.select(data, list(dict.fromkeys(needed)), model.response.columns))


def with_history(fitted: Panel, targets: Panel) -> tuple[Panel, Ints]:
    """`targets` with the fitted rows of each subject who has no response, and its own rows' places."""
    known = pd.Index(fitted.subjects).unique()
    silent = np.flatnonzero(np.logical_and.reduceat(np.isnan(targets.y), targets.offsets[:-1]))
    matches = (
        known.get_indexer(targets.subjects[silent])
        if len(known) == fitted.n_subjects
        else -np.ones_like(silent)
    )
    silent, matches = silent[matches >= 0], matches[matches >= 0]
    if not len(silent):
        return targets, np.arange(targets.n_obs)
    rows = runs(fitted.offsets[matches], fitted.counts[matches])
    owners = np.concatenate([targets.subject_index, np.repeat(silent, fitted.counts[matches])])
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(targets, name), getattr(fitted, name)[rows]])
        for name in ("y", "x", "z", "time")
        if getattr(fitted, name) is not None
    }
    order = np.lexsort((joined.get("time", owners), owners))
    joined = {name: column[order] for name, column in joined.items()}
    return Panel(offsets=offsets_from_counts(np.bincount(owners)), **joined), np.argsort(order)[
        : targets.n_obs
    ]


@dataclass(frozen=True)
class Question:
    """Which rows of a `Scaled` panel are asked about, and what each one may know."""

    rows: Ints  # (n,) rising
    ends: Ints  # (n,) a row may know its subject's responses before this position
    z_slopes: Floats | None  # (q, n) if the slope is wanted
    with_noise: bool = False  # whether it is about the response, and not the signal


def horizons(time: Floats, offsets: Ints, kind: Kind) -> Ints:
    """(N,) for each row, the position after the last row of its subject that it may know."""
    if kind == "smoothing":
        return np.repeat(offsets[1:], np.diff(offsets))
    fresh = np.diff(time, prepend=np.nan) != 0
    fresh[offsets[:-1]] = True
    edges = np.append(np.flatnonzero(fresh), len(time))
    return np.repeat(edges[1:] if kind == "nowcasting" else edges[:-1], np.diff(edges))
