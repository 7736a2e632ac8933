"""Read what a method returned as a table of estimates, each with its interval and its test."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.estimators.fit import Fit
from workbench.study.analysis.hypothesis import UNINFORMED, Hypothesis, critical_value
from workbench.study.analysis.performance import PERFORMANCE
from workbench.study.plugins import Measure
from workbench.study.running import forms
from workbench.study.running.forms import Estimate as Estimate

ESTIMATE_COLUMNS = ("truth", "estimate", "se", "lower", "upper", "p_value", "df", "rejected")
_REMARKS = ("converged", "notes")
_BESIDE = (
    "The entry {name} stands beside the parameters, so no interval or test uses it. "
    "Put it within its parameter's entry, as in wb.Estimate(..., {name}=)."
)


class UnreadError(TypeError):
    """A method returned something whose meaning is not plain."""

    def __init__(self, problem: str) -> None:
        super().__init__(problem if forms.ACCEPTED in problem else f"{problem}. {forms.ACCEPTED}")


@dataclass(frozen=True)
class Reading:
    """What a study asks of the values that its methods return."""

    level: float = 0.95
    hypothesis: Hypothesis = Hypothesis()
    estimands: tuple[str, ...] = ()  # the parameters that the config names, if it does
    needs_estimates: bool = True  # some measure uses them
    needs_names: bool = False  # no measure can use an estimate that the truth and the estimands do not name
    scores_fits: bool = False  # some measure takes the returned value, which may then be anything
    has_measures: bool = False  # some measure scores each fit, and may want any entry
    is_told: bool = True  # the method knows the hypothesis, so that its own p-value can test it

    @classmethod
    def of(cls, config: Mapping[str, Any], measures: Mapping[str, Measure]) -> "Reading":
        built_in = [PERFORMANCE[name] for name in config["measures"] if name in PERFORMANCE]
        inputs = {each for measure in measures.values() for each in measure.inputs.values()}
        return cls(
            config["level"],
            Hypothesis.of(config),
            tuple((config["estimands"] or {}).values()),
            bool(built_in) or "estimates" in inputs,
            not measures and any("truth" in each.needs or config["estimands"] for each in built_in),
            "fit" in inputs,
            bool(measures),
        )

    @cached_property
    def blind(self) -> "Reading":
        """For a method that does not take `hypothesis`."""
        return replace(self, is_told=self.hypothesis.is_usual)

    @property
    def identity(self) -> list[Any]:
        """What the stored intervals and tests depend on."""
        return [self.level, asdict(self.hypothesis)]


def entry(returned: Any, name: str, default: Any) -> Any:
    """A remark on a fit, such as `converged`, which may be an entry or an attribute."""
    if type(returned) is Estimate:
        return default
    if isinstance(returned, Mapping | pd.Series):
        return returned.get(name, default)
    return default if isinstance(returned, pd.DataFrame) else getattr(returned, name, default)


def read_estimates(
    returned: Any, truth: Mapping[str, Any], reading: Reading
) -> tuple[tuple[str, ...], Floats]:
    """The parameters that a method estimated, and their ESTIMATE_COLUMNS."""
    if returned is None:
        raise UnreadError("the method returned None")
    if isinstance(returned, Fit):
        converged, names = returned.converged, tuple(term.key for term in returned.terms)
        table = np.array([[_true(truth.get(name)) for name in names], *_of_a_fit(returned, reading)], float).T
    else:
        converged = entry(returned, "converged", True)
        true = {str(name): number for name, value in truth.items() if (number := _true(value)) is not None}
        found = _entries(returned, true, reading, strict=converged and reading.needs_estimates)
        for name, each in found.items():
            if converged and each.estimate is not None and math.isnan(each.estimate):
                raise ValueError(f"the estimate of {name} is NaN")
        rows = [(true.get(name), *completed(name, each, reading)) for name, each in found.items()]
        names, table = tuple(found), np.array(rows, float).reshape(-1, len(ESTIMATE_COLUMNS))
    for k, estimate in enumerate(table[:, 1].tolist()):
        if math.isinf(estimate) and converged and _counts(names[k], truth, reading):
            if isinstance(returned, Fit) and returned.terms[k].positive and returned.terms[k].name == "nu":
                continue  # the tail parameter of a law that has become normal
            raise ValueError(f"the estimate of {names[k]} is infinite")
    return names, table


def completed(name: str, given: Estimate, reading: Reading) -> tuple[float, ...]:
    """The ESTIMATE_COLUMNS after `truth`. This is where it is decided which test counts."""
    test, nan = reading.hypothesis, math.nan
    estimate, se = (nan if each is None else each for each in (given.estimate, given.se))
    own_limits = given.lower is not None or given.upper is not None
    if own_limits:
        lower = -math.inf if given.lower is None else given.lower
        upper = math.inf if given.upper is None else given.upper
    else:
        half = critical_value(reading.level, given.df) * se
        lower, upper = estimate - half, estimate + half
    df = nan if given.df is None else given.df

    if given.p_value is not None:
        p_value = given.p_value
        if not reading.is_told:
            warnings.warn(UNINFORMED, stacklevel=1)
    elif own_limits and test.limits_decide(lower, upper):
        return estimate, se, lower, upper, nan, df, test.rejected_by_limits(name, lower, upper)
    elif own_limits and given.df is None:
        p_value = nan  # a z test is not this method's test
    else:
        p_value = test.p_value(estimate - test.null(name), se, given.df)
    return estimate, se, lower, upper, p_value, df, test.rejected_by_p_value(p_value)


def _of_a_fit(fit: Fit, reading: Reading) -> list[Any]:
    """The ESTIMATE_COLUMNS after `truth`, column by column."""
    test, se, df = reading.hypothesis, fit.se, fit.df
    p_values = fit.p_values().tolist()
    for k, term in enumerate(() if test.is_usual else fit.terms):
        estimate, null, spare = float(fit.estimate[k]), test.null(term.key), None if df is None else df[k]
        if not term.positive:
            p_values[k] = test.p_value(estimate - null, float(se[k]), spare)
        elif null > 0 and estimate > 0:  # on the log scale, as its interval is
            p_values[k] = test.p_value(math.log(estimate / null), float(se[k]) / estimate, spare)
    rejected = list(map(test.rejected_by_p_value, p_values))
    return [
        fit.estimate,
        se,
        *fit.interval(reading.level),
        p_values,
        [math.nan] * len(se) if df is None else df,
        rejected,
    ]


def _entries(returned: Any, true: Mapping[str, float], reading: Reading, strict: bool) -> dict[str, Estimate]:
    """The estimates by name. If `strict`, it is an error to leave unread what the study asks for."""
    if reading.scores_fits and not (reading.needs_estimates or isinstance(returned, Mapping)):
        return {}
    requested, known = reading.estimands or tuple(true), {*true, *reading.estimands}
    if isinstance(returned, Estimate) and len(requested) == 1:  # the usual case, without the checks below
        return {requested[0]: returned}
    entries = forms.by_name(returned)
    if isinstance(returned, tuple) and _names_parameters(getattr(returned, "_fields", ()), known):
        entries = returned._asdict()  # type: ignore[attr-defined]
    if entries is None:
        return _unnamed(returned, true, reading, strict)
    entries = {str(name): value for name, value in entries.items() if name not in _REMARKS}
    if not reading.scores_fits and forms.has_fields(entries) and known.isdisjoint(entries):
        return _unnamed(entries, true, reading, strict)

    found = _unnamed(entries.pop(""), true, reading, strict) if "" in entries else {}
    for name, value in entries.items():
        if name in known or forms.is_plain(value) or not reading.scores_fits and forms.has_fields(value):
            try:
                estimate = forms.as_estimate(value)
            except ValueError as error:
                if strict and _counts(name, true, reading):
                    raise ValueError(f"for {name}: {error}") from None
                estimate = None
            if estimate is not None:
                found[name] = estimate
            elif strict and name in requested:
                raise UnreadError(f"the method returned {forms.described(value)} for {name}")
    if strict and not reading.scores_fits:
        if not found:
            raise UnreadError(f"the method returned {forms.described(returned)} with no estimate in it")
        if known and known.isdisjoint(found) and reading.needs_names:
            raise UnreadError(
                f"the method returned {_some(found)}, and the study asks for {_some(requested)}"
            )
    if strict and not reading.has_measures and not known.isdisjoint(found):
        for name in sorted(forms.FIELDS.intersection(found) - known):
            warnings.warn(_BESIDE.format(name=name), stacklevel=1)
    return found


def _names_parameters(labels: tuple[str, ...], known: set[str]) -> bool:
    """Whether a named tuple is like (intercept, slope), and not like (slope, se)."""
    return bool(labels) and not known.isdisjoint(labels[1:]) and not forms.FIELDS.issuperset(labels)


def _unnamed(value: Any, true: Mapping[str, float], reading: Reading, strict: bool) -> dict[str, Estimate]:
    """An estimate without a name is that of the one parameter that it can be."""
    requested = tuple(dict.fromkeys(reading.estimands or true))
    # Two numbers could be the estimates of two parameters, even if the study asks for only one of them.
    positional = isinstance(value, tuple | list | np.ndarray) and not isinstance(value, forms.Detailed)
    positional = positional and forms.as_number(value) is None and not forms.has_fields(value)
    try:
        estimate = forms.as_estimate(value)
    except ValueError:
        if strict and not reading.scores_fits:
            raise
        estimate = None
    problem = f"the method returned {forms.described(value)}"
    if estimate is not None:
        is_test = estimate.estimate is None and estimate.p_value is not None
        if len(requested) == 1 and (len(true) <= 1 or is_test or not positional):
            return {requested[0]: estimate}
        if not requested or is_test and not reading.estimands:
            return {"test" if is_test else "estimate": estimate}
        problem += f", which does not say which of {_some({**dict.fromkeys(requested), **true})} it is for"
    if strict and not reading.scores_fits:
        raise UnreadError(problem)
    return {}


def _counts(name: str, truth: Mapping[str, Any], reading: Reading) -> bool:
    """Whether an impossible value fails the fit. An entry such as `ci` may be there only for a measure."""
    return name in reading.estimands if reading.estimands else name in truth or not reading.scores_fits


def _true(value: Any) -> float | None:
    """Only the truth's single numbers are estimands."""
    if value is None or isinstance(value, float):
        return value
    return float(value) if isinstance(value, bool) else forms.as_number(value)


def _some(names: Any) -> str:
    return ", ".join(list(names)[:8]) + (", ..." if len(names) > 8 else "")
