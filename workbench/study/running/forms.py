"""The forms in which a method may return its estimates."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from workbench.errors import InputError

ACCEPTED = (
    "Return a Fit, or a dict or Series from each parameter's name to one of: estimate; (estimate, se); "
    "(estimate, se, lower, upper); wb.Estimate(estimate, se, df=, lower=, upper=, p_value=). "
    "Where the truth holds one number, the name may be left out."
)


@dataclass(frozen=True)
class Estimate:
    """What a method of a study returns for one parameter.

    The method's own `p_value` decides its test. Without one its own limits do, then a t test with `df`,
    and only then a z test. The interval is its own limits, or else the t or z interval. Leave out what
    the method does not have. NaN means that it failed to compute it, and nothing takes its place.

    Parameters
    ----------
    estimate : float, optional
        The point estimate. A test that estimates nothing gives `p_value` alone.
    se : float, optional
        Its standard error.
    df : float, optional
        Degrees of freedom, for a t interval and a t test.
    lower, upper : float, optional
        Confidence limits at the study's level. One alone makes a one-sided interval.
    p_value : float, optional
        Of the hypothesis that the study tests.

    Examples
    --------
    >>> import workbench as wb
    >>> wb.Estimate(0.4, 0.1, df=9)
    Estimate(estimate=0.4, se=0.1, df=9.0)
    >>> wb.Estimate(p_value=0.03)
    Estimate(p_value=0.03)
    """

    estimate: float | None = None
    se: float | None = None
    _: KW_ONLY
    df: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and type(value) is not float:
                if (number := as_number(value)) is None:
                    raise InputError(f"The {name} of an Estimate must be one number, not {described(value)}.")
                object.__setattr__(self, name, number)
        if self.estimate is None and self.p_value is None and self.lower is None and self.upper is None:
            raise InputError("An Estimate needs an estimate, limits or a p_value.")
        if self.se is not None and self.se < 0:
            raise InputError(f"A standard error cannot be negative, as {self.se:g} is.")
        if self.df is not None and self.df <= 0:
            raise InputError(f"Degrees of freedom must be positive, not {self.df:g}.")
        if self.p_value is not None and (self.p_value < 0 or self.p_value > 1 + 1e-9):
            raise InputError(f"A p-value must lie between 0 and 1, not {self.p_value:g}.")
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise InputError(f"The lower limit {self.lower:g} is above the upper limit {self.upper:g}.")

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"Estimate({', '.join(given)})"


FIELDS = frozenset(field.name for field in fields(Estimate))
_IN_ORDER = ("estimate", "se", "lower", "upper")
# What the label of a named tuple's entry says that it is, in lower case and without punctuation.
_LABELS = {
    "estimate": r"estimate|est|coef\w*",
    "se": r"se|stde?rr(or)?|standarderror",
    "lower": r"(ci|conf)?(lo|low|lower)(ci|cl|limit|bound)?|lwr|lcl|lb",
    "upper": r"(ci|conf)?(hi|high|upper)(ci|cl|limit|bound)?|upr|ucl|ub",
    "other": r"p|pval(ue)?|df|dof|var|variance|([tzf]|test)?(stat|statistic)|[tz](value)?",
}


class Detailed(list[float]):
    """`[estimate, se]` to a measure, and the whole Estimate to the study. R's methods return these."""

    def __init__(self, whole: Estimate) -> None:
        super().__init__(each for each in (whole.estimate, whole.se) if each is not None)
        self.whole = whole


def is_number(value: Any) -> bool:
    # A float is the usual case, and far quicker to check.
    return isinstance(value, float) or isinstance(value, Real) and not isinstance(value, bool)


def as_number(value: Any) -> float | None:
    """A number, or an array that holds just one."""
    if isinstance(value, float | int) and not isinstance(value, bool):  # the usual case
        return float(value)
    if isinstance(value, np.ndarray | pd.Series) and value.size == 1:
        value = math.nan if np.ma.is_masked(value) else value.item()
    return float(value) if is_number(value) else None


