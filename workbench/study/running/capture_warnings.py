"""Capture what the user's code warns of or raises, as text for the row of its fit."""

import os
import sys
import traceback
import warnings
from contextlib import suppress
from typing import Any, NoReturn, Self

import numpy as np

from workbench.errors import ConvergenceWarning

_NOT_ABOUT_THE_FIT = (ImportWarning, ResourceWarning)  # they come with loading or with garbage collection
_MAX_LINES = 10
_MAX_LINE_LENGTH = 500
_ALWAYS = ("always", None, Warning, None, 0)  # the filter that shows every warning each time

_this_process = object()  # a forked child has another; comparing them is quicker than asking for the pid


def _note_fork() -> None:
    global _this_process
    _this_process = object()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


class WarningCapture:
    """A block whose warnings are kept and not shown. With `errors`, so is the exception that ends it.

    Changes to the warning filters and to NumPy's error handling end with the block. So does a process that
    was forked within it, which would else go on with the study beside its parent.
    """

    # `warnings.catch_warnings` would do, but a replicate has three such blocks, and it takes thrice the time.

    def __init__(self, errors: bool = False) -> None:
        self.error = ""  # the text of that exception
        self._captures_errors = errors
        self._warnings: list[tuple[type[Warning], Warning | str]] = []
        self._is_listening = True

    def __enter__(self) -> Self:
        self._process = _this_process
        self._numpy_state = np.errstate()
        self._numpy_state.__enter__()
        self._outer = (warnings.filters, warnings.showwarning)
        _clear_filters()
        warnings.filters = [_ALWAYS]
        warnings.showwarning = self._keep
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> bool:
        if self._process is not _this_process:
            _end_forked_child(error)
        _clear_filters()
        warnings.filters, warnings.showwarning = self._outer
        self._numpy_state.__exit__(None, None, None)
        if error is not None and self._captures_errors and isinstance(error, Exception | SystemExit):
            self.error = describe_error(error)
        return bool(self.error)

    def stop_listening(self) -> None:
        """Drop the warnings of the rest of the block."""
        self._is_listening = False

    def _keep(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if self._is_listening:
            self._warnings.append((category, message))

    def lines(self, convergence: bool = True) -> list[str]:
        """Each distinct warning on one line, with or without those of an unconverged Fit."""
        if not self._warnings:
            return []
        unwanted = _NOT_ABOUT_THE_FIT if convergence else (*_NOT_ABOUT_THE_FIT, ConvergenceWarning)
        texts = []
        for category, message in self._warnings:
            is_from_compiling = category.__module__.startswith("numba.")
            if not is_from_compiling and not issubclass(category, unwanted):
                texts.append(f"{category.__name__}: {message}")
        distinct = list(dict.fromkeys(texts))[:_MAX_LINES]
        return [" ".join(text.split())[:_MAX_LINE_LENGTH] for text in distinct]


def _clear_filters() -> None:
    """Leave the list of filters aside, and make Python forget which warnings it has shown once."""
    warnings.filters = []
    warnings.resetwarnings()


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
