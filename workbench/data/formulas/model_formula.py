"""Split a model's formulas into their parts: response, mean, random effects, variance and subject.

This needs no data, so a mistake in a formula is reported before any file is read.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from workbench.data.files.cells import column_name
from workbench.data.formulas.expressions import (
    ColumnUse,
    Expression,
    add_use,
    column_expression,
    expression_of,
    is_built_in,
)
from workbench.data.formulas.parser import STRING, FormulaNode, parse
from workbench.data.formulas.term_algebra import EXAMPLE_FORMULA, FormulaTerms, expand_terms
from workbench.data.grouping import several_factors_error
from workbench.errors import InputError

NO_SUBJECT = "(each row)"  # in place of a column's name, it makes each row a subject of its own


@dataclass(frozen=True)
class Grouping:
    """A grouping factor as a formula gives it, with its random effects if it has any."""

    columns: tuple[str, ...]  # its levels are the combinations of these
    blocks: tuple[FormulaTerms, ...] = ()  # the effects of different blocks are independent
    uncorrelated: FormulaTerms = ()  # the terms before a ||, each of which must be a single column

    @property
    def name(self) -> str:
        return ":".join(self.columns)


@dataclass(frozen=True, kw_only=True)
class ModelFormula:
    """All that a model's formulas and options ask of a table."""

    response: Expression
    mean: FormulaTerms
    groupings: tuple[Grouping, ...]  # one or more
    failures: Expression | None = None  # of `cbind(successes, failures)`
    variance: FormulaTerms
    linear_offsets: tuple[Expression, ...]
    time: Expression | None
    weights: Expression | None
    sampling_weights: Expression | None = None

    @property
    def subject(self) -> str:
        """The name of the first grouping factor, which in most models is the only one."""
        return self.groupings[0].name

    @cached_property
    def group_columns(self) -> list[str]:
        return list(dict.fromkeys(name for grouping in self.groupings for name in grouping.columns))

    @cached_property
    def random(self) -> FormulaTerms:
        return tuple(term for grouping in self.groupings for block in grouping.blocks for term in block)

    def without_effects(self) -> "ModelFormula":
        """The model of the population's mean, which needs no column of the random effects."""
        return replace(self, groupings=(Grouping(self.groupings[0].columns),))

    @cached_property
    def predictors(self) -> list[Expression]:
        """The distinct variables on the right-hand sides."""
        terms = (*self.mean, *self.random, *self.variance, self.linear_offsets)
        return list(dict.fromkeys(variable for term in terms for variable in term))

    @cached_property
    def predictor_columns(self) -> list[str]:
        return list(dict.fromkeys(name for expression in self.predictors for name in expression.columns))

    @cached_property
    def expressions(self) -> list[Expression]:
        """Every variable that a fit evaluates."""
        optional = (self.failures, self.weights, self.sampling_weights)
        return [self.response, *self.predictors, *(variable for variable in optional if variable is not None)]

    @cached_property
    def uses(self) -> dict[str, ColumnUse]:
        """How those variables use each of their columns."""
        uses: dict[str, ColumnUse] = {}
        for expression in self.expressions:
            for name, use in zip(expression.columns, expression.uses, strict=True):
                add_use(uses, name, use)
        return uses

    @cached_property
    def columns(self) -> list[str]:
        """Every column that the model reads, with the subject's first."""
        time_columns = self.time.columns if self.time else ()
        group_columns = [name for name in self.group_columns if name != NO_SUBJECT]
        return list(dict.fromkeys([*group_columns, *self.uses, *time_columns]))