def is_plain(value: Any) -> bool:
    """Whether a value is an estimate whatever its name. An array, for one, may be there for a measure."""
    if is_number(value) or isinstance(value, Estimate | Detailed) or _test_p_value(value) is not None:
        return True
    return isinstance(value, tuple | list) and len(value) in (1, 2, 4) and all(map(is_number, value))


def as_estimate(value: Any) -> Estimate | None:
    """One parameter's entry as an Estimate, or None if its meaning is not plain."""
    if type(value) is tuple and len(value) == 2 and all(isinstance(each, float) for each in value):
        return Estimate(*value)  # the usual case, without the checks below
    if isinstance(value, Estimate | Detailed):
        return value.whole if isinstance(value, Detailed) else value
    if (number := as_number(value)) is not None and not has_fields(value):
        return Estimate(number)
    if has_fields(value):
        return Estimate(**(value._asdict() if hasattr(value, "_asdict") else dict(value.items())))
    if (p_value := _test_p_value(value)) is not None:
        return Estimate(p_value=p_value)
    if isinstance(value, np.ndarray) and value.ndim == 1:
        value = list(value)  # `tolist` would make a masked entry None, which means "not given"
    if not isinstance(value, tuple | list) or len(value) not in (1, 2, 4) or value[0] is None:
        return None
    if any(each is not None and as_number(each) is None for each in value):
        return None
    if _out_of_order(getattr(value, "_fields", ())):
        return None
    return Estimate(**dict(zip(_IN_ORDER, value, strict=False)))


def has_fields(value: Any) -> bool:
    """Whether a dict, a Series or a named tuple is labelled as an Estimate is."""
    labels = value.keys() if isinstance(value, Mapping | pd.Series) else getattr(value, "_fields", ())
    return isinstance(value, Mapping | pd.Series | tuple) and len(labels) > 0 and FIELDS.issuperset(labels)


def by_name(returned: Any) -> Mapping[Any, Any] | None:
    """The entries of a dict, a Series, a table, or a pair of Series of estimates and standard errors."""
    if isinstance(returned, Mapping):
        return returned
    if isinstance(returned, pd.Series | pd.DataFrame):
        if not (returned.index.is_unique and all(isinstance(name, str) for name in returned.index)):
            return None
        return returned.to_dict("index") if isinstance(returned, pd.DataFrame) else returned.to_dict()
    if isinstance(returned, tuple | list) and len(returned) == 2:
        first, second = (None if isinstance(each, tuple | list) else by_name(each) for each in returned)
        if first and second and first.keys() == second.keys():
            return {name: (first[name], second[name]) for name in first}
    return None


def described(value: Any) -> str:
    """What a value is, in a few words."""
    kind = type(value).__name__
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        return f"{'an array' if isinstance(value, np.ndarray) else 'a ' + kind} of shape {value.shape}"
    if isinstance(value, tuple | list | Mapping):
        return f"a {kind} of {len(value)} values"
    return "None" if value is None else "a number" if is_number(value) else f"an object of class {kind}"


def _out_of_order(labels: Sequence[str]) -> bool:
    """Whether a named tuple says that it is not (estimate, se, ...), as SciPy's (low, high) does."""
    return any(
        re.fullmatch(pattern, label.lower().replace("_", ""))
        for label, usual in zip(labels, _IN_ORDER, strict=False)
        for role, pattern in _LABELS.items()
        if role != usual and (role, usual) != ("other", "estimate")  # any quantity can be an estimand
    )


def _test_p_value(value: Any) -> float | None:
    """Of a test's result, such as SciPy's. That is also a tuple, but not of an estimate and its SE."""
    if not hasattr(value, "statistic"):
        return None
    return as_number(getattr(value, "pvalue", getattr(value, "p_value", None)))
