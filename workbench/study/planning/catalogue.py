"""Look up and list what a study can name: experiments, DGPs, methods and measures.

A DGP or a method may be a variant of another: an entry of the config, or a file of `conf/`, that says
`use: <name>` and fixes some settings.
"""

import inspect
from collections.abc import Mapping
from typing import Any

from workbench.dgp.registry import DGPS
from workbench.errors import InputError, unknown
from workbench.settings import defaults
from workbench.study.measures.performance import BUILT_IN
from workbench.study.planning.arguments import PassedFunctions
from workbench.study.planning.config import group, read_yaml
from workbench.study.plugins import MEASURES, METHODS, supplied


def variant(
    kind: str, name: str, entries: Mapping[str, Any], passed: PassedFunctions | None = None
) -> tuple[Any, dict[str, Any]]:
    """The `dgp` or `method` behind a name, with its settings from conf/ and from `entries`."""
    passed = passed or PassedFunctions()
    registry = passed.registry(kind)
    files = group(kind)
    *aliases, base = names = lineage(kind, name, entries)
    for alias in aliases:
        is_built_in_alias = "use" not in entries.get(alias, {})
        if passed.has(kind, alias) or (is_built_in_alias and alias in registry):
            raise InputError(f"{alias} names both your function and a variant of {base}. Rename one.")
    if base not in registry:
        raise unknown(registry.kind, base, sorted({*registry.all(), *files, *entries} - {base}))
    settings: dict[str, Any] = {}
    for ancestor in names:
        settings = _inherit(settings, entries.get(ancestor, {}))
        settings = _inherit(settings, read_yaml(files[ancestor]) if ancestor in files else {})
    settings.pop("use", None)
    uses_built_in = bool(aliases) and "use" not in entries.get(aliases[-1], {})  # a file of conf/ says `use`
    return (uses_built_in and registry.built_in(base)) or registry[base], settings


def lineage(kind: str, name: str, entries: Mapping[str, Any]) -> list[str]:
    """A name, the one that it uses if it is a variant, the one that that uses, and so on."""
    files = group(kind)
    names: list[str] = []
    while name not in names:
        names.append(name)
        from_file = read_yaml(files[name]) if name in files else {}
        name = {**from_file, **entries.get(name, {})}.get("use", name)
    if name != names[-1]:
        raise InputError(f"The variants {', '.join(names)} use each other. One must use a function.")
    return names


def catalogue(kind: str) -> dict[str, tuple[str, str]]:
    """The description and the settings of each of the `experiments`, `dgps`, `methods` or `measures`."""
    if kind == "experiments":
        return {name: (read_yaml(path)["title"], "") for name, path in group("experiment").items()}
    if kind == "measures":
        registered = {name: about(measure.function) for name, measure in MEASURES.all().items()}
        registered = {name: text for name, text in registered.items() if name not in BUILT_IN}
        return {name: (text, "") for name, text in {**BUILT_IN, **registered}.items()}
    singular = kind.removesuffix("s")
    registry = DGPS if kind == "dgps" else METHODS
    entries = {}
    for name in sorted({*registry.all(), *group(singular)}):
        plugin, given = variant(singular, name, {})
        function = plugin if kind == "dgps" else plugin.function
        text = about(function) if name == function.__name__ else f"A variant of {function.__name__}."
        settings = {**defaults(function, supplied(function)), **given}
        entries[name] = (text, format_settings(settings))
    return entries


def about(function: Any) -> str:
    """The opening paragraph of a plug-in's docstring."""
    paragraph = (inspect.getdoc(function) or "").partition("\n\n")[0]
    return " ".join(paragraph.split())


def format_settings(settings: Mapping[str, Any]) -> str:
    """Such as `m, effect = 0.5`, where `m` has no default."""
    required = inspect.Parameter.empty
    return ", ".join(name if value is required else f"{name} = {value}" for name, value in settings.items())


def _inherit(own: dict[str, Any], inherited: Mapping[str, Any]) -> dict[str, Any]:
    """A variant's settings over those that it inherits. An option is fixed or swept as the variant says."""
    own_sweep = own.get("sweep") or {}
    inherited_sweep = inherited.get("sweep") or {}
    are_dicts = isinstance(own_sweep, dict) and isinstance(inherited_sweep, dict)
    if not are_dicts or not (own_sweep or inherited_sweep):
        return {**inherited, **own}
    still_swept = {name: values for name, values in inherited_sweep.items() if name not in own}
    still_fixed = {name: value for name, value in inherited.items() if name not in own_sweep}
    return still_fixed | own | {"sweep": still_swept | own_sweep}
