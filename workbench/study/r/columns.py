"""Turn a row of one of R's tables, or one of R's tests, into an `Estimate`.

R's packages name their columns differently: a standard error may be `Std. Error`, `Std.err` or `se(coef)`.
So each column is given a role by its name, and a table whose meaning is not clear is refused.
"""

import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from scipy.special import stdtridf

from workbench.study.hypothesis import Hypothesis
from workbench.study.records import Estimate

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
    "other": r"chisq|wald|f(value|ratio)?|expcoef|(sum|mean)sq|(naive|robust)z",  # known, but not used
}
_SE_ROLES = ("robust_se", "se", "naive_se")  # of several standard errors, the first in this order is used
_POSITIONAL_ROLES = ("se", "lower", "upper")  # of the entries after the estimate, in a plain vector
# Patterns for names that have no role. The first also matches a column without a name.
_LIKE_AN_SE = r"|x?\d|v2|s|sd.*|se.*|.*se|.*err.*"
_A_VARIANCE = r"(est)?var(iance)?(est|hat)?|vcov"
_LIKE_INFERENCE = r"(low|upp|ci|[lu](cl|b|l)|pval|padj|adjp|df).*|.*(lower|upper|pval|pvalue)"
_REMEDY = "Name the columns estimate, se, df, lower, upper and p_value, as many as the method has."
_UNKNOWN_DF = (
    "A t test's degrees of freedom cannot be found from its table, so its limits are normal ones. "
    "Return the model itself, or add a column df."
)
_TWO_SIDED_TEST_OF_ZERO = Hypothesis()
_NEAR_ZERO = 1e-5  # the p-value of a smaller t statistic says too little of its degrees of freedom

Role = str | None  # None for a column whose name we do not know


class LayoutError(ValueError):
    """R's numbers do not say what they are."""


def read_row(
    columns: Sequence[str],
    values: Sequence[float],
    level: float,
    hypothesis: Hypothesis,
    table: Iterable[Sequence[float]] = (),
) -> Estimate:
    """The estimate in one row of a table. `table` gives all its rows, in case this one hides its df."""
    positions = _positions_of_roles(tuple(columns), level)
    given = {role: values[position] for role, position in positions.items()}
    statistic = given.pop("statistic", math.nan)
    if "estimate" not in given or "se" not in given:
        given.pop("df", None)  # it is then not that of a t interval
        return Estimate(**given)

    wald = given["estimate"] / given["se"] if given["se"] else math.nan
    if "df" not in given and "p_value" in given and math.isclose(statistic, wald, rel_tol=1e-8):
        if abs(wald) > _NEAR_ZERO and given["p_value"] > 0:
            df = _implied_df(wald, given["p_value"])
        else:
            df = _df_of_table(columns, positions, table)
        if df is not None:
            given["df"] = df
    row = Estimate(**given)
    if row.p_value is None or hypothesis.is_usual:
        return row

    # R tested against zero, and the study tests something else. If R's was a Wald test, drop its p-value,
    # so that the study makes the same test of its own hypothesis.
    wald_p_value = _TWO_SIDED_TEST_OF_ZERO.p_value(wald, 1.0, row.df)
    if math.isclose(row.p_value, wald_p_value, rel_tol=1e-6, abs_tol=1e-15):
        return replace(row, p_value=None, df=row.df or math.inf)
    return row


def is_positional(names: Sequence[str], level: float) -> bool:
    """Whether to ignore a vector's names, and read it as c(estimate, se, lower, upper) or as no estimate.

    Names often come along by chance, as in c(coef(model)["z"], errors["z"]).
    """
    first, *others = names
    if not others:
        is_p_value = _role_by_name(first) == "p_value" and _plain(first) != "p"  # p may be a proportion
        return not is_p_value
    if others[0] != first and _matches(_A_VARIANCE, others[0]):
        return False
    roles = [None if name == first else _role_by_name(name) for name in others]
    if not any(roles):
        return True
    roles = [_role_of_percentage(name, level) or role for name, role in zip(others, roles, strict=True)]
    is_in_order = all(role in (None, usual) for role, usual in zip(roles, _POSITIONAL_ROLES, strict=False))
    return len(names) in (2, 4) and is_in_order


def read_test(test: Mapping[str, Any], level: float, hypothesis: Hypothesis) -> Estimate:
    """The estimate in an `htest`, as from `t.test`. `test_entry` in method.R has taken it apart."""
    estimate = _estimate_of_test(test["estimate"])
    is_t_test = test["se"] is not None and test["df"] is not None
    given = {"se": test["se"], "df": test["df"] if is_t_test else None, "p_value": test["p_value"]}

    # Limits at another level are left out. A t test's are then made from its SE and degrees of freedom.
    limits = test["limits"]
    if limits and math.isclose(test["level"] or level, level):
        given |= {"lower": limits[0], "upper": limits[1]}
    elif limits and not is_t_test:
        raise LayoutError(f"the test's limits are at level {test['level']:g}. Pass it conf.level = level.")

    if hypothesis.is_usual:
        return Estimate(estimate, **given)
    if is_t_test:  # the study can make this test itself, of any hypothesis
        return Estimate(estimate, test["se"], df=test["df"])
    if not _is_test_of(hypothesis, test):
        raise LayoutError(
            "the test is not of the study's hypothesis. Give fit an argument `hypothesis`, and pass its "
            "`alternative` and `null_value` to the test."
        )
    return Estimate(estimate, **given)


