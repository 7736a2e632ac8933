"""Whatever a config says is used, or the study says so. These are the cautions that need no fit.

A study has several *versions*: one for each scale, and the one that the overrides make. What one version
leaves idle, as a rule for `m: 1000` is at the smoke scale, is no mistake if another version uses it.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from workbench.errors import InputError, level_caution, unknown
from workbench.settings import defaults
from workbench.study.measures.performance import BUILT_IN, DIFFERENCE, REJECTION_RATE, RUNTIME
from workbench.study.planning.catalogue import lineage, variant
from workbench.study.planning.config import Config, StudySource
from workbench.study.planning.design import SUMMARY_COLUMNS, label
from workbench.study.planning.own_estimands import config_of
from workbench.study.planning.validation import listed

Levels = dict[str, list[Any]]  # by column of the summary

# A key, and the key without which it does nothing.
_NEEDS = {"notes": "published", "target_measure": "target_mcse", "reference_options": "reference"}
_MEASURE_OF_PLOT = {"zip": "coverage", "power": REJECTION_RATE, "size": REJECTION_RATE}


def unused_in_config(source: StudySource) -> list[str]:
    """A caution for each part of the config that has no effect, or hardly the one that was meant."""
    cautions = [
        level_caution(source.config["level"]),
        *_keys_without_effect(source),
        *_idle_entries(source, "dgp"),
        *_idle_entries(source, "method"),
        *_idle_own_estimands(source),
        *_unpaired_methods(source.config),
        *_replaced_built_ins(source, "dgp"),
        *_replaced_built_ins(source, "method"),
        *_shadowed_measures(source),
        *_overridden_settings(source),
        *_rules_that_match_nothing(source, "limits"),
        *_rules_that_match_nothing(source, "notes"),
    ]
    return list(dict.fromkeys(filter(None, cautions)))


def _shadowed_measures(source: StudySource) -> Iterator[str]:
    """Summaries and figures know the usual measures by name, so a user's own cannot take their place."""
    for name in source.config["measures"]:
        if name in BUILT_IN and name in source.passed.registry("measure"):
            yield (
                f"The results show the built-in measure {name}. Your own measure called {name} is not run: "
                "to run it, give it another name."
            )


def declared_levels(source: StudySource, versions: Iterable[Config]) -> Levels:
    """The factors, methods and measures that these versions have. Parameters are known only from fits."""
    levels: Levels = {"method": [], "measure": []}
    for config in versions:
        rows = [
            config["sweep"],
            *({name: [level] for name, level in row.items()} for row in _scenarios(config)),
        ]
        rows += _swept_options(source, config)
        rows += _defaults_in_scenarios(source, config)
        rows.append({"method": config["methods"], "measure": _summary_measures(source, config)})
        for row in rows:
            for name, values in row.items():
                levels.setdefault(name, []).extend(map(label, listed(values)))
    return levels


def _in_some_version(source: StudySource, holds: Callable[[Config], Any]) -> bool:
    """The other versions are composed only if they are needed."""
    return bool(holds(source.config)) or any(map(holds, source.versions))


def _scenarios(config: Config) -> list[dict[str, Any]]:
    return config["scenarios"] or []


def _names_run(config: Config, kind: str) -> list[str]:
    """The DGPs or the methods that a version runs."""
    if kind == "method":
        return config["methods"]
    return config["sweep"].get("dgp") or list(dict.fromkeys(row["dgp"] for row in _scenarios(config)))


def _variants(source: StudySource, config: Config, kind: str) -> Iterator[tuple[Any, dict[str, Any]]]:
    for name in _names_run(config, kind):
        try:
            yield variant(kind, name, config[kind], source.passed)
        except InputError:  # that version will say so when it is run
            continue


def _swept_options(source: StudySource, config: Config) -> Iterator[dict[str, Any]]:
    for _, options in _variants(source, config, "method"):
        sweep = options.get("sweep")
        if isinstance(sweep, dict):
            for option, values in sweep.items():
                yield dict.fromkeys([option, f"method_{option}"], values)


def _defaults_in_scenarios(source: StudySource, config: Config) -> Iterator[dict[str, Any]]:
    """A scenario that leaves a setting out has the level that it runs with."""
    names = {name for row in _scenarios(config) for name in row} - {"dgp"}
    left_out = [name for name in names if not all(name in row for row in _scenarios(config))]
    for dgp, fixed in _variants(source, config, "dgp"):
        settings = defaults(dgp) | fixed
        yield {name: [settings.get(name)] for name in left_out}


def _summary_measures(source: StudySource, config: Config) -> list[str]:
    registered = source.passed.registry("measure")
    names: list[str] = []
    for name in config["measures"]:
        if name == "runtime":
            names += RUNTIME
        else:
            names += registered[name].summaries if name in registered and name not in BUILT_IN else [name]
    return [*names, *(name + DIFFERENCE for name in names)]


