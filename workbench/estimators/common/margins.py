"""Marginal means (Searle, Speed and Milliken 1980), their slopes and their differences, as rows of weights.

A mean averages the design's rows over a reference grid. The whole grid is never made: each term is averaged
over its own axes alone, so the work adds up over the terms and does not multiply.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from math import prod
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints
from workbench.data.formulas.design_matrix import multiply_out
from workbench.data.formulas.expressions import Expression
from workbench.data.formulas.structure import FormulaStructure
from workbench.data.formulas.variables import Variable
from workbench.data.size_limits import require_memory
from workbench.errors import InputError, unknown
from workbench.estimators.common.grid import Axis, ReferenceGrid

Names = str | Sequence[str]
Weighting = Literal["equal", "proportional"]
Pairs = Literal["reference", "all"]

_SLOPE_STEP = 1e-6  # of a numerical derivative, as a share of the column's range
_ROUNDING = 1e-12  # of an average, as a share of its size


class MarginalRows(NamedTuple):
    """Marginal means, or their differences, as linear functions of the formula's P columns."""

    cells: pd.DataFrame  # the values that label each row
    x: Floats  # (rows, P)
    offset: Floats  # (rows,) a known term that is added


def names_of(names: Names | None) -> list[str]:
    """One name, several or none, as a list."""
    return [names] if isinstance(names, str) else list(names or ())


def marginal_rows(
    structure: FormulaStructure,
    grid: ReferenceGrid,
    focus: list[str],
    weighting: Weighting,
    slope: str | None,
) -> MarginalRows:
    """A row for each combination of the `focus` axes, of which the last varies fastest."""
    positions = _combinations({name: grid.axes[name] for name in focus}, len(structure.term_of_column))
    labels = {name: grid.axes[name].labels[positions[name]] for name in focus}
    cells = pd.DataFrame(labels, index=range(prod(len(grid.axes[name]) for name in focus)))
    frequencies = _frequencies(grid) if weighting == "proportional" else None

    def averaged(axes: Mapping[str, Axis]) -> Floats:
        return _Averager(grid, axes, positions, len(cells), frequencies).all_columns(structure)

    if slope is None:
        rows = averaged(grid.axes)
    else:
        near, far, step = _stepped_axes(grid, slope)
        rows = (averaged({**grid.axes, slope: far}) - averaged({**grid.axes, slope: near})) / step
    return MarginalRows(cells, rows[:, :-1], rows[:, -1])


def differences(means: MarginalRows, of: str, n_levels: int, reference: int, pairs: Pairs) -> MarginalRows:
    """Each level less the reference, or less each earlier level. `of` must vary fastest in `means`."""
    if n_levels < 2:
        raise InputError(f"A difference needs two or more values of {of}.")
    order = [reference, *(level for level in range(n_levels) if level != reference)]
    compared = list(combinations(order, 2)) if pairs == "all" else [(reference, level) for level in order[1:]]
    starts = np.arange(0, len(means.x), n_levels)
    subtracted, kept = (np.add.outer(starts, side).ravel() for side in np.transpose(compared))
    cells = means.cells.iloc[kept].reset_index(drop=True)
    cells.insert(cells.shape[1], "reference", means.cells[of].to_numpy()[subtracted], allow_duplicates=True)
    x = means.x[kept] - means.x[subtracted]
    x[np.abs(x) <= _ROUNDING * np.abs(means.x[kept])] = 0  # or two equal means would get a test of noise
    return MarginalRows(cells, x, means.offset[kept] - means.offset[subtracted])


