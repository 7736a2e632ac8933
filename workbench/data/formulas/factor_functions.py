"""The functions of a formula that make factors or read them as numbers: factor, C, relevel, cut and others.

Their parameters have R's names, since users give them by keyword. `functions.py` lists them.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from workbench.data.files.cells import YES_NO, codes_of
from workbench.data.formulas.table_column import Labels, remembered
from workbench.data.formulas.values import (
    NO_LEVEL,
    CallContext,
    Factor,
    by_row,
    find_levels,
    level_name,
    level_numbers,
    to_column,
    to_constants,
    to_flag,
    to_numbers,
)
from workbench.errors import unknown

PATSY_CONTRASTS = ("Treatment", "Sum", "Helmert", "Poly", "Diff")
_R_CONTRASTS = ("treatment", "sum", "helmert", "poly", "diff", "SAS")  # each follows `contr.`


def to_factor(x: Any) -> Factor:
    """Any column as a factor, with sorted levels unless it is a factor already."""
    if isinstance(x, Factor):
        return x
    is_text = isinstance(x, np.ndarray) and x.dtype.kind in "OU"
    values = x if is_text else to_column(x)
    if np.ndim(values) != 1:
        raise ValueError("a factor needs one value for each row")
    if is_text:
        codes, levels = pd.factorize(values, sort=True)
        return Factor(pd.Categorical.from_codes(codes, levels, validate=False))
    ordered = np.sort(values)
    is_new = ~np.isnan(ordered)
    is_new[1:] &= ordered[1:] != ordered[:-1]
    distinct = ordered[is_new]
    codes = distinct.searchsorted(values)
    codes[codes == len(distinct)] = NO_LEVEL  # NaN sorts last
    dtype = _numeric_levels(tuple(map(float.hex, distinct.tolist())))
    return Factor(pd.Categorical.from_codes(codes, dtype=dtype, validate=False))


@remembered
def _numeric_levels(exact_text: Labels) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(pd.Index([float.fromhex(text) for text in exact_text], dtype=float))


def factor(
    context: CallContext, x: Any, levels: Any = None, labels: Any = None, *, contrasts: Any = None
) -> Factor:
    """R's `factor`."""
    given = to_factor(x)
    if levels is not None and not isinstance(levels, tuple | np.ndarray | str | int | float):
        contrasts = levels  # formulaic has the contrasts as its second argument
        levels = None
    values = given.values
    if levels is None and labels is not None:  # labels go by position, so the first table fixes the levels
        levels = context.remember(tuple(values.remove_unused_categories().categories))
    if levels is not None:
        values = _with_levels(values, to_constants(levels), labels)
    if contrasts is None:
        contrasts = given.contrasts
    if isinstance(contrasts, type):
        contrasts = contrasts()
    return Factor(values, contrasts, given.name)


def _with_levels(values: pd.Categorical, levels: tuple[Any, ...], labels: Any) -> pd.Categorical:
    """Keep these levels, in this order, and rename them to `labels`. Levels with the same label merge."""
    positions = find_levels(values.categories, levels)
    own_names = [
        level if position == NO_LEVEL else values.categories[position]
        for level, position in zip(levels, positions, strict=True)
    ]
    names = own_names if labels is None else [level_name(label) for label in to_constants(labels)]
    if len(names) != len(levels) or len(set(own_names)) < len(own_names):
        raise ValueError(f"it needs distinct levels and one label for each, and has {len(levels)} levels")
    categories = pd.Index(names, dtype=object).unique()
    new_code = np.full(len(values.categories) + 1, NO_LEVEL)  # the last entry is for rows with no level
    for position, code in zip(positions, categories.get_indexer(names), strict=True):
        if position != NO_LEVEL:
            new_code[position] = code
    return pd.Categorical.from_codes(new_code[values.codes], categories)


def with_contrasts(
    context: CallContext, x: Any, contr: Any = None, *, contrasts: Any = None, levels: Any = None
) -> Factor:
    """R's `C`: a factor with the given contrasts."""
    if isinstance(contr, str):
        contr = contrast_class(contr)
    elif isinstance(contr, tuple):
        levels = contr
        contr = None
    elif isinstance(contr, int | float | np.ndarray | Factor):
        raise ValueError("its second argument names the contrasts, such as contr.sum")
    result = factor(context, x, levels, contrasts=contr or contrasts)
    base = getattr(result.contrasts, "base", None)
    if isinstance(base, int | float | str) and context.is_first:  # later tables get the first one's contrasts
        level = result.values.categories[_reference_position(context, result, base)]
        result = replace(result, contrasts=replace(result.contrasts, base=level))
    return result


def contrast_class(name: str) -> Any:
    """formulaic's class for contrasts that are named as in R, `contr.sum`, or as in Patsy, `Sum`."""
    from formulaic.transforms import TRANSFORMS  # slow to load, and seldom needed

    if name == "Treatment":
        return TRANSFORMS["contr"].treatment
    if name in PATSY_CONTRASTS:
        return TRANSFORMS[name]
    short_name = name.removeprefix("contr.")
    if short_name not in (*_R_CONTRASTS, "custom"):
        raise unknown("contrasts", name, [f"contr.{known}" for known in _R_CONTRASTS])
    return getattr(TRANSFORMS["contr"], short_name)


