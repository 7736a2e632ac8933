"""Turn a study's config into a plan: each pair of a cell and a method, with the key of its rows.

The key is a hash of all that a row depends on: the seed, the settings, and the code of the DGP, the method
and the runner. Stored rows are used again only under the same key.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from workbench.data.size_limits import require_memory
from workbench.errors import InputError, require_choice, unknown
from workbench.settings import takes
from workbench.study.code.fingerprint import Fingerprinter
from workbench.study.code.loading import load_code
from workbench.study.code.modules import digest
from workbench.study.hypothesis import Hypothesis
from workbench.study.measures.performance import BUILT_IN, PERFORMANCE
from workbench.study.planning.catalogue import variant
from workbench.study.planning.config import Config, StudySource, group
from workbench.study.planning.design import (
    MethodVariant,
    label,
    make_cells,
    make_variants,
    pair_with_reference,
    with_file_hash,
)
from workbench.study.planning.own_estimands import check_own_estimands, config_of, own_truths
from workbench.study.planning.spec import MethodCall, StudySpec
from workbench.study.planning.unused import unused_in_config
from workbench.study.planning.validation import listed
from workbench.study.plugins import Measure
from workbench.study.records import ReadingRules

ROW_MAKER = "workbench.study.running.replicate"  # its code, with all that it imports, is part of every key
_MIN_BYTES_OF_A_FIT = 1000  # while its row is being summarised


@dataclass(frozen=True)
class Unit:
    """One method, with one value of each swept option, in one cell. Its stored rows carry its key."""

    cell: int  # position in the spec's cells
    method: str
    key: str
    replicates: int
    limit: int | None  # from the config's `limits`
    variant: str  # the name of the method's variant, among the spec's methods
    factors: dict[str, Any] = field(compare=False)  # with None for an option that the method does not sweep
    options: dict[str, Any] = field(compare=False)  # those of the factors that are its own swept options


@dataclass(frozen=True)
class Plan:
    """All that is to be computed in a study."""

    source: StudySource
    spec: StudySpec
    units: list[Unit]
    skipped: dict[str, str]  # why each method that cannot run here is left out
    code: Fingerprinter  # which knows the user's code that workers need
    measure_keys: dict[str, str]  # the hash of each measure that scores fits
    pairs: dict[str, str]  # the reference of each variant

    @property
    def config(self) -> Config:
        return self.source.config

    @property
    def factors(self) -> list[str]:
        """The columns that tell units apart, beside `method`: the cells' factors, then `options`."""
        return list(self.units[0].factors)

    @property
    def options(self) -> list[str]:
        """The factors that are swept options of methods."""
        return [name for name in self.factors if name not in self.spec.cells[0].factors]

    @cached_property
    def cautions(self) -> list[str]:
        """What the config says to no effect."""
        return unused_in_config(self.source)

    def reference(self, unit: Unit) -> Unit | None:
        """The unit that this one is compared with, replicate by replicate. It may be the unit itself."""
        return self._units_by_cell_and_variant.get((unit.cell, self.pairs.get(unit.variant)))

    @cached_property
    def _units_by_cell_and_variant(self) -> dict[tuple[int, str | None], Unit]:
        return {(unit.cell, unit.variant): unit for unit in self.units}


def make_plan(source: StudySource) -> Plan:
    """Load the study's code, check every name in its config, and list its units."""
    config = source.config
    load_code(source.folder, config["code"])
    _check_entries(source)
    scenarios = config["scenarios"] or [{}]
    factors = {"dgp", *config["sweep"]}.union(*scenarios)
    variants, skipped = make_variants(source, factors)
    _check_sweep(source, variants)
    check_own_estimands(source)

    n_cells = len(scenarios) * math.prod(map(len, config["sweep"].values()))
    n_fits = n_cells * len(variants) * config["replicates"]
    remedy = "Ask for fewer cells or replicates."
    require_memory(n_fits * _MIN_BYTES_OF_A_FIT, f"A study of {n_fits:,} fits", remedy)

    measures = _registered_measures(source)
    methods = {name: _with_own_truths(method.call, config, measures) for name, method in variants.items()}
    rules = reading_rules(config, measures)
    spec = StudySpec(make_cells(source), methods, measures, config["seed"], config["level"], rules)

    fingerprint = Fingerprinter(source.folder)
    measure_keys = {name: fingerprint(measure.function) for name, measure in measures.items()}
    units = _make_units(config, spec, variants, fingerprint)
    if not units:
        reason = "; ".join(skipped.values()) or "`limits` leave out every cell"
        raise InputError(f"Nothing to run: {reason}.")
    return Plan(
        source, spec, units, skipped, fingerprint, measure_keys, pair_with_reference(config, variants)
    )


def reading_rules(config: Mapping[str, Any], measures: Mapping[str, Measure]) -> ReadingRules:
    """What a study needs from the values that its methods return. `measures` are those that score fits."""
    built_in = [PERFORMANCE[name] for name in config["measures"] if name in PERFORMANCE]
    inputs = {name for measure in measures.values() for name in measure.inputs.values()}
    matches_names = any("truth" in measure.needs or config["estimands"] for measure in built_in)
    return ReadingRules(
        level=config["level"],
        hypothesis=Hypothesis.of(config),
        estimands=tuple((config["estimands"] or {}).values()),
        needs_estimates=bool(built_in) or "estimates" in inputs,
        needs_names=matches_names and not measures,
        scores_fits="fit" in inputs,
        has_measures=bool(measures),
    )


