"""The hypothesis that a study tests, and the interval and test that follow from an estimate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

from scipy.special import ndtri, stdtr, stdtrit

from workbench.errors import InputError, require_choice

ALTERNATIVES = ("two-sided", "greater", "less")
UNINFORMED = (
    "The method's own p-value decides its test, but the method is not told the study's null_value and "
    "alternative. Give it a parameter called hypothesis."
)


@dataclass(frozen=True)
class Hypothesis:
    """What a study tests. A method that has a parameter called `hypothesis` is given this.

    Attributes
    ----------
    null_value : float or dict
        The value under the null hypothesis, or one for each parameter. Any other parameter's is zero.
    alternative : str
        `two-sided`, `greater` or `less`, as SciPy spells them.
    alpha : float
        The test rejects where its p-value is below this: 1 - level, for one side as for two.
    """

    null_value: float | dict[str, float] = 0.0
    alternative: str = "two-sided"
    alpha: float = 0.05

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> "Hypothesis":
        """From a study's config, in which a null value may go by its estimand's short name."""
        alternative = str(config.get("alternative", "two-sided")).replace(".", "-").replace("_", "-")
        require_choice("alternative", alternative, ALTERNATIVES)
        given = config.get("null_value", 0)
        estimands = config["estimands"] or {}
        null: float | dict[str, float]
        if isinstance(given, Mapping):
            if estimands:
                for name in given:
                    require_choice("estimand in null_value", name, {*estimands, *estimands.values()})
            null = {str(estimands.get(name, name)): _finite(value) for name, value in given.items()}
            if len(null) < len(given):
                raise InputError(f"null_value names one parameter twice, among {', '.join(map(str, given))}.")
        else:
            null = _finite(given)
        return cls(null, alternative, round(1 - config["level"], 15))

    @property
    def is_usual(self) -> bool:
        """Whether this is the two-sided test of zero, which is the one that other software reports."""
        nulls = self.null_value.values() if isinstance(self.null_value, dict) else [self.null_value]
        return self.alternative == "two-sided" and not any(nulls)

    def null(self, parameter: str) -> float:
        """The value of one parameter under the null hypothesis."""
        return self.null_value.get(parameter, 0.0) if isinstance(self.null_value, dict) else self.null_value

    def p_value(self, distance: float, se: float, df: float | None) -> float:
        """The p-value of an estimate `distance` above the null value: by t with `df`, or else by z."""
        statistic = distance / se if se else distance * math.inf
        if self.alternative == "two-sided":
            return 2 * _lower_tail(-abs(statistic), df)
        return _lower_tail(statistic if self.alternative == "less" else -statistic, df)

    def rejected_by_p_value(self, p_value: float) -> float:
        """1 if the test rejects, 0 if it does not, and NaN if there is no p-value."""
        return math.nan if math.isnan(p_value) else float(p_value < self.alpha)

    def limits_decide(self, lower: float, upper: float) -> bool:
        """Whether an interval can be the test. Two-sided limits would test one side at half of alpha."""
        if self.alternative == "greater":
            return upper == math.inf
        if self.alternative == "less":
            return lower == -math.inf
        return True

    def rejected_by_limits(self, parameter: str, lower: float, upper: float) -> float:
        """1 if the interval leaves out the null value, 0 if it holds it, and NaN if there is no interval."""
        if math.isnan(lower) or math.isnan(upper):
            return math.nan
        return float(not lower <= self.null(parameter) <= upper)


@lru_cache(maxsize=256)
def critical_value(level: float, df: float | None) -> float:
    """How many standard errors reach to each end of an interval."""
    probability = 0.5 + level / 2
    return float(ndtri(probability) if df in (None, math.inf) else stdtrit(df, probability))


def _lower_tail(statistic: float, df: float | None) -> float:
    if df in (None, math.inf):
        return math.erfc(-statistic / math.sqrt(2)) / 2
    return float(stdtr(df, statistic))


def _finite(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"null_value must be a number, or a number for each estimand, not {value!r}.")
    return float(value)
