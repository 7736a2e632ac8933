"""Check the types and ranges of a study's config, before any code is loaded or any name is looked up.

The checks also put the config into one form: where a list is expected, a single value becomes a list of one.
"""

import re
from contextlib import suppress
from typing import Any, NamedTuple

from workbench.errors import InputError, require_choice, require_count, require_level

Config = dict[str, Any]

PLOTS = ("lollipop", "zip", "nested_loop", "curve", "power", "size", "scatter")
_MAPPING_KEYS = ("sweep", "dgp", "method", "estimands", "own_estimands", "labels", "reference_options")
_LIST_KEYS = ("code", "methods", "measures", "limits", "notes")
_BACKEND_KEYS = {"local": ("name",), "dask": ("name", "address", "wait")}


class Part(NamedTuple):
    """One share of a study, as in `part=3/20`."""

    number: int  # from 1
    n_parts: int


def validate(config: Config) -> Config:
    """The config, with single values made lists, or an InputError that names the key at fault."""
    _check_containers(config)
    _check_names(config)
    _check_reference(config)
    _check_labels(config)
    if not isinstance(config["fresh"], bool):
        raise InputError(f"fresh must be true or false, not {config['fresh']!r}.")
    _check_numbers(config)
    _check_part(config)
    if not config["out"]:
        raise InputError("out must name a folder.")
    for key in config["backend"]:
        require_choice("backend key", key, _BACKEND_KEYS[config["backend"]["name"]])
    if config["plots"] is not None:
        config["plots"] = listed(config["plots"])
        for plot in config["plots"]:
            require_choice("plot", plot, PLOTS)
    _check_rules(config, "limits", required="replicates")
    _check_rules(config, "notes", required="note", optional=("comparable",))
    for rule in config["limits"]:
        require_count("replicates in limits", rule["replicates"], least=0)
    for rule in config["notes"]:
        if not isinstance(rule.get("comparable", True), int):
            raise InputError(f"comparable in notes must be true or false, not {rule['comparable']!r}.")
    return config


def part_of(config: Config) -> Part | None:
    """The share that the config asks for. None if it asks for the whole study."""
    text = config["part"]
    if text is None:
        return None
    found = re.fullmatch(r" *(\d{1,9}) */ *(\d{1,9}) *", str(text))
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise InputError(f'part must be like "3/20", for the third of the parts 1 to 20, not {text!r}.')
    return Part(int(found[1]), int(found[2]))


def listed(value: Any) -> list[Any]:
    """A single value stands for a list of one."""
    return value if isinstance(value, list) else [value]


def repeated(values: list[Any]) -> list[Any]:
    """The values that equal an earlier one."""
    with suppress(TypeError):  # they may be lists or dicts, which a set cannot hold
        if len(set(values)) == len(values):
            return []
    return [value for k, value in enumerate(values) if value in values[:k]]


def require_levels(key: str, values: Any) -> list[Any]:
    """The values of `key` as a list, which must have at least one, and none twice."""
    values = listed(values)
    if not values:
        raise InputError(f"{key} is empty. Name at least one.")
    twice = repeated(values)
    if twice:
        raise InputError(f"{key} lists {twice[0]!r} twice.")
    return values


def _check_containers(config: Config) -> None:
    for key in _MAPPING_KEYS:
        value = config.get(key)
        may_be_absent = key == "estimands"
        if not isinstance(value, dict) and not (may_be_absent and value is None):
            raise InputError(f"{key} must hold keys and values, not {value!r}.")
    for key in _LIST_KEYS:
        config[key] = [] if config.get(key) is None else listed(config[key])
    sweep = config["sweep"]
    config["sweep"] = {name: require_levels(f"sweep.{name}", levels) for name, levels in sweep.items()}


