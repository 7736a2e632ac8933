"""The two sides of a study's design: its cells, and the variants of its methods.

A cell is a scenario crossed with one level of each swept setting. A method has a variant for each
combination of its swept options. Every variant is fitted in every cell.
"""

import hashlib
import itertools
import json
from collections.abc import Callable, Collection, Iterator, Mapping
from inspect import Parameter
from pathlib import Path
from typing import Any, NamedTuple

from workbench.errors import InputError, require_choice
from workbench.settings import defaults, resolve
from workbench.study.code.fingerprint import Fingerprinter
from workbench.study.code.modules import digest
from workbench.study.planning.catalogue import variant
from workbench.study.planning.config import Config, StudySource, group
from workbench.study.planning.spec import MethodCall
from workbench.study.planning.validation import require_levels
from workbench.study.plugins import METHODS, supplied
from workbench.study.records import Cell

# No factor may have the name of a column of the summary.
SUMMARY_COLUMNS = frozenset({"method", "replicate", "parameter", "measure", "value", "mcse"}).union(
    ["n_used", "n_failed", "n_attempted", "n_warned", "unused"]
)
# Nor, if the study has published values, of a column that the comparison adds.
EVENT_COLUMNS = ["n_events", "published_events", "published_replicates"]  # only an exact test fills these
COMPARISON_COLUMNS = ["published", "z", "verdict", "note", *EVENT_COLUMNS]
# One table of the results or another has these.
TAKEN_COLUMNS = SUMMARY_COLUMNS.union(
    [
        "status",
        "message",
        "seconds",
        "warnings",
        "truth",
        "estimate",
        "se",
        "lower",
        "upper",
        "p_value",
        "rejected",
        "nominal",
    ]
)
_SCENARIO_NAME = "scenario"  # a column that only names the rows, unless the DGP has such a setting


class MethodVariant(NamedTuple):
    """A method with one value of each of its swept options."""

    method: str
    levels: dict[str, Any]  # of its swept options, by the names of their columns
    call: MethodCall


def label(value: Any) -> Any:
    """A factor's level as a table shows it: the range [5, 15] becomes 5-15."""
    if isinstance(value, list | tuple):
        is_range = len(value) == 2 and all(isinstance(end, int) and end > 0 for end in value)
        return "-".join(map(str, value)) if is_range else json.dumps(value, default=str)
    if value is None:
        return "none"
    return value if isinstance(value, str | int | float) else str(value)


def _combinations(sweep: Mapping[str, list[Any]]) -> Iterator[dict[str, Any]]:
    """Each choice of one level for every name. The last name changes fastest."""
    for levels in itertools.product(*sweep.values()):
        yield dict(zip(sweep, levels, strict=True))


# Cells


def make_cells(source: StudySource) -> list[Cell]:
    """Each scenario crossed with the sweep."""
    config = source.config
    scenarios = config["scenarios"] or [{}]
    factor_names = _factor_names(scenarios, config)
    sweep = {name: config["sweep"][name] for name in factor_names if name in config["sweep"]}
    dgp_names = sweep.get("dgp") or [scenario["dgp"] for scenario in scenarios]
    dgps = {name: variant("dgp", name, config["dgp"], source.passed) for name in dict.fromkeys(dgp_names)}

    cells = []
    first_scenario: dict[tuple[Any, ...], int] = {}  # the number of the first to give each set of levels
    for number, scenario in enumerate(scenarios, 1):
        for swept in _combinations(sweep):
            chosen = scenario | swept
            dgp, fixed = dgps[chosen["dgp"]]
            cell = _make_cell(factor_names, chosen, dgp, fixed)
            first = first_scenario.setdefault(tuple(cell.factors.values()), number)
            if first != number:
                raise InputError(f"Scenarios {first} and {number} have the same settings. Remove one.")
            cells.append(cell)
    if config["data"] is not None and not any(cell.settings.get("file") for cell in cells):
        raise InputError(f"{config['name']} reads no file, so it takes no data=.")
    return cells