def _estimate_of_test(values: Sequence[float]) -> float | None:
    """Of two groups, the estimate is the first less the second."""
    if len(values) == 1:
        return values[0]
    if len(values) == 2:
        return values[0] - values[1]
    return None


def _is_test_of(hypothesis: Hypothesis, test: Mapping[str, Any]) -> bool:
    """Whether R tested this hypothesis. Null values by parameter are not checked, as a test names none."""
    tested_null = test["null_value"] or [0.0]
    if isinstance(hypothesis.null_value, float) and tested_null != [hypothesis.null_value]:
        return False
    tested_alternative = (test["alternative"] or "").replace(".", "-")
    return tested_alternative == hypothesis.alternative


@lru_cache(maxsize=256)
def _positions_of_roles(columns: tuple[str, ...], level: float) -> dict[str, int]:
    """The position of the column for each role that the table has."""
    roles = _roles(columns, level)
    positions = {role: roles.index(role) for role in roles if role is not None and role != "other"}
    se_positions = [positions.pop(role) for role in _SE_ROLES if role in positions]
    if se_positions:
        positions["se"] = se_positions[0]
    if "chisq" in map(_plain, columns):
        positions.pop("df", None)  # it is the chi-squared test's

    is_ambiguous = any(roles.count(role) > 1 for role in positions)
    is_empty = positions.keys().isdisjoint({"estimate", "p_value", "lower", "upper"})
    if is_ambiguous or is_empty or _may_hide_inference(columns, roles):
        listed = ", ".join(repr(name) for name in columns)
        raise LayoutError(f"R returned the columns {listed}, which are not a known layout. {_REMEDY}")
    return positions


def _roles(columns: Sequence[str], level: float) -> list[Role]:
    """Each column's role by its name, or else by its place: an estimate comes first, and its SE second."""
    roles = [_role_of_percentage(name, level) or _role_by_name(name) for name in columns]
    if len(roles) == 2 and roles[1] is None and _matches(_LIKE_AN_SE, columns[1]):
        roles[1] = "se"
    first_may_be_estimate = len(roles) > 0 and roles[0] is None and "estimate" not in roles
    if first_may_be_estimate and (_has_se_or_limit(roles) or len(roles) <= 2):
        roles[0] = "estimate"
    return roles


def _has_se_or_limit(roles: Sequence[Role]) -> bool:
    return any(role in (*_SE_ROLES, "lower", "upper") for role in roles)


def _may_hide_inference(columns: Sequence[str], roles: Sequence[Role]) -> bool:
    """Whether a column of unknown meaning may hold an SE, a limit or a test, which we would then lose."""
    unknown = [name for name, role in zip(columns, roles, strict=True) if role is None]
    if unknown and "estimate" in roles and not _has_se_or_limit(roles):
        return True
    return any(_matches(_LIKE_INFERENCE, name) for name in unknown)


def _role_by_name(name: str) -> Role:
    if "%" in name:
        return "other"
    for role, pattern in _ROLES.items():
        if _matches(pattern, name):
            return role
    return None


def _role_of_percentage(name: str, level: float) -> Role:
    """The role of a column such as `2.5 %`, from `confint` or `quantile`."""
    match = re.fullmatch(r"\s*([\d.]+) ?%", name)
    if not match:
        return None
    probabilities = {"lower": (1 - level) / 2, "upper": (1 + level) / 2}
    for role, probability in probabilities.items():
        if math.isclose(float(match[1]), 100 * probability, abs_tol=0.051):  # R may round to one decimal
            return role
    raise LayoutError(f"the column {name!r} is no limit at the study's level, {level:g}. Use fit's `level`.")


def _matches(pattern: str, name: str) -> bool:
    return re.fullmatch(pattern, _plain(name)) is not None


def _plain(name: str) -> str:
    """A name in lower case, and without punctuation."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _df_of_table(
    columns: Sequence[str], positions: Mapping[str, int], rows: Iterable[Sequence[float]]
) -> float | None:
    """The degrees of freedom on which the other rows agree. A statistic of 0, or a p-value of 0, has none."""
    tests = [(row[positions["statistic"]], row[positions["p_value"]]) for row in rows]
    implied = {_implied_df(t, p_value) for t, p_value in tests if abs(t) > _NEAR_ZERO and p_value > 0}
    if len(implied) == 1:
        return implied.pop()
    if _plain(columns[positions["statistic"]]).startswith("t"):
        warnings.warn(_UNKNOWN_DF, stacklevel=1)
    return None


def _implied_df(statistic: float, p_value: float) -> float | None:
    """The degrees of freedom that a t statistic and its p-value imply. Tables such as `lm`'s omit them."""
    if not 0 < p_value < 1:
        return None
    normal_p_value = _TWO_SIDED_TEST_OF_ZERO.p_value(statistic, 1.0, None)
    if p_value <= normal_p_value * (1 + 1e-9):  # a z test
        return None
    df = float(stdtridf(p_value / 2, -abs(statistic)))
    if not 0.99 < df < 1e7:
        return None
    return float(round(df)) if math.isclose(df, round(df), rel_tol=1e-6) else df
