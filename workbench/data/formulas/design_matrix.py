"""Multiply the variables of a formula's terms out into design matrices, as R's `model.matrix` does."""

from collections.abc import Mapping
from functools import lru_cache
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

_ALWAYS_FITS = 1e5  # bytes


def panel_matrices(
    model: ModelFormula, variables: Variables, n_rows: int
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """x and w with their names, and each grouping factor's z with its names, all as keyword arguments."""
    for grouping in model.groupings:
        if grouping.uncorrelated:
            _require_single_columns(grouping.uncorrelated, variables)
    coded_mean = code_terms(model.mean, variables)
    widths = list(map(term_width, coded_mean))
    x, x_names = _filled(coded_mean, n_rows, sum(widths))

    def matrix_of(terms: FormulaTerms) -> tuple[Floats, tuple[str, ...]]:
        if _is_start_of(model.mean, terms):  # these are the first columns of x, and a view saves a copy
            width = sum(widths[: len(terms)])
            return x[:, :width], x_names[:width]
        return design_matrix(terms, variables, n_rows)

    matrices = {"x": x, "x_names": x_names}
    if model.variance:
        matrices["w"], matrices["w_names"] = matrix_of(model.variance)
    effects: list[dict[str, Any]] = []
    for grouping in model.groupings:
        if len(grouping.blocks) > 1:
            effects.append(_independent_blocks(grouping.blocks, variables, n_rows))
        elif grouping.blocks:
            z, z_names = matrix_of(grouping.blocks[0])
            effects.append({"z": z, "z_names": z_names})
        else:
            effects.append({})
    return matrices, effects


def _independent_blocks(
    blocks: tuple[FormulaTerms, ...], variables: Variables, n_rows: int
) -> dict[str, Any]:
    parts = [design_matrix(terms, variables, n_rows) for terms in blocks]
    return {
        "z": np.hstack([matrix for matrix, _ in parts]),
        "z_names": tuple(name for _, names in parts for name in names),
        "z_blocks": tuple(len(names) for _, names in parts),
    }


@lru_cache(maxsize=256)
def _is_start_of(mean: FormulaTerms, terms: FormulaTerms) -> bool:
    return terms == mean[: len(terms)]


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
    return _filled(coded_terms, n_rows, sum(map(term_width, coded_terms)))


def _filled(coded_terms: list[CodedTerm], n_rows: int, width: int) -> tuple[Floats, tuple[str, ...]]:
    _require_room(n_rows, width)
    columns = np.empty((width, n_rows))
    names: list[str] = []
    for term in coded_terms:
        names += _fill_term(columns[len(names) :], term)
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two columns of the design would be called {repeated!r}. Rename one in the table.")
    return columns.T, tuple(names)


def _fill_term(columns: Floats, term: CodedTerm) -> list[str]:
    """Write a term's columns into the first rows of `columns`, and return their names.

    Each is a product of one column of every variable. As in R, the first variable varies fastest.
    """
    if not term:
        columns[0] = 1.0
        return ["Intercept"]
    variable, reduced = term[0]
    names: list[str] = []
    for name, values in variable.columns(reduced):
        columns[len(names)] = values
        names.append(name)
    for variable, reduced in term[1:]:
        earlier_names = names
        earlier = columns[: len(names)].copy()
        names = []
        for name, values in variable.columns(reduced):
            np.multiply(earlier, values, out=columns[len(names) : len(names) + len(earlier)])
            names += [f"{earlier_name}:{name}" for earlier_name in earlier_names]
    return names


def _require_room(n_rows: int, width: int) -> None:
    # A factor's table of contrasts is square, so many levels are expensive even with few rows.
    n_bytes = 8 * width * max(n_rows, 3 * width)
    if n_bytes < _ALWAYS_FITS:
        return
    remedy = "Is a column with many different values being used as a factor?"
    require_memory(n_bytes, f"A design of {n_rows:,} rows by {width:,} columns", remedy)
    require_width(n_rows, width)


def term_width(term: CodedTerm) -> int:
    width = 1
    for variable, reduced in term:
        width *= variable.width(reduced)
    return width


def code_terms(terms: FormulaTerms, variables: Variables) -> list[CodedTerm]:
    """Each term's variables, and whether each drops a level."""
    own = [variables[expression] for term in terms for expression in term]
    reductions = _reductions(terms, tuple([variable.has_levels for variable in own]))
    return [[(own[k], reduced) for k, reduced in term] for term in reductions]


@lru_cache(maxsize=256)
def _reductions(terms: FormulaTerms, has_levels: tuple[bool, ...]) -> list[list[tuple[int, bool]]]:
    """Decide which factors drop a level: those whose term, without them, is spanned by an earlier term.

    With no intercept, the first factor keeps all of its levels, unless that would repeat an earlier term.
    Variables are numbered through all terms in turn, in `has_levels` and in the result.
    """
    constant_is_spanned = () in terms
    numbered = enumerate(has_levels)
    reductions = []
    for k, term in enumerate(terms):
        of_term = []
        for expression in term:
            others = set(term) - {expression}
            if not others:
                reduced = constant_is_spanned
            elif constant_is_spanned:
                reduced = any(others <= set(earlier) for earlier in terms[:k])
            else:
                reduced = any(others == set(earlier) for earlier in terms[:k])
            number, is_factor = next(numbered)
            of_term.append((number, reduced))
            constant_is_spanned |= is_factor
        reductions.append(of_term)
    return reductions
