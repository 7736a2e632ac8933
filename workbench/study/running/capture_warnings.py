"""Capture what the user's code warns of or raises, as text for the row of its fit."""

import os
import sys
import traceback
import warnings
from contextlib import suppress
from typing import NoReturn, Self

import numpy as np

from workbench.errors import ConvergenceWarning

_NOT_ABOUT_THE_FIT = (ImportWarning, ResourceWarning)  # they come with loading or with garbage collection
_MAX_LINES = 10
_MAX_LINE_LENGTH = 500


class WarningCapture:
    """A block whose warnings are kept and not shown. With `errors`, so is the exception that ends it.

    Changes to the warning filters and to NumPy's error handling end with the block. So does a process that
    was forked within it, which would else go on with the study beside its parent.
    """

    def __init__(self, errors: bool = False) -> None:
        self.error = ""  # the text of that exception
        self._captures_errors = errors
        self._filters = warnings.catch_warnings(record=True, action="always")
        self._numpy_state = np.errstate()

    def __enter__(self) -> Self:
        self._pid = os.getpid()
        self._numpy_state.__enter__()
        self._warnings = self._filters.__enter__()
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> bool:
        if os.getpid() != self._pid:
            _end_forked_child(error)
        self._filters.__exit__(None, None, None)
        self._numpy_state.__exit__(None, None, None)
        if self._captures_errors and isinstance(error, Exception | SystemExit):
            self.error = describe_error(error)
        return bool(self.error)

    def stop_listening(self) -> None:
        """Drop the warnings of the rest of the block."""
        self._warnings = self._warnings.copy()  # they go on being added to the original

    def lines(self, convergence: bool = True) -> list[str]:
        """Each distinct warning on one line, with or without those of an unconverged Fit."""
        if not self._warnings:
            return []
        unwanted = _NOT_ABOUT_THE_FIT if convergence else (*_NOT_ABOUT_THE_FIT, ConvergenceWarning)
        texts = []
        for warning in self._warnings:
            is_from_compiling = warning.category.__module__.startswith("numba.")
            if not is_from_compiling and not issubclass(warning.category, unwanted):
                texts.append(f"{warning.category.__name__}: {warning.message}")
        distinct = list(dict.fromkeys(texts))[:_MAX_LINES]
        return [" ".join(text.split())[:_MAX_LINE_LENGTH] for text in distinct]


def _end_forked_child(error: BaseException | None) -> NoReturn:
    """Exit with the code that a script would have, but without the parent's clean-up."""
    if error is not None and isinstance(error.__cause__, SystemExit):  # from a measure
        error = error.__cause__
    code = error.code if isinstance(error, SystemExit) else error
    with suppress(OSError, ValueError):
        if isinstance(code, BaseException):
            traceback.print_exception(code)
        sys.stderr.flush()
    os._exit(code if isinstance(code, int) else int(code is not None))


def describe_error(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