def parse_model(
    formula: str,
    header: Callable[[], Collection[str]],
    *,
    variance: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    weights: str | None = None,
    sampling_weights: str | None = None,
) -> ModelFormula:
    """Parse and check a model's formulas.

    `header` gives the table's column names, which win over built-in names such as `pi`. It is called only if
    a formula has such a name.
    """
    columns = {"subject": subject, "time": time, "weights": weights, "sampling_weights": sampling_weights}
    for option, value in columns.items():
        if value is not None and not isinstance(value, str):
            raise InputError(f"{option}= takes the name of a column, not a {type(value).__name__}.")
    _require_text(formula, "formula", EXAMPLE_FORMULA)
    if variance is not None:
        _require_text(variance, "variance formula", "~ w")
    built_in_names = _built_in_names(f"{formula} {variance or ''}")
    shadowed = built_in_names.intersection(header()) if built_in_names else built_in_names
    return _parse_model(formula, variance, subject, time, weights, sampling_weights, shadowed)


@lru_cache(maxsize=256)
def _built_in_names(text: str) -> frozenset[str]:
    return frozenset(filter(is_built_in, re.findall(r"[\w.]+", text)))


def _require_text(formula: object, what: str, example: str) -> None:
    if not isinstance(formula, str):
        raise InputError(f"The {what} must be text such as {example!r}, not a {type(formula).__name__}.")


@lru_cache(maxsize=256)  # a study fits one formula thousands of times
def _parse_model(
    formula: str,
    variance: str | None,
    subject: str | None,
    time: str | None,
    weights: str | None,
    sampling_weights: str | None,
    shadowed: frozenset[str],
) -> ModelFormula:
    left, right = _split_at_tilde(formula)
    if left is None:
        raise InputError(f"The formula {formula!r} has no response. Write it like {EXAMPLE_FORMULA!r}.")
    response, failures = _response_and_failures(left, shadowed)
    terms, random_parts = expand_terms(right, shadowed)
    groupings = _groupings(random_parts, subject, shadowed)
    offset_terms = [term for term in terms if len(term) == 1 and term[0].tree.is_call("offset")]
    if (response,) in terms:
        raise InputError(f"The response {response.label!r} is also a predictor. Take it off the right side.")

    model = ModelFormula(
        response=response,
        failures=failures,
        mean=tuple(term for term in terms if term not in offset_terms),
        groupings=groupings,
        variance=() if variance is None else _variance_terms(variance, shadowed),
        linear_offsets=tuple(offset for (offset,) in offset_terms),
        time=None if time is None else column_expression(time, "numbers"),
        weights=None if weights is None else column_expression(weights, "numbers"),
        sampling_weights=None if sampling_weights is None else column_expression(sampling_weights, "numbers"),
    )
    for term in (*model.mean, *model.random, *model.variance):
        if any(variable.tree.is_call("offset") for variable in term):
            raise InputError("offset() must be a term of its own, in the formula of the mean.")
    if not model.mean:
        raise InputError(f"The formula {formula!r} has no fixed effect. Keep at least the intercept.")
    return model


def _split_at_tilde(formula: str) -> tuple[FormulaNode | None, FormulaNode]:
    """The trees of the left side, if there is one, and of the right side."""
    # Patsy's Q('a b') means `a b`.
    text = re.sub(rf"\bQ\(({STRING})\)", lambda call: f"`{call[1][1:-1]}`", column_name(formula))
    # Outside quotes, a tab or a new line is a space.
    text = re.sub(rf"(?P<quoted>{STRING}|`[^`]*`)|\s", lambda match: match["quoted"] or " ", text)
    tree = parse(text)
    sides = tree.arguments if tree.is_operator("~") else (tree,)
    if any(side.is_operator("~") for side in sides):
        raise InputError(f"The formula {formula!r} has more than one ~.")
    left = sides[0] if len(sides) == 2 else None
    return left, sides[-1]


def _response_and_failures(
    left: FormulaNode, shadowed: Collection[str]
) -> tuple[Expression, Expression | None]:
    """The response and None; or the two counts of `cbind(successes, failures)`."""
    if not left.is_call("cbind"):
        return _numeric_expression(left, shadowed), None
    if len(left.arguments) != 2:
        raise InputError(f"cbind takes two counts, the successes and the failures, unlike {left.label!r}.")
    successes, failures = left.arguments
    return _numeric_expression(successes, shadowed), _numeric_expression(failures, shadowed)


