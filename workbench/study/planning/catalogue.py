"""What a study can name: experiments, DGPs, methods and measures, with their variants."""

import inspect
from collections.abc import Mapping
from typing import Any

from workbench.dgp.registry import DGPS
from workbench.errors import unknown
from workbench.settings import defaults
from workbench.study.analysis.performance import BUILT_IN
from workbench.study.planning.config import group, read_yaml
from workbench.study.plugins import MEASURES, METHODS, supplied


def variant(kind: str, name: str, entries: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The registered `dgp` or `method` behind a name, with its settings from conf/ and from `entries`."""
    registry: Any = DGPS if kind == "dgp" else METHODS
    files = group(kind)
    given: dict[str, Any] = {}
    followed: list[str] = []
    while name not in followed:
        followed.append(name)
        for entry in (entries.get(name, {}), read_yaml(files[name]) if name in files else {}):
            given = _over(given, entry)
        name = given.pop("use", name)
    if name not in registry:
        raise unknown(registry.kind, name, sorted({*registry.all(), *files, *entries} - {name}))
    return registry[name], given


def _over(near: dict[str, Any], far: Mapping[str, Any]) -> dict[str, Any]:
    """A variant's settings over those that it inherits. An option is fixed or swept as the variant says."""
    ours, theirs = near.get("sweep") or {}, far.get("sweep") or {}
    if not (isinstance(ours, dict) and isinstance(theirs, dict) and (ours or theirs)):
        return {**far, **near}
    sweep = {name: values for name, values in theirs.items() if name not in near} | ours
    return {name: value for name, value in far.items() if name not in ours} | near | {"sweep": sweep}


def catalogue(kind: str) -> dict[str, tuple[str, str]]:
    """What each name is, and its settings."""
    if kind == "experiments":
        return {name: (read_yaml(path)["title"], "") for name, path in group("experiment").items()}
    if kind == "measures":
        own = {name: about(measure.function) for name, measure in MEASURES.all().items()}
        return {name: (text, "") for name, text in {**BUILT_IN, **own}.items()}
    singular, entries = kind.removesuffix("s"), {}
    for name in sorted({*(DGPS.all() if kind == "dgps" else METHODS.all()), *group(singular)}):
        plugin, given = variant(singular, name, {})
        function = plugin if kind == "dgps" else plugin.function
        text = about(function) if name == function.__name__ else f"A variant of {function.__name__}."
        entries[name] = text, spelled({**defaults(function, supplied(function)), **given})
    return entries


def about(function: Any) -> str:
    """The opening paragraph of a plug-in's docstring."""
    return " ".join((inspect.getdoc(function) or "").partition("\n\n")[0].split())


def spelled(settings: Mapping[str, Any]) -> str:
    required = inspect.Parameter.empty
    return ", ".join(name if value is required else f"{name} = {value}" for name, value in settings.items())
