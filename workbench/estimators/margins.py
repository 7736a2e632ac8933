"""The reference grid behind marginal means (Searle, Speed and Milliken 1980)."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.memory import require_memory
from workbench.data.panel import Panel
from workbench.errors import InputError, unknown

Names = str | Sequence[str]
_MOST_VALUES = 50  # of a numeric column whose every value gets a row


def names_of(names: Names | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def averaged_rows(
    panel: Panel, focus: list[str], at: Mapping[str, Any]
) -> tuple[pd.DataFrame, Floats, Floats]:
    """Each combination of the `focus` columns, with its row of x and its offset, averaged over the rest."""
    design = panel.design
    if design is None:
        raise InputError("Marginal means need a fit that was made from a formula. Use contrast() instead.")
    expressions = [each for term in (*design.model.mean, design.model.linear_offsets) for each in term]
    used = dict.fromkeys(name for each in expressions for name in each.columns)
    for name in (*focus, *at):
        if name not in used:
            raise unknown("column of the mean model", name, used)
    if len(set(focus)) < len(focus):
        raise InputError(f"Name each column once, unlike {focus}.")
    factors = {
        name
        for each in expressions
        if design.memories[each].levels is not None
        for name, use in zip(each.columns, each.uses, strict=True)
        if use == "labels"
    }
    values = {
        name: _values(panel, name, at.get(name), every=name in focus, factor=name in factors)
        for name in dict.fromkeys([*focus, *used])
    }
    shape = [len(each) for each in values.values()]
    require_memory(8.0 * prod(shape) * len(shape), "The grid of all factor levels", "Fix some with at=.")
    places = np.indices(shape).reshape(len(shape), prod(shape))
    grid = {name: each.take(place) for (name, each), place in zip(values.items(), places, strict=True)}
    x, offset = design.mean_columns(grid, prod(shape))
    n = prod(shape[: len(focus)])
    cells = pd.DataFrame({name: _shown(grid[name][:: len(x) // n]) for name in focus}, index=range(n))
    return cells, x.reshape(n, -1, x.shape[1]).mean(axis=1), offset.reshape(n, -1).mean(axis=1)


def _values(panel: Panel, name: str, given: Any, every: bool, factor: bool) -> Any:
    """A column's values in the grid: all levels of a factor or of a two-valued number, else its mean."""
    seen = panel.design.seen
    column = seen[name] if name in seen else panel.x[:, panel.x_names.index(name)]
    if isinstance(column, pd.Categorical):
        levels = column.remove_unused_categories().categories
        chosen = levels if given is None else np.array(given, dtype=object).ravel()
        for level in chosen:
            if level not in levels:
                raise unknown(f"level of {name}", level, levels)
        return pd.Categorical(chosen, dtype=column.dtype)
    if given is not None:
        try:
            return np.array(given, dtype=float).ravel()
        except (TypeError, ValueError):
            raise InputError(f"{name} is numeric, so at= must give it numbers, not {given!r}.") from None
    distinct = np.unique(column)
    if every and not factor and len(distinct) > _MOST_VALUES:
        raise InputError(f"{name} has {len(distinct):,} values. Choose some, as in at={{{name!r}: [0, 1]}}.")
    if every or factor or len(distinct) == 2:
        return distinct
    weights = None if panel.weights is None else panel.weights[panel.subject_index]
    return np.array([np.average(column, weights=weights)])


def _shown(values: Any) -> Any:
    values = np.asarray(values)
    return values.astype(np.int64) if values.dtype == float and (values % 1 == 0).all() else values


def against_reference(cells: pd.DataFrame, of: str, reference: Any) -> tuple[pd.DataFrame, Any, Any]:
    """The cells but the reference level's, their positions, and those of their references.

    `of` is the column that varies fastest.
    """
    levels = list(dict.fromkeys(cells[of]))
    reference = levels[0] if reference is None else reference
    if reference not in levels:
        raise unknown(f"level of {of}", reference, levels)
    if len(levels) < 2:
        raise InputError(f"A difference needs two or more values of {of}.")
    rows = np.flatnonzero(cells[of] != reference)
    kept = cells.iloc[rows].reset_index(drop=True).assign(reference=reference)
    return kept, rows, rows - rows % len(levels) + levels.index(reference)
