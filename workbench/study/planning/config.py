"""Find a study and compose its config, with overrides in Hydra's grammar.

The config is merged from layers, and a later one wins: `conf/config.yaml`, the study's own keys, the scale,
the back end, the study's keys for that scale, the options given in Python, and the overrides.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from workbench.errors import InputError, require_choice, unknown
from workbench.locations import bundled
from workbench.study.planning import scenarios
from workbench.study.planning.arguments import PassedFunctions
from workbench.study.planning.validation import Config as Config
from workbench.study.planning.validation import validate
from workbench.study.planning.yaml_values import read_yaml as read_yaml

STUDY_FILE = "study.yaml"
_GROUP_KEYS = ("scale", "backend")  # each chooses a file of the config group of that name
_PATH_KEYS = ("out", "data", "scenarios")


@dataclass(frozen=True)
class StudySource:
    """A study as it was asked for."""

    config: Config
    folder: Path  # where `code` and `published` are
    original: Config  # the config without the user's overrides
    passed: PassedFunctions = field(default_factory=PassedFunctions)
    layers_of_scales: Sequence[list[Config]] = ()  # of the study at each of its scales, and at none

    @cached_property
    def versions(self) -> list[Config]:
        """The study as it was written, at every scale."""
        versions = [self.original]
        for layers in self.layers_of_scales:
            with suppress(InputError):  # that scale will say so when it is run
                versions.append(_compose(layers, [], self.folder))
        return versions


def group(name: str) -> dict[str, Path]:
    """The files of one of the config groups: experiment, dgp, method, scale or backend."""
    return {path.stem: path for path in sorted((bundled("conf") / name).glob("*.yaml"))}


def load_source(
    study: Any, overrides: Sequence[str] = (), options: Mapping[str, Any] | None = None
) -> StudySource:
    """A built-in experiment, a study's folder or YAML file, or a dict, with overrides applied."""
    passed = PassedFunctions()
    own, folder = _find_study(study, passed)
    changes = passed.as_config(options or {})
    overrides = list(overrides)
    chosen = _pop_group_choices(own, changes, overrides)
    scales = _pop_scales(own)
    at_scale = scales.get(chosen["scale"], {})

    defaults = read_yaml(bundled("conf") / "config.yaml")
    known_keys = [*defaults, *_GROUP_KEYS]
    for key in [*own, *at_scale, *changes]:
        require_choice("config key", key, known_keys)
    backend = {"backend": _pop_backend(own, at_scale, chosen.get("backend"))}
    scale = read_yaml(group("scale")[chosen["scale"]])
    layers = [defaults, own, scale, backend, at_scale]

    overrides = [_checked_override(override, known_keys) for override in overrides]
    config = _compose([*layers, changes], overrides, folder)
    original = config
    if overrides or changes:
        with suppress(InputError):  # a study may leave it to the overrides to name its methods
            original = _compose(layers, [], folder)
    layers_of_scales = [[defaults, own, scale, backend, keys] for keys in ({}, *scales.values())]
    return StudySource(config, folder, original, passed, layers_of_scales)


def _find_study(study: Any, passed: PassedFunctions) -> tuple[Config, Path]:
    """The study's own keys, and the folder in which its files are."""
    if isinstance(study, Mapping):
        return passed.as_config(study), Path.cwd()
    experiments = group("experiment")
    if isinstance(study, str) and study in experiments:
        return {"name": study, **read_yaml(experiments[study])}, bundled("experiments")
    path = Path(study).expanduser()
    if not path.exists():
        raise unknown("experiment or study folder", str(study), experiments)
    file = (path / STUDY_FILE if path.is_dir() else path).resolve()
    if not file.exists():
        raise InputError(f"{path} has no {STUDY_FILE}. `workbench new` writes a study to start from.")
    name = file.parent.name if file.name == STUDY_FILE else file.stem
    return {"name": name, **read_yaml(file)}, file.parent


def _pop_group_choices(own: Config, changes: Config, overrides: list[str]) -> dict[str, str]:
    """Take out the names of the scale and of any back end that the user chose, as they choose layers."""
    chosen = {"scale": own.pop("scale", "quick")}
    for key in _GROUP_KEYS:
        if isinstance(changes.get(key), str):
            chosen[key] = changes.pop(key)
    if isinstance(changes.get("backend"), dict) and "name" in changes["backend"]:
        chosen["backend"] = changes["backend"].pop("name")
    for override in list(overrides):
        target, _, value = override.partition("=")
        key = target.lstrip("+")
        if key in _GROUP_KEYS:
            chosen[key] = value
            overrides.remove(override)
    for key, name in chosen.items():
        require_choice(key, name, group(key))
    return chosen