def _with_own_truths(call: MethodCall, config: Config, measures: Mapping[str, Measure]) -> MethodCall:
    truths = own_truths(config, call.name)
    own_config = config_of(config, call.name)
    if own_config is config:
        return call
    return call._replace(own_truths=truths, reading=reading_rules(own_config, measures))


def matches(when: Mapping[str, Any], row: Mapping[str, Any]) -> bool:
    """Whether `row` has one of the values that a rule's `when` lists, for each of its keys."""
    return all(row.get(name) in map(label, listed(values)) for name, values in when.items())


def _make_units(
    config: Config, spec: StudySpec, variants: dict[str, MethodVariant], fingerprint: Fingerprinter
) -> list[Unit]:
    method_options = {option: None for method in variants.values() for option in method.levels}
    if variants:
        _check_limits(config, [*spec.cells[0].factors, *method_options, "method"])

    study_part = digest(repr([spec.seed, spec.reading.identity, fingerprint(ROW_MAKER)]))
    method_parts = {
        name: [call.name, fingerprint(call.function, call.options), *_own_part(call, spec)]
        for name, call in spec.methods.items()
    }
    dgps = {id(cell.dgp): cell.dgp for cell in spec.cells}
    dgp_hashes = {dgp_id: fingerprint(dgp) for dgp_id, dgp in dgps.items()}

    units = []
    for position, cell in enumerate(spec.cells):
        settings = {
            name: value for name, value in with_file_hash(cell.settings).items() if not callable(value)
        }
        data_part = [cell.stream, fingerprint(None, settings), dgp_hashes[id(cell.dgp)]]
        for name, method in variants.items():
            factors = cell.factors | method_options | method.levels
            limit = _limit(config, factors | {"method": method.method})
            if limit == 0:
                continue
            key = digest(repr([study_part, data_part, method_parts[name]]))
            replicates = config["replicates"] if limit is None else min(config["replicates"], limit)
            units.append(Unit(position, method.method, key, replicates, limit, name, factors, method.levels))
    return units


def _own_part(call: MethodCall, spec: StudySpec) -> list[Any]:
    """What `own_estimands` add to a method's key: each true value, and each null value, that they change."""
    if call.reading is None:
        return []
    usual_null = spec.reading.hypothesis.null
    nulls = {parameter: call.reading.hypothesis.null(parameter) for parameter in call.reading.estimands}
    return [*call.own_truths, *((name, null) for name, null in nulls.items() if null != usual_null(name))]


def _limit(config: Config, levels: Mapping[str, Any]) -> int | None:
    """The smallest number of replicates among the rules of `limits` that apply to these levels."""
    counts = (rule["replicates"] for rule in config["limits"] if matches(rule["when"], levels))
    return min(counts, default=None)


def _check_limits(config: Config, factors: list[str]) -> None:
    for rule in config["limits"]:
        for name in rule["when"]:
            require_choice("factor in limits", name, factors)


def _check_sweep(source: StudySource, variants: dict[str, MethodVariant]) -> None:
    """An option of a method is easily put in the sweep of the DGP's settings."""
    config = source.config
    dgps = [variant("dgp", name, config["dgp"], source.passed)[0] for name in config["sweep"].get("dgp", ())]
    for name in config["sweep"]:
        owners = [method.method for method in variants.values() if name in method.call.options]
        if owners and dgps and not any(takes(dgp, name) for dgp in dgps):
            raise InputError(
                f"{name} is an option of {owners[0]}, and no setting of the DGP. "
                f"Sweep it as method.{owners[0]}.sweep.{name}."
            )


def _check_entries(source: StudySource) -> None:
    """Each entry under `dgp` and `method` must hold the settings of one that exists, or define a variant."""
    for kind in ("dgp", "method"):
        registry = source.passed.registry(kind)
        for name, entry in source.config[kind].items():
            if not isinstance(entry, dict):
                example = f"sweep.{name}=[{entry}]" if kind == "dgp" else f"method.<method>.{name}={entry}"
                raise InputError(f"{kind}.{name} must hold the settings of a {registry.kind}. Try {example}.")
            if "use" not in entry and name not in registry and name not in group(kind):
                problem = unknown(registry.kind, name, {**registry.all(), **group(kind)})
                raise InputError(f"{problem} If {kind}.{name} is a variant, it lacks the key use.")


def _registered_measures(source: StudySource) -> dict[str, Measure]:
    """The measures that score each fit. The built-in ones are computed from the stored estimates."""
    config = source.config
    registered = source.passed.registry("measure")
    for name in config["measures"]:
        if name not in BUILT_IN and name not in registered:
            raise unknown("measure", name, [*BUILT_IN, *registered.all()])
    if "relative_efficiency" in config["measures"] and config["reference"] is None:
        raise InputError("The measure relative_efficiency needs a `reference` method.")
    return {name: registered[name] for name in config["measures"] if name not in BUILT_IN}
