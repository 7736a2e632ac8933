"""Multiply the variables of a formula's terms out into design matrices, as R's `model.matrix` does."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np

from workbench.arrays import Floats
from workbench.data.formulas.expressions import Expression
from workbench.data.formulas.model_formula import ModelFormula
from workbench.data.formulas.term_algebra import FormulaTerms
from workbench.data.formulas.variables import Variable
from workbench.data.size_limits import require_memory, require_width
from workbench.errors import InputError

Variables = Mapping[Expression, Variable]
CodedTerm = list[tuple[Variable, bool]]  # each variable of a term, and whether it drops a level


def panel_matrices(
    model: ModelFormula, variables: Variables, n_rows: int
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """x and w with their names, and each grouping factor's z with its names, all as keyword arguments."""
    for grouping in model.groupings:
        _require_single_columns(grouping.uncorrelated, variables)
    x, x_names = design_matrix(model.mean, variables, n_rows)

    def matrix_of(terms: FormulaTerms) -> tuple[Floats, tuple[str, ...]]:
        if terms == model.mean[: len(terms)]:  # these are the first columns of x, and a view saves a copy
            width = count_columns(code_terms(terms, variables))
            return x[:, :width], x_names[:width]
        return design_matrix(terms, variables, n_rows)

    def effects_of(blocks: tuple[FormulaTerms, ...]) -> dict[str, Any]:
        if len(blocks) < 2:
            z, z_names = matrix_of(blocks[0] if blocks else ())
            return {"z": z, "z_names": z_names}
        parts = [design_matrix(terms, variables, n_rows) for terms in blocks]
        return {
            "z": np.hstack([matrix for matrix, _ in parts]),
            "z_names": tuple(name for _, names in parts for name in names),
            "z_blocks": tuple(len(names) for _, names in parts),
        }

    effects = [effects_of(grouping.blocks) for grouping in model.groupings]
    w, w_names = matrix_of(model.variance)
    return {"x": x, "x_names": x_names, "w": w, "w_names": w_names}, effects


def _require_single_columns(uncorrelated: FormulaTerms, variables: Variables) -> None:
    for term in uncorrelated:
        for expression in term:
            variable = variables[expression]
            if variable.factor or variable.width(reduced=False) > 1:
                raise InputError(
                    f"|| is ambiguous for {variable.label}, which has several columns. Make a numeric column "
                    "for each effect, or write the blocks as separate terms, as in "
                    "(1 | id) + (0 + a + b | id)."
                )


def design_matrix(terms: FormulaTerms, variables: Variables, n_rows: int) -> tuple[Floats, tuple[str, ...]]:
    """The column-major matrix of these terms, and its columns' names."""
    return multiply_out(code_terms(terms, variables), n_rows)


def multiply_out(coded_terms: list[CodedTerm], n_rows: int) -> tuple[Floats, tuple[str, ...]]:
    """The same, for terms whose coding is settled."""
    width = count_columns(coded_terms)
    _require_room(n_rows, width)
    matrix = np.empty((n_rows, width), order="F")
    names: list[str] = []
    for term in coded_terms:
        # Each column takes one column of every variable. In R the first variable varies fastest, and in
        # `product` the last one does.
        choices = [variable.columns(reduced) for variable, reduced in reversed(term)]
        for reversed_choice in product(*choices):
            choice = reversed_choice[::-1]
            _multiply_into(matrix[:, len(names)], term, choice)
            names.append(":".join(name for name, _ in choice) or "Intercept")
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two columns of the design would be called {repeated!r}. Rename one in the table.")
    return matrix, tuple(names)


def _multiply_into(target: Floats, term: CodedTerm, choice: tuple[tuple[str, Any], ...]) -> None:
    """Fill `target` with the product of the chosen column of each variable."""
    columns = [variable.by_row(values) for (variable, _), (_, values) in zip(term, choice, strict=True)]
    target[:] = columns[0] if columns else 1.0
    for column in columns[1:]:
        target *= column


def _require_room(n_rows: int, width: int) -> None:
    # A factor's table of contrasts is square, so many levels are expensive even with few rows.
    n_bytes = 8 * width * max(n_rows, 3 * width)
    remedy = "Is a column with many different values being used as a factor?"
    require_memory(n_bytes, f"A design of {n_rows:,} rows by {width:,} columns", remedy)
    require_width(n_rows, width)


def count_columns(coded_terms: list[CodedTerm]) -> int:
    return sum(prod(variable.width(reduced) for variable, reduced in term) for term in coded_terms)


def code_terms(terms: FormulaTerms, variables: Variables) -> list[CodedTerm]:
    """Decide which factors drop a level: those whose term, without them, is spanned by an earlier term.

    With no intercept, the first factor keeps all of its levels, unless that would repeat an earlier term.
    """
    constant_is_spanned = () in terms
    coded_terms = []
    for k, term in enumerate(terms):
        coded_term = []
        for expression in term:
            variable = variables[expression]
            others = set(term) - {expression}
            if not others:
                reduced = constant_is_spanned
            elif constant_is_spanned:
                reduced = any(others <= set(earlier) for earlier in terms[:k])
            else:
                reduced = any(others == set(earlier) for earlier in terms[:k])
            coded_term.append((variable, reduced))
            if variable.has_levels:
                constant_is_spanned = True
        coded_terms.append(coded_term)
    return coded_terms
