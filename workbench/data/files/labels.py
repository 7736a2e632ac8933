"""Cells that carry more than their text: a value label's code, or why a column could not be read."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from workbench.arrays import Floats


class Label(str):
    """The text of a value label, which also knows its code.

    A labelled column is a categorical column of these, so the codes survive filtering and renaming.
    """

    code: Any

    def __new__(cls, text: str, code: Any) -> Self:
        label = super().__new__(cls, text)
        label.code = code
        return label

    def __getnewargs__(self) -> Any:
        return str(self), self.code


@dataclass(frozen=True)
class Unreadable:
    """Every cell of a column that could not be read. Only a model that uses the column fails."""

    message: str
    needs_option: bool = False  # the file leaves open how to read it

    @classmethod
    def column(cls, rows: int, message: str, needs_option: bool = False) -> pd.Series:
        return pd.Series(np.full(rows, cls(message, needs_option), dtype=object))

    def __repr__(self) -> str:
        return "<unreadable>"


def unreadable(column: pd.Series) -> Unreadable | None:
    first = column.iloc[0] if column.dtype == object and len(column) else None
    return first if isinstance(first, Unreadable) else None


def codes_of(levels: pd.Index) -> Floats | None:
    """The code of each level, or None unless all of them are labels with numeric codes."""
    if (
        len(levels)
        and levels.dtype == object
        and all(isinstance(getattr(each, "code", None), Real) for each in levels)
    ):
        return np.array([level.code for level in levels], dtype=float)
    return None
