"""The Fit, which every estimator returns: predictions, residuals, summaries and exports."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypedDict, get_args

import numpy as np
import pandas as pd

from workbench.arrays import Floats, read_only
from workbench.data.formulas.user_tables import select
from workbench.data.panel import Panel
from workbench.data.responses.normal import ResponseSampler
from workbench.display.summary import Destination, Summary, saved, to_json
from workbench.display.tables import to_csv
from workbench.errors import ConvergenceWarning, InputError, require_choice, require_level, warn_caller
from workbench.estimators.common.contrasts import quantile
from workbench.estimators.common.inference import result
from workbench.estimators.common.likelihood_ratio import (
    LikelihoodRatioTest,
    likelihood_ratio_test,
    require_nested,
)
from workbench.estimators.common.regression import Regression
from workbench.estimators.common.weights import fractional_weight_notes, weight_facts

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

JSON_FORMAT_VERSION = 1
_ROWS_AT_ONCE = 4096  # of predictions whose limits are found together

ResidualKind = Literal["response", "pearson", "scaled"]
Interval = Literal["confidence", "prediction"]


class FittedData(TypedDict):
    """The fields of a Fit that describe its data."""

    panel: Panel
    n_obs: int
    n_subjects: int
    n_dropped: int


def fitted_data(panel: Panel) -> FittedData:
    """Those fields, for a model to pass on: `LmmFit(**fitted_data(panel), ...)`."""
    return FittedData(panel=panel, n_obs=panel.n_obs, n_subjects=panel.n_subjects, n_dropped=panel.n_dropped)


@result
class Fit(Regression):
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

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "converged", bool(self.converged))
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, read_only(value))
        if self.panel is not None and self.panel.design is not None and self.panel.design.notes:
            object.__setattr__(self, "notes", tuple(dict.fromkeys((*self.panel.design.notes, *self.notes))))
        if self.panel is not None and self.panel.weights is not None:
            notes = dict.fromkeys((*self.notes, *fractional_weight_notes(self.panel)))
            object.__setattr__(self, "notes", tuple(notes))
        if not self.converged:
            message = " ".join([f"{self.title} did not converge.", *self.notes])
            warn_caller(message, ConvergenceWarning)

    def likelihood_ratio(self, other: "Fit") -> LikelihoodRatioTest:
        """Test the smaller of two nested fits against the larger.

        Parameters
        ----------
        other
            A fit of the same data by the same function. It may be the smaller or the larger. To test
            the random effects of `lmm` or `glmm`, the smaller may be a `glm`.

        Returns
        -------
        LikelihoodRatioTest
            The statistic, df and p_value. A variance of zero is on the boundary, so if the larger fit
            adds one, the null law is an equal mixture of two chi-squares, and df holds both.
        """
        if isinstance(other, Fit) and self._is_null_model_of(other) and len(self.terms) < len(other.terms):
            return other.likelihood_ratio(self)
        adds_effects = isinstance(other, Fit) and other._is_null_model_of(self)
        if type(other) is not type(self) and not adds_effects:
            raise InputError(
                "A likelihood-ratio test needs two fits by the same function, or a glm and a larger fit by "
                "lmm or glmm."
            )
        if self.loglik is None or other.loglik is None or self.panel is None or other.panel is None:
            raise InputError("This method has no likelihood. Test its parameters with wald().")
        if not (self.converged and other.converged):
            raise InputError("A likelihood-ratio test needs two fits that converged.")
        if len(self.terms) < len(other.terms):
            return other.likelihood_ratio(self)
        restricted = getattr(self, "reml", False)
        if restricted != getattr(other, "reml", False) and not adds_effects:
            raise InputError("One fit is by REML and the other is not. Fit both with reml=False.")
        require_nested(other.panel, self.panel, restricted)
        if len(self.terms) == len(other.terms):
            raise InputError("These fits have equally many parameters, so neither is a test of the other.")
        n_added = len(self.terms) - len(other.terms)
        if adds_effects:
            return likelihood_ratio_test(self.loglik - other._loglik_as_null_model(self), n_added, True)
        self._require_nests(other)
        adds_a_variance = self._n_variances > other._n_variances
        return likelihood_ratio_test(self.loglik - other.loglik, n_added, adds_a_variance)

    def fitted(self) -> pd.Series:
        """The fitted mean of each row, in the table's order, with NaN in the rows that were left out."""
        return self._data.in_table_order(self._fitted_values(), "fitted")

    def residuals(self, kind: ResidualKind = "response") -> pd.Series:
        """The residual of each row, in the table's order, with NaN in the rows that were left out.

        Parameters
        ----------
        kind
            `response` is the response less `fitted()`; a binomial count is taken as a proportion. `pearson`
            divides that by its SD under the model, which for a GLM or a GEE leaves out the dispersion.
            `scaled` also allows for the dispersion, or for correlated noise, and so has a variance near 1.
        """
        require_choice("kind", kind, get_args(ResidualKind))
        panel = self._data
        observed = panel.y if panel.trials is None else panel.y / panel.trials
        residuals = observed - self._fitted_values()
        if kind == "pearson":
            residuals = residuals / np.sqrt(self._residual_variances())
        elif kind == "scaled":
            residuals = self._scaled(residuals)
        return panel.in_table_order(residuals, "residual")

    def predict(self, data: Any = None, *, interval: Interval | None = None, level: float = 0.95) -> Any:
        """The mean response for each row of a table.

        Parameters
        ----------
        data
            A table or a Panel; by default, the fitted rows.
        interval
            Add limits: `confidence` for the mean, or `prediction` for a new response.
        level
            The level of those limits.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            In the table's order, with NaN where a predictor is missing. With `interval`, the columns are
            mean, lower and upper.
        """
        require_interval(interval, level)
        panel = self._new_panel(data)
        linear = self._linear_predictor(panel)
        if interval is None:
            return self._labelled(self._inverse_link(linear), panel, data)
        added = self._new_noise_variances(panel) if interval == "prediction" else None
        return self._labelled_columns(self._limits(linear, panel.x, level, added), panel, data)

    def response_law(self) -> ResponseSampler:
        """How `resimulate` draws a response from this model."""
        raise InputError(
            "resimulate needs a model of the whole response, such as a fit by lmm, mmrm or glmm. A GEE "
            "models the mean alone, and a bootstrap adds nothing to its estimator's model."
        )

    def facts(self) -> dict[str, object]:
        """The labelled figures above the table in a summary. Subclasses add their own."""
        facts: dict[str, object] = {"subjects": self.n_subjects}
        if self.panel is not None and self.panel.several_factors:
            facts = {f"levels of {factor.name}": factor.n_levels for factor in self.panel.several_factors}
        facts["rows"] = self.n_obs
        if self.n_dropped:
            facts["rows dropped for missing values"] = self.n_dropped
        facts |= weight_facts(self.panel)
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
        has_own_picture = type(self).draw is not Fit.draw
        return plot_fit(self.table(level), title, level, self.draw if has_own_picture else None)

    def summary(self, level: float = 0.95) -> str:
        """The text that `print` shows, with intervals at any level."""
        return self._summary(level).text()

    def to_markdown(self, path: Destination = None, *, level: float = 0.95) -> str:
        """The summary as Markdown. Like each export, it is also written to `path` if there is one."""
        return saved(self._summary(level).markdown(), path)

    def to_latex(self, path: Destination = None, *, level: float = 0.95) -> str:
        """The summary as a booktabs table."""
        return saved(self._summary(level).latex(), path)

    def to_csv(self, path: Destination = None, *, level: float = 0.95) -> str:
        """`table` at full precision."""
        return saved(to_csv(self.table(level)), path)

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
        return saved(to_json(content), path)

    # What a model may override.

    def _require_nests(self, smaller: Any) -> None:
        """Refuse a smaller fit whose options are no special case of this one's."""

    def _is_null_model_of(self, larger: "Fit") -> bool:
        """Whether a fit by another function is this model with random effects added."""
        return False

    def _loglik_as_null_model(self, larger: "Fit") -> float:
        """The log-likelihood that compares with that of such a fit."""
        raise NotImplementedError

    def _fitted_values(self) -> Floats:
        """(N,) in the Panel's order."""
        return self._inverse_link(self._linear_predictor(self._data))

    def _residual_variances(self) -> Floats:
        """(N,) what Pearson residuals are divided by, squared."""
        raise InputError(
            "This fit has no model of each row's variance. Take such residuals from lmm or glmm."
        )

    def _scaled(self, residuals: Floats) -> Floats:
        return residuals / np.sqrt(getattr(self, "dispersion", 1.0) * self._residual_variances())

    def _new_noise_variances(self, panel: Panel) -> Floats:
        """(n,) the variance of the normal noise in new rows."""
        raise InputError('Only lmm and a gaussian glm give prediction intervals. Use interval="confidence".')

    # Helpers.

    def _limits(
        self, linear: Floats, x: Floats, level: float, added: Floats | None = None, group: int | None = None
    ) -> dict[str, Floats]:
        """The mean and its limits, for predictions whose error is that of x'β, plus the variance `added`."""
        margins = np.full((len(x), 2), np.nan)
        known = np.flatnonzero(np.isfinite(x).all(axis=1))
        for start in range(0, len(known), _ROWS_AT_ONCE):
            part = known[start : start + _ROWS_AT_ONCE]
            table = self._combine(self._among_parameters(x[part], group), level)
            if added is None:
                margins[part] = table[["lower", "upper"]].to_numpy() - table[["estimate"]].to_numpy()
            else:
                se = np.sqrt(table["se"].to_numpy() ** 2 + added[part])
                margins[part] = np.outer(quantile(level, table["df"].to_numpy()) * se, [-1, 1])
        lower, upper = self._inverse_link(linear + margins.T)
        return {"mean": self._inverse_link(linear), "lower": lower, "upper": upper}

    @property
    def _n_variances(self) -> int:
        return sum(term.positive for term in self.terms if term.component in ("random", "scale"))

    def _linear_predictor(self, panel: Panel) -> Floats:
        return panel.x @ self.coef() + (0.0 if panel.linear_offset is None else panel.linear_offset)

    def _new_panel(self, data: Any, *, response: bool = False, random: bool = False) -> Panel:
        """`data` in the fitted columns. It needs those of the random effects only if `random`."""
        if data is None:
            return self._data
        fitted = self._template
        if isinstance(data, Panel):
            _require_fitted_columns(data, fitted, random)
            return data
        design = fitted.design
        if design is None:
            raise InputError("This fit was made from a Panel without a formula, so give new data as a Panel.")
        if not (random or response):
            design = replace(design, model=design.model.without_effects())
        return design.panel(data, response=response)

    def _names_subjects(self, data: Any) -> bool:
        """Whether `data` says whose rows it has. If not, a Panel numbers its rows like subjects."""
        if data is None or isinstance(data, Panel):
            return True
        design = self._template.design
        if design is None:
            return True
        present = select(data, [], tuple(design.model.group_columns))
        return any(present.keys() >= set(grouping.columns) for grouping in design.model.groupings)

    @staticmethod
    def _labelled(means: Floats, panel: Panel, data: Any) -> pd.Series:
        """Predictions in the order of `data`."""
        if isinstance(data, Panel):
            return pd.Series(means, name="mean")
        return panel.in_table_order(means, "mean")

    def _labelled_columns(self, columns: dict[str, Floats], panel: Panel, data: Any) -> pd.DataFrame:
        first = self._labelled(next(iter(columns.values())), panel, data)
        arrays = {name: self._labelled(values, panel, data).to_numpy() for name, values in columns.items()}
        return pd.DataFrame(arrays, index=first.index)

    def _summary(self, level: float = 0.95) -> Summary:
        return Summary(self.title, self.facts(), self.table(level), level, self.notes)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._summary().html()


def require_interval(interval: object, level: float) -> None:
    """Check those options of `predict`."""
    require_choice("interval", interval, (*get_args(Interval), None))
    require_level(level)


def _require_fitted_columns(new: Panel, fitted: Panel, random: bool) -> None:
    needed = ("x_names", "w_names", "z_names") if random else ("x_names", "w_names")
    for names in needed:
        if getattr(fitted, names) and getattr(fitted, names) != getattr(new, names):
            raise InputError(f"To predict, a Panel needs the columns of the fitted one, {fitted}.")
