"""Undo the transform of a response such as `log(y + 1)`, to give marginal means in the response's units."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.formulas.parser import FormulaNode

_Function = Callable[[Floats], Floats]

_INVERSES: dict[str, _Function] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": partial(np.power, 10.0),
    "log1p": np.expm1,
    "sqrt": lambda root: np.maximum(root, 0) ** 2,
}
_LOGARITHMS = ("log", "log2", "log10")
_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0, "log1p": np.e}


class Transform(NamedTuple):
    inverse: _Function  # increasing, so limits stay in order
    gives_ratios: bool  # whether the inverse of a difference is a ratio
    log_base: float | None  # the natural logarithm of a logarithm's base


def transform_of(response: FormulaNode) -> Transform | None:
    """That of `f(y)` or `f(y + constant)`, where f is a logarithm or the square root; otherwise None."""
    if response.is_call("I") and len(response.arguments) == 1:
        return transform_of(response.arguments[0])
    name = response.value.removeprefix("np.") if response.kind == "call" else ""
    if name not in _INVERSES:
        return None
    inner, *options = response.arguments
    inverse = _INVERSES[name]
    base = _BASES.get(name)
    if options:
        if name != "log" or not _is_number(options[0]) or options[0].value <= 1:
            return None
        base = float(options[0].value)
        inverse = partial(np.power, base)
    shift = _added_constant(inner)
    return Transform(
        inverse=lambda values: inverse(values) - shift,
        gives_ratios=name in _LOGARITHMS and shift == 0,
        log_base=None if base is None else float(np.log(base)),
    )


def _added_constant(node: FormulaNode) -> float:
    """The c of `y + c`, `c + y` or `y - c`. Anything else, such as `y / base`, is the response itself."""
    if not node.is_operator("+", "-") or len(node.arguments) != 2:
        return 0.0
    left, right = node.arguments
    if _is_number(right):
        return float(right.value if node.value == "+" else -right.value)
    return float(left.value) if _is_number(left) and node.value == "+" else 0.0


def _is_number(node: FormulaNode) -> bool:
    return node.kind == "literal" and isinstance(node.value, int | float)