def _numeric_expression(node: FormulaNode, shadowed: Collection[str]) -> Expression:
    """A variable that, if it is a plain column, is read as numbers and never as a factor."""
    expression = expression_of(node, shadowed)
    return column_expression(expression.columns[0], "numbers") if expression.is_column else expression


def _groupings(
    random_parts: list[FormulaNode], subject: str | None, shadowed: Collection[str]
) -> tuple[Grouping, ...]:
    """The factors after the | of the random parts, or else the column that `subject=` names."""
    if not random_parts:
        if subject is None:
            raise InputError("Name the subject column: add a term such as (1 | id), or give subject='id'.")
        return (Grouping((column_name(subject),)),)
    spellings: dict[frozenset[str], tuple[str, ...]] = {}  # a:b and b:a are one factor
    parts_of: dict[tuple[str, ...], list[FormulaNode]] = {}
    for part in random_parts:
        for columns in _factors_after_bar(part.arguments[1]):
            first_spelling = spellings.setdefault(frozenset(columns), columns)
            parts_of.setdefault(first_spelling, []).append(part)
    groupings = tuple(_grouping(columns, parts, shadowed) for columns, parts in parts_of.items())

    names = [grouping.name for grouping in groupings]
    subject = None if subject == NO_SUBJECT else subject
    if subject is not None and len(names) > 1:
        raise several_factors_error(names, "A model with subject=")
    if subject is not None and column_name(subject) != names[0]:
        raise InputError(f"The formula's subject is {names[0]!r}, but subject={subject!r}. Give one of them.")
    for grouping in groupings:
        if len(groupings) > 1 and not grouping.blocks:
            raise InputError(
                f"The term for {grouping.name} has no random effect. Take it out of the formula."
            )
    return groupings


def _factors_after_bar(node: FormulaNode) -> list[tuple[str, ...]]:
    """The columns of each factor. As in lme4, `a/b` stands for `a` and `b:a`."""
    if node.kind in ("name", "column"):
        return [(node.value,)]
    if node.value in ("factor", "as.factor", "C", "(") and len(node.arguments) == 1:
        return _factors_after_bar(node.arguments[0])
    if node.is_operator("/", ":"):
        left, right = map(_factors_after_bar, node.arguments)
        if node.value == "/":
            return left + [tuple(dict.fromkeys(inner + left[-1])) for inner in right]
        if len(left) == len(right) == 1:
            return [tuple(dict.fromkeys(left[0] + right[0]))]
    raise InputError(
        f"After | comes a column that names the groups, or columns joined by / or :, not {node.label!r}. "
        "Give crossed factors a term each, as in (1 | subject) + (1 | item)."
    )


def _grouping(
    columns: tuple[str, ...], random_parts: list[FormulaNode], shadowed: Collection[str]
) -> Grouping:
    """One factor, from all of the random parts that name it."""
    blocks: list[FormulaTerms] = []
    uncorrelated: FormulaTerms = ()
    for part in random_parts:
        effects, inner_parts = expand_terms(part.arguments[0], shadowed)
        if inner_parts:
            raise InputError(
                f"The random-effects term ({part.label}) holds another. Write them side by side."
            )
        earlier = [set(term) for block in blocks for term in block]
        if any(set(term) in earlier for term in effects):
            raise InputError(
                f"({part.label}) repeats an earlier random effect. Each term has an intercept unless it "
                "begins with 0 +, as in (1 | id) + (0 + t | id)."
            )
        if part.value == "||":
            blocks += [(term,) for term in effects]
            uncorrelated += effects
        elif effects:
            blocks.append(effects)
    return Grouping(columns, tuple(blocks), uncorrelated)


def _variance_terms(variance: str, shadowed: Collection[str]) -> FormulaTerms:
    left, right = _split_at_tilde(variance)
    terms, random_parts = expand_terms(right, shadowed)
    if left or random_parts:
        raise InputError(f"The variance formula takes only predictors, like '~ w', not {variance!r}.")
    if not terms:
        raise InputError(f"The variance formula {variance!r} has no term. '~ 1' is a constant variance.")
    return terms
