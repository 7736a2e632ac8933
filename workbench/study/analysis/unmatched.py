"""Cautions for the names in a config that match nothing, where only the fits could show that.

The names of parameters come from what the methods return. The usual cause is a name that is spelt
differently, so each caution offers the nearest names. `planning/unused.py` checks all other names.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from difflib import SequenceMatcher, get_close_matches

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.errors import unknown
from workbench.study.planning.config import StudySource
from workbench.study.planning.own_estimands import config_of, estimands_of
from workbench.study.planning.plan import Plan
from workbench.study.planning.unused import declared_levels
from workbench.study.planning.validation import listed

_MAX_SUGGESTIONS = 5
_MISSPELLING_LIKENESS = 0.8

Returned = Mapping[str, list[str]]  # the names of the parameters, for each method that returned any


def unmatched_parameters(plan: Plan, by_method: Returned) -> list[str]:
    """Cautions for the `estimands` and the keys of `null_value`."""
    return [
        *_unmatched_estimands(plan, by_method),
        *_unmatched_null_values(plan, by_method),
        *_unmatched_own_parameters(plan, by_method),
    ]


def unmatched_in_summary(source: StudySource, summary: pd.DataFrame) -> Iterator[str]:
    """Cautions for the parameters that `notes` name, and for the keys of `labels`."""
    config = source.config
    parameters = [*summary["parameter"].unique(), *(source.original["estimands"] or ())]
    runs_all_methods = set(config["methods"]) >= set(source.original["methods"])
    for rule in config["notes"]:
        for name in listed(rule["when"].get("parameter", [])):
            if name not in parameters and (runs_all_methods or is_misspelt(name, parameters)):
                problem = unknown("parameter", name, parameters)
                yield f"A rule of notes names what the study does not have. {problem}"

    names = names_in_summary(summary)
    if not names.issuperset(config["labels"]):
        for factor, levels in declared_levels(source, [config, *source.versions]).items():
            names.update(map(str, [factor, *levels]))
        names.update(parameters)
        # A study's own tables may have any headers, and another method other parameters.
        is_complete = not config["code"] and runs_all_methods
        yield from unmatched_labels(config["labels"], names, is_complete)


def names_in_summary(summary: pd.DataFrame) -> set[str]:
    """Its columns, and the levels of those that come before its values."""
    levels = summary.loc[:, :"measure"]
    return {*summary.columns, *(str(level) for _, column in levels.items() for level in column.unique())}


def unmatched_labels(labels: Collection[str], names: set[str], is_complete: bool) -> Iterator[str]:
    """If `names` may lack some that are shown, only a key that is close to an unlabelled one is reported."""
    unlabelled = sorted(names.difference(labels))
    for key in labels:
        if key not in names and (is_complete or is_misspelt(key, unlabelled)):
            nearest = _nearest_names(key, unlabelled)
            yield f"labels.{key} matches no name in the results. The nearest are {nearest}."


def is_misspelt(name: object, known: Iterable[str]) -> bool:
    """Whether a name is close to a known one. Other digits, as in beta1 and beta2, make another name."""
    digits = re.findall(r"\d+", str(name))
    lower_case = [other.casefold() for other in known if re.findall(r"\d+", other) == digits]
    return bool(get_close_matches(str(name).casefold(), lower_case, cutoff=_MISSPELLING_LIKENESS))


def _unmatched_null_values(plan: Plan, by_method: Returned) -> Iterator[str]:
    """With `estimands`, the keys have been checked against those."""
    null_values = plan.spec.reading.hypothesis.null_value
    if not isinstance(null_values, dict) or plan.config["estimands"]:
        return
    returned = list(dict.fromkeys(name for names in by_method.values() for name in names))
    informed = {method.name for method in plan.spec.methods.values() if "hypothesis" in method.wants}
    if not returned or informed.issuperset(by_method):  # such a method looks up the null value itself
        return
    tested_against_zero = [name for name in returned if name not in null_values]
    runs_all_methods = set(plan.config["methods"]) >= set(plan.source.original["methods"])
    for name in null_values:
        if name not in returned:
            # The rejection rate would be of another hypothesis, unless an omitted method has the name.
            if runs_all_methods and is_misspelt(name, tested_against_zero):
                raise unknown("parameter in null_value", name, returned)
            yield (
                f"null_value.{name} is not used, since no method returned {name}. A parameter without a null "
                f"value is tested against 0. The nearest names are {_nearest_names(name, returned)}."
            )


def not_estimated(name: str) -> str:
    """How the caution on an estimand that no method returned begins."""
    return f"No method estimated {name}."


def _unmatched_estimands(plan: Plan, by_method: Returned) -> Iterator[str]:
    """A caution for each estimand that no method returned, and each method that returned no estimand."""
    if not plan.config["estimands"] or not plan.spec.reading.needs_estimates:
        return
    wanted_of = {name: list(config_of(plan.config, name)["estimands"].values()) for name in by_method}
    wanted = list(dict.fromkeys(name for names in wanted_of.values() for name in names))
    returned = list(dict.fromkeys(name for names in by_method.values() for name in names))
    if not returned:
        return
    absent = [name for name in wanted if name not in returned]
    for name in absent:
        nearest = _nearest_names(name, returned)
        yield f"{not_estimated(name)} The nearest names that they returned are {nearest}."
    # If all are absent, that has been said. A registered measure may have a use for any method's output.
    if len(absent) == len(wanted) or plan.spec.measures:
        return
    for method, names in by_method.items():
        if set(names).isdisjoint(wanted_of[method]):
            nearest = _nearest_names(wanted_of[method][0], names)
            yield f"The method {method} returned none of the estimands. Its nearest names are {nearest}."


def _unmatched_own_parameters(plan: Plan, by_method: Returned) -> Iterator[str]:
    for method, names in by_method.items():
        for name, own in estimands_of(plan.config, method).items():
            if own.parameter not in (*names, plan.config["estimands"][name]):
                nearest = _nearest_names(own.parameter, names)
                yield f"The method {method} returned no {own.parameter}. Its nearest names are {nearest}."


def returned_parameters(plan: Plan, table: pa.Table) -> Returned:
    """The names of the parameters in the stored rows, for each method that returned any."""
    by_method = {}
    for method in dict.fromkeys(unit.method for unit in plan.units):
        keys = pa.array([unit.key for unit in plan.units if unit.method == method])
        estimates = pc.list_flatten(table["estimates"].filter(pc.is_in(table["key"], keys)))
        names = pc.unique(pc.struct_field(estimates, "parameter")).to_pylist()
        if names:
            by_method[method] = names
    return by_method


def _nearest_names(name: str, candidates: list[str]) -> str:
    """By their letters in any order, since two programs may order the parts of an interaction differently."""
    ranked = sorted(
        candidates, key=lambda other: -SequenceMatcher(None, name.lower(), other.lower()).quick_ratio()
    )
    return ", ".join(ranked[:_MAX_SUGGESTIONS])
