"""The config's `own_estimands`: where one method departs from the study's `estimands`.

    estimands: {log_or: arm}
    own_estimands:
      gee: {log_or: {truth: marginal, name: marginal_log_or}}

Rows are stored under the names that the method returned, each with the method's own true value. A `name` is
applied only when they are read, so a new one costs no fits.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from workbench.errors import InputError, require_choice
from workbench.study.hypothesis import Hypothesis
from workbench.study.planning.catalogue import lineage
from workbench.study.planning.config import Config, StudySource, group
from workbench.study.planning.validation import repeated
from workbench.study.records import OwnTruth, is_number

_EXAMPLE = "own_estimands: {gee: {effect: {truth: marginal, name: marginal_effect}}}"


class Estimand(NamedTuple):
    """One of the study's estimands, as one method has it."""

    name: str  # in tables and figures
    parameter: str  # among the estimates that the method returns
    truth: str | float  # an entry of the DGP's truth, or the value itself


def estimands_of(config: Mapping[str, Any], method: str) -> dict[str, Estimand]:
    """A method's version of each estimand, by the study's name for it."""
    own = _own_entries(config, method)
    return {
        name: Estimand(name, parameter, parameter)._replace(**own.get(name, {}))
        for name, parameter in (config["estimands"] or {}).items()
    }


def config_of(config: Mapping[str, Any], method: str) -> Mapping[str, Any]:
    """The config with one method's own names in `estimands` and `null_value`."""
    if not _own_entries(config, method):
        return config
    estimands = estimands_of(config, method)
    null_value = config["null_value"]
    if isinstance(null_value, Mapping):
        hypothesis = Hypothesis.of(config)
        null_value = {own.name: hypothesis.null(config["estimands"][name]) for name, own in estimands.items()}
    parameters = {own.name: own.parameter for own in estimands.values()}
    return {**config, "estimands": parameters, "null_value": null_value}


def own_truths(config: Mapping[str, Any], method: str) -> tuple[OwnTruth, ...]:
    """The method's parameters whose true value is not the entry of their name in the DGP's truth."""
    own = _own_entries(config, method)
    return tuple(
        OwnTruth(estimand.parameter, estimand.truth, is_required="truth" in own[name])
        for name, estimand in estimands_of(config, method).items()
        if estimand.truth != estimand.parameter
    )


def describe_own_estimands(config: Mapping[str, Any]) -> list[str]:
    """For a report, a phrase such as `marginal_log_or for gee (arm, judged against the DGP's marginal)`."""
    phrases = []
    for method in config["methods"]:
        for name, own in estimands_of(config, method).items():
            usual = config["estimands"][name]
            if own != Estimand(name, usual, usual):
                truth = _truth_in_words(own.truth)
                phrases.append(f"{own.name} for {method} ({own.parameter}, judged against {truth})")
    return phrases


def describe_own_truths(config: Mapping[str, Any]) -> list[str]:
    """A sentence for each method whose true value differs from the others' under the same name."""
    return [
        f"For {method}, the true value of {name} is {_truth_in_words(entry['truth'])}."
        for method in config["methods"]
        for name, entry in _own_entries(config, method).items()
        if "truth" in entry and entry.get("name", name) == name
    ]


def _truth_in_words(truth: str | float) -> str:
    return f"the DGP's {truth}" if isinstance(truth, str) else str(truth)


def check_own_estimands(source: StudySource) -> None:
    """Refuse an entry that names what the study lacks, or that has two readings."""
    config = source.config
    if not config["own_estimands"]:
        return
    if not config["estimands"]:
        raise InputError("own_estimands needs `estimands`, such as {effect: x}, whose names it refers to.")
    registry = source.passed.registry("method")
    for method, entries in config["own_estimands"].items():
        if method not in registry:
            variants = [*config["method"], *group("method")]
            require_choice("method in own_estimands", method, [*variants, *registry.all()])
        _require_mapping(f"own_estimands.{method}", entries)
        for name, entry in entries.items():
            require_choice(f"estimand in own_estimands.{method}", name, config["estimands"])
            _check_entry(f"own_estimands.{method}.{name}", entry)
    for method in config["methods"]:
        _require_distinct(method, list(estimands_of(config, method).values()))


def _own_entries(config: Mapping[str, Any], method: str) -> dict[str, Config]:
    """By estimand, what the config says of a method. A variant inherits this, as it does options."""
    by_method = config.get("own_estimands")  # an import lacks the key, as does an old folder
    if not by_method:
        return {}
    entries: dict[str, Config] = {}
    for ancestor in lineage("method", method, config["method"]):
        for name, entry in by_method.get(ancestor, {}).items():
            entries[name] = entry | entries.get(name, {})
    return entries


def _require_mapping(key: str, value: Any) -> None:
    if not isinstance(value, dict):
        raise InputError(f"{key} must hold keys and values, not {value!r}. Write, for example, {_EXAMPLE}.")


def _check_entry(key: str, entry: Any) -> None:
    _require_mapping(key, entry)
    for field, value in entry.items():
        require_choice(f"key of {key}", field, Estimand._fields)
        is_name = isinstance(value, str) and value.strip()
        is_true_value = field == "truth" and is_number(value) and math.isfinite(value)
        if not is_name and not is_true_value:
            wanted = "a number, or a name in the DGP's truth" if field == "truth" else "a name"
            raise InputError(f"{key}.{field} must be {wanted}, not {value!r}.")


def _require_distinct(method: str, estimands: list[Estimand]) -> None:
    for name in repeated([estimand.name for estimand in estimands]):
        raise InputError(f"own_estimands gives {method} two estimands called {name}. Rename one.")
    pairs = dict.fromkeys((estimand.parameter, estimand.truth) for estimand in estimands)
    for parameter in repeated([parameter for parameter, _ in pairs]):
        raise InputError(
            f"own_estimands gives the parameter {parameter} of {method} two true values. To judge it against "
            f"both, add a variant such as method.{method}_again.use={method}, with an entry of its own."
        )
