"""Comparing two fits by their likelihoods: AIC, BIC, and the likelihood-ratio test with its checks."""

import math
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from workbench.arrays import Floats, Ints
from workbench.data.grouping import is_within
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.common.weights import row_weights

_DESIGNS = {"x": "mean", "z": "random effects", "w": "variance model"}  # a Panel's matrices, in words
_MAX_DECREASE = 1e-3  # of the log-likelihood, that the larger of two nested fits may show
_ROUNDING = 1e-7  # between the log-likelihoods of two fits of one maximum


def aic(loglik: float, n_parameters: int) -> float:
    """Akaike's criterion."""
    return float(2 * n_parameters - 2 * loglik)


def bic(loglik: float, n_parameters: int, sample_size: float) -> float:
    """Schwarz's criterion. Models differ in whether `sample_size` counts rows or subjects."""
    return float(math.log(sample_size) * n_parameters - 2 * loglik)


class LikelihoodRatioTest(NamedTuple):
    """A likelihood-ratio test."""

    statistic: float
    df: tuple[int, ...]  # the null law is an equal mixture of chi-squares with these degrees of freedom
    p_value: float


def likelihood_ratio_test(increase: float, n_added: int, on_boundary: bool) -> LikelihoodRatioTest:
    """Test the `increase` of the log-likelihood that `n_added` parameters gave.

    `on_boundary` says that a variance is among them. The mixture of chi-squares is then exact for one added
    variance (Stram and Lee 1994), and conservative for more.
    """
    if increase < -_MAX_DECREASE:
        raise InputError(
            f"The larger model's log-likelihood is lower, by {-increase:.3g}, so the fits are not nested, or "
            "one stopped at a local maximum."
        )
    mixture = (n_added - 1, n_added) if on_boundary else (n_added,)
    if not increase > _ROUNDING:
        return LikelihoodRatioTest(0.0, mixture, 1.0)
    statistic = 2 * increase
    tails = [chdtrc(df, statistic) if df else 0.0 for df in mixture]
    return LikelihoodRatioTest(statistic, mixture, float(np.mean(tails)))


def require_nested(small: Panel, large: Panel, restricted: bool) -> None:
    """Refuse Panels of different data, and a smaller design that the larger does not contain.

    `restricted` says that the likelihoods are REML's, which also need the same fixed effects.
    """
    _require_same_data(small, large)
    small_rows, large_rows = _matching_rows(small, large)
    for design, words in _DESIGNS.items():
        inner = getattr(small, design)[small_rows]
        outer = getattr(large, design)[large_rows]
        if design == "x":  # an offset is a coefficient that is held at 1
            inner = np.column_stack([inner, _offset(small)[small_rows] - _offset(large)[large_rows]])
        if design != "z":
            nested = _spans(outer, inner)
        else:
            has_several = bool(small.several_factors or large.several_factors)  # or the subjects are the same
            nested = _blocks_nest(_blocks(small, small_rows), _blocks(large, large_rows), has_several)
        if not nested:
            raise InputError(
                f"These fits are not nested: the smaller one's {words} is no special case of the larger "
                "one's. Compare them by AIC."
            )
    if restricted and not _same_fixed_effects(small, large, small_rows, large_rows):
        raise InputError(
            "REML likelihoods can be compared only if the fixed effects are the same. Fit both models with "
            "reml=False, or test the fixed effects with wald()."
        )


def _require_same_data(small: Panel, large: Panel) -> None:
    if small.n_obs != large.n_obs:
        raise InputError(
            f"These fits differ in their data: one has {small.n_obs:,} rows and the other {large.n_obs:,}. "
            "Drop the rows with missing values first, and fit both models to the same table."
        )
    # Fits with different grouping factors may have different subjects.
    by_subject = all(len(panel.factors) == 1 for panel in (small, large)) or not (
        small.factors or large.factors
    )
    small_totals = _totals(small, by_subject)
    large_totals = _totals(large, by_subject)
    same_shape = small_totals.shape == large_totals.shape
    if not (same_shape and np.allclose(small_totals, large_totals, rtol=1e-9, atol=0)):
        raise InputError("These fits differ in their data: the responses, subjects or weights.")


