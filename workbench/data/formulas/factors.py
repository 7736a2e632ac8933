"""The functions of a formula that make factors, or read them as numbers."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from workbench.data.files.cells import YES_NO
from workbench.data.files.labels import codes_of
from workbench.data.formulas.values import (
    Context,
    Factor,
    by_row,
    column,
    find_levels,
    flag,
    level_name,
    level_numbers,
    listed,
    numbers,
)
from workbench.errors import unknown

_CONTRASTS = {"Treatment": "treatment", "Sum": "sum", "Helmert": "helmert", "Poly": "poly", "Diff": "diff"}


def as_factor(x: Any) -> Factor:
    if isinstance(x, Factor):
        return x
    is_text = isinstance(x, np.ndarray) and x.dtype.kind in "OU"
    if np.ndim(values := x if is_text else column(x)) != 1:
        raise ValueError("a factor needs one value for each row")
    codes, levels = pd.factorize(values, sort=True)
    return Factor(pd.Categorical.from_codes(codes, levels, validate=False))


def factor(
    context: Context, x: Any, levels: Any = None, labels: Any = None, *, contrasts: Any = None
) -> Factor:
    found = replace(as_factor(x), is_text=False)
    if levels is not None and not isinstance(levels, tuple | np.ndarray | str | int | float):
        levels, contrasts = None, levels  # formulaic's second argument
    values = found.values
    if levels is None and labels is not None:  # labels go by position, so the first table fixes them
        levels = context.remember(tuple(values.remove_unused_categories().categories))
    if levels is not None:
        places = find_levels(values.categories, levels := listed(levels))
        own = [level if k < 0 else values.categories[k] for level, k in zip(levels, places, strict=True)]
        names = own if labels is None else [level_name(each) for each in listed(labels)]
        if len(names) != len(levels) or len(set(own)) < len(own):
            raise ValueError(f"it needs distinct levels and one label for each, and has {len(levels)} levels")
        categories = pd.Index(names, dtype=object).unique()
        recoded = np.full(len(values.categories) + 2, -1)
        recoded[[k if k >= 0 else -2 for k in places]] = categories.get_indexer(names)
        values = pd.Categorical.from_codes(recoded[values.codes], categories)
    chosen = found.contrasts if contrasts is None else contrasts
    return replace(found, values=values, contrasts=chosen() if isinstance(chosen, type) else chosen)


def coded(
    context: Context, x: Any, contr: Any = None, *, contrasts: Any = None, levels: Any = None
) -> Factor:
    """`C`."""
    if isinstance(contr, str):
        contr = contrast_class(contr)
    elif isinstance(contr, tuple):
        contr, levels = None, contr
    elif isinstance(contr, int | float | np.ndarray | Factor):
        raise ValueError("its second argument names the contrasts, such as contr.sum")
    found = factor(context, x, levels, contrasts=contr or contrasts)
    base = getattr(found.contrasts, "base", None)
    if isinstance(base, int | float | str) and context.is_first:  # later tables get the first one's contrasts
        level = found.values.categories[_reference(context, found, base)]
        found = replace(found, contrasts=replace(found.contrasts, base=level))
    return found


def contrast_class(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS  # slow to load, and seldom needed

    if name in _CONTRASTS:
        return TRANSFORMS["contr"].treatment if name == "Treatment" else TRANSFORMS[name]
    if (short := name.removeprefix("contr.")) not in (*_CONTRASTS.values(), "SAS", "custom"):
        raise unknown("contrasts", name, [f"contr.{each}" for each in (*_CONTRASTS.values(), "SAS")])
    return getattr(TRANSFORMS["contr"], short)


def relevel(context: Context, x: Any, ref: Any) -> Factor:
    found = as_factor(x)
    if not context.is_first:  # later tables are put in the order of the first
        return found
    order = list(range(len(found.values.categories)))
    order.insert(0, order.pop(_reference(context, found, ref)))
    return replace(found, values=found.values.reorder_categories(found.values.categories[order]))


def _reference(context: Context, found: Factor, ref: Any) -> int:
    """A number names the level with that value. Only if there is none is it a position, as in R."""
    levels = found.values.categories
    if len(listed(ref)) != 1:
        raise ValueError("the reference must be one level")
    (place,) = find_levels(levels, [ref := listed(ref)[0]])
    position = int(ref) - 1 if not isinstance(ref, str) and ref in range(1, len(levels) + 1) else -1
    if place < 0 and position < 0:
        raise unknown(f"level of {found.name}", level_name(ref), map(level_name, levels))
    if place >= 0 and position not in (-1, place):
        context.warn(
            f"the reference is the level with the value {level_name(ref)}. R would take the level at that "
            f"position, {level_name(levels[position])}. Put the level in quotes to say which you mean."
        )
    return position if place < 0 else place


def cut(x: Any, breaks: Any, labels: Any = None, include_lowest: Any = False, right: Any = True) -> Any:
    edges, values = sorted(listed(breaks)), column(x)
    if len(edges) < 2:
        raise ValueError("give the breaks themselves, such as c(0, 40, 60, Inf)")
    lowest, right = flag(include_lowest, "include.lowest"), flag(right, "right")
    names = [str(each) for each in pd.cut([], edges, right=right, include_lowest=lowest).categories]
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(names) - 1
    codes[codes >= len(names)] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1)
    if labels is not None and len(names := [level_name(each) for each in listed(labels)]) != len(edges) - 1:
        raise ValueError(f"it needs one label for each of the {len(edges) - 1} intervals")
    return Factor(pd.Categorical.from_codes(codes, names))


def as_character(x: Any) -> Factor:
    """Text, whose levels are in the order of the alphabet."""
    if not isinstance(x, Factor):
        raise ValueError("write factor() to take numbers as labels")
    levels = x.values.categories
    values = x.values.reorder_categories(levels[np.argsort([level_name(each) for each in levels])])
    return Factor(values, name=x.name, is_text=True)


def as_numeric(context: Context, x: Any) -> Any:
    """A factor's codes, or the numbers that its levels spell. Failing both, their positions, as in R."""
    if not isinstance(x, Factor):
        return float(x) if isinstance(x, str) else numbers(x)
    levels = x.values.categories
    if "value" not in context.state:
        amounts = level_numbers(levels)
        if np.isnan(amounts).all():
            amounts = levels.astype(str).str.lower().map(YES_NO).to_numpy(float, na_value=np.nan)
        if not np.isnan(amounts).any():
            if not x.is_text and codes_of(levels) is None and (amounts != np.arange(len(levels)) + 1).any():
                context.warn(
                    "the numbers are the values of the factor's levels. R would give their positions. "
                    "Write as.numeric(as.character(...)) to get the values in both."
                )
            return by_row(x, amounts)
        if x.is_text or not context.is_first or not np.isnan(level_numbers(levels)).all():
            raise ValueError(f"the level {levels[np.isnan(amounts)][0]!r} of {x.name} is not a number")
    places = np.array(find_levels(context.remember(levels), levels))
    return by_row(x, np.where(places < 0, np.nan, places + 1))
