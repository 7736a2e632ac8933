"""Find a study and compose its config, with overrides in Hydra's grammar."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from workbench.errors import InputError, require_choice, unknown
from workbench.locations import bundled
from workbench.registry import name_of
from workbench.study.planning import scenarios
from workbench.study.planning.validation import validate

Config = dict[str, Any]
STUDY_FILE = "study.yaml"
_PATH_KEYS = ("out", "data", "scenarios")


@dataclass(frozen=True)
class Source:
    """A study as it was asked for."""

    config: Config
    folder: Path  # where `code` and `published` are
    original: Config  # the config without the user's overrides


def group(name: str) -> dict[str, Path]:
    """The files of one of the config groups: experiment, dgp, method, scale or backend."""
    return {path.stem: path for path in sorted((bundled("conf") / name).glob("*.yaml"))}


def read_yaml(path: Path) -> Config:
    try:
        content = OmegaConf.to_container(OmegaConf.load(path))
    except (OSError, ValueError, yaml.YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"{path} is not readable YAML: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold keys and values, such as `replicates: 100`.")
    return {str(key): value for key, value in content.items()}


def load_source(
    study: Any, overrides: Sequence[str] = (), options: Mapping[str, Any] | None = None
) -> Source:
    """A built-in experiment, a study's folder or YAML file, or a dict, with overrides applied."""
    base, folder = _find(study)
    changes = _plain(options or {})
    choices = {"scale": base.pop("scale", "quick"), "backend": "local"}
    for name in choices:
        if isinstance(changes.get(name), str):
            choices[name] = changes.pop(name)
    if isinstance(changes.get("backend"), dict):
        choices["backend"] = changes["backend"].pop("name", "local")
    rest = []
    for override in overrides:
        key, _, value = override.partition("=")
        if key.lstrip("+") in choices:
            choices[key.lstrip("+")] = value
        else:
            rest.append(override)
    for name, value in choices.items():
        require_choice(name, value, group(name))

    scales = base.pop("scales", None) or {}
    for scale in scales:
        require_choice("scale", scale, group("scale"))
    at_scale = scales.get(choices["scale"]) or {}
    keys = [*read_yaml(bundled("conf") / "config.yaml"), *choices]
    for key in [*base, *at_scale, *changes]:
        require_choice("config key", key, keys)
    backend = {"backend": read_yaml(group("backend")[choices["backend"]])}
    layers = [read_yaml(bundled("conf") / "config.yaml"), base, read_yaml(group("scale")[choices["scale"]])]
    layers += [backend, at_scale]
    original = config = _compose([*layers, changes], [_checked(each, keys) for each in rest], folder)
    if rest or changes:
        with suppress(InputError):  # a study may leave it to the overrides to name its methods
            original = _compose(layers, [], folder)
    return Source(config, folder, original)


def _find(study: Any) -> tuple[Config, Path]:
    if isinstance(study, Mapping):
        return _plain(study), Path.cwd()
    experiments = group("experiment")
    if isinstance(study, str) and study in experiments:
        return {"name": study, **read_yaml(experiments[study])}, bundled("experiments")
    path = Path(study).expanduser()
    if not path.exists():
        raise unknown("experiment or study folder", str(study), experiments)
    file = (path / STUDY_FILE if path.is_dir() else path).resolve()
    if not file.exists():
        raise InputError(f"{path} has no {STUDY_FILE}. `workbench new` writes a study to start from.")
    return {
        "name": file.parent.name if file.name == STUDY_FILE else file.stem,
        **read_yaml(file),
    }, file.parent


def _plain(value: Any) -> Any:
    """Python arguments as YAML would give them. A registered function stands for its name."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if hasattr(value, "to_pandas") and hasattr(value, "columns"):  # a table of Polars or Arrow
        value = value.to_pandas()
    if isinstance(value, pd.DataFrame):
        return _plain(scenarios.from_table(value))
    if isinstance(value, list | tuple | range | ListConfig):
        return [_plain(each) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return name_of(value) if callable(value) else value


def _checked(override: str, keys: list[str]) -> str:
    """An override in Hydra's grammar, once its key is known to exist."""
    target, equals, value = override.partition("=")
    key = target.lstrip("+~")
    if not equals and not target.startswith("~"):
        raise InputError(f"{override!r} is not an override. Write key=value, such as replicates=100.")
    if key in ("dgp", "method"):
        raise InputError(f"Write 'sweep.dgp=[{value}]'." if key == "dgp" else f"Write 'methods=[{value}]'.")
    if key in ("scale", "backend"):
        raise InputError(f"{key} cannot be deleted. Choose one of {', '.join(group(key))}.")
    root = key.partition(".")[0]
    if root in ("m", "n_i"):
        raise InputError(f"{root} is a setting of the DGP. Write 'sweep.{root}=[{value.strip('[]')}]'.")
    require_choice("config key", root, keys)
    if (
        key in _PATH_KEYS
        and value not in ("null", "")
        and value[0] not in ("'\"[{" if key == "scenarios" else "'\"")
    ):
        # A path may hold spaces, accents and commas, which Hydra's grammar takes only in quotes.
        escaped = os.path.expanduser(value).rstrip("\\").replace("'", "\\'")
        return f"{target}='{escaped}'"
    return override


def _compose(layers: list[Config], overrides: list[str], folder: Path) -> Config:
    """Hydra's `compose` keeps global state, which may belong to an application that calls us: use none."""
    if not OmegaConf.has_resolver("now"):
        setup_globals()
    try:
        merged: Any = OmegaConf.merge(*layers)
        for override in overrides:
            _apply(override, merged)
        config: Any = OmegaConf.to_container(merged, resolve=True)
    except (HydraException, OmegaConfBaseException, TypeError, ValueError) as error:
        cause = str(error.__cause__ or error).strip() or type(error).__name__
        remedy = "An override is key=value, and a list goes in brackets and quotes: 'sweep.m=[100,200]'."
        raise InputError(f"The config does not compose: {cause.splitlines()[0]}. {remedy}") from None
    if isinstance(config.get("scenarios"), str):  # the rows are stored, so the results outlive the file
        config["scenarios"] = scenarios.from_file(config["scenarios"], folder)
    return validate(layers[0] | config)


def _apply(text: str, config: DictConfig) -> None:
    (override,) = OverridesParser.create().parse_overrides([text])
    key = override.key_or_group
    if override.is_sweep_override():
        raise ValueError(f"{text} gives several values")
    if override.is_delete():
        parent, _, last = key.rpartition(".")
        if (value := OmegaConf.select(config, key)) is None:
            raise ValueError(f"there is no {key} to delete")
        if override.value() not in (None, value):
            raise ValueError(f"{key} is {value}, so {text} deletes nothing")
        node = OmegaConf.select(config, parent)
        del node[int(last) if isinstance(node, ListConfig) else last]
    else:
        OmegaConf.update(config, key, override.value(), merge=True)
