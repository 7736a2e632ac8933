"""Read what a method returned as a table of estimates, each with its truth, its interval and its test.

A `Fit` names its own parameters. Anything else is matched to the parameters that the study knows, which are
those of the truth and of the config's `estimands`. A value that has two plain readings is an error, and so
is one that the study needs and cannot read. Other entries are passed over, as a measure may want them.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.terms import keys_of
from workbench.errors import InputError
from workbench.estimators.common.fit import Fit
from workbench.study.hypothesis import Hypothesis
from workbench.study.records import (
    ESTIMATE_COLUMNS,
    Estimate,
    OwnTruth,
    ReadingRules,
    as_number,
    describe_value,
    is_number,
    with_interval_and_test,
)
from workbench.study.running.return_values import (
    ACCEPTED_FORMS,
    ESTIMATE_FIELDS,
    as_estimate,
    entries_by_name,
    has_estimate_fields,
    is_positional,
    labels_allow_order,
    labels_confirm_order,
    looks_like_estimate,
)
from workbench.wording import shortened

ESTIMATE_COLUMN = ESTIMATE_COLUMNS.index("estimate")
_REMARKS = ("converged", "notes")  # entries that describe the fit, and are no parameters
_OTHER_FLAGS = frozenset({"convergence", "converge", "conv", "success"})  # 0 is a success in R's optim
_UNUSED_FLAG = "The entry {name} marks no fit as failed. For that, return converged as true or false."
_MAX_NAMES_SHOWN = 8
_MISPLACED_FIELD = (
    "The entry {name} stands beside the parameters, so no interval or test uses it. "
    "Put it within its parameter's entry, as in wb.Estimate(..., {name}=)."
)


class UnreadError(TypeError):
    """A method returned something whose meaning is not plain."""

    def __init__(self, problem: str) -> None:
        super().__init__(problem if ACCEPTED_FORMS in problem else f"{problem}. {ACCEPTED_FORMS}")


def read_estimates(
    returned: Any, truth: Mapping[str, Any], rules: ReadingRules
) -> tuple[tuple[str, ...], Floats]:
    """The parameters that a method estimated, and a row of ESTIMATE_COLUMNS for each."""
    if returned is None:
        raise UnreadError("the method returned None")
    if isinstance(returned, Fit):
        converged = returned.converged
        names, table = _table_of_fit(returned, truth, rules)
    else:
        converged = read_converged(returned)
        names, table = _table_of_value(returned, truth, rules, converged)
    for k, estimate in enumerate(table[:, ESTIMATE_COLUMN].tolist()):
        if math.isinf(estimate) and converged and _must_be_valid(names[k], truth, rules):
            is_legitimate = isinstance(returned, Fit) and returned.terms[k].may_be_infinite
            if not is_legitimate:
                raise ValueError(f"the estimate of {names[k]} is infinite")
    return names, table


def with_own_truths(truth: Mapping[str, Any], own: Sequence[OwnTruth], method: str) -> dict[str, Any]:
    """The DGP's truth, in which some parameters have the true values that one method is judged against."""
    changed = dict(truth)
    for parameter, source, is_required in own:
        value = _true_number(truth.get(source)) if isinstance(source, str) else float(source)
        if value is not None:
            changed[parameter] = value
        elif is_required:
            numbers = [str(name) for name, entry in truth.items() if _true_number(entry) is not None]
            raise InputError(
                f"own_estimands judges {method} against {source}, but the DGP's truth has no number of that "
                f"name. It has {shortened(numbers, _MAX_NAMES_SHOWN) or 'none'}."
            )
        else:
            changed.pop(parameter, None)  # an entry of that name would be the truth of something else
    return changed


def read_remark(returned: Any, name: str, default: Any) -> Any:
    """A remark on a fit, such as `converged`, which may be an entry or an attribute."""
    if type(returned) is Estimate:
        return default
    if isinstance(returned, Fit):
        return getattr(returned, name, default)
    if isinstance(returned, Mapping | pd.Series):
        return returned.get(name, returned.get(name.capitalize(), returned.get(name.upper(), default)))
    if isinstance(returned, pd.DataFrame):
        return default
    return getattr(returned, name, default)


