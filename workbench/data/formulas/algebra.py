"""Expand the operators of a formula, `+ - : * / ^ %in%`, into its terms, by R's rules."""

from collections.abc import Collection, Iterable

from workbench.data.formulas.expressions import Expression, expression_of
from workbench.data.formulas.grammar import Node
from workbench.errors import InputError

Terms = tuple[tuple[Expression, ...], ...]  # each term is a product; the empty one is the intercept
Products = list[frozenset[int]]  # each holds its variables' numbers

EXAMPLE = "y ~ x + (1 + t | id)"


class Algebra:
    """The terms of one right-hand side. Its random-effects terms are set aside in `bars`."""

    def __init__(self, tree: Node, shadowed: Collection[str]) -> None:
        self.bars: list[Node] = []
        self._shadowed, self._intercept = shadowed, True
        self._numbers: dict[Expression, int] = {}
        products = self._expand(tree, adding=True, top=True)
        variables = list(self._numbers)
        # Terms go by degree, and a term's variables by first mention.
        terms = tuple(tuple(variables[k] for k in sorted(each)) for each in sorted(products, key=len))
        self.terms: Terms = ((), *terms) if self._intercept else terms

    def _expand(self, node: Node, adding: bool, top: bool = False) -> Products:
        """`adding` is false under a minus sign, and `top` is true in the outermost sum."""
        if node.kind == "brackets" and node.value == "(":
            if top and adding and node.arguments[0].is_operator("|", "||"):
                self.bars.append(node.arguments[0])
                return []
            return self._expand(node.arguments[0], adding, top)
        if node.kind == "literal" and node.value in (0, 1):
            self._intercept = adding == bool(node.value)
            return []
        if node.kind not in ("operator", "literal"):
            if node.value == "offset" and node.kind == "call" and not adding:
                raise InputError(f"An offset cannot be subtracted. Put the minus sign inside {node.label}.")
            variable = expression_of(node, self._shadowed)
            return [frozenset([self._numbers.setdefault(variable, len(self._numbers))])]
        if node.is_operator("+", "-"):
            *first, last = node.arguments
            left = self._expand(first[0], adding, top) if first else []
            right = self._expand(last, adding == (node.value == "+"), top)
            return _distinct(left + right) if node.value == "+" else [t for t in left if t not in right]
        if node.is_operator("^"):
            return self._power(node, adding)
        if node.is_operator(":", "*", "/", "%in%"):
            left, right = (self._expand(each, adding) for each in node.arguments)
            if left and right:
                return _distinct(_combined(node.value, left, right))
        if node.is_operator("|", "||"):
            raise InputError(
                f"Add random effects as a term in brackets, like {EXAMPLE!r}, not {node.label!r}."
            )
        raise InputError(
            f"Cannot read {node.label!r} as terms. Join terms with +, * or :, put arithmetic and comparisons "
            "inside I(), and put a name that holds punctuation in `backticks`."
        )

    def _power(self, node: Node, adding: bool) -> Products:
        base, degree = self._expand(node.arguments[0], adding), node.arguments[1].value
        if len(base) < 2 or not isinstance(degree, int) or degree < 1:  # R would silently drop the power
            raise InputError(f"Write a power inside I(), as in I({node.label}).")
        products = base
        for _ in range(min(degree, len(base)) - 1):
            products = _distinct(_combined(":", base, products))
        return products


def _combined(sign: str, left: Products, right: Products) -> Products:
    if sign == "/":
        return left + [each.union(*left) for each in right]
    if sign == "%in%":
        return [each.union(*right) for each in left]
    return (left + right) * (sign == "*") + [first | second for first in left for second in right]


def _distinct(products: Iterable[frozenset[int]]) -> Products:
    return list(dict.fromkeys(products))
