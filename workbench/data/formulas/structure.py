"""The structure of a formula: which columns of its design belong to which term, and how each is coded.

Tests of terms and marginal means are built on this, and never on the names of coefficients. It is made on
request from what a `Design` remembers, so a fit that asks for none of them pays nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats, Ints
from workbench.data.formulas.design_matrix import CodedTerm, code_terms, design_matrix, term_width
from workbench.data.formulas.empty_cells import Aliases
from workbench.data.formulas.expressions import Expression
from workbench.data.formulas.term_algebra import FormulaTerms
from workbench.data.formulas.variables import Variable


@dataclass(frozen=True)
class FormulaStructure:
    """The terms of the mean, or of the variance. A term is known by its position in `terms`.

    The formula makes P columns. The p that are *kept* have a coefficient; empty cells alias the others.
    """

    terms: FormulaTerms
    variables: Mapping[Expression, Variable]  # with no rows
    aliases: Aliases | None = None

    @cached_property
    def coded_terms(self) -> list[CodedTerm]:
        return code_terms(self.terms, self.variables)

    @cached_property
    def labels(self) -> list[str]:
        """Each term as R writes it, such as `arm:visit`."""
        return [":".join(variable.label for variable in term) or "Intercept" for term in self.terms]

    @cached_property
    def term_of_column(self) -> Ints:
        """(P,)"""
        widths = [term_width(term) for term in self.coded_terms]
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def kept(self) -> Ints:
        """(p,) the columns that have a coefficient."""
        return np.arange(len(self.term_of_column)) if self.aliases is None else self.aliases.kept

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of the p coefficients."""
        _, names = design_matrix(self.terms, self.variables, 0)
        return tuple(names[k] for k in self.kept)

    def coefficients_of(self, term: int) -> list[str]:
        """The names of a term's coefficients."""
        return [self.names[k] for k in np.flatnonzero(self.term_of_column[self.kept] == term)]

    def interactions_of(self, term: int) -> list[int]:
        """The terms that have all of this one's variables, and more."""
        variables = set(self.terms[term])
        return [k for k, other in enumerate(self.terms) if variables < set(other)]

    def is_estimable(self, rows: Floats) -> NDArray[np.bool]:
        """(r,) whether the data determine each of (r, P) combinations of the formula's columns."""
        return np.ones(len(rows), bool) if self.aliases is None else self.aliases.is_estimable(rows)
