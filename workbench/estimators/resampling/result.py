"""`ResamplingFit`, which the bootstraps return: a Fit whose intervals are percentiles of its draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.errors import InputError, require_level, unknown
from workbench.estimators.common.fit import Fit, result

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

_MAX_FAILED = 0.5  # the share of the resamples that may fail in a fit that counts as converged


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
        lower_bounds = [0 if term.positive else -np.inf for term in terms]
        draws = np.maximum(draws, lower_bounds)
        failed = _failed(draws)
        usable = _usable(draws)
        if failed.any():
            notes = [
                f"{failed.sum():,} of {failed.size:,} resamples failed and are left out: their fits did "
                "not converge, or they lost every subject of some level. Merge rare levels, or fit a smaller "
                "model.",
                *notes,
            ]
        if usable:
            covariance = np.mean([np.cov(subset, rowvar=False) for subset in usable], axis=0)
        else:
            covariance = np.full((len(terms), len(terms)), np.nan)
        return cls(
            terms=terms,
            draws=draws,
            covariance=covariance,
            converged=converged and bool(usable) and failed.mean() <= _MAX_FAILED,
            notes=tuple(notes),
            **fields,
        )

    @property
    def n_failed(self) -> int:
        return int(_failed(self.draws).sum())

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

        def derived(point: Floats) -> list[float]:
            if _failed(point):
                return [np.nan] * len(functions)
            parameters = _NamedParameters(zip(keys, point, strict=True))
            return [float(function(parameters)) for function in functions.values()]

        with np.errstate(all="ignore"):
            estimates = derived(self.estimate)
            draws = np.apply_along_axis(derived, 2, self.draws)
        draws[~np.isfinite(draws)] = np.nan
        rows = []
        for k, name in enumerate(functions):
            values = draws[:, :, [k]]
            variances = [subset.var(ddof=1) for subset in _usable(values)]
            se = np.sqrt(np.mean(variances)) if variances else np.nan
            (lower,), (upper,) = percentile_limits(values, level)
            rows.append((name, estimates[k], se, lower, upper, np.isnan(values).sum()))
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
        columns = self.panel or self._columns
        if columns is None:
            raise InputError("The sites' files hold no formula to predict from. Use contrast() instead.")
        return columns

    def draw(self, figure: SubFigure) -> None:
        from workbench.estimators.resampling.plots import draw_distributions

        draw_distributions(figure, self.terms, self.estimate, self.draws, *self.interval())


class _NamedParameters(dict[str, float]):
    """What a function of `derive` is given. A wrong name raises an InputError that lists the right ones."""

    def __missing__(self, key: str) -> float:
        raise unknown("parameter", key, self)


def _failed(draws: Floats) -> Any:
    """Whether each resample failed. All of its estimates, on the last axis, are then NaN."""
    return np.isnan(draws[..., 0])


def _usable(draws: Floats) -> list[Floats]:
    """Each subset's resamples that did not fail, if it has two or more."""
    succeeded = (subset[~_failed(subset)] for subset in draws)
    return [subset for subset in succeeded if len(subset) > 1]


def percentile_limits(draws: Floats, level: float) -> tuple[Floats, Floats]:
    """The mean over subsets of the limits of (subsets, resamples, k) draws.

    Blom's quantiles: with NumPy's default, 200 resamples would make a 95% interval cover 94%.
    """
    require_level(level)
    tails = (0.5 - level / 2, 0.5 + level / 2)
    limits = [np.quantile(subset, tails, axis=0, method="normal_unbiased") for subset in _usable(draws)]
    lower, upper = np.mean(limits, axis=0) if limits else np.full((2, draws.shape[2]), np.nan)
    return lower, upper
