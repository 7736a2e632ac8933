"""Take a model's formulas apart: the response, the terms of each part, and the subject."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache

from workbench.data.formulas.algebra import EXAMPLE, Algebra, Terms
from workbench.data.formulas.expressions import (
    Expression,
    Use,
    column_expression,
    column_name,
    expression_of,
    is_built_in,
    shared_use,
)
from workbench.data.formulas.grammar import STRING, Node, parse
from workbench.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Model:
    """What the formulas and options ask of a table."""

    response: Expression
    mean: Terms
    random_blocks: tuple[Terms, ...]  # independent of each other
    numeric_random: Terms = ()  # the terms before a ||, which must be single columns
    failures: Expression | None = None  # of `cbind(successes, failures)`
    variance: Terms
    linear_offsets: tuple[Expression, ...]
    subject: str
    time: Expression | None
    weights: Expression | None

    @cached_property
    def random(self) -> Terms:
        return tuple(term for block in self.random_blocks for term in block)

    @cached_property
    def predictors(self) -> list[Expression]:
        terms = (*self.mean, *self.random, *self.variance, self.linear_offsets)
        return list(dict.fromkeys(variable for term in terms for variable in term))

    @cached_property
    def expressions(self) -> list[Expression]:
        return [self.response, *self.predictors, *filter(None, [self.failures, self.weights])]

    @cached_property
    def uses(self) -> dict[str, Use]:
        """How the formulas and the weights use each of their columns."""
        uses: dict[str, Use] = {}
        for expression in self.expressions:
            for name, use in zip(expression.columns, expression.uses, strict=True):
                uses[name] = shared_use(use, uses.get(name, use))
        return uses

    @cached_property
    def columns(self) -> list[str]:
        """Every column that the model reads."""
        return list(dict.fromkeys([self.subject, *self.uses, *(self.time.columns if self.time else ())]))


def parse_model(
    formula: str,
    header: Callable[[], Collection[str]],
    *,
    variance: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    weights: str | None = None,
) -> Model:
    """`header` gives the table's column names, which win over built-in names such as `pi`."""
    for option, value in {"subject": subject, "time": time, "weights": weights}.items():
        if value is not None and not isinstance(value, str):
            raise InputError(f"{option}= takes the name of a column, not a {type(value).__name__}.")
    _require_text(formula, "formula", EXAMPLE)
    _require_text("" if variance is None else variance, "variance formula", "~ w")
    doubtful = frozenset(filter(is_built_in, re.findall(r"[\w.]+", f"{formula} {variance or ''}")))
    return _model(formula, variance, subject, time, weights, doubtful and doubtful.intersection(header()))


@lru_cache(maxsize=256)  # a study fits one formula thousands of times
def _model(
    formula: str,
    variance: str | None,
    subject: str | None,
    time: str | None,
    weights: str | None,
    shadowed: frozenset[str],
) -> Model:
    left, right = _sides(formula)
    if left is None:
        raise InputError(f"The formula {formula!r} has no response. Write it like {EXAMPLE!r}.")
    response, *failures = _responses(left, shadowed)
    mean = Algebra(right, shadowed)
    subject = _subject([bar.arguments[1] for bar in mean.bars], subject)
    blocks, apart = _blocks(mean.bars, shadowed)
    offsets = [term for term in mean.terms if len(term) == 1 and _is_offset(term[0])]
    if (response,) in mean.terms:
        raise InputError(f"The response {response.label!r} is also a predictor. Take it off the right side.")
    model = Model(
        response=response,
        failures=failures[0] if failures else None,
        mean=tuple(term for term in mean.terms if term not in offsets),
        random_blocks=blocks,
        numeric_random=apart,
        variance=() if variance is None else _variance_terms(variance, shadowed),
        linear_offsets=tuple(term[0] for term in offsets),
        subject=subject,
        time=None if time is None else column_expression(time, "numbers"),
        weights=None if weights is None else column_expression(weights, "numbers"),
    )
    if any(_is_offset(each) for term in (*model.mean, *model.random, *model.variance) for each in term):
        raise InputError("offset() must be a term of its own, in the formula of the mean.")
    if not model.mean:
        raise InputError(f"The formula {formula!r} has no fixed effect. Keep at least the intercept.")
    return model


