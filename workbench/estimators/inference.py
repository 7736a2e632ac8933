"""Estimates with their joint covariance: their intervals, their contrasts and their tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, fdtrc

from workbench.arrays import Floats
from workbench.data.terms import Term
from workbench.errors import InputError, require_level, unknown
from workbench.estimators import contrasts
from workbench.estimators.contrasts import FTest, WaldTest, Weights

T = TypeVar("T")


@dataclass_transform(frozen_default=True, kw_only_default=True)
def result(cls: type[T]) -> type[T]:
    """Declare `Fit` or a subclass: frozen, built by keyword, and printed as a summary."""
    return dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)


@result
class Estimates:
    """The part of a `Fit` that needs no data."""

    terms: tuple[Term, ...]
    estimate: Floats  # (k,) one for each term
    covariance: Floats  # (k, k), NaN where there is none
    df: Floats | None = None  # (k,) infinite for a term that keeps the normal law

    @property
    def params(self) -> pd.Series:
        """Every estimate, under its name in a study: `Days`, `within.Days`, `noise.variance`."""
        return pd.Series(self.estimate, index=self._keys, name="estimate", copy=True)

    @property
    def se(self) -> Floats:
        """The standard errors, in the table's order."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.diag(self.covariance))

    def coef(self, component: str = "mean") -> Floats:
        """The estimates of one component, in the table's order."""
        chosen = [term.component == component for term in self.terms]
        if not any(chosen):
            raise unknown("component", component, dict.fromkeys(term.component for term in self.terms))
        return self.estimate[chosen]

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Wald limits, on the log scale for variances and other positive parameters."""
        require_level(level)
        half = contrasts.quantile(level, self.df) * self.se
        positive = [term.positive for term in self.terms]
        with np.errstate(all="ignore"):
            factor = np.where(self.estimate > 0, np.exp(half / self.estimate), np.nan)
            lower = np.where(positive, self.estimate / factor, self.estimate - half)
            return lower, np.where(positive, self.estimate * factor, self.estimate + half)

    def p_values(self) -> Floats:
        """Two-sided Wald tests of zero; NaN where zero is a boundary."""
        with np.errstate(all="ignore"):
            p = contrasts.two_sided(self.estimate / self.se, self.df)
        return np.where([term.positive for term in self.terms], np.nan, p)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: component, term, estimate, se, lower, upper, p_value, and any df."""
        components, names, groups = zip(*self.terms, strict=True)
        lower, upper = self.interval(level)
        columns = {"component": components, "term": names, "estimate": self.estimate, "se": self.se}
        table = pd.DataFrame({**columns, "lower": lower, "upper": upper, "p_value": self.p_values()})
        if self.df is not None:
            table["df"] = self.df
        if any(groups):
            table["group"] = pd.array(groups, dtype="Int64")
        return table

    def contrast(
        self,
        weights: Weights | Sequence[Weights] | Mapping[str, Weights],
        null: float = 0.0,
        level: float = 0.95,
    ) -> Any:
        """Estimate and test a linear combination of the parameters.

        Parameters
        ----------
        weights
            A weight for each parameter, as in `{"x": 1, "z": -1}`. For several contrasts, give a list of
            those, or a dict of them by name.
        null
            The value that is tested.
        level
            The level of the interval.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The estimate, se, lower, upper, statistic, df and p_value; a row of them for each of several.
        """
        many: Any = dict(enumerate(weights)) if isinstance(weights, list | tuple) else weights
        if not (isinstance(many, Mapping) and many and all(isinstance(w, Mapping) for w in many.values())):
            return (
                self._combine(contrasts.weight_row(weights, self._keys)[None], level, null)
                .iloc[0]
                .rename(None)
            )
        rows = np.array([contrasts.weight_row(each, self._keys) for each in many.values()])
        return self._combine(rows, level, null).set_axis(list(many))

    def wald(self, parameters: str | Sequence[str | Weights], null: ArrayLike = 0.0) -> WaldTest | FTest:
        """Test several parameters or contrasts at once.

        Parameters
        ----------
        parameters
            Names, such as `["Days", "within.Days"]`, or weights as in `contrast`. The name of a factor
            stands for all of its levels.
        null
            The value that is tested: one for all, or one for each.

        Returns
        -------
        WaldTest or FTest
            The statistic, df and p_value. A fit with degrees of freedom gives an F test, which also has
            denominator_df.
        """
        rows = contrasts.hypothesis_rows(parameters, self._keys)
        if not len(rows) or np.size(null) not in (1, len(rows)):
            raise InputError(f"Name one or more parameters, and give one null value or {len(rows)}.")
        values, covariance = contrasts.combined(rows, self.estimate, self.covariance)
        se = np.sqrt(np.abs(covariance.diagonal()))
        if not (se > 0).all() or self._at_boundary(rows, null).any():
            raise InputError("A Wald test needs standard errors, and a null value that is not on a boundary.")
        z, correlation = (values - np.asarray(null, dtype=float)) / se, covariance / np.outer(se, se)
        if not np.isfinite(correlation).all() or np.linalg.matrix_rank(correlation, 1e-10) < len(rows):
            raise InputError("These estimates have a singular joint covariance. Test fewer at once.")
        statistic, count = float(z @ np.linalg.solve(correlation, z)), len(rows)
        scale, df = self._f_law(rows)
        if df == np.inf:
            return WaldTest(statistic, count, float(chdtrc(count, statistic)))
        statistic *= scale / count
        return FTest(statistic, count, float(df), float(fdtrc(count, df, statistic)))

    def _f_law(self, rows: Floats) -> tuple[float, float]:
        """For (r, k) contrasts: the factor that scales their F statistic, and its denominator df."""
        return 1.0, np.inf

    def _combine(self, rows: Floats, level: float, null: float | Floats = 0.0) -> pd.DataFrame:
        """The table of (r, k) contrasts."""
        require_level(level)
        values, covariance = contrasts.combined(rows, self.estimate, self.covariance)
        df = np.array([self._f_law(row[None])[1] for row in rows])
        with np.errstate(all="ignore"):
            se = np.sqrt(covariance.diagonal())
            half, statistic = contrasts.quantile(level, df) * se, (values - null) / se
        p = np.where(self._at_boundary(rows, null), np.nan, contrasts.two_sided(statistic, df))
        table = {"estimate": values, "se": se, "lower": values - half, "upper": values + half}
        return pd.DataFrame({**table, "statistic": statistic, "df": df, "p_value": p})

    @property
    def _keys(self) -> list[str]:
        return [term.key for term in self.terms]

    def _at_boundary(self, rows: Floats, null: ArrayLike) -> Any:
        """Which contrasts test that variances are zero."""
        free = rows[:, [not term.positive for term in self.terms]].any(axis=1)
        return ~free & ((rows >= 0).all(axis=1) | (rows <= 0).all(axis=1)) & (np.asarray(null) == 0)
