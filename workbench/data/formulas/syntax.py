"""Take a model's formulas apart: the response, the terms of each part, and the subject."""

import re
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError

from workbench.data.formulas.expressions import (
    NAME,
    STRING,
    Expression,
    Use,
    column_expression,
    column_name,
    parse_expression,
    stricter,
)
from workbench.errors import InputError

Terms = tuple[tuple[Expression, ...], ...]  # each term is a product; the empty one is the intercept

_QUOTED = re.compile(rf"{STRING}|`[^`]*`")
_VARIABLE = re.compile(rf"%in%|(?P<name>{NAME})(?P<call>\s*\()?|(?P<brace>\{{)")
_EXAMPLE = "y ~ x + (1 + t | id)"


@dataclass(frozen=True, kw_only=True)
class Model:
    """What the formulas and options ask of a table."""

    response: Expression
    mean: Terms
    random: Terms
    variance: Terms
    linear_offsets: tuple[Expression, ...]
    subject: str
    time: Expression | None
    weights: Expression | None

    @property
    def predictors(self) -> list[Expression]:
        terms = (*self.mean, *self.random, *self.variance, self.linear_offsets)
        return list(dict.fromkeys(variable for term in terms for variable in term))

    @property
    def expressions(self) -> list[Expression]:
        return [self.response, *self.predictors, *filter(None, [self.weights])]

    @property
    def uses(self) -> dict[str, Use]:
        """How the formulas and the weights use each of their columns."""
        uses: dict[str, Use] = {}
        for expression in self.expressions:
            for name, use in zip(expression.columns, expression.uses, strict=True):
                uses[name] = stricter(use, uses.get(name, use))
        return uses

    @property
    def columns(self) -> list[str]:
        """Every column that the model reads."""
        return list(dict.fromkeys([self.subject, *self.uses, *(self.time.columns if self.time else ())]))


def parse_model(
    formula: str,
    *,
    variance: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    weights: str | None = None,
) -> Model:
    for option, value in {"subject": subject, "time": time, "weights": weights}.items():
        if value is not None and not isinstance(value, str):
            raise InputError(f"{option}= takes the name of a column, not a {type(value).__name__}.")
    left, right = _sides(formula, "formula", _EXAMPLE)
    if not left:
        raise InputError(f"The formula {formula!r} has no response. Write it like {_EXAMPLE!r}.")
    response = parse_expression(left)
    fixed, random, grouping = _split_random(right)
    mean = _terms(fixed)
    offsets = [term for term in mean if len(term) == 1 and _is_offset(term[0])]
    if (response,) in mean:
        raise InputError(f"The response {response.label!r} is also a predictor. Take it off the right side.")
    model = Model(
        response=column_expression(response.columns[0], "numbers") if response.is_column else response,
        mean=tuple(term for term in mean if term not in offsets),
        random=() if random is None else _terms(random),
        variance=() if variance is None else _variance_terms(variance),
        linear_offsets=tuple(term[0] for term in offsets),
        subject=_subject(grouping, subject),
        time=None if time is None else column_expression(time, "numbers"),
        weights=None if weights is None else column_expression(weights, "numbers"),
    )
    if any(_is_offset(each) for term in (*model.mean, *model.random, *model.variance) for each in term):
        raise InputError("offset() must be a term of its own, in the formula of the mean.")
    if not model.mean:
        raise InputError(f"The formula {formula!r} has no fixed effect. Keep at least the intercept.")
    return model


def _is_offset(expression: Expression) -> bool:
    return expression.code.startswith("offset(")


def _masked(text: str) -> str:
    """`text` with all that is in quotes blanked out, so that a search finds only syntax."""
    return _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)


def _sides(formula: object, what: str, example: str) -> tuple[str, str]:
    if not isinstance(formula, str):
        raise InputError(f"The {what} must be text such as {example!r}, not a {type(formula).__name__}.")
    text = re.sub(rf"\bQ\(({STRING})\)", lambda quoted: f"`{quoted[1][1:-1]}`", column_name(formula))
    text = re.sub(r"\s", " ", text)
    masked = _masked(text)
    if re.search("['\"`]", masked) or masked.count("(") != masked.count(")"):
        raise InputError(f"The {what} {formula!r} has a bracket or quote without its partner.")
    left, right = text[: max(masked.find("~"), 0)].strip(), text[masked.find("~") + 1 :].strip()
    if masked.count("~") > 1 or not right:
        raise InputError(f"The {what} {formula!r} needs one ~ with terms after it, like {example!r}.")
    return left, right