def _pop_backend(own: Config, at_scale: Config, chosen: str | None) -> Config:
    """The keys of the back end. The study's own hold, unless the user has `chosen` another back end."""
    given = {"name": "local"}
    for keys in (own, at_scale):
        value = keys.pop("backend", None) or {}
        value = value if isinstance(value, dict) else {"name": value}
        given = given | value if value.get("name", given["name"]) == given["name"] else value
    name = chosen or given["name"]
    require_choice("backend", name, group("backend"))
    return read_yaml(group("backend")[name]) | (given if name == given["name"] else {})


def _pop_scales(own: Config) -> dict[str, Config]:
    """Take `scales` out of a study's keys, and return what it sets at each scale."""
    scales = own.pop("scales", None) or {}
    if not isinstance(scales, dict) or not all(isinstance(keys, dict | None) for keys in scales.values()):
        raise InputError("scales must hold keys for each scale, as in {smoke: {replicates: 3}}.")
    for name in scales:
        require_choice("scale", name, group("scale"))
    return {name: keys or {} for name, keys in scales.items()}


def _checked_override(override: str, known_keys: list[str]) -> str:
    """An override as Hydra's grammar needs it. The usual mistakes get a message that says what to write."""
    target, equals, value = override.partition("=")
    key = target.lstrip("+~")
    if not equals and not target.startswith("~"):
        raise InputError(f"{override!r} is not an override. Write key=value, such as replicates=100.")
    if key == "dgp":
        raise InputError(f"Write 'sweep.dgp=[{value}]'.")
    if key == "method":
        raise InputError(f"Write 'methods=[{value}]'.")
    if key in _GROUP_KEYS:
        raise InputError(f"{key} cannot be deleted. Choose one of {', '.join(group(key))}.")
    root = key.partition(".")[0]
    if root in ("m", "n_i"):
        raise InputError(f"{root} is a setting of the DGP. Write 'sweep.{root}=[{value.strip('[]')}]'.")
    require_choice("config key", root, known_keys)
    if _is_unquoted_path(key, value):
        # A path may hold spaces, accents and commas, which Hydra's grammar takes only in quotes.
        escaped = os.path.expanduser(value).rstrip("\\").replace("'", "\\'")
        return f"{target}='{escaped}'"
    return override


def _is_unquoted_path(key: str, value: str) -> bool:
    if key not in _PATH_KEYS or value in ("null", ""):
        return False
    if key == "scenarios" and value.startswith(("[", "{")):  # the rows themselves
        return False
    return not value.startswith(("'", '"'))


def _compose(layers: list[Config], overrides: list[str], folder: Path) -> Config:
    """Merge the layers, of which the first holds the defaults, then apply the overrides and check the result.

    Hydra's `compose` is not used: it keeps global state, which may belong to an application that calls us.
    """
    if not OmegaConf.has_resolver("now"):
        setup_globals()
    try:
        merged: Any = OmegaConf.merge(*layers)
        for override in overrides:
            _apply_override(override, merged)
        config: Any = OmegaConf.to_container(merged, resolve=True)
    except (HydraException, OmegaConfBaseException, TypeError, ValueError) as error:
        cause = str(error.__cause__ or error).strip() or type(error).__name__
        remedy = "An override is key=value, and a list goes in brackets and quotes: 'sweep.m=[100,200]'."
        raise InputError(f"The config does not compose: {cause.splitlines()[0]}. {remedy}") from None
    if isinstance(config.get("scenarios"), str):  # the rows are stored, so the results outlive the file
        config["scenarios"] = scenarios.from_file(config["scenarios"], folder)
    defaults = layers[0]
    return validate(defaults | config)  # a key that an override deleted goes back to its default


def _apply_override(text: str, config: DictConfig) -> None:
    (override,) = OverridesParser.create().parse_overrides([text])
    key = override.key_or_group
    if override.is_sweep_override():
        raise ValueError(f"{text} gives several values")
    if not override.is_delete():
        OmegaConf.update(config, key, override.value(), merge=True)
        return
    value = OmegaConf.select(config, key)
    if value is None:
        raise ValueError(f"there is no {key} to delete")
    if override.value() not in (None, value):
        raise ValueError(f"{key} is {value}, so {text} deletes nothing")
    parent_key, _, last = key.rpartition(".")
    parent = OmegaConf.select(config, parent_key)
    del parent[int(last) if isinstance(parent, ListConfig) else last]
