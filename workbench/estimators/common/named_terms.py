"""The terms of a fit's formulas under the names that a user gives them: `arm:visit`, `within.arm`."""

from collections.abc import Sequence
from typing import NamedTuple

from workbench.data.formulas.structure import FormulaStructure
from workbench.data.terms import Term


class NamedTerm(NamedTuple):
    """One term of a formula, in one component and latent group of a fit."""

    label: str
    prefix: str  # of the label, such as `within.`
    keys: list[str]  # of its coefficients
    interactions: dict[str, list[str]]  # the keys of each interaction that it is part of


def named_terms(structure: FormulaStructure, component: str, group: int | None) -> list[NamedTerm]:
    """Every term but the intercept."""

    def key(name: str) -> str:
        return Term(component, name, group).key

    labels = [key(label) for label in structure.labels]
    keys = [list(map(key, structure.coefficients_of(term))) for term in range(len(labels))]
    return [
        NamedTerm(
            label=labels[term],
            prefix=key(""),
            keys=keys[term],
            interactions={labels[other]: keys[other] for other in structure.interactions_of(term)},
        )
        for term, variables in enumerate(structure.terms)
        if variables
    ]


def find_term(name: str, terms: Sequence[NamedTerm]) -> NamedTerm | None:
    """The term that has this label, or else the one that it spells in another way."""
    exact = [term for term in terms if term.label == name]
    similar = [
        term
        for term in terms
        if name.startswith(term.prefix) and _pieces(name, term.prefix) == _pieces(term.label, term.prefix)
    ]
    return next(iter(exact + similar), None)


def _pieces(label: str, prefix: str) -> list[str]:
    """The order of the variables does not matter. Nor do spaces, backticks and the kind of quote."""
    plain = "".join(label.removeprefix(prefix).split()).replace("`", "").replace('"', "'")
    return sorted(plain.split(":"))
