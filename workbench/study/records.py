"""The types that the folders of `study/` pass to each other.

A `Cell` says how data are drawn. A method returns an `Estimate` for each parameter, the study's
`ReadingRules` add its interval and its test, and the result is stored as a `Row`.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, asdict, dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.errors import InputError
from workbench.study.hypothesis import UNINFORMED, Hypothesis, critical_value

# What is stored for each parameter of each fit.
ESTIMATE_COLUMNS = ("truth", "estimate", "se", "lower", "upper", "p_value", "df", "rejected")

Score = tuple[str, str, float]  # measure, parameter, value
Checksum = tuple[float, ...]  # a few numbers that stand for a data set


class Cell(NamedTuple):
    """One point of a study's design: a DGP with all its settings."""

    factors: dict[str, Any]  # the level of each factor, as tables show it
    dgp: Callable[..., Any]
    settings: dict[str, Any]
    stream: str  # hex digits that stand for the DGP and its settings, and go into the seed


class OwnTruth(NamedTuple):
    """Where one method's parameter gets its true value."""

    parameter: str
    source: str | float  # an entry of the DGP's truth, or the value itself
    is_required: bool  # the config names this source, so a DGP that lacks it is a mistake


class Row(NamedTuple):
    """One attempted fit: one method on one replicate."""

    replicate: int
    method: str
    status: str  # ok, not_converged, error, timeout or crash
    message: str = ""
    seconds: float = np.nan
    parameters: tuple[str, ...] = ()
    estimates: Floats = np.empty((0, len(ESTIMATE_COLUMNS)))  # a row for each parameter
    scores: tuple[Score, ...] = ()
    warnings: str = ""  # a line for each
    checksum: Checksum = ()  # of the data, in a cell's first few replicates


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
            if value is None or type(value) is float:
                continue
            number = as_number(value)
            if number is None:
                raise InputError(
                    f"The {name} of an Estimate must be one number, not {describe_value(value)}."
                )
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


class EstimateList(list[float]):
    """What a method in R returns: `[estimate, se]` to a measure, and the `whole` Estimate to the study."""

    def __init__(self, whole: Estimate) -> None:
        super().__init__(number for number in (whole.estimate, whole.se) if number is not None)
        self.whole = whole


@dataclass(frozen=True)
class ReadingRules:
    """How a study reads the values that its methods return, and what it needs from them."""

    level: float = 0.95
    hypothesis: Hypothesis = Hypothesis()
    estimands: tuple[str, ...] = ()  # the parameters that the config names, if it does
    needs_estimates: bool = True  # some measure uses them
    needs_names: bool = False  # no measure can use an estimate that the truth and the estimands do not name
    scores_fits: bool = False  # some measure takes the returned value, which may then be anything
    has_measures: bool = False  # some measure scores each fit, and may want any entry
    knows_hypothesis: bool = True  # the method does, so that its own p-value can test it

    @cached_property
    def for_uninformed_method(self) -> "ReadingRules":
        """The rules for a method that has no parameter `hypothesis`, and so assumes the usual one."""
        return replace(self, knows_hypothesis=self.hypothesis.is_usual)

    @property
    def identity(self) -> list[Any]:
        """What the stored intervals and tests depend on."""
        return [self.level, asdict(self.hypothesis)]


def with_interval_and_test(name: str, given: Estimate, rules: ReadingRules) -> tuple[float, ...]:
    """The ESTIMATE_COLUMNS after `truth`, for one parameter. It is decided here which test counts."""
    hypothesis = rules.hypothesis
    estimate = math.nan if given.estimate is None else given.estimate
    se = math.nan if given.se is None else given.se
    df = math.nan if given.df is None else given.df

    has_own_limits = given.lower is not None or given.upper is not None
    if has_own_limits:
        lower = -math.inf if given.lower is None else given.lower
        upper = math.inf if given.upper is None else given.upper
    else:
        half_width = critical_value(rules.level, given.df) * se
        lower = estimate - half_width
        upper = estimate + half_width

    if given.p_value is not None:
        p_value = given.p_value
        if not rules.knows_hypothesis:
            warnings.warn(UNINFORMED, stacklevel=1)
    elif has_own_limits and hypothesis.limits_decide(lower, upper):
        return estimate, se, lower, upper, math.nan, df, hypothesis.rejected_by_limits(name, lower, upper)
    elif has_own_limits and given.df is None:
        p_value = math.nan  # a z test is not this method's test
    else:
        p_value = hypothesis.p_value(estimate - hypothesis.null(name), se, given.df)
    return estimate, se, lower, upper, p_value, df, hypothesis.rejected_by_p_value(p_value)


def is_number(value: Any) -> bool:
    """Whether a value is a real number. True and False are not."""
    if isinstance(value, float):  # the usual case, and far quicker to check
        return True
    return isinstance(value, Real) and not isinstance(value, bool)


def as_number(value: Any) -> float | None:
    """A number, or the number in an array that holds just one. None for anything else."""
    if isinstance(value, float | int) and not isinstance(value, bool):  # the usual case
        return float(value)
    if isinstance(value, np.ndarray | pd.Series) and value.size == 1:
        value = math.nan if np.ma.is_masked(value) else value.item()
    return float(value) if is_number(value) else None


def describe_value(value: Any) -> str:
    """What a value is, in a few words for an error message."""
    kind = "list" if isinstance(value, EstimateList) else type(value).__name__
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape}"
    if isinstance(value, pd.Series | pd.DataFrame):
        return f"a {kind} of shape {value.shape}"
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return f"a named tuple ({', '.join(value._fields)})"
    if isinstance(value, tuple | list | Mapping):
        return f"a {kind} of {len(value)} values"
    if value is None:
        return "None"
    return "a number" if is_number(value) else f"an object of class {kind}"
