"""The values that a part of a formula can have, and the conversions between them.

A column of numbers is an array, a constant is a Python scalar, and `c(...)` is a tuple of constants. The
other two kinds are `Logical` and `Factor`. A ValueError raised here ends the message "Cannot evaluate ...".
"""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints
from workbench.data.files.cells import codes_of, parse_dates
from workbench.data.formulas.table_column import as_list

NO_LEVEL = -1  # the position of a value that is not among a factor's levels, as in pandas


@dataclass(frozen=True)
class Logical:
    """R's TRUE, FALSE and NA."""

    values: Any  # 1, 0 or NaN


@dataclass(frozen=True)
class Factor:
    values: pd.Categorical
    contrasts: Any = None  # one of formulaic's; None compares each level with the first
    name: str = "the factor"  # for messages
    is_text: bool = False  # made by as.character, so that R too reads its levels as numbers

    @cached_property
    def codes(self) -> Ints:
        """(N,) each row's position among the levels. Each of pandas' own lookups takes microseconds."""
        return self.values.codes.astype(np.int64)

    @cached_property
    def levels(self) -> list[Any]:
        return as_list(self.values.categories)


@dataclass(frozen=True)
class CallContext:
    """What a function in a formula may know besides its arguments."""

    label: str  # the call as typed
    state: dict[str, Any]  # what it learns from the first table, to use on every later one
    is_first: bool  # whether this is the table that is fitted, with all of its levels
    first_day: float | None  # the origin of dates

    def warn(self, message: str) -> None:
        """Warn while the model is fitted, and not again at each prediction."""
        if self.is_first:
            warnings.warn(f"{self.label}: {message}", stacklevel=2)

    def remember(self, value: Any) -> Any:
        """Keep the first value that this call ever gives here, and return that one."""
        return self.state.setdefault("value", value)

    @property
    def remembered(self) -> Any:
        return self.state["value"]

    def days(self, text: str) -> float:
        """A date that is written in the formula, in days since the model's first date."""
        date = parse_dates(pd.Series([text], dtype="string")).iloc[0]
        if self.first_day is None or pd.isna(date):
            fault = "the model has no column of dates" if self.first_day is None else "write it as 2024-12-31"
            raise ValueError(f"{text!r} is not a number, and cannot be a date here: {fault}")
        return (date - pd.Timestamp(0)) / pd.Timedelta(days=1) - self.first_day


def to_numbers(value: Any) -> Any:
    """A value as arithmetic takes it: TRUE and FALSE are 1 and 0, and a labelled column is its codes."""
    if isinstance(value, Factor):
        codes = codes_of(value.values.categories)
        if codes is None:
            raise ValueError(f"{value.name} holds labels, not numbers")
        return by_row(value, codes)
    if isinstance(value, str) or value is None:
        raise ValueError(f"{value!r} is not a number")
    return np.asarray(value.values if isinstance(value, Logical) else value, dtype=float)


def to_column(value: Any) -> Floats:
    """One number for each row, or one number for all rows."""
    if not isinstance(value, tuple):
        return to_numbers(value)
    if len(value) != 1:
        raise ValueError("a list of values cannot stand for a column. To test for any of them, write %in%")
    return to_numbers(value[0])


def to_scalar(value: Any, name: str) -> float:
    """One number. `name` is the argument's, for the message."""
    numbers = to_numbers(value)
    if np.size(numbers) != 1:
        raise ValueError(f"{name} must be one number")
    return numbers.item()


def to_flag(value: Any, name: str) -> bool:
    number = to_scalar(value, name)
    if number not in (0, 1):
        raise ValueError(f"{name} must be TRUE or FALSE")
    return bool(number)


def to_constants(value: Any) -> tuple[Any, ...]:
    """One constant or several, as a tuple."""
    if isinstance(value, Factor | Logical):
        raise ValueError("a list of values, such as c(1, 2), is needed in place of a column")
    return value if isinstance(value, tuple) else tuple(np.ravel(value).tolist())


def by_row(factor: Factor, by_level: Any) -> Floats:
    """(N,) each row's number, from a number for each level. A row with no level gets NaN."""
    return np.append(np.asarray(by_level, dtype=float), np.nan)[factor.values.codes]


def level_name(level: object) -> str:
    """A level as text. The number 3.0 is called 3, as in R."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def level_numbers(levels: pd.Index) -> Floats:
    """Each level's code, or else the number that it spells; NaN if it has neither."""
    codes = codes_of(levels)
    if codes is not None:
        return codes
    return pd.to_numeric(levels.astype(object), errors="coerce").to_numpy(float)


def find_levels(levels: pd.Index, wanted: Any) -> list[int]:
    """The position of each wanted value among the levels, or `NO_LEVEL`.

    The level 3 can be named as 3 or as '3'. A value label can be named by its text or by its code.
    """
    by_name = {level.code: k for k, level in enumerate(levels) if isinstance(getattr(level, "code", 0), str)}
    by_name |= {level_name(level): k for k, level in enumerate(levels)}
    by_number = {number: k for k, number in enumerate(level_numbers(levels).tolist())}
    has_codes = codes_of(levels) is not None
    is_numeric = pd.api.types.is_numeric_dtype(levels)

    def find_text(text: str) -> int:
        if text in by_name:
            return by_name[text]
        if not has_codes and not is_numeric:
            return NO_LEVEL
        number = getattr(text, "code", None) or pd.to_numeric(text, errors="coerce")
        return by_number.get(number, NO_LEVEL)

    def find(value: Any) -> int:
        if isinstance(value, str):
            return find_text(value)
        if isinstance(value, bool):
            spellings = [str(value).upper(), str(value)]
        else:
            spellings = [] if has_codes else [level_name(value)]  # among value labels a number is a code
        for spelling in spellings:
            if spelling in by_name:
                return by_name[spelling]
        return by_number.get(value, NO_LEVEL)

    return [find(value) for value in wanted]