def _totals(panel: Panel, by_subject: bool) -> Floats:
    """Sums for each subject or row that tell data apart, whatever the order of the rows and the labels."""
    trials = np.ones(panel.n_obs) if panel.trials is None else panel.trials
    totals = np.column_stack([np.abs(panel.y), panel.y**2, trials]) * row_weights(panel)[:, None]
    if by_subject:
        totals = np.add.reduceat(totals, panel.offsets[:-1])
    return np.sort(totals, axis=0)


def _matching_rows(small: Panel, large: Panel) -> tuple[Ints, Ints]:
    """Orders in which the rows of the two correspond: by the response, and then by the columns of both."""
    if small.rows is not None and large.rows is not None and (small.several_factors or large.several_factors):
        small_rows = np.argsort(small.rows)  # the table's own order, which also tells equal responses apart
        large_rows = np.argsort(large.rows)
        if np.array_equal(small.y[small_rows], large.y[large_rows]):
            return small_rows, large_rows
    if np.array_equal(small.y, large.y):
        return np.arange(small.n_obs), np.arange(small.n_obs)
    small_columns = _named_columns(small)
    large_columns = _named_columns(large)
    shared = [name for name in small_columns if name in large_columns]
    if not (small.several_factors or large.several_factors):  # their one factor may have been relabelled
        shared = [name for name in shared if name[0] != "level"]

    def order(y: Floats, columns: dict[tuple[str, str], Floats]) -> Ints:
        # In single precision, rounding errors cannot part rows that are equal.
        keys: list[Any] = [columns[name].astype(np.float32) for name in shared]
        return np.lexsort([*keys, y])

    return order(small.y, small_columns), order(large.y, large_columns)


def _named_columns(panel: Panel) -> dict[tuple[str, str], Floats]:
    """Every column of the designs, under its design's letter and its own name."""
    columns = {}
    for design in _DESIGNS:
        for name, column in zip(getattr(panel, f"{design}_names"), getattr(panel, design).T, strict=True):
            columns[design, name] = column
    if panel.design is not None:  # the labels of the levels also tell rows apart
        for factor in panel.factors:
            for name, labels in factor.labels.items():
                columns["level", name] = np.unique(labels.astype(str), return_inverse=True)[1][factor.codes]
    return columns


def _same_fixed_effects(small: Panel, large: Panel, small_rows: Ints, large_rows: Ints) -> bool:
    if sorted(small.x_names) != sorted(large.x_names):
        return False
    columns = [large.x_names.index(name) for name in small.x_names]
    return np.allclose(small.x[small_rows], large.x[large_rows][:, columns])


def _offset(panel: Panel) -> Floats:
    return np.zeros(panel.n_obs) if panel.linear_offset is None else panel.linear_offset


def _spans(outer: Floats, inner: Floats) -> bool:
    """Whether every column of `inner` is a combination of those of `outer`."""
    basis = np.linalg.qr(outer).Q
    residuals = inner - basis @ (basis.T @ inner)
    return bool((np.linalg.norm(residuals, axis=0) <= 1e-7 * np.linalg.norm(inner, axis=0)).all())


class _Block(NamedTuple):
    """Random effects that are independent of all others."""

    codes: Ints  # each row's level
    z: Floats


def _blocks(panel: Panel, rows: Ints) -> list[_Block]:
    return [
        _Block(factor.codes[rows], factor.z[rows, start:end])
        for factor in panel.factors
        for start, end in pairwise(accumulate(factor.widths, initial=0))
    ]


def _blocks_nest(inner: list[_Block], outer: list[_Block], compare_levels: bool) -> bool:
    """Whether each block of the smaller's random effects lies within one block of the larger's."""

    def holds(whole: _Block, part: _Block) -> bool:
        same_levels = is_within(whole.codes, part.codes) and is_within(part.codes, whole.codes)
        return (same_levels or not compare_levels) and _spans(whole.z, part.z)

    return all(any(holds(whole, part) for whole in outer) for part in inner)
