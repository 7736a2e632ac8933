"""Take a model's formulas apart: the response, the terms of each part, and the subject."""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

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
    random_blocks: tuple[Terms, ...]  # independent of each other
    numeric_random: Terms = ()  # the terms before a ||, which must be single columns
    failures: Expression | None = None  # of `cbind(successes, failures)`
    variance: Terms
    linear_offsets: tuple[Expression, ...]
    subject: str
    time: Expression | None
    weights: Expression | None

    @property
    def random(self) -> Terms:
        return tuple(term for block in self.random_blocks for term in block)

    @property
    def predictors(self) -> list[Expression]:
        terms = (*self.mean, *self.random, *self.variance, self.linear_offsets)
        return list(dict.fromkeys(variable for term in terms for variable in term))

    @property
    def expressions(self) -> list[Expression]:
        return [self.response, *self.predictors, *filter(None, [self.failures, self.weights])]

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
    _require_text(formula, "formula", _EXAMPLE)
    _require_text("" if variance is None else variance, "variance formula", "~ w")
    return _parse(formula, variance, subject, time, weights)


@lru_cache(maxsize=256)  # a study fits one formula thousands of times
def _parse(
    formula: str, variance: str | None, subject: str | None, time: str | None, weights: str | None
) -> Model:
    left, right = _sides(formula, "formula", _EXAMPLE)
    if not left:
        raise InputError(f"The formula {formula!r} has no response. Write it like {_EXAMPLE!r}.")
    response, failures = _responses(left)
    fixed, bars = _split_random(right)
    mean = _terms(fixed)
    subject = _subject([bar.subject for bar in bars], subject)
    blocks, apart = _blocks(bars)
    offsets = [term for term in mean if len(term) == 1 and _is_offset(term[0])]
    if (response,) in mean:
        raise InputError(f"The response {response.label!r} is also a predictor. Take it off the right side.")
    model = Model(
        response=response,
        failures=failures,
        mean=tuple(term for term in mean if term not in offsets),
        random_blocks=blocks,
        numeric_random=apart,
        variance=() if variance is None else _variance_terms(variance),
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


def _responses(left: str) -> tuple[Expression, Expression | None]:
    """The response, and the failures if it is written `cbind(successes, failures)`."""
    parts = [left]
    if (call := re.match(r"cbind\s*\(", left)) and _closing(left, call.end() - 1) == len(left):
        commas = [k for k, depth in enumerate(_depths(left)) if depth == 1 and _masked(left)[k] == ","]
        if len(commas) != 1:
            raise InputError(f"cbind takes two counts, the successes and the failures, unlike {left!r}.")
        parts = [left[call.end() : commas[0]], left[commas[0] + 1 : -1]]
    first, *others = (
        column_expression(each.columns[0], "numbers") if each.is_column else each
        for each in map(parse_expression, parts)
    )
    return first, others[0] if others else None


def _depths(text: str) -> list[int]:
    return list(accumulate((character in "({") - (character in ")}") for character in _masked(text)))


def _is_offset(expression: Expression) -> bool:
    return expression.code.startswith("offset(")


def _masked(text: str) -> str:
    """`text` with all that is in quotes blanked out, so that a search finds only syntax."""
    return _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)


def _require_text(formula: object, what: str, example: str) -> None:
    if not isinstance(formula, str):
        raise InputError(f"The {what} must be text such as {example!r}, not a {type(formula).__name__}.")


def _sides(formula: str, what: str, example: str) -> tuple[str, str]:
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


class _Bar(NamedTuple):
    """A term `(effects | subject)`."""

    effects: str
    subject: str
    correlated: bool  # False for ||


def _split_random(right: str) -> tuple[str, list[_Bar]]:
    """The fixed terms, and the random ones."""
    masked, depths = _masked(right), _depths(right)
    fixed, position, found = "", 0, []
    for opening in re.finditer(r"(?:^|\+)\s*\(", masked):
        if depths[opening.end() - 1] == 1:
            end = _closing(right, opening.end() - 1)
            if bars := [k for k in range(opening.end(), end) if masked[k] == "|" and depths[k] == 1]:
                if bars[-1] - bars[0] > 1:
                    raise InputError(
                        f"A random-effects term has one | or ||, unlike {right[bars[0] : end]!r}."
                    )
                found.append(
                    _Bar(right[opening.end() : bars[0]], right[bars[-1] + 1 : end - 1], len(bars) == 1)
                )
                fixed, position = fixed + right[position : opening.start()], end
    return (fixed + right[position:]).strip().removeprefix("+") or "1", found


def _blocks(bars: list[_Bar]) -> tuple[tuple[Terms, ...], Terms]:
    """The independent blocks of random effects, and the terms that a || set apart."""
    blocks: list[Terms] = []
    apart: Terms = ()
    for bar in bars:
        terms = _terms(bar.effects)
        if any(set(term) == set(earlier) for term in terms for block in blocks for earlier in block):
            raise InputError(
                f"({bar.effects.strip()} | {bar.subject.strip()}) repeats an earlier random effect. Each "
                "term has an intercept unless it begins with 0 +, as in (1 | id) + (0 + t | id)."
            )
        blocks += [terms] if bar.correlated else [(term,) for term in terms]
        apart += () if bar.correlated else terms
    return tuple(filter(None, blocks)), apart


def _subject(groupings: list[str], option: str | None) -> str:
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


def _grouping_column(grouping: str) -> str:
    named = re.fullmatch(rf"(?:(?:as\.)?factor|C)\(\s*({NAME})\s*\)|({NAME})", grouping.strip())
    if named is None:
        raise InputError(
            f"After | comes one column that names the subject, not {grouping.strip()!r}. "
            "Nested and crossed groups are not supported."
        )
    return column_name((named[1] or named[2]).strip("`"))


def _variance_terms(variance: str) -> Terms:
    left, right = _sides(variance, "variance formula", "~ w")
    if left or _split_random(right)[1]:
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
