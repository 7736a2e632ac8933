"""Value labels that keep their codes, as in SPSS and Stata."""

from typing import Any, Self

import numpy as np
import pandas as pd

from workbench.arrays import Floats


class Label(str):
    """The text of a value label, which also knows its code.

    A labelled column is a categorical column of these, so the codes survive filtering and renaming.
    """

    code: float

    def __new__(cls, text: str, code: float) -> Self:
        label = super().__new__(cls, text)
        label.code = code
        return label

    def __getnewargs__(self) -> Any:
        return str(self), self.code


def codes_of(levels: pd.Index) -> Floats | None:
    """The code of each level, or None unless all of them are labels with codes."""
    if len(levels) and levels.dtype == object and all(isinstance(level, Label) for level in levels):
        return np.array([level.code for level in levels], dtype=float)
    return None