def with_file_hash(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings in which the hash of a file's content takes the place of its path."""
    if settings.get("file") is None:
        return settings
    try:
        with open(settings["file"], "rb") as file:
            return {**settings, "file": hashlib.file_digest(file, "sha256").hexdigest()}
    except OSError as error:
        raise InputError(f"Cannot read {settings['file']}: {error.strerror}.") from None


def canonical(value: Any) -> str:
    """The text of some settings. It seeds their data, so it must never change."""

    def hash_of(item: Any) -> Any:
        import joblib  # which is slow to import, and seldom needed

        return Fingerprinter()(item) if callable(item) else joblib.hash(item)

    return json.dumps(value, sort_keys=True, default=hash_of)


def _factor_names(scenarios: list[dict[str, Any]], config: Config) -> list[str]:
    in_scenarios = [name for scenario in scenarios for name in scenario]
    names = list(dict.fromkeys(["dgp", *in_scenarios, *config["sweep"]]))
    for name in names:
        if name in _reserved_columns(config):
            raise InputError(
                f"The results have a column {name!r}, so no factor can have that name. Rename it."
            )
    return names


def _reserved_columns(config: Config) -> frozenset[str]:
    return SUMMARY_COLUMNS.union(COMPARISON_COLUMNS if config["published"] else ())


def _make_cell(factor_names: list[str], chosen: Config, dgp: Callable[..., Any], fixed: Config) -> Cell:
    """The cell with the levels `chosen`. The DGP's other settings are `fixed`, or have their defaults."""
    not_settings = {"dgp"} if _SCENARIO_NAME in defaults(dgp) else {"dgp", _SCENARIO_NAME}
    varied = {name: value for name, value in chosen.items() if name not in not_settings}
    settings = resolve(dgp, fixed | varied, chosen["dgp"])
    shown = settings | chosen  # a scenario that leaves a setting out shows the value that it runs with
    factors = {name: label(shown.get(name)) for name in factor_names}
    if settings.get("file") is not None:
        settings["file"] = str(Path(settings["file"]).resolve())
    return Cell(factors, dgp, settings, _stream(dgp, settings))


def _stream(dgp: Callable[..., Any], settings: dict[str, Any]) -> str:
    """What a cell adds to the seed. Defaults are left out, so that a new setting changes no old data."""
    usual = defaults(dgp)
    changed = {
        name: value
        for name, value in with_file_hash(settings).items()
        if name not in usual or not _is_same(value, usual[name])
    }
    return digest(canonical([dgp.__name__, changed]))


def _is_same(a: Any, b: Any) -> bool:
    if isinstance(a, int | float) and isinstance(b, int | float):
        return a == b
    if b is Parameter.empty:  # the setting has no default
        return False
    return a is b or canonical(a) == canonical(b)


# Methods


def make_variants(
    source: StudySource, factors: Collection[str]
) -> tuple[dict[str, MethodVariant], dict[str, str]]:
    """Each variant under a name such as `trimmed[trim=0.1]`, and why the skipped methods cannot run."""
    config = source.config
    taken = {*factors, *_reserved_columns(config), *TAKEN_COLUMNS, "df"}
    variants = {}
    skipped = {}
    for name in config["methods"]:
        method, given = variant("method", name, config["method"], source.passed)
        has_option_called_sweep = "sweep" in defaults(method.function)
        sweep = {} if has_option_called_sweep else _pop_sweep(name, given)
        wants = supplied(method.function, [*given, *sweep])
        for swept in _combinations(sweep):
            options = resolve(method.function, given | swept, name, wants)  # checked even if it is skipped
            reason = method.missing()
            if reason:
                skipped[name] = reason
                continue
            levels = {_option_column(option, taken): label(value) for option, value in swept.items()}
            call = MethodCall(method.function, options, wants, method.requires, name)
            variants[_variant_name(name, swept)] = MethodVariant(name, levels, call)
    return variants, skipped


def pair_with_reference(config: Config, variants: dict[str, MethodVariant]) -> dict[str, str]:
    """For each variant, the variant of the reference method that it is compared with.

    Where the reference method is itself swept, it is the one with the values that `reference` names, and
    otherwise with the same values.
    """
    reference = config["reference"]
    if reference is None:
        return {}
    if reference not in config["methods"]:
        known = {*config["methods"], *METHODS.all(), *group("method"), *config["method"]}
        require_choice("reference method", reference, sorted(known))
    candidates = {name: other.levels for name, other in variants.items() if other.method == reference}
    if not candidates:
        return {}

    named_levels = {option: label(value) for option, value in config["reference_options"].items()}
    first_levels = next(iter(candidates.values()))
    for option, value in named_levels.items():
        require_choice(f"swept option of {reference}", option, first_levels)
        swept_values = dict.fromkeys(levels[option] for levels in candidates.values())
        require_choice(f"{option} of {reference}", value, swept_values)

    pairs = {}
    for name, own in variants.items():
        wanted = own.levels | named_levels
        matching = [other for other, levels in candidates.items() if levels.items() <= wanted.items()]
        if not matching:
            example = ", ".join(f"{option}: {value}" for option, value in first_levels.items())
            raise InputError(
                f"The reference {reference} is swept, so it is not clear which of its values to pair with "
                f"{name}. Write `reference: {{method: {reference}, {example}}}`."
            )
        pairs[name] = matching[0]
    return pairs


def _pop_sweep(method: str, given: dict[str, Any]) -> dict[str, list[Any]]:
    """Take a method's `sweep` out of its options."""
    sweep = given.pop("sweep", None) or {}
    key = f"method.{method}.sweep"
    if not isinstance(sweep, dict):
        raise InputError(f"{key} must hold options and their values, as in {{trim: [0, 0.1]}}.")
    for option in sweep:
        if option in given:
            raise InputError(
                f"method.{method} both fixes and sweeps {option}. To run one value, write "
                f"'{key}.{option}=[{given[option]}]'."
            )
    return {option: require_levels(f"{key}.{option}", values) for option, values in sweep.items()}


def _variant_name(method: str, swept: Mapping[str, Any]) -> str:
    options = ", ".join(f"{option}={value!r}" for option, value in swept.items())
    return f"{method}[{options}]" if swept else method


def _option_column(option: str, taken: Collection[str]) -> str:
    """The column of the results that shows a swept option. It gets a prefix if the name is taken."""
    return f"method_{option}" if option in taken else option
