"""One column of a user's table, held as a plain array, with its distinct values found at most once.

A study reads thousands of small tables, and each call to pandas costs more than the work on such a table.
So a Series is made only for the rare kinds of column, and what follows from a set of labels is remembered.

All that is remembered between tables, here and in the other files of this folder, is the result of a pure
function, keyed by the values of all its arguments. Nothing is keyed by a table, so nothing can go stale.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from workbench.arrays import Ints
from workbench.data.grouping import number_levels
from workbench.errors import InputError

Result = TypeVar("Result")
Labels = tuple[str, ...]

NOT_TEXT = "biufmM"  # NumPy's letters for Booleans, numbers, durations and dates
_MAX_LABELS_REMEMBERED = 2000


def remembered(function: Callable[[Labels], Result]) -> Callable[[Labels], Result]:
    """Cache a pure function of labels. Very many labels are not kept, since they would hold memory."""
    cached = lru_cache(maxsize=32)(function)

    @wraps(function)
    def call(labels: Labels) -> Result:
        return cached(labels) if len(labels) <= _MAX_LABELS_REMEMBERED else function(labels)

    call.cache_clear = cached.cache_clear  # type: ignore[attr-defined]
    return call


class Column:
    """A named column. `values` is a NumPy array, or one of pandas' own for text, categories and dates."""

    def __init__(self, name: str, values: Any) -> None:
        self.name = name
        self.values = _array_of(values) if isinstance(values, pd.Series) else values
        self.dtype = self.values.dtype
        self.is_plain_numbers = isinstance(self.dtype, np.dtype) and self.dtype.kind in "iuf"
        self.is_categorical = isinstance(self.values, pd.Categorical)
        self._coded: tuple[Ints, Any, Labels] | None = None

    @cached_property
    def series(self) -> pd.Series:
        return pd.Series(self.values, dtype=self.dtype, copy=False)

    def coded(self) -> tuple[Ints, Any, Labels]:
        """Each row's code, the distinct values in order of first appearance, and those as text.

        A missing or blank cell has the code -1. Numbers and dates get no text.
        """
        if self._coded is None:
            codes, distinct = self._factorize()
            labels = labels_of(distinct)
            blanks = _blank_positions(labels) if labels else ()
            if blanks:
                codes = np.where(np.isin(codes, blanks), -1, codes)
            self._coded = codes, distinct, labels
        return self._coded

    def _factorize(self) -> tuple[Ints, Any]:
        values = self.values
        if self.is_plain_numbers and self.dtype == np.int64 and len(values):
            return number_levels(values)
        if self.is_categorical and len(values):
            return _factorize_categories(values)
        if isinstance(values, pd.arrays.ArrowStringArray):
            return _factorize_text(values.__arrow_array__())
        try:
            return pd.factorize(values)
        except (TypeError, NotImplementedError):
            message = f"Column {self.name!r} holds lists or records. Give it one plain value a row."
            raise InputError(message) from None


def _array_of(values: pd.Series | pd.Index) -> Any:
    is_numpy = isinstance(values.dtype, np.dtype) and values.dtype.kind not in "mM"
    return np.asarray(values.values) if is_numpy else values.array


def _factorize_text(chunks: Any) -> tuple[Ints, Any]:
    text = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()
    encoded = text.dictionary_encode()
    indices = encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices
    return indices.to_numpy().astype(np.int64), encoded.dictionary.to_numpy(zero_copy_only=False)


def _factorize_categories(values: pd.Categorical) -> tuple[Ints, Any]:
    codes, kept = number_levels(values.codes)
    is_missing = kept < 0
    if np.count_nonzero(is_missing):
        new_code = np.where(is_missing, -1, np.cumsum(~is_missing) - 1)
        codes = new_code[codes]
        kept = kept[~is_missing]
    categories = _array_of(values.categories)
    if isinstance(categories, pd.arrays.ArrowStringArray):
        categories = categories.__arrow_array__().to_numpy()
    return codes, categories.take(kept)


def as_list(values: Any) -> list[Any]:
    """`tolist` of an Index or an array. For text in Arrow it is several times quicker than pandas' own."""
    is_index_of_text = isinstance(values, pd.Index) and isinstance(values.dtype, pd.StringDtype)
    array = values.array if is_index_of_text else values
    if isinstance(array, pd.arrays.ArrowStringArray):
        return array.__arrow_array__().to_pylist()
    return values.tolist()


def labels_of(distinct: Any) -> Labels:
    """The values of an Index or an array as plain text; none if they are numbers or dates."""
    return () if distinct.dtype.kind in NOT_TEXT else tuple(map(str, as_list(distinct)))


@remembered
def _blank_positions(labels: Labels) -> tuple[int, ...]:
    return tuple(k for k, label in enumerate(labels) if not label.strip())
