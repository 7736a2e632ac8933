"""What a fit can say because it knows its formula: tests of terms, marginal means and their differences."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.formulas.structure import FormulaStructure
from workbench.data.panel import Panel
from workbench.errors import InputError, require_choice, require_level
from workbench.estimators.common import contrasts, margins, multiplicity
from workbench.estimators.common.grid import ReferenceGrid
from workbench.estimators.common.hypotheses import Hypotheses
from workbench.estimators.common.inference import Estimates, result
from workbench.estimators.common.margins import MarginalRows, Names, Pairs, Weighting
from workbench.estimators.common.multiplicity import Adjustment
from workbench.estimators.common.named_terms import NamedTerm, named_terms
from workbench.estimators.common.response_scale import Transform, transform_of
from workbench.estimators.common.weights import row_weights

_ANOVA_TYPES = {3: 3, "III": 3, 2: 2, "II": 2}
_RATIO_LINKS = ("log", "logit", "cloglog")  # exp(β) is a rate ratio, an odds ratio or a hazard ratio
_ANOVA_COLUMNS = ["statistic", "df", "denominator_df", "p_value"]
_LIMITS = ["estimate", "lower", "upper"]


@result
class Regression(Estimates):
    """The part of a `Fit` that rests on its formula."""

    panel: Panel | None = None

    def anova(self, type: Literal[2, 3, "II", "III"] = 3) -> pd.DataFrame:
        """Test each term of the mean, whatever the coding of its factors.

        Parameters
        ----------
        type
            Type 3 averages a term over the levels of the factors that it interacts with. Type 2 tests it
            as if those interactions were absent. Both take a covariate that it interacts with to be 0.

        Returns
        -------
        pandas.DataFrame
            A row for each term: statistic, df, denominator_df and p_value. The statistic is F if the fit
            has degrees of freedom. If not, it is chi-square, and denominator_df is infinite.

        Examples
        --------
        >>> import workbench as wb
        >>> formula = "distance ~ Sex * factor(age) + (1 | Subject)"
        >>> fit = wb.lmm(formula, wb.example("orthodont"), reml=True, df="satterthwaite")
        >>> fit.anova()["statistic"].round(2).to_dict()
        {'Sex': 9.29, 'factor(age)': 35.35, 'Sex:factor(age)': 2.36}
        """
        if isinstance(type, Estimates):
            raise InputError("anova() tests the terms of one fit. For two, use fit.likelihood_ratio(other).")
        require_choice("type", type, _ANOVA_TYPES)
        structure = self._mean_structure
        hypotheses = Hypotheses(structure)
        tested = [term for term, variables in enumerate(structure.terms) if variables]
        if _ANOVA_TYPES[type] == 3:
            weights = [hypotheses.type_3(term) for term in tested]
        else:
            panel = self._data
            sizes = row_weights(panel) * (1.0 if panel.trials is None else panel.trials)
            triangle: Any = np.linalg.qr(panel.x * np.sqrt(sizes)[:, None], "r")
            weights = [hypotheses.type_2(term, triangle) for term in tested]
        self._warn_of_tests_at_zero()

        index = pd.Index([structure.labels[term] for term in tested], name="term")
        tables = []
        for group in self._groups:
            rows = []
            for label, of_term in zip(index, weights, strict=True):
                rows.append(self._anova_row(label, self._among_parameters(of_term, group)))
            tables.append(_with_group(pd.DataFrame(rows, index, _ANOVA_COLUMNS), group))
        return pd.concat(tables)

    def marginal_means(
        self,
        of: Names,
        by: Names | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        weights: Weighting = "equal",
        slope: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimated marginal means, also called least-squares means.

        Other numeric predictors are held at their means. Other factors, and numbers with two values, are
        averaged over their levels. Random effects are zero.

        Parameters
        ----------
        of, by
            Columns of the table, such as `"arm"` and `"visit"`. Each combination of their values gets a row.
        at
            Values to use for some columns, such as `{"age": 50, "week": [0, 12]}`.
        weights
            Whether the levels that are averaged are `equal`, or `proportional` to their numbers of rows.
        slope
            A numeric column. Each row is then the mean's slope in that column.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns of `contrast`, on the scale of the linear predictor. Under a link, or a response such
            as `log(y)`, `response`, `response_lower` and `response_upper` are in the response's units.
            If the data have an empty cell, `estimable` is false in the rows that need it, and they are NaN.
        """
        focus = [*margins.names_of(by), *margins.names_of(of)]
        _, means = self._marginal_rows(focus, at, weights, slope)
        table = self._marginal_table(means, level)
        if slope is None and (self._link != "identity" or self._transform):
            values = self._inverse_link(table[_LIMITS].to_numpy())
            in_units = self._transform.inverse(values) if self._transform else values
            table[["response", "response_lower", "response_upper"]] = in_units
        return self._with_cells(means, table)

    def marginal_differences(
        self,
        of: str,
        by: Names | None = None,
        *,
        reference: Any = None,
        pairs: Pairs = "reference",
        adjust: Adjustment = "none",
        at: Mapping[str, Any] | None = None,
        weights: Weighting = "equal",
        slope: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Differences of marginal means, such as each arm less placebo at each visit.

        Parameters
        ----------
        of
            The column whose levels are compared.
        by
            Columns within whose values they are compared.
        reference
            The level that is subtracted; by default, the first.
        pairs
            `reference` compares each level with that one. `all` also takes each earlier level from it.
        adjust
            For multiple comparisons, within each value of `by`: `none`, `tukey` for all pairs, `dunnett`
            against a reference, `holm` or `bonferroni`. It adjusts the p-values and the intervals.
        at, weights, slope, level
            As in `marginal_means`.

        Returns
        -------
        pandas.DataFrame
            The columns of `contrast`, on the scale of the linear predictor. Under a logit or log link, or a
            response `log(y)`, `ratio`, `ratio_lower` and `ratio_upper` give the odds ratio, the rate ratio
            or the ratio of geometric means.
        """
        if not isinstance(of, str):
            raise InputError("Compare the levels of one column, and give the others as by=.")
        _require_comparisons(pairs, adjust)
        grid, means = self._marginal_rows([*margins.names_of(by), of], at, weights, slope)
        n_levels = len(grid.axes[of])
        position = 0 if reference is None else grid.position(of, reference)
        differences = margins.differences(means, of, n_levels, position, pairs)
        family_size = len(differences.x) * n_levels // len(means.x)
        table = self._marginal_table(differences, level, adjust, family_size)
        to_ratio = self._to_ratio()
        if slope is None and to_ratio:
            table[["ratio", "ratio_lower", "ratio_upper"]] = to_ratio(table[_LIMITS].to_numpy())
        return self._with_cells(differences, table)

    # What a model may override.

    @property
    def _link(self) -> str:
        return getattr(self, "link", "identity")

    def _inverse_link(self, linear: Floats) -> Floats:
        return linear

    @property
    def _template(self) -> Panel:
        """A Panel with the fitted columns."""
        return self._data

    # The formula.

    @property
    def _data(self) -> Panel:
        if self.panel is None:
            raise InputError("This fit does not hold its data. Use contrast(), or predict() with a table.")
        return self.panel

    @cached_property
    def _structures(self) -> dict[str, FormulaStructure]:
        """Of each component whose parameters are the coefficients of a formula."""
        try:
            design = self._template.design
        except InputError:
            return {}
        structures = {}
        for component in () if design is None else ("mean", "within"):
            structure = design.structure(component)
            names = dict.fromkeys(term.name for term in self.terms if term.component == component)
            if names and tuple(names) == structure.names:
                structures[component] = structure
        return structures

    @property
    def _mean_structure(self) -> FormulaStructure:
        if self._template.design is None or "mean" not in self._structures:
            raise InputError(
                "Tests of terms and marginal means need the coefficients of a formula, and this fit does not "
                "have them. Use wald() or contrast() instead."
            )
        return self._structures["mean"]

    def _formula_terms(self) -> list[NamedTerm]:
        return [
            term
            for component, structure in self._structures.items()
            for group in self._groups
            for term in named_terms(structure, component, group)
        ]

    @property
    def _groups(self) -> list[int | None]:
        """The latent groups, each of which has its own coefficients; or just None."""
        return list(dict.fromkeys(term.group for term in self.terms if term.component == "mean"))

    def _among_parameters(self, weights: Floats, group: int | None = None) -> Floats:
        """(r, k) from (r, p) weights on a group's coefficients."""
        rows = np.zeros((len(weights), len(self.terms)))
        rows[:, [term.component == "mean" and term.group == group for term in self.terms]] = weights
        return rows

    @property
    def _transform(self) -> Transform | None:
        model = self._template.design.model
        return None if model.failures else transform_of(model.response.tree)

    def _log_base(self) -> float:
        """An untransformed response may be a logarithm already, so it is taken to be a natural one."""
        transform = self._transform if "mean" in self._structures else None
        if self._link in _RATIO_LINKS or (self._link == "identity" and transform is None):
            return 1.0
        if self._link == "identity" and transform and transform.log_base:
            return transform.log_base
        scale = "a square root" if self._link == "identity" else f"the {self._link} link"
        warnings.warn(f"Under {scale}, exponentiated coefficients are not ratios of any kind.", stacklevel=3)
        return 1.0

    def _to_ratio(self) -> Any:
        """The function that makes a ratio of a difference on the linear predictor, if there is one."""
        if self._link in ("log", "logit"):
            return np.exp
        transform = self._transform
        return (
            transform.inverse if self._link == "identity" and transform and transform.gives_ratios else None
        )

    # Tests of terms.

    def _anova_row(self, label: str, rows: Floats) -> tuple[float, int, float, float]:
        """A term that cannot be tested gets NaN, and leaves the others whole."""
        if not len(rows):
            return np.nan, 0, np.nan, np.nan
        try:
            test = self._joint_test(rows)
        except InputError as error:
            warnings.warn(f"{label} has no test. {error}", stacklevel=3)
            return np.nan, len(rows), np.nan, np.nan
        return test.statistic, test.df, getattr(test, "denominator_df", np.inf), test.p_value

    def _warn_of_tests_at_zero(self) -> None:
        """Warn of terms that are tested at a covariate's zero, if that is outside the data or is one arm."""
        if self.panel is None:
            return
        structure = self._mean_structure
        design = self.panel.design
        tested_at_zero: dict[Any, list[str]] = {}
        for term, variables in enumerate(structure.terms):
            others = (set(structure.terms[k]) - set(variables) for k in structure.interactions_of(term))
            for added in set().union(*others) if variables else ():
                if structure.variables[added].is_covariate:
                    tested_at_zero.setdefault(added, []).append(structure.labels[term])
        for covariate, labels in tested_at_zero.items():
            (values,) = design.evaluate(covariate, design.fitted_table(self.panel)).numbers.values()
            distinct = np.unique(values)
            if len(distinct) == 2 and 0 in distinct:
                warnings.warn(
                    f"The test of {', '.join(labels)} is made only where {covariate.label} is 0, because "
                    f"that is a number. To average over its two values, write factor({covariate.label}).",
                    stacklevel=3,
                )
            elif not values.min() <= 0 <= values.max():
                warnings.warn(
                    f"The test of {', '.join(labels)} is made where {covariate.label} is 0, which is outside "
                    f"the data. To test at its mean, write center({covariate.label}) in the formula.",
                    stacklevel=3,
                )

    # Marginal means.

    def _marginal_rows(
        self, focus: list[str], at: Mapping[str, Any] | None, weights: Weighting, slope: str | None
    ) -> tuple[ReferenceGrid, MarginalRows]:
        require_choice("weights", weights, get_args(Weighting))
        if at is not None and not isinstance(at, Mapping):
            raise InputError(
                f"at= takes a dict of columns and their values, such as {{'age': 50}}, not {at!r}."
            )
        panel = self._data
        structure = self._mean_structure
        grid = ReferenceGrid(panel, focus, at or {})
        return grid, margins.marginal_rows(structure, grid, focus, weights, slope)

    def _marginal_table(
        self, marginal: MarginalRows, level: float, adjust: Adjustment = "none", family_size: int = 1
    ) -> pd.DataFrame:
        """The contrasts that these rows are, in each latent group. Each run of rows is a family."""
        require_level(level)
        structure = self._mean_structure
        is_estimable = structure.is_estimable(marginal.x)
        tables = []
        for group in self._groups:
            rows = self._among_parameters(marginal.x[:, structure.kept], group)
            table = self._combine(rows, level, null=-marginal.offset)
            table[~is_estimable] = np.nan
            for start in range(0, len(rows), family_size) if adjust != "none" else ():
                self._adjust(table, rows, slice(start, start + family_size), adjust, level)
            table[_LIMITS] += marginal.offset[:, None]
            if structure.aliases is not None:
                table["estimable"] = is_estimable
            tables.append(_with_group(table, group))
        return pd.concat(tables, ignore_index=True)

    def _adjust(
        self, table: pd.DataFrame, rows: Floats, family: slice, adjust: Adjustment, level: float
    ) -> None:
        """Overwrite a family's p-values and limits. A comparison that has no test is not counted in it."""
        tests = table.iloc[family]
        tests = tests[tests["p_value"].notna() & (tests["se"] > 0)]
        if tests.empty:
            return
        _, covariance = contrasts.combined(rows[tests.index], self.estimate, self.covariance)
        statistics, df = tests[["statistic", "df"]].to_numpy().T
        p_values, levels = multiplicity.adjusted(adjust, statistics, df, covariance, level)
        table.loc[tests.index, "p_value"] = p_values
        for row, own_level in zip(tests.index, levels, strict=True):
            widened = self._combine(rows[[row]], float(own_level))
            table.loc[row, ["lower", "upper"]] = widened.loc[0, ["lower", "upper"]]

    def _with_cells(self, marginal: MarginalRows, table: pd.DataFrame) -> pd.DataFrame:
        cells = pd.concat([marginal.cells] * len(self._groups), ignore_index=True)
        return pd.concat([cells, table], axis=1)


def _with_group(table: pd.DataFrame, group: int | None) -> pd.DataFrame:
    return table if group is None else table.assign(group=group)


def _require_comparisons(pairs: Pairs, adjust: Adjustment) -> None:
    require_choice("pairs", pairs, get_args(Pairs))
    require_choice("adjust", adjust, get_args(Adjustment))
    if adjust == "tukey" and pairs != "all":
        raise InputError('Tukey\'s adjustment is for pairs="all". Against a reference, use adjust="dunnett".')
    if adjust == "dunnett" and pairs == "all":
        raise InputError('Dunnett\'s adjustment is against a reference. For all pairs, use adjust="tukey".')
