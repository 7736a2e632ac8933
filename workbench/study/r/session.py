"""Keep one R process running, send it data and code, and get values back.

Starting R and loading a package takes longer than most fits, so one process serves many. Requests go in a
binary form, so that numbers are exact, and answers come as JSON. session.R is the part that runs in R.
"""

import json
import struct
import subprocess
import sys
import weakref
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date, timedelta
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from workbench.errors import InputError
from workbench.study.plugins import missing
from workbench.study.queueing import CoreTimes, waiting_for

# The kinds of value that can be sent, numbered from 1 in the order that `read_value` in session.R expects.
_Tag = IntEnum("_Tag", "NULL DOUBLE INTEGER LOGICAL STRING FACTOR LIST FRAME ARRAY CLASSED")
_MARKER = "\x1eworkbench answer\x1e"  # comes before an answer, to tell it from what the R code prints
_NA_INTEGER = -(2**31)
_MAX_INTEGER = 2**31 - 1
_MAX_EXACT_DOUBLE = 2**53
_DAY = pd.Timedelta(days=1)
_NUMBERS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal")  # in pandas' words
# An idle R sees its input close and quits, but a busy one would outlive a parent that was killed.
# So this small process waits until its own input closes, which means that the parent is gone, and ends R.
_WATCHDOG = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.stdin.read()
os.kill(int(sys.argv[1]), signal.SIGTERM)
"""


class _Classed(NamedTuple):
    """Numbers that their attributes make into dates or the like, in R."""

    numbers: Any
    attributes: dict[str, Any]


class RError(RuntimeError):
    """R code raised an error, or R itself ended."""


def missing_r(*packages: str) -> str | None:
    """Why R, with these packages, cannot be used here, if it cannot."""
    for requirement in ["R", *(f"R:{package}" for package in packages)]:
        reason = missing(requirement)
        if reason:
            return reason
    return None


class RSession:
    """R with `packages` attached. It ends on `close`, after a `with` block, or when this process does."""

    def __init__(self, *packages: str) -> None:
        reason = missing_r(*packages)
        if reason:
            raise InputError(f"R code cannot run: {reason}.")
        r_command = ["Rscript", str(Path(__file__).with_suffix(".R"))]
        r: Any = subprocess.Popen(r_command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        watchdog_command = [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(r.pid)]
        watchdog = subprocess.Popen(watchdog_command, stdin=subprocess.PIPE)
        self._r = r
        self._core_times = CoreTimes(r.pid)
        self.close = weakref.finalize(self, _end_processes, r, watchdog)
        r.stdin.write(b"".join(_encode(_MARKER)))
        attach = "suppressMessages(library(.package, character.only = TRUE)); NULL"
        for package in packages:
            self.run(attach, **{".package": package})

    @property
    def alive(self) -> bool:
        return self.close.alive

    def run(self, code: str, /, **values: Any) -> Any:
        """Assign `values` in R's global environment, where they stay, and return the value of `code`.

        A DataFrame arrives as a data frame, with text as factors and dates as dates, and a dict as a named
        list. On the way back, whatever has names is a dict, a single number or string is itself, another
        vector is a list, a matrix goes by rows, and NA is NaN. What R prints goes to standard error.
        """
        if not self.alive:
            raise RError("This R session has ended.")
        request = b"".join([*_encode(code), *_encode(values)])
        try:
            with waiting_for(self._core_times):
                answer = self._exchange(request)
        except BaseException:  # after an interrupt too: a late answer would be taken for the next one's
            self._r.terminate()
            self.close()
            raise
        if "error" in answer:
            raise RError(answer["error"])
        return answer["value"]

    def _exchange(self, request: bytes) -> dict[str, Any]:
        """Send a request, and pass on what R prints until its answer comes."""
        with suppress(BrokenPipeError):  # if R has died, the missing answer shows that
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


def _end_processes(r: Any, watchdog: Any) -> None:
    watchdog.kill()
    watchdog.communicate()
    try:
        r.communicate(timeout=2)  # on the end of its input, R clears its temporary folder and quits
    except subprocess.TimeoutExpired:
        r.kill()
        r.wait()


def _encode(value: Any) -> Iterator[bytes]:
    """A value as `read_value` in session.R reads it: a tag, a length, and the contents."""
    if value is None:
        yield _header(_Tag.NULL)
    elif isinstance(value, pd.DataFrame):
        yield _header(_Tag.FRAME)
        yield from _encode({name: _as_r_column(column) for name, column in value.items()})
    elif isinstance(value, pd.Categorical):
        yield _header(_Tag.FACTOR) + _header(_Tag.INTEGER, len(value))
        yield np.where(value.codes < 0, _NA_INTEGER, value.codes.astype(np.int32)).tobytes()
        yield from _encode(np.array(value.categories, dtype=str))
    elif isinstance(value, date | timedelta):
        yield from _encode(_as_r_column(pd.Series([value])))
    elif isinstance(value, _Classed):
        yield _header(_Tag.CLASSED)
        yield from _encode(value.numbers)
        yield from _encode(value.attributes)
    elif isinstance(value, Mapping):
        yield _header(_Tag.LIST, len(value))
        for item in value.values():
            yield from _encode(item)
        yield from _encode(np.array(list(value), dtype=str))  # the names
    else:
        yield from _encode_array(np.asarray(value))


def _encode_array(array: Any) -> Iterator[bytes]:
    kind = array.dtype.kind  # U is text, b truth values, i and u integers, and f floats
    if array.ndim > 1:
        yield _header(_Tag.ARRAY)
        yield from _encode(array.ravel("F"))  # R stores an array by columns
        yield from _encode(array.shape)
    elif kind == "U":
        yield _header(_Tag.STRING, array.size)
        for text in array.ravel().tolist():
            encoded = text.encode()
            yield struct.pack("i", len(encoded)) + encoded
    elif kind == "b":
        yield _header(_Tag.LOGICAL, array.size) + array.astype(np.int32).tobytes()
    elif kind in "iu" and (np.abs(array.astype(float)) <= _MAX_INTEGER).all():
        yield _header(_Tag.INTEGER, array.size) + array.astype(np.int32).tobytes()
    elif kind in "fiu":  # with integers that are too large for R's
        yield _header(_Tag.DOUBLE, array.size) + array.astype(np.float64).tobytes()
    else:
        raise InputError(f"R takes numbers, text, lists of either, dicts and DataFrames, not {array!r}.")


def _as_r_column(column: pd.Series) -> Any:
    """Numbers, dates or durations in days, with NaN where they are missing; and anything else as a factor."""
    content = pd.api.types.infer_dtype(column)
    if content == "period":
        return _as_r_dates(column.astype(object).infer_objects().dt.to_timestamp())
    if content in ("date", "datetime", "datetime64"):
        return _as_r_dates(column)
    if content in ("timedelta", "timedelta64"):
        days = (pd.to_timedelta(column) / _DAY).to_numpy(float, na_value=np.nan)
        return _Classed(days, {"class": "difftime", "units": "days"})
    if content not in _NUMBERS and not pd.api.types.is_numeric_dtype(column):
        return pd.Categorical(column)
    if content == "integer" and (column.dropna().abs() > _MAX_EXACT_DOUBLE).any():
        return pd.Categorical(column)  # long IDs, which R's numbers would merge
    if column.hasnans or content == "decimal":
        return column.to_numpy(float, na_value=np.nan)
    return column.infer_objects().to_numpy()


def _as_r_dates(column: pd.Series) -> _Classed:
    """A `Date` if no cell has a time of day, and else a `POSIXct` in UTC."""
    since_1970 = pd.to_datetime(column, utc=True) - pd.Timestamp("1970-01-01", tz="UTC")
    days = (since_1970 / _DAY).to_numpy(float, na_value=np.nan)
    if not (days % 1 > 0).any():
        return _Classed(days, {"class": "Date"})
    seconds = since_1970.dt.total_seconds().to_numpy(float, na_value=np.nan)
    return _Classed(seconds, {"class": ["POSIXct", "POSIXt"], "tzone": "UTC"})


def _header(tag: int, length: int = 0) -> bytes:
    return struct.pack("ii", tag, length)
