"""The likelihood-ratio test, and the checks that two fits may be compared by it."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.errors import InputError

_PARTS = {"x": "mean", "z": "random effects", "w": "variance model"}


class LikelihoodRatioTest(NamedTuple):
    """A likelihood-ratio test."""

    statistic: float
    df: tuple[int, ...]  # the null law is an equal mixture of chi-squares with these degrees of freedom
    p_value: float


def likelihood_ratio_test(gain: float, added: int, on_boundary: bool) -> LikelihoodRatioTest:
    """The mixture is exact for one added variance (Stram and Lee 1994), and conservative for more."""
    if gain < -1e-3:
        raise InputError(
            f"The larger model's log-likelihood is lower, by {-gain:.3g}, so the fits are not nested, or one "
            "stopped at a local maximum."
        )
    statistic = 2 * gain if gain > 1e-7 else 0.0  # less is rounding between two fits of one maximum
    df = (added - 1, added) if on_boundary else (added,)
    tails = [chdtrc(each, statistic) if each else 0.0 for each in df]
    return LikelihoodRatioTest(statistic, df, float(np.mean(tails)) if statistic else 1.0)


def require_nested(small: Panel, large: Panel, restricted: bool) -> None:
    """Refuse Panels of different data, and a smaller design that the larger does not contain."""
    if small.n_obs != large.n_obs:
        raise InputError(
            f"These fits differ in their data: one has {small.n_obs:,} rows and the other {large.n_obs:,}. "
            "Drop the rows with missing values first, and fit both models to the same table."
        )
    mine, theirs = _subject_totals(small), _subject_totals(large)
    if mine.shape != theirs.shape or not np.allclose(mine, theirs, rtol=1e-9, atol=0):
        raise InputError("These fits differ in their data: the responses, subjects or weights.")
    rows, others = _matching_rows(small, large)
    for part, words in _PARTS.items():
        inner, outer = getattr(small, part)[rows], getattr(large, part)[others]
        if part == "x":
            inner = np.column_stack([inner, _offset(small)[rows] - _offset(large)[others]])
        if not _spans(outer, inner) or part == "z" and not _blocks_nest(small, large, inner, outer):
            raise InputError(
                f"These fits are not nested: the smaller one's {words} is no special case of the larger "
                "one's. Compare them by AIC."
            )
    if restricted and not (
        sorted(small.x_names) == sorted(large.x_names)
        and np.allclose(small.x[rows], large.x[others][:, [large.x_names.index(n) for n in small.x_names]])
    ):
        raise InputError(
            "REML likelihoods can be compared only if the fixed effects are the same. Fit both models with "
            "reml=False, or test the fixed effects with wald()."
        )


def _subject_totals(panel: Panel) -> Floats:
    """Sums that tell data apart, whatever the order of the rows and the labels of the subjects."""
    values = np.column_stack([np.abs(panel.y), panel.y**2, panel.y * 0 + 1])
    if panel.trials is not None:
        values[:, 2] = panel.trials
    totals = np.add.reduceat(values, panel.offsets[:-1])
    return np.sort(totals if panel.weights is None else totals * panel.weights[:, None], axis=0)


def _matching_rows(small: Panel, large: Panel) -> tuple[Ints, Ints]:
    """Orders in which the rows of the two correspond."""
    if np.array_equal(small.y, large.y):
        return np.arange(small.n_obs), np.arange(small.n_obs)
    shared = [
        (part, name)
        for part in _PARTS
        for name in getattr(small, f"{part}_names")
        if name in getattr(large, f"{part}_names")
    ]

    def order(panel: Panel) -> Ints:
        keys = [getattr(panel, part)[:, getattr(panel, f"{part}_names").index(name)] for part, name in shared]
        return np.lexsort([*np.array(keys, np.float32).reshape(-1, panel.n_obs), panel.y])

    return order(small), order(large)


def _offset(panel: Panel) -> Floats:
    return np.zeros(panel.n_obs) if panel.linear_offset is None else panel.linear_offset


def _spans(outer: Floats, inner: Floats) -> bool:
    basis = np.linalg.qr(outer).Q
    left = inner - basis @ (basis.T @ inner)
    return bool((np.linalg.norm(left, axis=0) <= 1e-7 * np.linalg.norm(inner, axis=0)).all())


def _blocks_nest(small: Panel, large: Panel, inner: Floats, outer: Floats) -> bool:
    """Whether each block of the smaller's random effects lies within one block of the larger's."""
    parts, wholes = (
        np.split(z, np.cumsum(panel.z_blocks[:-1], dtype=int), axis=1)
        for panel, z in ((small, inner), (large, outer))
    )
    return all(any(_spans(whole, part) for whole in wholes) for part in parts)
