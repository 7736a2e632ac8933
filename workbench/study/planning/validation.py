"""Check the types and ranges of a study's config."""

from typing import Any

from workbench.errors import InputError, require_choice, require_count, require_level

PLOTS = ("lollipop", "zip", "nested_loop")
_RULE_KEYS = {"limits": ("when", "replicates"), "notes": ("when", "note", "comparable")}
_BACKEND_KEYS = {"local": ("name",), "dask": ("name", "address", "wait")}


def listed(value: Any) -> list[Any]:
    """A single value stands for a list of one."""
    return value if isinstance(value, list) else [value]


def validate(config: dict[str, Any]) -> dict[str, Any]:
    """The config, with single values made lists, or an InputError that names the key at fault."""
    for key in ("sweep", "dgp", "method", "estimands"):
        if not isinstance(config.get(key), dict) and (key != "estimands" or config.get(key) is not None):
            raise InputError(f"{key} must hold keys and values, not {config.get(key)!r}.")
    for key in ("code", "methods", "measures", "limits", "notes"):
        config[key] = [] if config.get(key) is None else listed(config[key])
    config["sweep"] = {name: listed(values) for name, values in config["sweep"].items()}
    lists = {"sweep.dgp": [], **{f"sweep.{name}": values for name, values in config["sweep"].items()}}
    for key, values in {**lists, "methods": config["methods"], "measures": config["measures"]}.items():
        if not values:
            raise InputError(f"{key} is empty. Name at least one.")
        if repeated := [value for k, value in enumerate(values) if value in values[:k]]:
            raise InputError(f"{key} lists {repeated[0]!r} twice.")
        if key in ("sweep.dgp", "methods", "measures") and not all(isinstance(v, str) for v in values):
            raise InputError(f"{key} must be a list of names, not {values!r}.")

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
