"""The numbers that stand for a result, and whether two sets of them agree."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.estimators.fit import Fit
from workbench.study.running.forms import Detailed, Estimate

_LONGEST = 64  # longer arrays are digested, to keep baselines small
_NEGLIGIBLE = 0.01  # of the typical size in an answer: smaller numbers are compared absolutely


def answer_of(result: Any) -> Floats:
    """The numbers in a Fit (estimates, standard errors, convergence), a Panel, a container, or an object."""
    if len(found := _numbers(result)) or type(result).__module__.startswith("workbench."):
        return found
    return _numbers({k: v for k, v in getattr(result, "__dict__", {}).items() if not k.startswith("_")})


def _numbers(result: Any) -> Floats:
    if isinstance(result, Detailed) and not result:  # a test from R, which estimates nothing
        return _numbers(result.whole)
    if isinstance(result, Fit):
        return np.concatenate([result.estimate, result.se, [result.converged]])
    if isinstance(result, Panel):
        return _numbers([result.n_obs, result.y, result.x, result.z, result.w, result.time])
    if isinstance(result, pd.DataFrame):
        return _numbers(result.select_dtypes("number").to_numpy(dtype=float, na_value=np.nan))
    if isinstance(result, Mapping):
        return _numbers([result[key] for key in sorted(result, key=str)])
    if isinstance(result, list | tuple):
        return np.concatenate([np.empty(0), *map(_numbers, result)])
    if isinstance(result, Real | np.bool_ | np.ndarray | pd.Series):
        array = np.asarray(result)
        if array.dtype.kind == "O" and array.ndim:
            return _digest(_numbers(array.tolist()))
        return _digest(array.astype(float).ravel()) if array.dtype.kind in "biuf" else np.empty(0)
    if type(result).__module__.startswith("workbench.") and not isinstance(result, Estimate):
        return np.empty(0)
    if hasattr(result, "params"):  # as statsmodels has
        return _numbers([result.params, getattr(result, "bse", None)])
    if is_dataclass(result):
        return _numbers([getattr(result, each.name) for each in fields(result)])
    return _numbers(vars(result)) if isinstance(result, SimpleNamespace) else np.empty(0)


def _digest(values: Floats) -> Floats:
    """A short array itself; of a long one, sums that notice a change of size, values or order."""
    if len(values) <= _LONGEST:
        return values
    finite = np.where(np.isfinite(values), values, 0.0)
    wave = np.cos(np.arange(len(values)))
    sums = [finite.mean(), finite.std(), finite @ wave / np.sqrt(len(values))]
    return np.array([np.log(len(values)), np.isfinite(values).mean(), *sums])


def iterations_of(result: Any) -> int:
    count = result.get("iterations") if isinstance(result, Mapping) else getattr(result, "iterations", None)
    return int(count) if isinstance(count, int | np.integer) else 0


def discrepancy(ours: ArrayLike, theirs: ArrayLike) -> float:
    """The largest relative difference; infinite if the lengths, or the places of NaNs, differ."""
    a, b = np.ravel(np.asarray(ours, dtype=float)), np.ravel(np.asarray(theirs, dtype=float))
    if a.shape != b.shape or not np.array_equal(np.isfinite(a), np.isfinite(b)):
        return np.inf
    a, b = a[np.isfinite(a)], b[np.isfinite(b)]
    if np.array_equal(a, b):
        return 0.0
    size = np.maximum(np.abs(a), np.abs(b))
    return float(np.max(np.abs(a - b) / np.maximum(size, _NEGLIGIBLE * np.median(size[size > 0]))))