def relevel(context: CallContext, x: Any, ref: Any) -> Factor:
    """R's `relevel`: make `ref` the first level."""
    given = to_factor(x)
    if not context.is_first:  # later tables are put in the order of the first
        return given
    levels = given.values.categories
    reference = _reference_position(context, given, ref)
    order = [reference, *(k for k in range(len(levels)) if k != reference)]
    return replace(given, values=given.values.reorder_categories(levels[order]))


def _reference_position(context: CallContext, given: Factor, ref: Any) -> int:
    """A number names the level with that value. Only if there is none is it a position, as it is in R."""
    levels = given.values.categories
    if len(to_constants(ref)) != 1:
        raise ValueError("the reference must be one level")
    (reference,) = to_constants(ref)
    (by_value,) = find_levels(levels, [reference])
    may_be_position = not isinstance(reference, str) and reference in range(1, len(levels) + 1)
    by_position = int(reference) - 1 if may_be_position else NO_LEVEL
    if by_value == NO_LEVEL:
        if by_position == NO_LEVEL:
            raise unknown(f"level of {given.name}", level_name(reference), map(level_name, levels))
        return by_position
    if by_position not in (NO_LEVEL, by_value):
        context.warn(
            f"the reference is the level with the value {level_name(reference)}. R would take the level at "
            f"that position, {level_name(levels[by_position])}. Put the level in quotes to say which you "
            "mean."
        )
    return by_value


def cut(x: Any, breaks: Any, labels: Any = None, include_lowest: Any = False, right: Any = True) -> Any:
    """R's `cut`: the interval that each value lies in. With `labels = FALSE`, the interval's number."""
    edges = sorted(to_constants(breaks))
    values = to_column(x)
    if len(edges) < 2:
        raise ValueError("give the breaks themselves, such as c(0, 40, 60, Inf)")
    include_lowest = to_flag(include_lowest, "include.lowest")
    closed_on_right = to_flag(right, "right")
    intervals = pd.cut([], edges, right=closed_on_right, include_lowest=include_lowest).categories
    n_intervals = len(intervals)

    codes = np.searchsorted(edges, values, "left" if closed_on_right else "right") - 1
    if include_lowest and closed_on_right:
        codes[values == edges[0]] = 0
    elif include_lowest:  # as in R, it then includes the highest break
        codes[values == edges[-1]] = n_intervals - 1
    codes[codes >= n_intervals] = NO_LEVEL

    if labels is False:
        return np.where(codes == NO_LEVEL, np.nan, codes + 1)
    if labels is None:
        names = [str(interval) for interval in intervals]
    else:
        names = [level_name(label) for label in to_constants(labels)]
        if len(names) != n_intervals:
            raise ValueError(f"it needs one label for each of the {n_intervals} intervals")
    return Factor(pd.Categorical.from_codes(codes, names))


def as_character(x: Any) -> Factor:
    """R's `as.character`: text, whose levels are in the order of the alphabet."""
    if not isinstance(x, Factor):
        raise ValueError("write factor() to take numbers as labels")
    levels = x.values.categories
    alphabetical = np.argsort([level_name(level) for level in levels])
    return Factor(x.values.reorder_categories(levels[alphabetical]), name=x.name, is_text=True)


def as_numeric(context: CallContext, x: Any) -> Any:
    """A factor's codes, or the numbers that its levels spell. Failing both, their positions, as in R."""
    if not isinstance(x, Factor):
        return float(x) if isinstance(x, str) else to_numbers(x)
    levels = x.values.categories
    first_table_gave_positions = bool(context.state)
    if not first_table_gave_positions:
        numbers = level_numbers(levels)
        none_is_number = np.isnan(numbers).all()
        if none_is_number:
            numbers = levels.astype(str).str.lower().map(YES_NO).to_numpy(float, na_value=np.nan)
        if not np.isnan(numbers).any():
            _warn_if_r_differs(context, x, numbers)
            return by_row(x, numbers)
        if x.is_text or not context.is_first or not none_is_number:
            raise ValueError(f"the level {levels[np.isnan(numbers)][0]!r} of {x.name} is not a number")
    positions = np.array(find_levels(context.remember(levels), levels))
    return by_row(x, np.where(positions == NO_LEVEL, np.nan, positions + 1))


def _warn_if_r_differs(context: CallContext, x: Factor, numbers: Any) -> None:
    levels = x.values.categories
    r_gives_positions = not x.is_text and codes_of(levels) is None
    if r_gives_positions and (numbers != np.arange(len(levels)) + 1).any():
        context.warn(
            "the numbers are the values of the factor's levels. R would give their positions. "
            "Write as.numeric(as.character(...)) to get the values in both."
        )
