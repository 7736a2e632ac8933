"""Check the types and ranges of a study's config."""

from typing import Any

from workbench.errors import InputError, require_choice, require_count, require_level

PLOTS = ("lollipop", "zip", "nested_loop", "curve", "power")
_RULE_KEYS = {"limits": ("when", "replicates"), "notes": ("when", "note", "comparable")}
_BACKEND_KEYS = {"local": ("name",), "dask": ("name", "address", "wait")}


def listed(value: Any) -> list[Any]:
    """A single value stands for a list of one."""
    return value if isinstance(value, list) else [value]


def require_levels(key: str, values: Any) -> list[Any]:
    """The values of `key` as a list, which must have at least one, and none twice."""
    values = listed(values)
    if not values:
        raise InputError(f"{key} is empty. Name at least one.")
    if repeated := [value for k, value in enumerate(values) if value in values[:k]]:
        raise InputError(f"{key} lists {repeated[0]!r} twice.")
    return values


def validate(config: dict[str, Any]) -> dict[str, Any]:
    """The config, with single values made lists, or an InputError that names the key at fault."""
    for key in ("sweep", "dgp", "method", "estimands", "labels", "reference_options"):
        if not isinstance(config.get(key), dict) and (key != "estimands" or config.get(key) is not None):
            raise InputError(f"{key} must hold keys and values, not {config.get(key)!r}.")
    for key in ("code", "methods", "measures", "limits", "notes"):
        config[key] = [] if config.get(key) is None else listed(config[key])
    config["sweep"] = {name: require_levels(f"sweep.{name}", each) for name, each in config["sweep"].items()}
    if config["scenarios"] is None:
        dgps = config["sweep"].get("dgp", [])
    else:
        dgps = _scenario_dgps(config["scenarios"], config["sweep"])
    for key, values in {
        "sweep.dgp": dgps,
        "methods": config["methods"],
        "measures": config["measures"],
    }.items():
        if not all(isinstance(value, str) for value in require_levels(key, values)):
            raise InputError(f"{key} must be a list of names, not {values!r}.")
    if isinstance(config["reference"], dict):
        config["reference_options"] = dict(config["reference"])
        config["reference"] = config["reference_options"].pop("method", [])
    if not isinstance(config["reference"], str | None):
        raise InputError("reference must name one method, as `trimmed` or `{method: trimmed, trim: 0}`.")
    for name, text in config["labels"].items():
        if not isinstance(text, str | int | float):
            raise InputError(f"labels.{name} must be the text to show for {name}, not {text!r}.")
    config["labels"] = {str(name): str(text) for name, text in config["labels"].items()}
    if not isinstance(config["fresh"], bool):
        raise InputError(f"fresh must be true or false, not {config['fresh']!r}.")
    if not (isinstance(config["target_power"], float) and 0 < config["target_power"] < 1):
        raise InputError(f"target_power must lie between 0 and 1, not {config['target_power']!r}.")

    require_count("seed", config["seed"], least=0)
    require_count("replicates", config["replicates"])
    require_count("max_replicates", config["max_replicates"])
    require_level(config["level"])
    if config["jobs"] not in (None, -1):
        require_count("jobs", config["jobs"])
    for key in ("time_limit", "target_mcse"):
        if config[key] is not None and not (isinstance(config[key], int | float) and config[key] > 0):
            raise InputError(f"{key} must be a positive number, not {config[key]!r}.")
    if not config["out"]:
        raise InputError("out must name a folder.")
    for key in config["backend"]:
        require_choice("backend key", key, _BACKEND_KEYS[config["backend"]["name"]])
    if config["plots"] is not None:
        config["plots"] = listed(config["plots"])
        for plot in config["plots"]:
            require_choice("plot", plot, PLOTS)
    for key, allowed in _RULE_KEYS.items():
        for rule in config[key]:
            if not isinstance(rule, dict) or not isinstance(rule.get("when"), dict) or allowed[1] not in rule:
                raise InputError(f"Each of {key} needs `when: {{...}}` and `{allowed[1]}`, unlike {rule!r}.")
            for name in rule:
                require_choice(f"key of {key}", name, allowed)
    for rule in config["limits"]:
        require_count("replicates in limits", rule["replicates"], least=0)
    return config


def _scenario_dgps(scenarios: Any, sweep: dict[str, Any]) -> list[Any]:
    """Check the scenarios, and return the DGPs that they are drawn from."""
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
        if both := [name for name in row if name in sweep]:
            raise InputError(f"{both[0]} is set in both `sweep` and `scenarios`. Remove it from one.")
        if "dgp" not in row and "dgp" not in sweep:
            raise InputError(
                f"Scenario {number} has no DGP. Write `sweep: {{dgp: <name>}}`, or a column dgp."
            )
    named = [row.get("dgp") for row in scenarios]
    return sweep.get("dgp") or [name for k, name in enumerate(named) if name not in named[:k]]
