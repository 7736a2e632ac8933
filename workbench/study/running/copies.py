"""Give each method and measure a copy of its own, so that an edit in place reaches no other."""

from collections.abc import Callable
from copy import copy, deepcopy
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import read_only
from workbench.data.panel import Panel
from workbench.estimators.fit import Fit

_READ_ONLY = (float, int, str, np.number, type(None), Fit)
_NUMPY_GLOBAL = np.random.mtrand._rand  # a frozen SciPy distribution holds it, and a copy would not be seeded


def private(value: Any, remake: Callable[[], Any] | None = None) -> Any:
    """A copy of `value`. One that cannot be copied is made again by `remake`, or else is shared."""
    try:
        return _copy(value)
    except Exception:  # it holds a lock, an open file or an iterator
        return remake() if remake else value


def _copy(value: Any) -> Any:
    """`deepcopy`, but quick for the usual kinds, and deep in a table's cells too."""
    kind = type(value)
    if kind is dict:
        return {key: each if isinstance(each, _READ_ONLY) else _copy(each) for key, each in value.items()}
    if isinstance(value, _READ_ONLY):
        return value
    if kind is np.ndarray and not value.dtype.hasobject:
        return value.copy(order="K")
    if kind is tuple or kind is list:
        return kind(map(_copy, value))
    if isinstance(value, Panel):  # LAPACK, for one, writes to an array though it is marked read-only
        arrays = {name: each for name, each in vars(value).items() if isinstance(each, np.ndarray)}
        panel = copy(value)
        vars(panel).update({name: read_only(each.copy(order="K")) for name, each in arrays.items()})
        return panel
    if isinstance(value, pd.DataFrame):
        table = value.copy()
        for position, dtype in enumerate(value.dtypes.to_numpy()):
            if dtype == np.dtype(object):
                table.isetitem(position, _copy(value.iloc[:, position]))
        return table
    if isinstance(value, pd.Series) and value.dtype == object:
        cells = np.fromiter(map(_copy, value), dtype=object, count=len(value))
        return pd.Series(cells, value.index.copy(), dtype=object, name=value.name)
    return deepcopy(value, {id(_NUMPY_GLOBAL): _NUMPY_GLOBAL})
