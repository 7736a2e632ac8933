"""Reduce a case's result to a short vector of numbers, its answer, and compare two answers.

Faster code is of no use if it computes something else, so the gate compares answers as well as times.

Baselines store that vector, so what goes into it must not change. `digests.py` covers what it misses.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import workbench as wb
from workbench.arrays import Floats
from workbench.study.records import EstimateList

MAX_LENGTH = 64  # a longer array is summarised, to keep baselines small
_NEGLIGIBLE = 0.01  # a number below this share of an answer's median size is compared absolutely


def answer_of(result: Any) -> Floats:
    """The numbers in a Fit (estimates, standard errors, convergence), a Panel, a container, or an object."""
    numbers = _numbers(result)
    if len(numbers) or is_of_our_class(result):
        return numbers
    attributes = getattr(result, "__dict__", {})
    return _numbers({name: value for name, value in attributes.items() if not name.startswith("_")})


def iterations_of(result: Any) -> int:
    """A result's entry or attribute `iterations`, or 0 if it has none."""
    count = result.get("iterations") if isinstance(result, Mapping) else getattr(result, "iterations", None)
    return int(count) if isinstance(count, int | np.integer) else 0


def discrepancy(ours: ArrayLike, theirs: ArrayLike) -> float:
    """The largest relative difference. It is infinite if the lengths, or the places of NaNs, differ."""
    first = np.ravel(np.asarray(ours, dtype=float))
    second = np.ravel(np.asarray(theirs, dtype=float))
    finite = np.isfinite(first)
    if first.shape != second.shape or not np.array_equal(finite, np.isfinite(second)):
        return np.inf
    first = first[finite]
    second = second[finite]
    if np.array_equal(first, second):
        return 0.0
    size = np.maximum(np.abs(first), np.abs(second))
    min_size = _NEGLIGIBLE * np.median(size[size > 0])
    return float(np.max(np.abs(first - second) / np.maximum(size, min_size)))


def _numbers(result: Any) -> Floats:
    """The numbers in a value of a known kind, and in all that it contains. Any other value has none."""
    if isinstance(result, EstimateList) and not result:  # a test from R, which estimates nothing
        return _numbers(result.whole)
    if isinstance(result, wb.Fit):
        return np.concatenate([result.estimate, result.se, [result.converged]])
    if isinstance(result, wb.Panel):
        return _numbers([result.n_obs, result.y, result.x, result.z, result.w, result.time])
    if isinstance(result, pd.DataFrame):
        return _numbers(result.select_dtypes("number").to_numpy(dtype=float, na_value=np.nan))
    if isinstance(result, Mapping):
        return _numbers([result[key] for key in sorted(result, key=str)])
    if isinstance(result, list | tuple):
        return np.concatenate([np.empty(0), *map(_numbers, result)])
    if isinstance(result, Real | np.bool_ | np.ndarray | pd.Series):
        return _array_numbers(np.asarray(result))
    if is_of_our_class(result) and not isinstance(result, wb.Estimate):
        return np.empty(0)  # its fields are private, and may differ between versions
    if hasattr(result, "params"):  # a fit by statsmodels
        return _numbers([result.params, getattr(result, "bse", None)])
    if is_dataclass(result):
        return _numbers([getattr(result, field.name) for field in fields(result)])
    if isinstance(result, SimpleNamespace):
        return _numbers(vars(result))
    return np.empty(0)


def is_of_our_class(result: Any) -> bool:
    """Whether the workbench defines its class, whose fields may then differ between versions."""
    return type(result).__module__.startswith("workbench.")


def _array_numbers(array: np.ndarray) -> Floats:
    if array.dtype.kind == "O" and array.ndim:
        return _summarised(_numbers(array.tolist()))
    if array.dtype.kind in "biuf":  # truth values, integers or floats
        return _summarised(array.astype(float).ravel())
    return np.empty(0)


def _summarised(values: Floats) -> Floats:
    """A short array as it is. Of a long one, five statistics that depend on its length, values and order."""
    n = len(values)
    if n <= MAX_LENGTH:
        return values
    is_finite = np.isfinite(values)
    filled = np.where(is_finite, values, 0.0)
    order_sensitive_sum = filled @ np.cos(np.arange(n)) / np.sqrt(n)
    return np.array([np.log(n), is_finite.mean(), filled.mean(), filled.std(), order_sensitive_sum])
