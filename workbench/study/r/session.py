"""One live R process, which is handed data and code and returns values."""

import json
import struct
import subprocess
import sys
import weakref
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from workbench.errors import InputError
from workbench.study.plugins import missing

_Tag = IntEnum("_Tag", "NULL DOUBLE INTEGER LOGICAL STRING FACTOR LIST FRAME ARRAY")
_MARKER = "\x1eworkbench answer\x1e"
_NA_INTEGER = -(2**31)
# An idle R sees its input close and quits, but a busy one would outlive a parent that was killed.
_WATCHDOG = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.stdin.read()
os.kill(int(sys.argv[1]), signal.SIGTERM)
"""


class RError(RuntimeError):
    """R code raised an error, or R itself ended."""


def missing_r(*packages: str) -> str | None:
    """Why R, with these packages, cannot be used here, if it cannot."""
    return next(filter(None, map(missing, ["R", *(f"R:{package}" for package in packages)])), None)


class RSession:
    """R with `packages` attached. It ends on `close`, after a `with` block, or when this process does."""

    def __init__(self, *packages: str) -> None:
        if reason := missing_r(*packages):
            raise InputError(f"R code cannot run: {reason}.")
        server = ["Rscript", str(Path(__file__).with_suffix(".R"))]
        r: Any = subprocess.Popen(server, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        watch = [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(r.pid)]
        self._r = r
        self.close = weakref.finalize(self, _end, r, subprocess.Popen(watch, stdin=subprocess.PIPE))
        r.stdin.write(b"".join(_encode(_MARKER)))
        for package in packages:
            self.run(
                "suppressMessages(library(.package, character.only = TRUE)); NULL", **{".package": package}
            )

    @property
    def alive(self) -> bool:
        return self.close.alive

    def run(self, code: str, /, **values: Any) -> Any:
        """Assign `values` in R's global environment, where they stay, and return the value of `code`.

        A DataFrame arrives as a data frame, with text as factors, and a dict as a named list. On the
        way back, whatever has names is a dict, a single number or string is itself, another vector is
        a list, a matrix goes by rows, and NA is NaN. What R prints goes to standard error.
        """
        if not self.alive:
            raise RError("This R session has ended.")
        request = b"".join([*_encode(code), *_encode(values)])
        try:
            answer = self._exchange(request)
        except BaseException:  # after an interrupt too: a late answer would be taken for the next one's
            self._r.terminate()
            self.close()
            raise
        if "error" in answer:
            raise RError(answer["error"])
        return answer["value"]

    def _exchange(self, request: bytes) -> dict[str, Any]:
        with suppress(BrokenPipeError):
            self._r.stdin.write(request)
            self._r.stdin.flush()
        for line in self._r.stdout:
            printed, marker, answer = line.decode(errors="replace").partition(_MARKER)
            sys.stderr.write(printed)
            if marker:
                return json.loads(answer, parse_int=float)
        raise RError("R quit or crashed before it answered.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _end(r: Any, watchdog: Any) -> None:
    watchdog.kill()
    watchdog.communicate()
    try:
        r.communicate(timeout=2)  # on the end of its input, R clears its temporary folder and quits
    except subprocess.TimeoutExpired:
        r.kill()
        r.wait()


def _encode(value: Any) -> Iterator[bytes]:
    """A value as `read_value` in r_session.R reads it: a tag, a length, and the contents."""
    if value is None:
        yield _header(_Tag.NULL)
    elif isinstance(value, pd.DataFrame):
        yield _header(_Tag.FRAME)
        yield from _encode({name: _column(column) for name, column in value.items()})
    elif isinstance(value, pd.Categorical):
        yield _header(_Tag.FACTOR) + _header(_Tag.INTEGER, len(value))
        yield np.where(value.codes < 0, _NA_INTEGER, value.codes.astype(np.int32)).tobytes()
        yield from _encode(np.array(value.categories, dtype=str))
    elif isinstance(value, Mapping):
        yield _header(_Tag.LIST, len(value))
        for each in [*value.values(), np.array(list(value), dtype=str)]:
            yield from _encode(each)
    else:
        yield from _encode_array(np.asarray(value))


def _encode_array(array: Any) -> Iterator[bytes]:
    if array.ndim > 1:
        yield b"".join([_header(_Tag.ARRAY), *_encode(array.ravel("F")), *_encode(array.shape)])
    elif array.dtype.kind == "U":
        yield _header(_Tag.STRING, array.size)
        for text in map(str.encode, array.ravel().tolist()):
            yield struct.pack("i", len(text)) + text
    elif array.dtype.kind in "biu" and (np.abs(array.astype(float)) < -_NA_INTEGER).all():
        tag = _Tag.LOGICAL if array.dtype.kind == "b" else _Tag.INTEGER
        yield _header(tag, array.size) + array.astype(np.int32).tobytes()
    elif array.dtype.kind in "fiu":
        yield _header(_Tag.DOUBLE, array.size) + array.astype(np.float64).tobytes()
    else:
        raise InputError(f"R takes numbers, text, lists of either, dicts and DataFrames, not {array!r}.")


def _column(column: pd.Series) -> Any:
    if not pd.api.types.is_numeric_dtype(column):
        return pd.Categorical(column)
    return column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()


def _header(tag: int, length: int = 0) -> bytes:
    return struct.pack("ii", tag, length)