def _check_names(config: Config) -> None:
    """A study names at least one DGP, one method and one measure."""
    dgps = config["sweep"].get("dgp", [])
    if config["scenarios"] is not None:
        _check_scenarios(config["scenarios"], config["sweep"])
        named = [row.get("dgp") for row in config["scenarios"]]
        dgps = dgps or [name for k, name in enumerate(named) if name not in named[:k]]
    lists = {"sweep.dgp": dgps, "methods": config["methods"], "measures": config["measures"]}
    for key, names in lists.items():
        if not all(isinstance(name, str) for name in require_levels(key, names)):
            raise InputError(f"{key} must be a list of names, not {names!r}.")


def _check_scenarios(scenarios: Any, sweep: dict[str, Any]) -> None:
    if not isinstance(scenarios, list):
        example = "[{m: 20, effect: 0}, {m: 80, effect: 0.5}]"
        raise InputError(f"scenarios must be a list of rows, as in {example}, a CSV file or a DataFrame.")
    if not scenarios:
        raise InputError("scenarios is empty. Give at least one row.")
    for number, row in enumerate(scenarios, 1):
        if not isinstance(row, dict) or not all(isinstance(name, str) for name in row):
            raise InputError(
                f"Scenario {number} must hold settings, as in {{m: 20, effect: 0}}, not {row!r}."
            )
        for name in row:
            if name in sweep:
                raise InputError(f"{name} is set in both `sweep` and `scenarios`. Remove it from one.")
        if "dgp" not in row and "dgp" not in sweep:
            raise InputError(
                f"Scenario {number} has no DGP. Write `sweep: {{dgp: <name>}}`, or a column dgp."
            )


def _check_reference(config: Config) -> None:
    """`{method: trimmed, trim: 0}` is split into the `reference` and its `reference_options`."""
    if isinstance(config["reference"], dict):
        config["reference_options"] = dict(config["reference"])
        config["reference"] = config["reference_options"].pop("method", [])  # a list is refused below
    if not isinstance(config["reference"], str | None):
        raise InputError("reference must name one method, as `trimmed` or `{method: trimmed, trim: 0}`.")


def _check_labels(config: Config) -> None:
    for name, text in config["labels"].items():
        if not isinstance(text, str | int | float):
            raise InputError(f"labels.{name} must be the text to show for {name}, not {text!r}.")
    config["labels"] = {str(name): str(text) for name, text in config["labels"].items()}


def _check_numbers(config: Config) -> None:
    power = config["target_power"]
    if not (isinstance(power, float) and 0 < power < 1):
        raise InputError(f"target_power must lie between 0 and 1, not {power!r}.")
    require_count("seed", config["seed"], least=0)
    require_count("replicates", config["replicates"])
    require_count("max_replicates", config["max_replicates"])
    require_level(config["level"], warn=False)  # the plan has the caution
    if config["jobs"] not in (None, -1):  # both mean every core
        require_count("jobs", config["jobs"])
    for key in ("time_limit", "target_mcse"):
        value = config[key]
        if value is not None and not (isinstance(value, int | float) and value > 0):
            raise InputError(f"{key} must be a positive number, not {value!r}.")


def _check_part(config: Config) -> None:
    if part_of(config) is None:
        return
    if config["fresh"]:
        raise InputError(
            "With fresh=true, each part would set aside the work of the others. Give a new folder with out=."
        )
    if config["target_mcse"] is not None:
        raise InputError(
            "A part cannot tell whether the whole study meets target_mcse. Give target_mcse=null and a fixed "
            "number of replicates. A later run without part= adds those that the target still needs."
        )


def _check_rules(config: Config, key: str, required: str, optional: tuple[str, ...] = ()) -> None:
    """Each rule has a `when`, which says to which cells it applies, and the entry `required`."""
    for rule in config[key]:
        if not isinstance(rule, dict) or not isinstance(rule.get("when"), dict) or required not in rule:
            raise InputError(f"Each of {key} needs `when: {{...}}` and `{required}`, unlike {rule!r}.")
        for name in rule:
            require_choice(f"key of {key}", name, ("when", required, *optional))
