"""The methods of a study: one contender for each combination of a method's swept options."""

import itertools
from collections.abc import Collection
from typing import Any, NamedTuple

from workbench.errors import InputError, require_choice
from workbench.settings import defaults, resolve
from workbench.study.planning.catalogue import variant
from workbench.study.planning.cells import TAKEN, label
from workbench.study.planning.config import Config, group
from workbench.study.planning.validation import require_levels
from workbench.study.plugins import METHODS, supplied
from workbench.study.running.replicate import Contender


class Entry(NamedTuple):
    method: str
    levels: dict[str, Any]  # of its swept options, by the names of their columns
    contender: Contender


def make_entries(config: Config, factors: Collection[str]) -> tuple[dict[str, Entry], dict[str, str]]:
    """Each contender under a name such as `trimmed[trim=0.1]`, and why the skipped methods cannot run."""
    entries, skipped = {}, {}
    for name in config["methods"]:
        method, given = variant("method", name, config["method"])
        sweep = {} if "sweep" in defaults(method.function) else _sweep(name, given)
        wants = supplied(method.function, [*given, *sweep])
        for values in itertools.product(*sweep.values()):
            swept = dict(zip(sweep, values, strict=True))
            options = resolve(method.function, given | swept, name, wants)
            levels = {_column(option, factors): label(value) for option, value in swept.items()}
            spelled = ", ".join(f"{option}={value!r}" for option, value in swept.items())
            if reason := method.missing():
                skipped[name] = reason
            else:
                contender = Contender(method.function, options, wants, method.requires, name)
                entries[f"{name}[{spelled}]" if swept else name] = Entry(name, levels, contender)
    return entries, skipped


def references(config: Config, entries: dict[str, Entry]) -> dict[str, str]:
    """The contender that each one is paired with.

    Where the reference method is itself swept, it is the one with the values that `reference` names, and
    otherwise with the same values.
    """
    name, named = config["reference"], {k: label(v) for k, v in config["reference_options"].items()}
    if name is None:
        return {}
    if name not in config["methods"]:
        known = {*config["methods"], *METHODS.all(), *group("method"), *config["method"]}
        require_choice("reference method", name, sorted(known))
    choices = {key: entry.levels for key, entry in entries.items() if entry.method == name}
    if not choices:
        return {}
    first = next(iter(choices.values()))
    for option, value in named.items():
        require_choice(f"swept option of {name}", option, first)
        require_choice(f"{option} of {name}", value, dict.fromkeys(each[option] for each in choices.values()))
    pairs = {}
    for key, entry in entries.items():
        wanted = entry.levels | named
        match = [other for other, levels in choices.items() if levels.items() <= wanted.items()]
        if not match:
            example = ", ".join(f"{option}: {value}" for option, value in first.items())
            raise InputError(
                f"The reference {name} is swept, so it is not clear which of its values to pair with {key}. "
                f"Write `reference: {{method: {name}, {example}}}`."
            )
        pairs[key] = match[0]
    return pairs


def _sweep(name: str, given: dict[str, Any]) -> dict[str, list[Any]]:
    """Take a method's `sweep` out of its options."""
    sweep = given.pop("sweep", None) or {}
    if not isinstance(sweep, dict):
        raise InputError(f"method.{name}.sweep must hold options and their values, as in {{trim: [0, 0.1]}}.")
    if both := [option for option in sweep if option in given]:
        raise InputError(
            f"method.{name} both fixes and sweeps {both[0]}. To run one value, write "
            f"'method.{name}.sweep.{both[0]}=[{given[both[0]]}]'."
        )
    return {option: require_levels(f"method.{name}.sweep.{option}", each) for option, each in sweep.items()}


def _column(option: str, factors: Collection[str]) -> str:
    return f"method_{option}" if option in {*factors, *TAKEN, "df"} else option
