"""Linear combinations of a fit's parameters: reading them, and their tests."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from workbench.arrays import Floats
from workbench.errors import InputError, unknown

Weights = Mapping[str, float]  # by `Term.key`


class WaldTest(NamedTuple):
    """A chi-square test."""

    statistic: float
    df: int
    p_value: float


class FTest(NamedTuple):
    """The joint test of a fit that has degrees of freedom."""

    statistic: float
    df: int
    denominator_df: float
    p_value: float


def weight_row(weights: Any, keys: Sequence[str]) -> Floats:
    """(k,) the weight of each parameter."""
    if not hasattr(weights, "items") or not all(isinstance(each, Real) for _, each in weights.items()):
        raise InputError(f"A contrast gives each parameter a number, as in {{{keys[-1]!r}: 1}}.")
    row = np.zeros(len(keys))
    for name, weight in weights.items():
        if name not in keys:
            raise unknown("parameter", name, keys)
        row[keys.index(name)] += weight
    if not row.any() or not np.isfinite(row).all():
        raise InputError("A contrast needs finite weights that are not all zero.")
    return row


def hypothesis_rows(parameters: Any, keys: Sequence[str]) -> Floats:
    """(r, k) a row for each contrast or named parameter. The name of a factor stands for all its levels."""
    rows: dict[bytes, Floats] = {}
    for each in [parameters] if isinstance(parameters, str | Mapping) else parameters:
        if not isinstance(each, str):
            found = [each]
        elif not (found := [{key: 1} for key in keys if each in (key, _without_levels(key))]):
            raise unknown("parameter", each, keys)
        rows |= {row.tobytes(): row for row in (weight_row(weights, keys) for weights in found)}
    return np.array(list(rows.values())).reshape(-1, len(keys))


def combined(rows: Floats, estimate: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The combinations and their covariance. A NaN counts only in a parameter that has weight."""
    used = rows.any(axis=0)
    rows = rows[:, used]
    return rows @ estimate[used], rows @ covariance[np.ix_(used, used)] @ rows.T


def quantile(level: float, df: Floats | None) -> Any:
    """The half-width of an interval in standard errors: Student's where `df` is finite, else normal."""
    z = ndtri(0.5 + level / 2)
    return z if df is None else np.where(np.isinf(df), z, stdtrit(df, 0.5 + level / 2))


def two_sided(statistic: Floats, df: Floats | None) -> Floats:
    p = 2 * ndtr(-np.abs(statistic))
    return p if df is None else np.where(np.isinf(df), p, 2 * stdtr(df, -np.abs(statistic)))


def _without_levels(key: str) -> str:
    return ":".join(factor.partition("[")[0] for factor in key.split(":"))