def _closing(text: str, start: int) -> int:
    """The position after the bracket that closes the one at `start`."""
    depth = 0
    for position, character in enumerate(_masked(text)[start:], start):
        depth += (character in "({") - (character in ")}")
        if depth == 0:
            return position + 1
    raise InputError(f"The bracket in {text[start:]!r} is never closed.")


def _split_random(right: str) -> tuple[str, str | None, str | None]:
    """The fixed terms, and the two sides of `(effects | subject)` if it is there."""
    masked = _masked(right)
    found = []
    depths = list(accumulate((character in "({") - (character in ")}") for character in masked))
    for opening in re.finditer(r"(?:^|\+)\s*\(", masked):
        if depths[opening.end() - 1] == 1:
            end = _closing(right, opening.end() - 1)
            if bars := [k for k in range(opening.end(), end) if masked[k] == "|" and depths[k] == 1]:
                found.append((opening, bars, end))
    if not found:
        return right, None, None
    opening, bars, end = found[0]
    if len(found) > 1 or len(bars) > 1:
        raise InputError(
            "A model takes one random-effects term, with one subject column and correlated effects, "
            "such as (1 + t | id). Several terms and || are not supported."
        )
    fixed = (right[: opening.start()] + right[end:]).strip().removeprefix("+")
    return fixed or "1", right[opening.end() : bars[0]], right[bars[0] + 1 : end - 1]


def _subject(grouping: str | None, option: str | None) -> str:
    if grouping is None:
        if option is None:
            raise InputError("Name the subject column: add a term such as (1 | id), or give subject='id'.")
        return column_name(option)
    named = re.fullmatch(rf"(?:(?:as\.)?factor|C)\(\s*({NAME})\s*\)|({NAME})", grouping.strip())
    if named is None:
        raise InputError(
            f"After | comes one column that names the subject, not {grouping.strip()!r}. "
            "Nested and crossed groups are not supported."
        )
    name = column_name((named[1] or named[2]).strip("`"))
    if option is not None and column_name(option) != name:
        raise InputError(f"The formula's subject is {name!r}, but subject={option!r}. Give one of them.")
    return name


def _variance_terms(variance: str) -> Terms:
    left, right = _sides(variance, "variance formula", "~ w")
    if left or _split_random(right)[1] is not None:
        raise InputError(f"The variance formula takes only predictors, like '~ w', not {variance!r}.")
    if not (terms := _terms(right)):
        raise InputError(f"The variance formula {variance!r} has no term. '~ 1' is a constant variance.")
    return terms


def _terms(text: str) -> Terms:
    """Expand `*`, `/` and the like. As in R, terms go by degree, and a term's variables by first mention."""
    variables: list[Expression] = []
    algebra, position = "", 0
    while found := _VARIABLE.search(text, position):
        algebra += text[position : found.start()]
        position = _closing(text, found.end() - 1) if found["call"] or found["brace"] else found.end()
        if found[0] == "%in%":
            algebra += ":"
            continue
        source = text[found.start() : position]
        variable = parse_expression(source[1:-1] if found["brace"] else source)
        if variable not in variables:
            variables.append(variable)
        algebra += f" v{variables.index(variable)} "
    algebra += text[position:]
    if "|" in algebra:
        raise InputError(
            f"Add random effects as a term in brackets, like {_EXAMPLE!r}, not {text.strip()!r}."
        )
    if power := re.search(r"v(\d+) +(?:\^|\*\*) *(\d+)", algebra):  # R would silently drop the power
        raise InputError(f"Write a power inside I(), as in I({variables[int(power[1])].label}^{power[2]}).")
    if "." in algebra:
        raise InputError(f"Name each predictor: '.' and fractions are not terms, in {text.strip()!r}.")
    positions = {f"v{k}": k for k in range(len(variables))}
    try:
        expanded: Any = Formula(algebra.strip() or "?")
        products = [[positions[str(each)] for each in term.factors if each != "1"] for term in expanded]
        return tuple(tuple(variables[k] for k in sorted(product)) for product in products)
    except (FormulaicError, SyntaxError, KeyError):
        raise InputError(
            f"Cannot read the terms {text.strip()!r}. Join them with +, * or :, put arithmetic inside I(), "
            "and put a name that holds punctuation in `backticks`."
        ) from None
