"""What every estimator returns."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar, dataclass_transform

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, ndtr, ndtri

from workbench.arrays import Floats, read_only
from workbench.data.terms import Term
from workbench.display.summary import Summary, to_json
from workbench.display.tables import to_csv
from workbench.errors import ConvergenceWarning, InputError, require_level, unknown
from workbench.locations import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

JSON_FORMAT_VERSION = 1

T = TypeVar("T")
Destination = str | os.PathLike[str] | None


@dataclass_transform(frozen_default=True, kw_only_default=True)
def result(cls: type[T]) -> type[T]:
    """Declare `Fit` or a subclass: frozen, built by keyword, and printed as a summary."""
    return dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)


class WaldTest(NamedTuple):
    statistic: float
    df: int
    p_value: float


@result
class Fit:
    """Estimates with their joint covariance, and how the fit went."""

    title: str  # the model and how it was fitted, in words
    terms: tuple[Term, ...]
    estimate: Floats  # (k,) one for each term
    covariance: Floats  # (k, k), NaN where there is none
    converged: bool
    n_obs: int
    n_subjects: int
    n_dropped: int = 0
    iterations: int = 0
    loglik: float | None = None
    notes: tuple[str, ...] = ()  # what the user must know: a boundary, or why it did not converge

    def __post_init__(self) -> None:
        object.__setattr__(self, "converged", bool(self.converged))
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, read_only(value))
        if not self.converged:
            warnings.warn(" ".join([f"{self.title} did not converge.", *self.notes]), ConvergenceWarning, 4)

    @property
    def se(self) -> Floats:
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
        half = ndtri(0.5 + level / 2) * self.se
        positive = [term.positive for term in self.terms]
        with np.errstate(all="ignore"):
            factor = np.where(self.estimate > 0, np.exp(half / self.estimate), np.nan)
            lower = np.where(positive, self.estimate / factor, self.estimate - half)
            return lower, np.where(positive, self.estimate * factor, self.estimate + half)

    def p_values(self) -> Floats:
        """Two-sided Wald tests of zero; NaN where zero is a boundary."""
        with np.errstate(all="ignore"):
            p = 2 * ndtr(-np.abs(self.estimate / self.se))
        return np.where([term.positive for term in self.terms], np.nan, p)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: component, term, estimate, se, lower, upper, p_value."""
        components, names, groups = zip(*self.terms, strict=True)
        lower, upper = self.interval(level)
        columns = {"component": components, "term": names, "estimate": self.estimate, "se": self.se}
        table = pd.DataFrame({**columns, "lower": lower, "upper": upper, "p_value": self.p_values()})
        if any(groups):
            table["group"] = pd.array(groups, dtype="Int64")
        return table

    def wald(self, parameters: str | Sequence[str], null: ArrayLike = 0.0) -> WaldTest:
        """The joint test that `parameters`, such as `["Days", "within.Days"]`, equal `null`.

        The name of a factor stands for all of its levels.
        """
        keys = [term.key for term in self.terms]
        chosen: list[int] = []
        for name in [parameters] if isinstance(parameters, str) else parameters:
            found = [k for k, key in enumerate(keys) if name in (key, _without_levels(key))]
            if not found:
                raise unknown("parameter", name, keys)
            chosen += [k for k in found if k not in chosen]
        if not chosen or np.size(null) not in (1, len(chosen)):
            raise InputError(f"Name one or more parameters, and give one null value or {len(chosen)}.")
        se = self.se[chosen]
        if not (se > 0).all() or any(self.terms[k].positive for k in chosen) and not np.all(null):
            raise InputError("A Wald test needs standard errors, and a null value that is not on a boundary.")
        z = (self.estimate[chosen] - np.asarray(null, dtype=float)) / se
        correlation = self.covariance[np.ix_(chosen, chosen)] / np.outer(se, se)
        if not np.isfinite(correlation).all() or np.linalg.matrix_rank(correlation, 1e-10) < len(chosen):
            raise InputError("These estimates have a singular joint covariance. Test fewer at once.")
        statistic = float(z @ np.linalg.solve(correlation, z))
        return WaldTest(statistic, len(chosen), float(chdtrc(len(chosen), statistic)))

    def facts(self) -> dict[str, object]:
        """The labelled figures above the table in a summary. Subclasses add their own."""
        facts: dict[str, object] = {"subjects": self.n_subjects, "rows": self.n_obs}
        if self.n_dropped:
            facts["rows dropped for missing values"] = self.n_dropped
        if self.loglik is not None:
            facts["log-likelihood"] = self.loglik
        return {**facts, "converged": self.converged}

    def details(self) -> dict[str, object]:
        """What a model adds to its JSON, such as each subject's group. Subclasses fill this."""
        return {}

    def draw(self, figure: "SubFigure") -> None:
        """Draw the picture that suits the model, which `plot` puts below the coefficients."""
        raise NotImplementedError(f"{type(self).__name__} has no picture of its own")

    def plot(self, level: float = 0.95) -> "Figure":
        """A Matplotlib figure: the coefficients with their intervals, and the model's own picture."""
        from workbench.display.coefficients import plot_fit

        title = self.title + ("" if self.converged else " (did not converge)")
        return plot_fit(self.table(level), title, level, None if type(self).draw is Fit.draw else self.draw)

    def summary(self, level: float = 0.95) -> str:
        """The text that `print` shows, with intervals at any level."""
        return self._summary(level).text()

    def to_markdown(self, path: Destination = None, *, level: float = 0.95) -> str:
        """The summary as Markdown. Like each export, it is also written to `path` if there is one."""
        return _saved(self._summary(level).markdown(), path)

    def to_latex(self, path: Destination = None, *, level: float = 0.95) -> str:
        """The summary as a booktabs table."""
        return _saved(self._summary(level).latex(), path)

    def to_csv(self, path: Destination = None, *, level: float = 0.95) -> str:
        """`table` at full precision."""
        return _saved(to_csv(self.table(level)), path)

    def to_json(self, path: Destination = None, *, level: float = 0.95) -> str:
        """One object: how the fit went, the rows of `table`, and their covariance."""
        fields = ("title", "converged", "iterations", "n_obs", "n_subjects", "n_dropped", "loglik", "notes")
        content = {
            "format_version": JSON_FORMAT_VERSION,
            **{name: getattr(self, name) for name in fields},
            "facts": self.facts(),
            "level": level,
            "table": self.table(level),
            "covariance": self.covariance,
            "details": self.details(),
        }
        return _saved(to_json(content), path)

    def _summary(self, level: float = 0.95) -> Summary:
        return Summary(self.title, self.facts(), self.table(level), level, self.notes)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._summary().html()


def _saved(text: str, path: Destination) -> str:
    if path is not None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"An export takes a file's path, not {path!r}. Give a level as level=0.9.")
        try:
            write_atomically(Path(path).expanduser(), text)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    return text


def _without_levels(key: str) -> str:
    return ":".join(factor.partition("[")[0] for factor in key.split(":"))
