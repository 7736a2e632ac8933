"""What the bootstraps return."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.errors import InputError, require_level, unknown
from workbench.estimators.fit import Fit, result

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure


@result
class ResamplingFit(Fit):
    """Estimates with percentile limits. It has all the attributes and methods of `Fit`, and these.

    The limits are the mean of the subsets' limits. The bootstrap has one subset, which is all of the data.

    Attributes
    ----------
    draws
        The resampled estimates, by subset, resample and parameter; NaN where a fit failed.
    n_failed
        The resamples that did not converge, or lost every subject of some level.
    subset_size, subset_estimates
        For `blb`, the subjects in a subset, and each subset's own estimates; otherwise None.

    Examples
    --------
    >>> import workbench as wb
    >>> fit = wb.bootstrap("Weight ~ Time + (1 | Pig)", wb.example("dietox"), resamples=200)
    >>> fit.draws.shape
    (1, 200, 4)
    >>> fit.derive(sd=lambda p: p["noise.variance"] ** 0.5)["estimate"].round(2).tolist()
    [3.37]
    """

    draws: Floats  # (subsets, resamples, k) the resampled estimates, as centred; NaN where a fit failed
    subset_size: int | None = None
    subset_estimates: Floats | None = None  # (subsets, k)
    _columns: Panel | None = None  # a subject of data that stay on disk, to make new rows like its own

    @classmethod
    def of(
        cls, draws: Floats, terms: tuple[Term, ...], converged: bool, notes: Sequence[str] = (), **fields: Any
    ) -> ResamplingFit:
        """The fit with these draws. Centring may have pushed a variance below zero; it is put back."""
        draws = np.maximum(draws, [0 if term.positive else -np.inf for term in terms])
        failed, usable = np.isnan(draws[:, :, 0]), _usable(draws)
        if failed.any():
            notes = [
                f"{failed.sum():,} of {failed.size:,} resamples failed and are left out: their fits did "
                "not converge, or they lost every subject of some level. Merge rare levels, or fit a smaller "
                "model.",
                *notes,
            ]
        covariances = [np.cov(each, rowvar=False) for each in usable] or [np.full((len(terms),) * 2, np.nan)]
        return cls(
            terms=terms,
            draws=draws,
            covariance=np.mean(covariances, axis=0),
            converged=converged and bool(usable) and failed.mean() <= 0.5,
            notes=tuple(notes),
            **fields,
        )

    @property
    def n_failed(self) -> int:
        return int(np.isnan(self.draws[:, :, 0]).sum())

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Percentile limits."""
        return percentile_limits(self.draws, level)

    def derive(
        self, level: float = 0.95, **functions: Callable[[Mapping[str, float]], float]
    ) -> pd.DataFrame:
        """Estimate functions of the parameters, with percentile intervals.

        Parameters
        ----------
        level
            The level of the intervals.
        **functions
            Each gets the parameters by their names in `params`, as in
            `ratio=lambda p: p["random.var(Intercept)"] / p["noise.variance"]`.

        Returns
        -------
        pandas.DataFrame
            A row for each function: term, estimate, se, lower, upper and n_failed.
        """
        if not functions or not all(map(callable, functions.values())):
            raise InputError(
                "Name one or more functions, as in derive(sd=lambda p: p['noise.variance'] ** 0.5)."
            )
        keys = [term.key for term in self.terms]

        def apply(point: Floats) -> list[float]:
            if np.isnan(point[0]):
                return [np.nan] * len(functions)
            named = _Parameters(zip(keys, point, strict=True))
            return [float(function(named)) for function in functions.values()]

        with np.errstate(all="ignore"):
            estimate, draws = apply(self.estimate), np.apply_along_axis(apply, 2, self.draws)
        rows = []
        for k, name in enumerate(functions):
            values = np.where(np.isfinite(draws[:, :, [k]]), draws[:, :, [k]], np.nan)
            se = np.sqrt(np.mean([each.var(ddof=1) for each in _usable(values)] or [np.nan]))
            (lower,), (upper,) = percentile_limits(values, level)
            rows.append((name, estimate[k], se, lower, upper, np.isnan(values).sum()))
        return pd.DataFrame(rows, columns=["term", "estimate", "se", "lower", "upper", "n_failed"])

    def facts(self) -> dict[str, object]:
        subsets, resamples, _ = self.draws.shape
        bag = {} if self.subset_size is None else {"subsets": subsets, "subset size": self.subset_size}
        counted = {"resamples": subsets * resamples, "failed resamples": self.n_failed}
        return {**super().facts(), **bag, **counted}

    def _combine(self, rows: Floats, level: float, null: float | Floats = 0.0) -> pd.DataFrame:
        lower, upper = percentile_limits(self.draws @ rows.T, level)
        return super()._combine(rows, level, null).assign(lower=lower, upper=upper)

    @property
    def _template(self) -> Panel:
        if (columns := self.panel or self._columns) is None:
            raise InputError("The sites' files hold no formula to predict from. Use contrast() instead.")
        return columns

    def draw(self, figure: SubFigure) -> None:
        from workbench.estimators.resampling.plots import draw_distributions

        draw_distributions(figure, self.terms, self.estimate, self.draws, *self.interval())


class _Parameters(dict[str, float]):
    def __missing__(self, key: str) -> float:
        raise unknown("parameter", key, self)


def _usable(draws: Floats) -> list[Floats]:
    """Each subset's resamples that did not fail, if it has two or more."""
    kept = (each[~np.isnan(each[:, 0])] for each in draws)
    return [each for each in kept if len(each) > 1]


def percentile_limits(draws: Floats, level: float) -> tuple[Floats, Floats]:
    """The mean over subsets of the limits of (subsets, resamples, k) draws.

    Blom's quantiles: with NumPy's default, 200 resamples would make a 95% interval cover 94%.
    """
    require_level(level)
    tails = (0.5 - level / 2, 0.5 + level / 2)
    limits = [np.quantile(each, tails, axis=0, method="normal_unbiased") for each in _usable(draws)]
    lower, upper = np.mean(limits or [np.full((2, draws.shape[2]), np.nan)], axis=0)
    return lower, upper
