"""Find a study and compose its config with Hydra."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from workbench.errors import InputError, require_choice, unknown
from workbench.locations import bundled
from workbench.study.planning.validation import validate

Config = dict[str, Any]
STUDY_FILE = "study.yaml"
_OPEN_KEYS = ("sweep", "dgp", "method", "estimands")  # their own keys are checked against the plug-ins
_PATH_KEYS = ("out", "data")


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
        if key in choices:
            choices[key] = value
        else:
            rest.append(override)
    for name, value in choices.items():
        require_choice(name, value, group(name))

    scales = base.pop("scales", None) or {}
    for scale in scales:
        require_choice("scale", scale, group("scale"))
    at_scale = scales.get(choices["scale"]) or {}
    keys = [*read_yaml(bundled("conf") / "config.yaml"), *choices]
    keys.remove("defaults")
    for key in [*base, *at_scale, *changes]:
        require_choice("config key", key, keys)
    chosen = [f"{name}={value}" for name, value in choices.items()]
    config = _compose(base, [at_scale, changes], [*chosen, *(_checked(each, keys) for each in rest)])
    return Source(config, folder, _compose(base, [at_scale], chosen) if rest or changes else config)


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
    if isinstance(value, list | tuple | range):
        return [_plain(each) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return value.__name__ if callable(value) else value


def _checked(override: str, keys: list[str]) -> str:
    """An override in Hydra's grammar, once its key is known to exist."""
    target, equals, value = override.partition("=")
    key = target.lstrip("+~")
    if not equals and not target.startswith("~"):
        raise InputError(f"{override!r} is not an override. Write key=value, such as replicates=100.")
    if key in ("dgp", "method"):
        raise InputError(f"Write 'sweep.dgp=[{value}]'." if key == "dgp" else f"Write 'methods=[{value}]'.")
    root = key.partition(".")[0]
    if root in ("m", "n_i"):
        raise InputError(f"{root} is a setting of the DGP. Write 'sweep.{root}=[{value.strip('[]')}]'.")
    require_choice("config key", root, keys)
    if key in _PATH_KEYS and value not in ("null", "") and value[0] not in "'\"":
        # A path may hold spaces, accents and commas, which Hydra's grammar takes only in quotes.
        escaped = os.path.expanduser(value).rstrip("\\").replace("'", "\\'")
        return f"{target}='{escaped}'"
    return f"++{override}" if root in _OPEN_KEYS and key == target else override


def _compose(base: Config, layers: list[Config], overrides: list[str]) -> Config:
    try:
        store = ConfigStore.instance()
        store.store(group="study", name="base", node=base)
        store.store(group="at_scale", name="base", node=OmegaConf.merge(*layers))
        with initialize_config_dir(str(bundled("conf").resolve()), version_base="1.3"):
            config: Any = OmegaConf.to_container(compose("config", overrides), resolve=True)
    except (HydraException, OmegaConfBaseException, TypeError) as error:
        cause = str(error.__cause__ or error).strip() or type(error).__name__
        mend = "An override is key=value, and a list goes in brackets and quotes: 'sweep.m=[100,200]'."
        raise InputError(f"The config does not compose: {cause.splitlines()[0]}. {mend}") from None
    return validate(config)