def read_converged(returned: Any) -> bool:
    """Whether a fit converged. It did if it says nothing, but not if its flag is missing."""
    flag = read_remark(returned, "converged", True)
    if isinstance(flag, str):
        raise UnreadError(f"converged must be True or False, not the text {flag!r}")
    return flag is True or (not pd.isna(flag) and bool(flag))


def _table_of_fit(fit: Fit, truth: Mapping[str, Any], rules: ReadingRules) -> tuple[tuple[str, ...], Floats]:
    names = keys_of(fit.terms)
    true_values = [_true_number(truth.get(name)) for name in names]
    se = fit.se
    df = fit.df
    p_values = fit.p_values().tolist()
    if not rules.hypothesis.is_usual:
        _retest(fit, se, df, rules.hypothesis, p_values)
    rejected = list(map(rules.hypothesis.rejected_by_p_value, p_values))
    lower, upper = fit.interval(rules.level)
    degrees = [math.nan] * len(se) if df is None else df
    columns = [true_values, fit.estimate, se, lower, upper, p_values, degrees, rejected]
    return names, np.array(columns, float).T


def _retest(
    fit: Fit, errors: Floats, degrees: Floats | None, hypothesis: Hypothesis, p_values: list[float]
) -> None:
    """Replace a Fit's own p-values, which are two-sided tests of zero, by those of the study's hypothesis."""
    for k, term in enumerate(fit.terms):
        estimate = float(fit.estimate[k])
        se = float(errors[k])
        df = None if degrees is None else degrees[k]
        null = hypothesis.null(term.key)
        if not term.positive:
            p_values[k] = hypothesis.p_value(estimate - null, se, df)
        elif null > 0 and estimate > 0:  # on the log scale, as its interval is
            p_values[k] = hypothesis.p_value(math.log(estimate / null), se / estimate, df)


def _table_of_value(
    returned: Any, truth: Mapping[str, Any], rules: ReadingRules, converged: bool
) -> tuple[tuple[str, ...], Floats]:
    true_values = {}
    for name, value in truth.items():
        number = _true_number(value)
        if number is not None:
            true_values[str(name)] = number
    found = _find_estimates(returned, true_values, rules, strict=converged and rules.needs_estimates)
    for name, given in found.items():
        if converged and given.estimate is not None and math.isnan(given.estimate):
            raise ValueError(f"the estimate of {name} is NaN")
    rows = [(true_values.get(name), *with_interval_and_test(name, found[name], rules)) for name in found]
    return tuple(found), np.array(rows, float).reshape(-1, len(ESTIMATE_COLUMNS))


def _find_estimates(
    returned: Any, true_values: Mapping[str, float], rules: ReadingRules, strict: bool
) -> dict[str, Estimate]:
    """The estimates by name. If `strict`, it is an error to leave unread what the study asks for."""
    if rules.scores_fits and not rules.needs_estimates and not isinstance(returned, Mapping):
        return {}  # the value is only for the measures
    requested = rules.estimands or tuple(true_values)
    if isinstance(returned, Estimate) and len(requested) == 1:  # the usual case, without the checks below
        return {requested[0]: returned}
    return _EstimateFinder(true_values, rules, strict).find(returned)


