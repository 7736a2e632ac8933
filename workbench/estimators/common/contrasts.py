"""Linear combinations of a fit's parameters: reading them, and their tests."""

import re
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


def by_label(weights: Any) -> Mapping[Any, Weights] | None:
    """Several contrasts under their names or positions, or None if `weights` is not several."""
    if isinstance(weights, list | tuple):
        weights = dict(enumerate(weights))
    if not isinstance(weights, Mapping) or not weights:
        return None
    return weights if all(isinstance(contrast, Mapping) for contrast in weights.values()) else None


def weight_row(weights: Any, keys: Sequence[str]) -> Floats:
    """(k,) the weight of each parameter."""
    if not hasattr(weights, "items") or not all(isinstance(weight, Real) for _, weight in weights.items()):
        raise InputError(f"A contrast gives each parameter a number, as in {{{keys[-1]!r}: 1}}.")
    row = np.zeros(len(keys))
    for name, weight in weights.items():
        if name not in keys:
            raise unknown("parameter", name, keys)
        row[keys.index(name)] += weight
    if not row.any() or not np.isfinite(row).all():
        raise InputError("A contrast needs finite weights that are not all zero.")
    return row


def hypothesis_rows(contrasts: Sequence[Any], keys: Sequence[str]) -> Floats:
    """(r, k) a row for each distinct contrast."""
    rows = (weight_row(weights, keys) for weights in contrasts)
    distinct = {row.tobytes(): row for row in rows}
    return np.array(list(distinct.values())).reshape(-1, len(keys))


def keys_like(name: str, keys: Sequence[str]) -> list[str]:
    """The keys that are `name` with or without levels, such as `arm[T.drug]:t` for `arm:t`.

    This serves a fit that has no formula, as when sites' files are combined. It has only names.
    """
    level = r"(?:\[(?:(?!\]:).)*\])?"
    pattern = re.compile(":".join(re.escape(factor) + level for factor in name.split(":")))
    return [key for key in keys if pattern.fullmatch(key)]


def combined(rows: Floats, estimate: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The combinations and their covariance. A NaN counts only in a parameter that has weight."""
    used = rows.any(axis=0)
    rows = rows[:, used]
    return rows @ estimate[used], rows @ covariance[np.ix_(used, used)] @ rows.T


def separately(rows: Floats, estimate: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The combinations and their SEs. A NaN counts only in the rows that give its parameter weight."""
    has_weight = rows != 0
    values = rows @ np.where(np.isfinite(estimate), estimate, 0)
    values[has_weight[:, ~np.isfinite(estimate)].any(axis=1)] = np.nan
    is_unknown = ~np.isfinite(covariance)
    variances = ((rows @ np.where(is_unknown, 0, covariance)) * rows).sum(axis=1)
    if is_unknown.any():
        variances[((has_weight @ is_unknown) & has_weight).any(axis=1)] = np.nan
    with np.errstate(invalid="ignore"):
        return values, np.sqrt(variances)


def quantile(level: float, df: Floats | None) -> Any:
    """The half-width of an interval in standard errors: Student's where `df` is finite, else normal."""
    z = ndtri(0.5 + level / 2)
    return z if df is None else np.where(np.isinf(df), z, stdtrit(df, 0.5 + level / 2))


def two_sided(statistic: Floats, df: Floats | None) -> Floats:
    """The p-values of t statistics, by the normal law where `df` is infinite or None."""
    p = 2 * ndtr(-np.abs(statistic))
    return p if df is None else np.where(np.isinf(df), p, 2 * stdtr(df, -np.abs(statistic)))
