"""Estimates with their joint covariance: their intervals, their contrasts and their tests."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtrc, fdtrc

from workbench.arrays import Floats
from workbench.data.terms import Term, keys_of, which_positive
from workbench.errors import InputError, require_level, unknown
from workbench.estimators.common import contrasts
from workbench.estimators.common.contrasts import FTest, WaldTest, Weights
from workbench.estimators.common.degrees import Degrees
from workbench.estimators.common.named_terms import NamedTerm, find_term

T = TypeVar("T")
_ROWS_AT_ONCE = 1024  # contrasts whose degrees of freedom are found together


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
    degrees: Degrees | None = None  # gives the degrees of freedom of any contrast; None for the normal law
    df: Floats | None = None  # (k,) filled in from `degrees`; infinite for a term that keeps the normal law

    def __post_init__(self) -> None:
        if self.degrees is not None and self.df is None:
            df = np.empty(len(self.terms))
            df.fill(np.inf)
            df[: self.degrees.n_terms] = self.degrees.df_of_terms()
            object.__setattr__(self, "df", df)

    @property
    def params(self) -> pd.Series:
        """Every estimate, under its name in a study: `Days`, `within.Days`, `noise.variance`."""
        return pd.Series(self.estimate, index=self._keys, name="estimate", copy=True)

    @property
    def se(self) -> Floats:
        """The standard errors, in the table's order."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(self.covariance.diagonal())

    def coef(self, component: str = "mean") -> Floats:
        """The estimates of one component, in the table's order."""
        chosen = [term.component == component for term in self.terms]
        if not any(chosen):
            raise unknown("component", component, dict.fromkeys(term.component for term in self.terms))
        return self.estimate[chosen]

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Wald limits, on the log scale for variances and other positive parameters."""
        require_level(level)
        half_width = contrasts.quantile(level, self.df) * self.se
        positive = self._positive
        with np.errstate(all="ignore"):
            factor = np.where(self.estimate > 0, np.exp(half_width / self.estimate), np.nan)
            lower = np.where(positive, self.estimate / factor, self.estimate - half_width)
            upper = np.where(positive, self.estimate * factor, self.estimate + half_width)
        return lower, upper

    def p_values(self) -> Floats:
        """Two-sided Wald tests of zero; NaN where zero is a boundary."""
        with np.errstate(all="ignore"):
            p = contrasts.two_sided(self.estimate / self.se, self.df)
        return np.where(self._positive, np.nan, p)

    def table(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """A row for each parameter: component, term, estimate, se, lower, upper, p_value, and any df.

        `exponentiate` turns the coefficients of `mean` and `within` into ratios, such as odds ratios. Their
        limits are exponentiated too, and their SEs follow by the delta method. A response such as
        `log10(y)` is undone in its own base.
        """
        components, names, groups = zip(*self.terms, strict=True)
        lower, upper = self.interval(level)
        columns = {"component": components, "term": names, "estimate": self.estimate, "se": self.se}
        table = pd.DataFrame({**columns, "lower": lower, "upper": upper, "p_value": self.p_values()})
        if self.df is not None:
            table["df"] = self.df
        if any(groups):
            table["group"] = pd.array(groups, dtype="Int64")
        if exponentiate:
            table.loc[table["component"] == "mean", ["estimate", "se", "lower", "upper"]] *= self._log_base()
            is_coefficient = table["component"].isin(("mean", "within"))
            on_log_scale = ["estimate", "lower", "upper"]
            with np.errstate(over="ignore"):
                table.loc[is_coefficient, on_log_scale] = np.exp(table.loc[is_coefficient, on_log_scale])
            table.loc[is_coefficient, "se"] *= table.loc[is_coefficient, "estimate"]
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
        several = contrasts.by_label(weights)
        if several is None:
            row = contrasts.weight_row(weights, self._keys)
            return self._combine(row[None], level, null).iloc[0].rename(None)
        rows = np.array([contrasts.weight_row(one, self._keys) for one in several.values()])
        return self._combine(rows, level, null).set_axis(list(several))

    def wald(self, parameters: str | Sequence[str | Weights], null: ArrayLike = 0.0) -> WaldTest | FTest:
        """Test several parameters or contrasts at once.

        Parameters
        ----------
        parameters
            Names, such as `["Days", "within.Days"]`, or weights as in `contrast`. A term of the formula
            stands for all of its coefficients. To test a term that is part of an interaction, use `anova`.
        null
            The value that is tested: one for all, or one for each.

        Returns
        -------
        WaldTest or FTest
            The statistic, df and p_value. A fit with degrees of freedom gives an F test, which also has
            denominator_df.
        """
        listed = [parameters] if isinstance(parameters, str | Mapping) else list(parameters)
        keys = {name: self._keys_named(name) for name in listed if isinstance(name, str)}
        weights: list[Any] = []
        for parameter in listed:
            weights += [{key: 1} for key in keys[parameter]] if isinstance(parameter, str) else [parameter]
        rows = contrasts.hypothesis_rows(weights, self._keys)
        if not len(rows) or np.size(null) not in (1, len(rows)):
            raise InputError(f"Name one or more parameters, and give one null value or {len(rows)}.")
        self._warn_of_interactions(keys)
        return self._joint_test(rows, null)

    def _log_base(self) -> float:
        """The factor that turns the coefficients of the mean into natural logarithms of ratios."""
        return 1.0

    def _formula_terms(self) -> list[NamedTerm]:
        """The terms of the formulas that the parameters came from, if there were any."""
        return []

    def _keys_named(self, name: str) -> list[str]:
        """The parameter of that name, or the coefficients of the term of that name."""
        if name in self._keys:
            return [name]
        formula_terms = self._formula_terms()
        term = find_term(name, formula_terms)
        if term is not None and not term.keys:
            raise InputError(f"Empty cells left {term.label} with no coefficient, so it cannot be tested.")
        if term is not None:
            return term.keys
        keys = [] if formula_terms else contrasts.keys_like(name, self._keys)
        if not keys:
            raise unknown("parameter", name, dict.fromkeys([*(t.label for t in formula_terms), *self._keys]))
        return keys

    def _warn_of_interactions(self, keys_by_name: dict[str, list[str]]) -> None:
        tested = {key for keys in keys_by_name.values() for key in keys}
        formula_terms = self._formula_terms()
        for name in keys_by_name:
            term = find_term(name, formula_terms)
            others = (
                [] if term is None else [k for k, keys in term.interactions.items() if set(keys) - tested]
            )
            if others:
                warnings.warn(
                    f"{name} is part of {', '.join(others)}. wald() tests its own coefficients, which by "
                    "default are its effect where the other factors are at their reference levels and "
                    "covariates are 0. anova() averages over the levels.",
                    stacklevel=3,
                )

    def _joint_test(self, rows: Floats, null: ArrayLike = 0.0) -> WaldTest | FTest:
        """Of (r, k) contrasts."""
        values, covariance = contrasts.combined(rows, self.estimate, self.covariance)
        se = np.sqrt(np.abs(covariance.diagonal()))
        if not (se > 0).all() or self._at_boundary(rows, null).any():
            raise InputError("A Wald test needs standard errors, and a null value that is not on a boundary.")
        z = (values - np.asarray(null, dtype=float)) / se
        correlation = covariance / np.outer(se, se)
        n_contrasts = len(rows)
        if not np.isfinite(correlation).all() or np.linalg.matrix_rank(correlation, 1e-10) < n_contrasts:
            raise InputError("These estimates have a singular joint covariance. Test fewer at once.")
        chi_square = float(z @ np.linalg.solve(correlation, z))
        scale, denominator_df = self._f_law(rows)
        if denominator_df == np.inf:
            return WaldTest(chi_square, n_contrasts, float(chdtrc(n_contrasts, chi_square)))
        f = chi_square * (scale / n_contrasts)
        return FTest(f, n_contrasts, float(denominator_df), float(fdtrc(n_contrasts, denominator_df, f)))

    def _f_law(self, rows: Floats) -> tuple[float, float]:
        """For (r, k) contrasts: the factor that scales their F statistic, and its denominator df.

        Those are infinite, which is the chi-square law, if a contrast has a term that keeps the normal law.
        """
        if self.degrees is None or rows[:, self.degrees.n_terms :].any():
            return 1.0, np.inf
        return self.degrees.joint(rows[:, : self.degrees.n_terms])

    def _combine(self, rows: Floats, level: float, null: float | Floats = 0.0) -> pd.DataFrame:
        """The estimate, interval and test of each of (r, k) contrasts."""
        require_level(level)
        values, se = contrasts.separately(rows, self.estimate, self.covariance)
        df = self._df_of(rows)
        with np.errstate(all="ignore"):
            half_width = contrasts.quantile(level, df) * se
            statistic = (values - null) / se
        p_value = np.where(self._at_boundary(rows, null), np.nan, contrasts.two_sided(statistic, df))
        intervals = {"estimate": values, "se": se, "lower": values - half_width, "upper": values + half_width}
        return pd.DataFrame({**intervals, "statistic": statistic, "df": df, "p_value": p_value})

    def _df_of(self, rows: Floats) -> Floats:
        """(r,) each contrast's degrees of freedom; infinite if it has a term that keeps the normal law."""
        df = np.full(len(rows), np.inf)
        if self.degrees is not None:
            n_terms = self.degrees.n_terms
            with_df = np.flatnonzero(~rows[:, n_terms:].any(axis=1) & rows.any(axis=1))
            for start in range(0, len(with_df), _ROWS_AT_ONCE):
                part = with_df[start : start + _ROWS_AT_ONCE]
                df[part] = self.degrees.df(rows[part, :n_terms])
        return df

    @property
    def _keys(self) -> list[str]:
        return list(keys_of(self.terms))

    @property
    def _positive(self) -> NDArray[np.bool_]:
        return which_positive(self.terms)

    def _at_boundary(self, rows: Floats, null: ArrayLike) -> Any:
        """Which contrasts test that variances are zero."""
        only_variances = ~rows[:, ~self._positive].any(axis=1)
        one_sign = (rows >= 0).all(axis=1) | (rows <= 0).all(axis=1)
        return only_variances & one_sign & (np.asarray(null) == 0)