class _EstimateFinder:
    """Matches the entries of one returned value to the parameters that the study knows."""

    def __init__(self, true_values: Mapping[str, float], rules: ReadingRules, strict: bool) -> None:
        self.true_values = true_values
        self.rules = rules
        self.strict = strict
        self.requested = rules.estimands or tuple(true_values)
        self.known = {*true_values, *rules.estimands}
        # Where a measure takes the returned value itself, that value may hold anything.
        self.must_hold_estimates = strict and not rules.scores_fits

    def find(self, returned: Any) -> dict[str, Estimate]:
        entries = returned._asdict() if self._is_tuple_of_parameters(returned) else entries_by_name(returned)
        if entries is None:
            return self._read_unnamed(returned)
        has_flag = "converged" in entries
        entries = {
            str(name): value
            for name, value in entries.items()
            if str(name).lower() not in _REMARKS or name in self.known
        }
        if not self.rules.scores_fits and has_estimate_fields(entries) and self.known.isdisjoint(entries):
            return self._read_unnamed(entries)  # such as {"estimate": 0.4, "se": 0.1}

        found = self._read_unnamed(entries.pop("")) if "" in entries else {}
        for name, value in entries.items():
            estimate = self._read_named(name, value)
            if estimate is not None:
                found[name] = estimate
        if self.must_hold_estimates:
            self._require_some(found, returned)
        if self.strict and not self.rules.has_measures and not self.known.isdisjoint(found):
            for name in sorted(ESTIMATE_FIELDS.intersection(found) - self.known):
                warnings.warn(_MISPLACED_FIELD.format(name=name), stacklevel=1)  # {"slope": 0.4, "se": 0.1}
            if not has_flag:
                for name in sorted(_OTHER_FLAGS.intersection(entries) - self.known):
                    warnings.warn(_UNUSED_FLAG.format(name=name), stacklevel=1)
        return found

    def _is_tuple_of_parameters(self, returned: Any) -> bool:
        """Whether it is a named tuple like (intercept, slope), and not like (slope, se)."""
        labels = getattr(returned, "_fields", ()) if isinstance(returned, tuple) else ()
        if self.known.isdisjoint(labels) or ESTIMATE_FIELDS.issuperset(labels):
            return False
        if not self.known.isdisjoint(labels[1:]):
            return True
        if len(self.known) == 1 and all(map(is_number, returned)):
            return not labels_allow_order(labels)
        return not labels_confirm_order(labels)

    def _read_named(self, name: str, value: Any) -> Estimate | None:
        """An entry as an Estimate, or None if it is something else, which a measure may want."""
        is_unknown = name not in self.known and not looks_like_estimate(value)
        if is_unknown and (self.rules.scores_fits or not has_estimate_fields(value)):
            return None
        try:
            estimate = as_estimate(value)
        except ValueError as error:  # such as a negative standard error
            if self.strict and _must_be_valid(name, self.true_values, self.rules):
                raise ValueError(f"for {name}: {error}") from None
            estimate = None
        if estimate is None and self.strict and name in self.requested:
            raise UnreadError(f"the method returned {describe_value(value)} for {name}")
        return estimate

    def _read_unnamed(self, value: Any) -> dict[str, Estimate]:
        """An estimate without a name is that of the one parameter that it can be."""
        try:
            estimate = as_estimate(value)
        except ValueError:
            if self.must_hold_estimates:
                raise
            estimate = None
        name = None if estimate is None else self._only_name_for(estimate, value)
        if estimate is not None and name is not None:
            return {name: estimate}
        if not self.must_hold_estimates:
            return {}
        problem = f"the method returned {describe_value(value)}"
        if estimate is not None:
            candidates = dict.fromkeys([*self.requested, *self.true_values])
            problem += f", which does not say which of {shortened(candidates, _MAX_NAMES_SHOWN)} it is for"
        raise UnreadError(problem)

    def _only_name_for(self, estimate: Estimate, value: Any) -> str | None:
        """The parameter that an unnamed estimate, read from `value`, must be for. None if that is unclear."""
        is_test = estimate.estimate is None and estimate.p_value is not None
        if len(set(self.requested)) == 1:
            # Two numbers could be the estimates of two parameters, even if the study asks for only one.
            is_ambiguous = len(self.true_values) > 1 and not is_test and is_positional(value)
            return None if is_ambiguous else self.requested[0]
        if is_test and not self.rules.estimands:
            return "test"
        return None if self.requested else "estimate"

    def _require_some(self, found: Mapping[str, Estimate], returned: Any) -> None:
        if not found:
            raise UnreadError(f"the method returned {describe_value(returned)} with no estimate in it")
        if self.known and self.known.isdisjoint(found) and self.rules.needs_names:
            asked = shortened(self.requested, _MAX_NAMES_SHOWN)
            raise UnreadError(
                f"the method returned {shortened(found, _MAX_NAMES_SHOWN)}, and the study asks for {asked}"
            )


def _must_be_valid(name: str, truth: Mapping[str, Any], rules: ReadingRules) -> bool:
    """Whether an impossible value fails the fit. An entry such as `ci` may be there only for a measure."""
    if rules.estimands:
        return name in rules.estimands
    return name in truth or not rules.scores_fits


def _true_number(value: Any) -> float | None:
    """An entry of the truth as a number. Only single numbers are estimands."""
    if value is None or isinstance(value, float):
        return value
    return float(value) if isinstance(value, bool) else as_number(value)
