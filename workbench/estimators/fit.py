"""What every estimator returns."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats, read_only
from workbench.data.formulas.columns import select
from workbench.data.panel import Panel
from workbench.data.responses.normal import Law
from workbench.display.summary import Summary, to_json
from workbench.display.tables import to_csv
from workbench.errors import ConvergenceWarning, InputError
from workbench.estimators import margins, nesting
from workbench.estimators.inference import Estimates, result
from workbench.estimators.margins import Names
from workbench.estimators.nesting import LikelihoodRatioTest
from workbench.locations import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

JSON_FORMAT_VERSION = 1

Destination = str | os.PathLike[str] | None


@result
class Fit(Estimates):
    """Estimates with their joint covariance, and how the fit went. Every estimator returns one.

    Attributes
    ----------
    title
        The model and how it was fitted, in words.
    terms
        The component, name and group of each parameter.
    estimate, covariance
        The estimates, and their joint covariance, which is NaN where there is none.
    df
        The degrees of freedom of each estimate, or None if the intervals use the normal law.
    converged, iterations
        Whether the fit reached its solution, and in how many steps.
    n_obs, n_subjects, n_dropped
        The rows and subjects that were used, and the rows left out for missing values.
    loglik
        The log-likelihood, or None if the method has none.
    notes
        What the reader must know, such as a boundary, too few subjects, or why it did not converge.
    panel
        The data that were fitted, or None if they were never in memory.

    Examples
    --------
    >>> import workbench as wb
    >>> fit = wb.lmm("Reaction ~ Days + (1 | Subject)", wb.example("sleepstudy"))
    >>> round(float(fit.params["Days"]), 2)
    10.47
    >>> round(float(fit.contrast({"Intercept": 1, "Days": 7})["estimate"]), 1)
    324.7
    """

    title: str
    converged: bool
    n_obs: int
    n_subjects: int
    n_dropped: int = 0
    iterations: int = 0
    loglik: float | None = None
    notes: tuple[str, ...] = ()
    panel: Panel | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "converged", bool(self.converged))
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, read_only(value))
        if not self.converged:
            warnings.warn(" ".join([f"{self.title} did not converge.", *self.notes]), ConvergenceWarning, 4)

    def likelihood_ratio(self, other: "Fit") -> LikelihoodRatioTest:
        """Test the smaller of two nested fits against the larger.

        Parameters
        ----------
        other
            A fit of the same data by the same function. It may be the smaller or the larger.

        Returns
        -------
        LikelihoodRatioTest
            The statistic, df and p_value. A variance of zero is on the boundary, so if the larger fit
            adds one, the null law is an equal mixture of two chi-squares, and df holds both.
        """
        if type(other) is not type(self):
            raise InputError("A likelihood-ratio test needs two fits by the same function.")
        if self.loglik is None or other.loglik is None or self.panel is None or other.panel is None:
            raise InputError("This method has no likelihood. Test its parameters with wald().")
        if not (self.converged and other.converged):
            raise InputError("A likelihood-ratio test needs two fits that converged.")
        if len(self.terms) < len(other.terms):
            return other.likelihood_ratio(self)
        if (restricted := getattr(self, "reml", False)) != getattr(other, "reml", False):
            raise InputError("One fit is by REML and the other is not. Fit both with reml=False.")
        nesting.require_nested(other.panel, self.panel, restricted)
        if len(self.terms) == len(other.terms):
            raise InputError("These fits have equally many parameters, so neither is a test of the other.")
        self._require_nests(other)
        added = len(self.terms) - len(other.terms)
        return nesting.likelihood_ratio_test(
            self.loglik - other.loglik, added, self._variances > other._variances
        )

    def fitted(self) -> pd.Series:
        """The fitted mean of each row, in the table's order, with NaN in the rows that were left out."""
        return self._data.in_table_order(self._fitted_values(), "fitted")

    def residuals(self) -> pd.Series:
        """The response less `fitted()`. A binomial count is taken as a proportion."""
        panel = self._data
        observed = panel.y if panel.trials is None else panel.y / panel.trials
        return panel.in_table_order(observed - self._fitted_values(), "residual")

    def predict(self, data: Any = None) -> pd.Series:
        """The mean response for each row of a table.

        Parameters
        ----------
        data
            A table or a Panel; by default, the fitted rows.

        Returns
        -------
        pandas.Series
            In the table's order, with NaN where a predictor is missing.
        """
        panel = self._new_panel(data)
        return self._labelled(self._inverse_link(self._linear_predictor(panel)), panel, data)

    def marginal_means(
        self, of: Names, by: Names | None = None, *, at: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Estimated marginal means, also called least-squares means.

        Other numeric predictors are held at their means. Other factors, and numbers with two values, are
        averaged with equal weight on each level. Random effects are zero.

        Parameters
        ----------
        of, by
            Columns of the table, such as `"arm"` and `"visit"`. Each combination of their values gets a row.
        at
            Values to use for some columns, such as `{"age": 50, "week": [0, 12]}`.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns of `contrast`, on the scale of the linear predictor. Under a link, `response`,
            `response_lower` and `response_upper` are on the scale of the response.
        """
        focus = [*margins.names_of(by), *margins.names_of(of)]
        table = self._marginal_table(*margins.averaged_rows(self._data, focus, at or {}), level)
        limits = table[["estimate", "lower", "upper"]].to_numpy()
        if not np.array_equal(means := self._inverse_link(limits), limits, equal_nan=True):
            table[["response", "response_lower", "response_upper"]] = means
        return table

    def marginal_differences(
        self,
        of: str,
        by: Names | None = None,
        *,
        reference: Any = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Differences of marginal means from a reference level, such as each arm less placebo at each visit.

        Parameters
        ----------
        of
            The column whose levels are compared.
        by
            Columns within whose values they are compared.
        reference
            The level that is subtracted; by default, the first.
        at, level
            As in `marginal_means`.

        Returns
        -------
        pandas.DataFrame
            The columns of `contrast`, on the scale of the linear predictor, with no adjustment for
            multiple comparisons.
        """
        if not isinstance(of, str):
            raise InputError("Compare the levels of one column, and give the others as by=.")
        cells, x, offset = margins.averaged_rows(self._data, [*margins.names_of(by), of], at or {})
        cells, rows, bases = margins.against_reference(cells, of, reference)
        return self._marginal_table(cells, x[rows] - x[bases], offset[rows] - offset[bases], level)

    def response_law(self) -> Law:
        """How `resimulate` draws a response from this model."""
        raise InputError(
            "resimulate needs a model of the whole response, such as a fit by lmm, mmrm or glmm. A GEE "
            "models the mean alone, and a bootstrap adds nothing to its estimator's model."
        )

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

    # What a model may override.

    def _require_nests(self, smaller: Any) -> None:
        """Refuse a smaller fit whose options are no special case of this one's."""

    def _inverse_link(self, linear: Floats) -> Floats:
        return linear

    def _fitted_values(self) -> Floats:
        """(N,) in the Panel's order."""
        return self._inverse_link(self._linear_predictor(self._data))

    # Helpers.

    @property
    def _variances(self) -> int:
        return sum(term.positive for term in self.terms if term.component in ("random", "scale"))

    @property
    def _data(self) -> Panel:
        if self.panel is None:
            raise InputError("This fit does not hold its data. Use contrast(), or predict() with a table.")
        return self.panel

    @property
    def _template(self) -> Panel:
        """A Panel with the fitted columns."""
        return self._data

    def _linear_predictor(self, panel: Panel) -> Floats:
        return panel.x @ self.coef() + (0.0 if panel.linear_offset is None else panel.linear_offset)

    def _marginal_table(self, cells: pd.DataFrame, x: Floats, offset: Floats, level: float) -> pd.DataFrame:
        tables = []
        for group in dict.fromkeys(term.group for term in self.terms if term.component == "mean"):
            rows = np.zeros((len(x), len(self.terms)))
            rows[:, [term.component == "mean" and term.group == group for term in self.terms]] = x
            table = self._combine(rows, level, -offset)
            table[["estimate", "lower", "upper"]] += offset[:, None]
            tables.append(pd.concat([cells, table if group is None else table.assign(group=group)], axis=1))
        return pd.concat(tables, ignore_index=True)

    def _new_panel(self, data: Any, *, response: bool = False, random: bool = False) -> Panel:
        """`data` in the fitted columns. It needs those of the random effects only if `random`."""
        if data is None:
            return self._data
        fitted = self._template
        if isinstance(data, Panel):
            parts = ("x_names", "w_names", "z_names")[: 3 if random else 2]
            if any(getattr(fitted, part) not in ((), getattr(data, part)) for part in parts):
                raise InputError(f"To predict, a Panel needs the columns of the fitted one, {fitted}.")
            return data
        if (design := fitted.design) is None:
            raise InputError("This fit was made from a Panel without a formula, so give new data as a Panel.")
        if not (random or response):
            design = replace(design, model=replace(design.model, random_blocks=(), numeric_random=()))
        return design.panel(data, response=response)

    def _names_subjects(self, data: Any) -> bool:
        """Without a subject column a Panel numbers its rows, and those numbers are not subjects."""
        if data is None or isinstance(data, Panel) or (design := self._template.design) is None:
            return True
        return design.model.subject in select(data, [], (design.model.subject,))

    @staticmethod
    def _labelled(means: Floats, panel: Panel, data: Any) -> pd.Series:
        """Predictions in the order of `data`."""
        return (
            pd.Series(means, name="mean") if isinstance(data, Panel) else panel.in_table_order(means, "mean")
        )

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
