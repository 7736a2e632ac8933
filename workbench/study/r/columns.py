"""Read a row of one of R's tables by the names of its columns, and one of R's tests by its parts."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from scipy.special import stdtridf

from workbench.study.analysis.hypothesis import Hypothesis
from workbench.study.running.forms import Estimate

# A column's role, from its name in lower case and without punctuation. The first match counts.
_ROLES = {
    "estimate": r"estimates?|est|value|coefs?|coefficients?|beta|emmean|lsmean",
    "robust_se": r"(robust|san|sandwich)(se|stderr(or)?)",
    "se": r"ses?|secoef|(std?|standard)err(or)?s?",
    "naive_se": r"naivese",
    "df": r"df|dof|ddf|dendf",
    "p_value": r"p|pval(ue)?s?|pr(t|z|w|f|chi|chisq)",
    "lower": r"(asymp)?lcl|lower(cl|ci)?|conflow|cilow(er)?|lwr|low?",
    "upper": r"(asymp)?ucl|upper(cl|ci)?|confhigh|ci(high|upper)|upr|hi(gh)?",
    "statistic": r"[tz](value|ratio|stat)?|statistic",
    "other": r"chisq|wald|f(value|ratio)?|expcoef|(sum|mean)sq|(naive|robust)z",
}
_LIKE_AN_SE = r"|x?\d|v2|s|sd.*|se.*|.*se|.*err.*"
_A_VARIANCE = r"(est)?var(iance)?(est|hat)?|vcov"
_LIKE_INFERENCE = r"(low|upp|ci|[lu](cl|b|l)|pval|padj|adjp|df).*|.*(lower|upper|pval|pvalue)"
_ACCEPTED = "Name the columns estimate, se, df, lower, upper and p_value, as many as the method has."
_USUAL = Hypothesis()


class LayoutError(ValueError):
    """R's numbers do not say what they are."""


def read_row(
    columns: Sequence[str], values: Sequence[float], level: float, hypothesis: Hypothesis
) -> Estimate:
    """The estimate in one row of a table."""
    given = {role: values[k] for role, k in _layout(tuple(columns), level).items()}
    statistic = given.pop("statistic", math.nan)
    if "estimate" not in given or "se" not in given:
        given.pop("df", None)
        return Estimate(**given)
    ratio = given["estimate"] / given["se"] if given["se"] else math.nan
    if "df" not in given and "p_value" in given and math.isclose(statistic, ratio, rel_tol=1e-8):
        given |= _implied_df(ratio, given["p_value"])
    row = Estimate(**given)
    if row.p_value is None or hypothesis.is_usual:
        return row
    if math.isclose(row.p_value, _USUAL.p_value(ratio, 1.0, row.df), rel_tol=1e-6, abs_tol=1e-15):
        return replace(row, p_value=None, df=row.df or math.inf)  # the same test, of the study's hypothesis
    return row


def is_positional(columns: Sequence[str], level: float) -> bool:
    """Whether a vector's names leave it to mean c(estimate, se, lower, upper), or to be no estimate at all.

    Names often come along by chance, as in c(coef(model)["z"], errors["z"]).
    """
    if len(columns) == 1:
        return _role(columns[0]) != "p_value" or _plain(columns[0]) == "p"
    roles = [None if name == columns[0] else _role(name) for name in columns[1:]]
    if columns[1] != columns[0] and re.fullmatch(_A_VARIANCE, _plain(columns[1])):
        return False
    if not any(roles):
        return True
    roles = [_limit(name, level) or role for name, role in zip(columns[1:], roles, strict=True)]
    in_order = all(
        role in (None, usual) for role, usual in zip(roles, ("se", "lower", "upper"), strict=False)
    )
    return len(columns) in (2, 4) and in_order


