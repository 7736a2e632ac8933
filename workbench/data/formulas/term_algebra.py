"""Expand the operators of a formula, `+ - : * / ^ %in%`, into a list of terms, by R's rules.

For example, `a * b - 1` has the terms a, b and a:b, and no intercept.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from workbench.data.formulas.expressions import Expression, expression_of
from workbench.data.formulas.parser import FormulaNode
from workbench.errors import InputError

# Each term is a product of variables. The empty product is the intercept.
FormulaTerms = tuple[tuple[Expression, ...], ...]
# While terms are expanded, each is the set of its variables' numbers, so that a:b and b:a are equal.
_Products = list[frozenset[int]]

_MAX_TERMS = 10_000  # twice the columns that a design may have, since some may yet be subtracted
_MAX_PRODUCTS = 500_000

EXAMPLE_FORMULA = "y ~ x + (1 + t | id)"


class RightHandSide(NamedTuple):
    terms: FormulaTerms
    random_parts: list[FormulaNode]  # such as `1 + t | id`; these are not expanded


def expand_terms(tree: FormulaNode, shadowed: Collection[str]) -> RightHandSide:
    """The terms in order of their degree, with each term's variables in order of first mention."""
    expander = _TermExpander(shadowed)
    try:
        products = expander.expand(tree, adding=True, outermost=True)
    except RecursionError:
        raise InputError(
            "A term of the formula has too many operators. Make it a column of the table."
        ) from None
    variables = list(expander.variable_numbers)
    terms: list[tuple[Expression, ...]] = [()] if expander.has_intercept else []
    for product in sorted(products, key=len):
        terms.append(tuple(variables[number] for number in sorted(product)))
    return RightHandSide(tuple(terms), expander.random_parts)


class _TermExpander:
    """Walks a tree, and notes the variables, the intercept and the random effects that it meets."""

    def __init__(self, shadowed: Collection[str]) -> None:
        self._shadowed = shadowed
        self.variable_numbers: dict[Expression, int] = {}
        self.has_intercept = True
        self.random_parts: list[FormulaNode] = []

    def expand(self, node: FormulaNode, adding: bool, outermost: bool = False) -> _Products:
        """`adding` is false under a minus sign, and `outermost` is true in the formula's outermost sum."""
        if node.kind == "brackets" and node.value == "(":
            (content,) = node.arguments
            if outermost and adding and content.is_operator("|", "||"):
                self.random_parts.append(content)
                return []
            return self.expand(content, adding, outermost)
        if node.kind == "literal" and node.value in (0, 1):
            self.has_intercept = adding if node.value == 1 else not adding
            return []
        if node.kind not in ("operator", "literal"):
            return self._variable(node, adding)
        if node.is_operator("+", "-"):
            return self._sum(node, adding, outermost)
        if node.is_operator("^"):
            return self._power(node, adding)
        if node.is_operator(":", "*", "/", "%in%"):
            left, right = (self.expand(side, adding) for side in node.arguments)
            if left and right:
                return _distinct(_combine(node.value, left, right))
        if node.is_operator("|", "||"):
            raise InputError(
                f"Add random effects as a term in brackets, like {EXAMPLE_FORMULA!r}, not {node.label!r}."
            )
        raise InputError(
            f"Cannot read {node.label!r} as terms. Join terms with +, * or :, put arithmetic and comparisons "
            "inside I(), and put a name that holds punctuation in `backticks`."
        )

    def _variable(self, node: FormulaNode, adding: bool) -> _Products:
        if node.is_call("offset") and not adding:
            raise InputError(f"An offset cannot be subtracted. Put the minus sign inside {node.label}.")
        variable = expression_of(node, self._shadowed)
        number = self.variable_numbers.setdefault(variable, len(self.variable_numbers))
        return [frozenset([number])]

    def _sum(self, node: FormulaNode, adding: bool, outermost: bool) -> _Products:
        """A chain of + and - is a tree as deep as it is long, so it is walked in a loop."""
        chain = [node]
        while len(chain[-1].arguments) == 2 and chain[-1].arguments[0].is_operator("+", "-"):
            chain.append(chain[-1].arguments[0])
        has_first_term = len(chain[-1].arguments) == 2  # unlike -1 + x
        first = self.expand(chain[-1].arguments[0], adding, outermost) if has_first_term else []
        products = dict.fromkeys(first)
        for link in reversed(chain):
            if link.value == "+":
                products |= dict.fromkeys(self.expand(link.arguments[-1], adding, outermost))
            else:
                for removed in self.expand(link.arguments[-1], not adding, outermost):
                    products.pop(removed, None)
        return _distinct(products)

    def _power(self, node: FormulaNode, adding: bool) -> _Products:
        """`(a + b + c)^2` is all interactions up to that degree."""
        base = self.expand(node.arguments[0], adding)
        degree = node.arguments[1].value
        if len(base) < 2 or not isinstance(degree, int) or degree < 1:  # R would silently drop the power
            raise InputError(f"Write a power inside I(), as in I({node.label}).")
        products = base
        for _ in range(min(degree, len(base)) - 1):
            products = _distinct(_combine(":", base, products))
        return products


def _combine(operator: str, left: _Products, right: _Products) -> _Products:
    if operator == "/":
        return left + [product.union(*left) for product in right]
    if operator == "%in%":
        return [product.union(*right) for product in left]
    interactions = _distinct(first | second for first in left for second in right)
    return left + right + interactions if operator == "*" else interactions


def _distinct(products: Iterable[frozenset[int]]) -> _Products:
    """Each product once. It stops as soon as they are too many, since a crossing may have 2⁵⁰."""
    distinct: dict[frozenset[int], None] = {}
    for n_tried, product in enumerate(products, 1):
        distinct[product] = None
        if len(distinct) > _MAX_TERMS or n_tried > _MAX_PRODUCTS:
            raise InputError(
                f"The formula expands beyond the limit of {_MAX_TERMS:,} terms, or of {_MAX_PRODUCTS:,} "
                "products in one crossing. Cross fewer variables, or limit the degree, as in (a + b + c)^2."
            )
    return list(distinct)