def _keys_without_effect(source: StudySource) -> Iterator[str]:
    config = source.config
    for key, needed in _NEEDS.items():
        if config[key] and not _has_effect(source, key, needed):
            yield f"{key} has no effect, since the study sets no {needed}."
    for plot, measure in _MEASURE_OF_PLOT.items():
        if plot in (config["plots"] or ()) and not _is_drawn(source, plot, measure):
            yield f"The plot {plot} is not drawn, since it needs the measure {measure}."
    reference = config["reference"]
    if reference and reference not in config["methods"]:
        yield f"The reference {reference} is not among the methods, so there are no paired differences."


def _has_effect(source: StudySource, key: str, needed: str) -> bool:
    """Whether some version has this run's value of `key`, and also sets the key that it needs."""
    return _in_some_version(source, lambda version: version[key] == source.config[key] and version[needed])


def _is_drawn(source: StudySource, plot: str, measure: str) -> bool:
    return _in_some_version(
        source, lambda version: plot in (version["plots"] or ()) and measure in version["measures"]
    )


def _entries_read(config: Config, kind: str) -> set[str]:
    """The names under `dgp` or `method` from which something that runs takes its settings."""
    return {name for run in _names_run(config, kind) for name in lineage(kind, run, config[kind])}


def _idle_entries(source: StudySource, kind: str) -> Iterator[str]:
    def is_read(name: str, entry: Config) -> bool:
        return _in_some_version(
            source, lambda version: version[kind].get(name) == entry and name in _entries_read(version, kind)
        )

    for name, entry in source.config[kind].items():
        # A variant may be defined in reserve, but nobody overrides the settings of one that is not run.
        is_in_reserve = "use" in entry and entry == source.original[kind].get(name)
        if not is_in_reserve and not is_read(name, entry):
            running = ", ".join(_names_run(source.config, kind))
            yield f"{kind}.{name} is not used, since the study runs only {running}."


def _idle_own_estimands(source: StudySource) -> Iterator[str]:
    def is_run(name: str) -> bool:
        return _in_some_version(source, lambda version: name in _entries_read(version, "method"))

    for name in source.config["own_estimands"]:
        if not is_run(name):
            running = ", ".join(source.config["methods"])
            yield f"own_estimands.{name} is not used, since the study runs only {running}."


def _unpaired_methods(config: Config) -> Iterator[str]:
    """Estimands are paired by name, and a method may have its own."""
    reference = config["reference"]
    if reference in config["methods"] and config["own_estimands"]:
        names = config_of(config, reference)["estimands"].keys()
        for method in config["methods"]:
            if names.isdisjoint(config_of(config, method)["estimands"]):
                yield f"{method} shares no estimand with the reference {reference}, so none is paired."


def _replaced_built_ins(source: StudySource, kind: str) -> Iterator[str]:
    """A name alone could mean either function. One that was passed as an object is plain."""
    registry = source.passed.registry(kind)
    for name in sorted(_entries_read(source.config, kind)):
        if registry.built_in(name) and registry.has_users(name) and not source.passed.has(kind, name):
            yield f"{name} is your own {registry.kind} here. For the built-in {name}, rename yours."


def _overridden_settings(source: StudySource) -> Iterator[str]:
    def is_used(name: str, setting: str, value: Any) -> bool:
        return _in_some_version(
            source,
            lambda version: (
                version["dgp"].get(name, {}).get(setting, not value) == value
                and not _varies(version, setting)
            ),
        )

    config = source.config
    entries_read = _entries_read(config, "dgp")
    for name, entry in config["dgp"].items():
        for setting, value in entry.items():
            if name in entries_read and _varies(config, setting) and not is_used(name, setting, value):
                key = "sweep" if setting in config["sweep"] else "scenarios"
                yield f"dgp.{name}.{setting} = {value} is not used, since every cell takes it from {key}."


def _varies(config: Config, setting: str) -> bool:
    """Whether every cell has its own value of a setting."""
    return setting in config["sweep"] or all(setting in row for row in _scenarios(config) or [{}])


def _rules_that_match_nothing(source: StudySource, key: str) -> Iterator[str]:
    """A rule of `limits` or `notes` applies where the summary has the levels in its `when`."""
    rules = source.config[key]
    if rules and any(_unknown_in_rules(rules, declared_levels(source, [source.config]))):
        for problem in _unknown_in_rules(rules, declared_levels(source, [source.config, *source.versions])):
            yield f"A rule of {key} names what the study does not have. {problem}"


def _unknown_in_rules(rules: list[Config], levels: Levels) -> Iterator[InputError]:
    for rule in rules:
        for name, values in rule["when"].items():
            if name in levels:
                absent = [value for value in map(label, listed(values)) if value not in levels[name]]
                yield from (
                    unknown(name, value, dict.fromkeys(levels[name])) for value in absent if value != "none"
                )
            elif name not in {*SUMMARY_COLUMNS, "nominal"}:
                yield unknown("column", name, [*levels, "parameter"])