def read_test(test: Mapping[str, Any], level: float, hypothesis: Hypothesis) -> Estimate:
    """The estimate in an `htest`, as from `t.test`. Of two groups, it is the first less the second."""
    values, limits = test["estimate"], test["limits"]
    estimate = values[0] if len(values) == 1 else values[0] - values[1] if len(values) == 2 else None
    is_t = test["se"] is not None and test["df"] is not None
    given = {"se": test["se"], "df": test["df"] if is_t else None, "p_value": test["p_value"]}
    # Limits at another level are left out. A t test's are then made from its SE and degrees of freedom.
    if limits and math.isclose(test["level"] or level, level):
        given |= {"lower": limits[0], "upper": limits[1]}
    elif limits and not is_t:
        raise LayoutError(f"the test's limits are at level {test['level']:g}. Pass it conf.level = level.")
    if not hypothesis.is_usual:
        nulls = hypothesis.null_value
        same_null = not isinstance(nulls, float) or (test["null_value"] or [0.0]) == [nulls]
        if is_t:
            return Estimate(estimate, test["se"], df=test["df"])
        if not same_null or (test["alternative"] or "").replace(".", "-") != hypothesis.alternative:
            raise LayoutError(
                "the test is not of the study's hypothesis. Give fit an argument `hypothesis`, and pass its "
                "`alternative` and `null_value` to the test."
            )
    return Estimate(estimate, **given)


@lru_cache(maxsize=256)
def _layout(columns: tuple[str, ...], level: float) -> dict[str, int]:
    """The position of each role's column."""
    roles = [_limit(name, level) or _role(name) for name in columns]
    if len(roles) == 2 and roles[1] is None and re.fullmatch(_LIKE_AN_SE, _plain(columns[1])):
        roles[1] = "se"
    informed = any(role and role.endswith(("se", "lower", "upper")) for role in roles)
    if roles and roles[0] is None and "estimate" not in roles and (informed or len(roles) <= 2):
        roles[0] = "estimate"
    places = {role: roles.index(role) for role in roles if role not in (None, "other")}
    if errors := [places.pop(role) for role in ("robust_se", "se", "naive_se") if role in places]:
        places["se"] = errors[0]
    if "chisq" in map(_plain, columns):
        places.pop("df", None)
    is_ambiguous = any(roles.count(role) > 1 for role in places)
    # An estimate beside columns of unknown meaning may have its SE among them.
    is_unread = "estimate" in places and None in roles and not informed
    is_unread |= any(
        role is None and re.fullmatch(_LIKE_INFERENCE, _plain(name))
        for role, name in zip(roles, columns, strict=True)
    )
    if is_ambiguous or is_unread or places.keys().isdisjoint({"estimate", "p_value", "lower", "upper"}):
        listed = ", ".join(repr(name) for name in columns)
        raise LayoutError(f"R returned the columns {listed}, which are not a known layout. {_ACCEPTED}")
    return {str(role): place for role, place in places.items()}


def _role(name: str) -> str | None:
    plain = _plain(name)
    if "%" in name:
        return "other"
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, plain)), None)


def _limit(name: str, level: float) -> str | None:
    """The role of a column such as `2.5 %`, from `confint` or `quantile`."""
    if not (match := re.fullmatch(r"\s*([\d.]+) ?%", name)):
        return None
    for role, share in (("lower", (1 - level) / 2), ("upper", (1 + level) / 2)):
        if math.isclose(float(match[1]), 100 * share, abs_tol=0.051):
            return role
    raise LayoutError(f"the column {name!r} is no limit at the study's level, {level:g}. Use fit's `level`.")


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _implied_df(statistic: float, p_value: float) -> dict[str, float]:
    """Tables such as `lm`'s leave out the degrees of freedom, but a t statistic and its p-value fix them."""
    if not 0 < p_value < 1 or p_value <= _USUAL.p_value(statistic, 1.0, None) * (1 + 1e-9):
        return {}
    df = float(stdtridf(p_value / 2, -abs(statistic)))
    if not 0.99 < df < 1e7:
        return {}
    return {"df": float(round(df)) if math.isclose(df, round(df), rel_tol=1e-6) else df}
