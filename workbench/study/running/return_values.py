"""Recognise the forms in which a method may return an estimate: a number, a tuple, a dict, a test's result.

This file looks at a value alone. `estimates.py` decides which parameter the value is for, and whether it is
an error that it cannot be read.
"""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from workbench.study.records import Estimate, EstimateList, as_number, is_number

ACCEPTED_FORMS = (
    "Return a Fit, or a dict or Series from each parameter's name to one of: estimate; (estimate, se); "
    "(estimate, se, lower, upper); wb.Estimate(estimate, se, df=, lower=, upper=, p_value=). "
    "Where the truth holds one number, the name may be left out."
)
ESTIMATE_FIELDS = frozenset(field.name for field in fields(Estimate))

_TUPLE_FIELDS = ("estimate", "se", "lower", "upper")
_TUPLE_LENGTHS = (1, 2, 4)
# What the label of a named tuple's entry says that it is, in lower case.
_LABEL_PATTERNS = {
    "se": (
        r"s|sd|err(or)?|uncertainty|(b|robust|naive|model|boot)se"
        r"|(\w+_)?(se|sem|sd|std_?(err(or)?|dev)?|standard_?error)(_\w+|hat)?"
    ),
    "lower": r"(\w+_|ci|conf)?(l|lo|low|lower|lwr|ll|lb|left|min)(_\w+|\d+|ci|cl|limit|bound)?|q_?0\d+",
    "upper": r"(\w+_|ci|conf)?(u|up|hi|high|upper|upr|ul|ub|right|max)(_\w+|\d+|ci|cl|limit|bound)?|q_?9\d+",
}
# The first entry is named after an estimand, which can be anything but these.
_NOT_AN_ESTIMATE = (
    r"se|std_?err(or)?|standard_?error|(ci_?|conf_?)?(lo|low|lower|lwr|hi|high|upper|upr)|[lu](cl|b)"
)
# A later entry with such a label is plainly neither a standard error nor a limit.
_OTHER_QUANTITY = (
    r"(\w+_)?(p|p_?val(ue)?|[tzf](_?(val(ue)?|stat))?|stat(istic)?|v|var(iance)?|v?cov|s(igma)?_?(2|sq)"
    r"|n|n_?obs|df|dof|converged|intercept|slope|coef|est(imate)?|mean|median)(_\w+)?"
)


def as_estimate(value: Any) -> Estimate | None:
    """One parameter's entry as an Estimate, or None if its meaning is not plain."""
    if type(value) is tuple and len(value) == 2 and all(isinstance(item, float) for item in value):
        return Estimate(*value)  # the usual case, without the checks below
    if isinstance(value, Estimate):
        return value
    if isinstance(value, EstimateList):
        return value.whole
    if has_estimate_fields(value):
        by_field = value._asdict() if hasattr(value, "_asdict") else dict(value.items())
        return Estimate(**by_field)
    number = as_number(value)
    if number is not None:
        return Estimate(number)
    p_value = _p_value_of_test(value)
    if p_value is not None:
        return Estimate(p_value=p_value)
    return _from_positions(value)


def looks_like_estimate(value: Any) -> bool:
    """Whether a value is an estimate whatever its name. An array, for one, may be there for a measure."""
    if is_number(value) or isinstance(value, Estimate | EstimateList) or _p_value_of_test(value) is not None:
        return True
    return isinstance(value, tuple | list) and len(value) in _TUPLE_LENGTHS and all(map(is_number, value))


def has_estimate_fields(value: Any) -> bool:
    """Whether a dict, a Series or a named tuple is labelled as an Estimate is."""
    labels: Any
    if isinstance(value, Mapping | pd.Series):
        labels = value.keys()
    elif isinstance(value, tuple):
        labels = getattr(value, "_fields", ())
    else:
        return False
    return len(labels) > 0 and ESTIMATE_FIELDS.issuperset(labels)


def is_positional(value: Any) -> bool:
    """Whether a value is several numbers whose meaning comes only from their order."""
    if not isinstance(value, tuple | list | np.ndarray) or isinstance(value, EstimateList):
        return False
    return as_number(value) is None and not has_estimate_fields(value)


def entries_by_name(returned: Any) -> Mapping[Any, Any] | None:
    """The entries of a dict, a Series, a table, or a pair of Series of estimates and standard errors."""
    if isinstance(returned, Mapping):
        return returned
    if isinstance(returned, pd.Series | pd.DataFrame):
        if not (returned.index.is_unique and all(isinstance(name, str) for name in returned.index)):
            return None
        return returned.to_dict("index") if isinstance(returned, pd.DataFrame) else returned.to_dict()
    if isinstance(returned, tuple | list) and len(returned) == 2:
        if any(isinstance(part, tuple | list) for part in returned):
            return None
        estimates, errors = map(entries_by_name, returned)
        if estimates and errors and estimates.keys() == errors.keys():
            return {name: (estimates[name], errors[name]) for name in estimates}
    return None


def _from_positions(value: Any) -> Estimate | None:
    """Read `(estimate,)`, `(estimate, se)` or `(estimate, se, lower, upper)`. Later ones may be None."""
    if isinstance(value, np.ndarray) and value.ndim == 1:
        value = list(value)  # `tolist` would make a masked entry None, which means "not given"
    if not isinstance(value, tuple | list) or len(value) not in _TUPLE_LENGTHS or value[0] is None:
        return None
    if any(item is not None and as_number(item) is None for item in value):
        return None
    if hasattr(value, "_fields") and not labels_confirm_order(value._fields):
        if not labels_allow_order(value._fields):
            return None
        roles = ", ".join(_TUPLE_FIELDS[: len(value)])
        warnings.warn(
            f"The named tuple ({', '.join(value._fields)}) is read by position, as ({roles}). "
            "To confirm that, return a plain tuple. If its entries are parameters, return a dict.",
            stacklevel=1,
        )
    return Estimate(**dict(zip(_TUPLE_FIELDS, value, strict=False)))


def labels_confirm_order(labels: Sequence[str]) -> bool:
    """Whether a named tuple says that it is (estimate, se) or (estimate, se, lower, upper)."""
    if len(labels) not in _TUPLE_LENGTHS or re.fullmatch(_NOT_AN_ESTIMATE, labels[0].lower()):
        return False
    later = zip(labels[1:], _TUPLE_FIELDS[1:], strict=False)
    return all(_label_says(role, label) for label, role in later)


def labels_allow_order(labels: Sequence[str]) -> bool:
    """Whether no label of a named tuple contradicts that order. The sigma of (beta, sigma) may be an SE."""
    if len(labels) not in _TUPLE_LENGTHS or re.fullmatch(_NOT_AN_ESTIMATE, labels[0].lower()):
        return False
    meanings = [_OTHER_QUANTITY, *_LABEL_PATTERNS.values()]
    return all(
        _label_says(role, label) or not any(_label_matches(meaning, label) for meaning in meanings)
        for label, role in zip(labels[1:], _TUPLE_FIELDS[1:], strict=False)
    )


def _label_says(role: str, label: str) -> bool:
    return _label_matches(_LABEL_PATTERNS[role], label)


def _label_matches(pattern: str, label: str) -> bool:
    with_underscores = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", label)  # slopeSE is slope_SE
    return any(re.fullmatch(pattern, text.lower()) for text in (label, with_underscores))


def _p_value_of_test(value: Any) -> float | None:
    """Of a test's result, such as SciPy's. That is also a tuple, but not of an estimate and its SE."""
    if not hasattr(value, "statistic"):
        return None
    return as_number(getattr(value, "pvalue", getattr(value, "p_value", None)))