def _require_text(formula: object, what: str, example: str) -> None:
    if not isinstance(formula, str):
        raise InputError(f"The {what} must be text such as {example!r}, not a {type(formula).__name__}.")


def _sides(formula: str) -> tuple[Node | None, Node]:
    text = re.sub(rf"\bQ\(({STRING})\)", lambda quoted: f"`{quoted[1][1:-1]}`", column_name(formula))
    text = re.sub(rf"({STRING}|`[^`]*`)|\s", lambda found: found[1] or " ", text)
    tree = parse(text)
    *left, right = tree.arguments if tree.is_operator("~") else (tree,)
    if any(side.is_operator("~") for side in (*left, right)):
        raise InputError(f"The formula {formula!r} has more than one ~.")
    return left[0] if left else None, right


def _responses(left: Node, shadowed: Collection[str]) -> list[Expression]:
    """The response; or the successes and the failures of `cbind(successes, failures)`."""
    paired = left.kind == "call" and left.value == "cbind"
    if paired and len(left.arguments) != 2:
        raise InputError(f"cbind takes two counts, the successes and the failures, unlike {left.label!r}.")
    found = [expression_of(each, shadowed) for each in (left.arguments if paired else [left])]
    return [column_expression(each.columns[0], "numbers") if each.is_column else each for each in found]


def _is_offset(expression: Expression) -> bool:
    return expression.tree.kind == "call" and expression.tree.value == "offset"


def _blocks(bars: list[Node], shadowed: Collection[str]) -> tuple[tuple[Terms, ...], Terms]:
    """The independent blocks of random effects, and the terms that a || set apart."""
    blocks: list[Terms] = []
    apart: Terms = ()
    for bar in bars:
        effects = Algebra(bar.arguments[0], shadowed)
        if effects.bars:
            raise InputError(f"The random-effects term ({bar.label}) holds another. Write them side by side.")
        earlier = [set(term) for block in blocks for term in block]
        if any(set(term) in earlier for term in effects.terms):
            raise InputError(
                f"({bar.label}) repeats an earlier random effect. Each term has an intercept unless it "
                "begins with 0 +, as in (1 | id) + (0 + t | id)."
            )
        blocks += [effects.terms] if bar.value == "|" else [(term,) for term in effects.terms]
        apart += () if bar.value == "|" else effects.terms
    return tuple(filter(None, blocks)), apart


def _subject(groupings: list[Node], option: str | None) -> str:
    if not groupings:
        if option is None:
            raise InputError("Name the subject column: add a term such as (1 | id), or give subject='id'.")
        return column_name(option)
    name, *others = dict.fromkeys(map(_grouping_column, groupings))
    if others:
        raise InputError(
            f"The random effects are grouped by both {name!r} and {others[0]!r}, but a model has one subject "
            "column. Nested and crossed groups are not supported."
        )
    if option is not None and column_name(option) != name:
        raise InputError(f"The formula's subject is {name!r}, but subject={option!r}. Give one of them.")
    return name


def _grouping_column(node: Node) -> str:
    wrapped = node.value in ("factor", "as.factor", "C", "(") and len(node.arguments) == 1
    column = node.arguments[0] if wrapped else node
    if column.kind not in ("name", "column"):
        raise InputError(
            f"After | comes one column that names the subject, not {node.label!r}. "
            "Nested and crossed groups are not supported."
        )
    return column.value


def _variance_terms(variance: str, shadowed: Collection[str]) -> Terms:
    left, right = _sides(variance)
    expanded = Algebra(right, shadowed)
    if left or expanded.bars:
        raise InputError(f"The variance formula takes only predictors, like '~ w', not {variance!r}.")
    if not expanded.terms:
        raise InputError(f"The variance formula {variance!r} has no term. '~ 1' is a constant variance.")
    return expanded.terms
