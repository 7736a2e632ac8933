"""The hypotheses of an analysis of variance, of types II and III (Goodnight 1980), as SAS and lmerTest test.

They are defined on the *indicator design*, which has a column for every level of every term, and so they do
not depend on how factors are coded. That design is the fitted one times a matrix M. A row l of weights on
the coefficients is therefore the row lM on its parameters, and these are all the estimable functions.
"""

from collections.abc import Iterator
from itertools import product
from math import prod

import numpy as np
from scipy.linalg import null_space

from workbench.arrays import Floats, Ints
from workbench.data.formulas.design_matrix import CodedTerm
from workbench.data.formulas.structure import FormulaStructure
from workbench.data.formulas.variables import Variable
from workbench.errors import InputError

_ROUNDING = 1e-9  # in M, whose entries are of the order of 1

# A column as a sum of products. Each product is a set of (variable, level or numeric column), and the first
# level of a factor is never in one: its indicator is 1 less those of the others.
_Product = frozenset[tuple[str, int]]
_Polynomial = dict[_Product, float]


class Hypotheses:
    """Gives each term's hypothesis as (df, p) weights on the coefficients."""

    def __init__(self, structure: FormulaStructure) -> None:
        self._structure = structure
        indicators = [list(_indicator_columns(term)) for term in structure.coded_terms]
        self._term_of = np.repeat(np.arange(len(indicators)), [len(columns) for columns in indicators])
        self._is_baseline = np.array([is_baseline for term in indicators for _, is_baseline in term])
        self._map = _indicator_map(structure, [column for term in indicators for column, _ in term])  # M

    def type_3(self, term: int) -> Floats:
        """The functions of this term and those that contain it, orthogonal to the functions of the latter."""
        containing = self._containing(term)
        with_term = self._functions_of([term, *containing])
        without_term = self._functions_of(containing)
        overlap = (without_term @ self._map) @ (with_term @ self._map).T
        rows = np.linalg.svd(overlap).Vh[len(without_term) :] @ with_term if len(overlap) else with_term
        if not len(rows):
            return rows
        # Satterthwaite's df depend a little on the basis. This one compares each level with the first.
        own = rows @ self._map[:, self._columns_of([term])]
        return np.linalg.solve(own[:, _independent_columns(own)], rows).astype(float)

    def type_2(self, term: int, triangle: Floats) -> Floats:
        """What the term adds to all that do not contain it. `triangle` is the R of x = QR."""
        containing = self._containing(term)
        if not containing:
            return self.type_3(term)
        others = [k for k in range(len(self._structure.terms)) if k not in (term, *containing)]
        columns = self._columns_of([*others, term])
        columns = columns[_independent_columns(self._map[:, columns])]
        basis, factor = np.linalg.qr(triangle @ self._map[:, columns])
        rows = basis.T @ triangle / factor.diagonal()[:, None]
        return rows[self._term_of[columns] == term]

    def _containing(self, term: int) -> list[int]:
        """The interactions of this term with factors or splines. One with a covariate does not contain it."""
        structure = self._structure
        own = set(structure.terms[term])
        return [
            k
            for k in structure.interactions_of(term)
            if not any(structure.variables[added].is_covariate for added in set(structure.terms[k]) - own)
        ]

    def _functions_of(self, terms: list[int]) -> Floats:
        """(r, p) a basis of the estimable functions in which no other term has weight."""
        others = self._map[:, ~np.isin(self._term_of, terms)]
        return null_space(others.T, _ROUNDING).T if others.size else np.eye(len(others))

    def _columns_of(self, terms: list[int]) -> Ints:
        """The terms' columns of M. Within a term, those that treatment contrasts would keep come first."""
        by_term = [np.flatnonzero(self._term_of == term) for term in terms]
        return np.concatenate([own[np.argsort(self._is_baseline[own], kind="stable")] for own in by_term])


def _indicator_map(structure: FormulaStructure, indicators: list[_Polynomial]) -> Floats:
    """M, found from the coding alone. Only empty cells bring the data into it."""
    coded = [column for term in structure.coded_terms for column in _coded_columns(term)]
    columns = [*coded, *indicators]
    products = dict.fromkeys(key for column in columns for key in column)
    row_of = {key: row for row, key in enumerate(products)}
    matrix = np.zeros((len(row_of), len(columns)))
    for k, column in enumerate(columns):
        matrix[[row_of[key] for key in column], k] = list(column.values())

    fitted, wanted = np.hsplit(matrix, [len(coded)])
    solution = np.linalg.lstsq(fitted, wanted)[0].astype(float)
    if np.abs(fitted @ solution - wanted).max() > _ROUNDING:
        raise InputError(
            "This model would change with the coding of its factors, so its terms have no test of their own. "
            "Add the main effects of its interactions, or test coefficients with wald()."
        )
    solution[np.abs(solution) < _ROUNDING] = 0
    return solution if structure.aliases is None else structure.aliases.multipliers @ solution


def _coded_columns(term: CodedTerm) -> Iterator[_Polynomial]:
    """A term's columns in the fitted design. As there, the first variable varies fastest."""
    choices = [_polynomials(variable, variable.coding(reduced)) for variable, reduced in reversed(term)]
    return map(_multiply, product(*choices))


def _indicator_columns(term: CodedTerm) -> Iterator[tuple[_Polynomial, bool]]:
    """A term's columns in the indicator design, and whether treatment contrasts would leave each out."""
    choices = []
    for variable, reduced in reversed(term):
        columns = _polynomials(variable, np.eye(variable.width(reduced=False)))
        drops_first = reduced and variable.has_levels
        choices.append([(column, drops_first and k == 0) for k, column in enumerate(columns)])
    for choice in product(*choices):
        yield _multiply(tuple(column for column, _ in choice)), any(is_first for _, is_first in choice)


def _polynomials(variable: Variable, coding: Floats) -> list[_Polynomial]:
    """One for each column of `coding`, which has a row for each level or numeric column."""
    polynomials = []
    for column in coding.T:
        constant = column[0] if variable.has_levels else 0.0
        weights = {frozenset([(variable.label, k)]): value - constant for k, value in enumerate(column)}
        weights[frozenset()] = constant
        polynomials.append({key: weight for key, weight in weights.items() if weight})
    return polynomials


def _multiply(polynomials: tuple[_Polynomial, ...]) -> _Polynomial:
    """The product of polynomials in different variables."""
    return {
        frozenset().union(*(key for key, _ in choice)): prod(weight for _, weight in choice)
        for choice in product(*(polynomial.items() for polynomial in polynomials))
    }


def _independent_columns(matrix: Floats) -> list[int]:
    """The columns that add to the span of those before them."""
    remainder = matrix.copy()
    chosen = []
    for k, column in enumerate(remainder.T):
        length = np.linalg.norm(column)
        if length > _ROUNDING * max(1.0, float(np.linalg.norm(matrix[:, k]))):
            chosen.append(k)
            remainder[:, k + 1 :] -= np.outer(column, column @ remainder[:, k + 1 :] / length**2)
    return chosen