class _Averager(NamedTuple):
    """Averages terms over the axes that are not in focus."""

    grid: ReferenceGrid
    axes: Mapping[str, Axis]
    focus: dict[str, Ints]  # each mean's position on each axis in focus
    n_means: int
    frequencies: Floats | None  # (N,) the weight of each fitted row, or None for equal weights on levels

    def all_columns(self, structure: FormulaStructure) -> Floats:
        """(means, P + 1) the formula's columns, and then the offset."""
        blocks = [
            self._term(term, [reduced for _, reduced in coded])
            for term, coded in zip(structure.terms, structure.coded_terms, strict=True)
        ]
        offset = np.zeros((self.n_means, 1))
        for expression in self.grid.design.model.linear_offsets:
            offset += self._term((expression,), [False])
        return np.hstack([*blocks, offset])

    def _term(self, term: tuple[Expression, ...], reduced: list[bool]) -> Floats:
        """(means, width)"""
        own = dict.fromkeys(name for expression in term for name in self.grid.axes_of(expression))
        shown = [name for name in own if name in self.focus]
        hidden = [name for name in own if name not in self.focus]
        axes = {name: self.axes[name] for name in (*shown, *hidden)}
        width = prod(self.grid.design.variable(expression).width(reduced=False) for expression in term)
        positions = _combinations(axes, width)
        n_rows = prod(map(len, axes.values()))
        table = {name: axis.values.take(positions[name]) for name, axis in axes.items()}
        variables = [self._variable(expression, table) for expression in term]
        columns, _ = multiply_out([list(zip(variables, reduced, strict=True))], n_rows)

        weights = self._weights([axes[name] for name in hidden])
        averages = weights @ columns.reshape(-1, len(weights), columns.shape[1])
        row_of_mean = np.zeros(self.n_means, np.int64)
        for name in shown:
            row_of_mean = row_of_mean * len(axes[name]) + self.focus[name]
        return averages[row_of_mean]

    def _variable(self, expression: Expression, table: dict[str, Any]) -> Variable:
        design = self.grid.design
        if expression in self.grid.made_factors:
            return design.variable(expression).at_levels(table[expression.label])
        try:
            return design.evaluate(expression, table)
        except InputError as error:
            raise InputError(
                f"{expression.label} has no value at some point of the reference grid. Give its columns "
                f"other values with at=. In that grid: {error}"
            ) from None

    def _weights(self, axes: list[Axis]) -> Floats:
        """Of each combination of these axes. Proportional weights are the factors' joint frequencies."""
        weights = np.ones([len(axis) for axis in axes])
        counted = [axis.codes for axis in axes if axis.codes is not None]
        if self.frequencies is not None and counted:
            counts = np.zeros([1 if axis.codes is None else len(axis) for axis in axes])
            cell_of_row: Any = tuple(0 if axis.codes is None else axis.codes for axis in axes)
            np.add.at(counts, cell_of_row, self.frequencies)
            weights *= counts
        return weights.ravel() / weights.sum()


def _combinations(axes: Mapping[str, Axis], width: int) -> dict[str, Ints]:
    """Each combination's position on each axis. The last axis varies fastest."""
    shape = [len(axis) for axis in axes.values()]
    n_bytes = 8.0 * prod(shape) * (len(shape) + width)
    require_memory(n_bytes, f"The grid of all values of {', '.join(axes)}", "Fix some with at=.")
    return dict(zip(axes, np.indices(shape).reshape(len(shape), prod(shape)), strict=True))


def _frequencies(grid: ReferenceGrid) -> Floats:
    """(N,) how much each fitted row counts. One with a level that `at` leaves out counts for nothing."""
    frequencies = grid.weights.copy()
    for axis in grid.axes.values():
        if axis.codes is not None:
            frequencies[axis.codes < 0] = 0
    if not frequencies.any():
        raise InputError("No fitted row has the levels that at= names, so they have no proportional weights.")
    return frequencies


def _stepped_axes(grid: ReferenceGrid, name: str) -> tuple[Axis, Axis, float]:
    """A covariate's axis after one small step and after two, and the length of a step.

    Both points lie to one side, to miss a jump at the value itself, and inside the data's range, to stay
    within a spline's knots.
    """
    amounts = [
        expression for expression in grid.expressions if not grid.design.variable(expression).has_levels
    ]
    columns = dict.fromkeys(column for expression in amounts for column in expression.columns)
    covariates = [column for column in columns if not grid.is_factor(column)]
    if name not in covariates:
        raise unknown("numeric predictor", name, covariates)
    axis = grid.axes[name]
    if isinstance(axis.values, pd.Categorical):
        raise InputError(f"To take a slope in {name}, give its values as numbers in at=.")
    numbers = grid.numbers(name)
    step = _SLOPE_STEP * float(np.ptp(numbers))
    near = np.where(axis.values + 2 * step > numbers.max(), axis.values - 2 * step, axis.values + step)
    return replace(axis, values=near), replace(axis, values=near + step), step
