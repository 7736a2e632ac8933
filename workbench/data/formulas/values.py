"""What an expression can evaluate to, and how one kind is taken as another.

A column of numbers is an array, a constant is a Python scalar, and `c(...)` is a tuple of those.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.files.dates import parse_dates
from workbench.data.files.labels import codes_of


@dataclass(frozen=True)
class Logical:
    values: Any  # 1, 0, or NaN where it is undefined


@dataclass(frozen=True)
class Factor:
    values: pd.Categorical
    contrasts: Any = None  # one of formulaic's; None compares each level with the first
    name: str = "the factor"  # in messages
    is_text: bool = False  # made by as.character, so that R too reads its levels as numbers


@dataclass(frozen=True)
class Context:
    """What a function may know besides its arguments."""

    label: str  # the call as typed
    state: dict[str, Any]  # what it learns from the first table, to use on every later one
    is_first: bool  # whether this is the table that is fitted, with all of its levels
    first_day: float | None  # the origin of dates

    def warn(self, message: str) -> None:
        if self.is_first:
            warnings.warn(f"{self.label}: {message}", stacklevel=2)

    def remember(self, value: Any) -> Any:
        return self.state.setdefault("value", value)

    def days(self, text: str) -> float:
        """A date on the scale of the model's dates."""
        moment = parse_dates(pd.Series([text], dtype="string")).iloc[0]
        if self.first_day is None or pd.isna(moment):
            fault = "the model has no column of dates" if self.first_day is None else "write it as 2024-12-31"
            raise ValueError(f"{text!r} is not a number, and cannot be a date here: {fault}")
        return (moment - pd.Timestamp(0)) / pd.Timedelta(days=1) - self.first_day


def numbers(value: Any) -> Any:
    """A value in arithmetic: a truth is 1 or 0, and a labelled column is its codes."""
    if isinstance(value, Factor):
        if (codes := codes_of(value.values.categories)) is None:
            raise ValueError(f"{value.name} holds labels, not numbers")
        return by_row(value, codes)
    if isinstance(value, str) or value is None:
        raise ValueError(f"{value!r} is not a number")
    return np.asarray(value.values if isinstance(value, Logical) else value, dtype=float)


def column(value: Any) -> Floats:
    """Numbers that are one for each row, or one for all."""
    if isinstance(value, tuple) and len(value) != 1:
        raise ValueError("a list of values cannot stand for a column. To test for any of them, write %in%")
    return numbers(value[0] if isinstance(value, tuple) else value)


def scalar(value: Any, name: str) -> float:
    if np.size(found := numbers(value)) != 1:
        raise ValueError(f"{name} must be one number")
    return found.item()


def flag(value: Any, name: str) -> bool:
    if (found := scalar(value, name)) not in (0, 1):
        raise ValueError(f"{name} must be TRUE or FALSE")
    return bool(found)


def listed(value: Any) -> tuple[Any, ...]:
    """Constants, of which there may be one or several."""
    if isinstance(value, Factor | Logical):
        raise ValueError("a list of values, such as c(1, 2), is needed in place of a column")
    return value if isinstance(value, tuple) else tuple(np.ravel(value).tolist())


def by_row(factor: Factor, by_level: Any) -> Floats:
    return np.append(np.asarray(by_level, dtype=float), np.nan)[factor.values.codes]


def level_name(level: object) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def level_numbers(levels: pd.Index) -> Floats:
    """Each level's code, or else the number that it spells; NaN if it has neither."""
    codes = codes_of(levels)
    return pd.to_numeric(levels.astype(object), errors="coerce").to_numpy(float) if codes is None else codes


def find_levels(levels: pd.Index, wanted: Any) -> list[int]:
    """The position of each wanted value among the levels, or -1. The level 3 is also '3', and its label."""
    by_name = {level.code: k for k, level in enumerate(levels) if isinstance(getattr(level, "code", 0), str)}
    by_name |= {level_name(level): k for k, level in enumerate(levels)}
    by_number = dict(zip(level_numbers(levels).tolist(), range(len(levels)), strict=True))
    coded, numeric = codes_of(levels) is not None, pd.api.types.is_numeric_dtype(levels)

    def find(value: Any) -> int:
        if isinstance(value, bool):
            return by_name.get(str(value).upper(), by_name.get(str(value), by_number.get(value, -1)))
        if not isinstance(value, str):
            return (
                by_number.get(value, -1)
                if coded
                else by_name.get(level_name(value), by_number.get(value, -1))
            )
        if value in by_name or not (coded or numeric):
            return by_name.get(value, -1)
        return by_number.get(getattr(value, "code", None) or pd.to_numeric(value, errors="coerce"), -1)

    return [find(value) for value in wanted]
