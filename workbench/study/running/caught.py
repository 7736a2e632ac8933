"""Catch what the user's code warns of or raises, as text for its row."""

import warnings
from typing import Self

import numpy as np

from workbench.errors import ConvergenceWarning

_NOT_OF_THE_FIT = (ImportWarning, ResourceWarning)  # they come with loading or collecting
_MOST_LINES, _LONGEST_LINE = 10, 500


class Caught:
    """A block whose warnings are kept and not shown. With `errors`, so is the exception that ends it.

    Changes to the warning filters and to NumPy's error handling end with the block.
    """

    def __init__(self, errors: bool = False) -> None:
        self.error, self._errors = "", errors
        self._filters, self._numpy = warnings.catch_warnings(record=True, action="always"), np.errstate()

    def __enter__(self) -> Self:
        self._numpy.__enter__()
        self._warnings = self._filters.__enter__()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> bool:
        self._filters.__exit__(None, None, None)
        self._numpy.__exit__(None, None, None)
        if self._errors and isinstance(error, Exception | SystemExit):
            self.error = describe(error)
        return bool(self.error)

    def stop_listening(self) -> None:
        """Drop the warnings of the rest of the block."""
        self._warnings = self._warnings.copy()

    def lines(self, convergence: bool = True) -> list[str]:
        """Each distinct warning on one line, with or without those of an unconverged Fit."""
        if not self._warnings:
            return []
        unwanted = _NOT_OF_THE_FIT if convergence else (*_NOT_OF_THE_FIT, ConvergenceWarning)
        wanted = (each for each in self._warnings if not issubclass(each.category, unwanted))
        wanted = (each for each in wanted if not each.category.__module__.startswith("numba."))  # compiling
        texts = dict.fromkeys(f"{each.category.__name__}: {each.message}" for each in wanted)
        return [" ".join(text.split())[:_LONGEST_LINE] for text in list(texts)[:_MOST_LINES]]


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
