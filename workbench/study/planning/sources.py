"""Gather all that a plan is made from, so that a copy of the study can run without the original.

DGPs, methods and measures that the config's `code` does not define come from a script or a notebook. They
are written out as one more file of code.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from workbench.registry import is_registered
from workbench.settings import inner
from workbench.study.code.excerpt import Session
from workbench.study.code.files import FileFinder, StudyFiles
from workbench.study.code.loading import is_from_study_files
from workbench.study.code.modules import is_own, module_of
from workbench.study.planning.arguments import REGISTRIES
from workbench.study.planning.catalogue import lineage
from workbench.study.planning.plan import Plan
from workbench.study.plugins import Measure, Method
from workbench.study.r.script import RScript

SESSION_FILE = "session_code.py"
_SESSION_DOC = '"""What the study used of the script or notebook that ran it."""'
_SETTING_KEYS = ("sweep", "scenarios", "dgp", "method")


class _Plugin(NamedTuple):
    kind: str  # dgp, method or measure
    name: str
    registered: Any

    @property
    def function(self) -> Any:
        return self.registered if self.kind == "dgp" else self.registered.function


def study_files(plan: Plan, results: Path) -> StudyFiles:
    """The files that a plan needs. Call this while the script or notebook that made it is running."""
    config = plan.config
    folder = plan.source.folder
    finder = FileFinder(folder, results)
    for name in filter(None, [*config["code"], config["published"]]):
        finder.add_from_config(name, folder, is_code=True)
    settings = list(_strings_in([config[key] for key in _SETTING_KEYS]))
    read = {cell.settings.get("file") for cell in plan.spec.cells} - {None}
    for name in [*settings, *filter(None, [config["data"]])]:
        if read and "\0" not in name and str(Path(name).resolve()) in read:
            finder.add_from_config(name, Path.cwd(), is_code=False)
    finder.add_named(settings, finder.usual_folders, "The config")

    from_session = session_plugins(plan)
    session = Session([getattr(inner(each.function), "__globals__", {}) for each in from_session])
    if from_session:
        _add_session(finder, session, from_session)
    _add_reached_modules(finder, plan, session)
    _add_unseen_scripts(finder, plan)
    return finder.found


def session_plugins(plan: Plan) -> list[_Plugin]:
    """Those that neither the workbench nor the config's `code` defines."""
    has_code = bool(plan.config["code"])
    return [
        plugin
        for plugin in _plugins(plan)
        if plugin.registered is not REGISTRIES[plugin.kind].built_in(plugin.name)
        and not (has_code and is_from_study_files(plugin.registered))
    ]


def r_scripts(plan: Plan) -> list[RScript]:
    functions: list[object] = [inner(plugin.function) for plugin in _plugins(plan)]
    return [function for function in functions if isinstance(function, RScript)]


def _plugins(plan: Plan) -> Iterator[_Plugin]:
    config = plan.config
    dgps = [*(cell.factors["dgp"] for cell in plan.spec.cells), *plan.code.dgps]
    for kind, names in {"dgp": dgps, "method": config["methods"], "measure": plan.spec.measures}.items():
        registry = plan.source.passed.registry(kind)
        if kind != "measure":
            names = [lineage(kind, name, config[kind])[-1] for name in dict.fromkeys(names)]
        for name in dict.fromkeys(names):
            yield _Plugin(kind, name, registry[name])


def _strings_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings_in(item)


def _add_reached_modules(finder: FileFinder, plan: Plan, session: Session) -> None:
    """The code may import some by a computed name."""
    namespaces = [scope.namespace for scope in plan.code.scopes.values()]
    imported = [each for each in namespaces if each.get("__spec__") and each is not session.namespace]
    finder.add_modules(filter(None, map(module_of, imported)))
    if plan.code.imports_any:
        finder.add_named(["*.py"], finder.usual_folders[-1:], "The study")


def _add_unseen_scripts(finder: FileFinder, plan: Plan) -> None:
    """An R script whose path was computed is kept all the same, though the copy will not find it."""
    kept = {
        content.decode("utf-8-sig", "replace").replace("\r\n", "\n") for content in finder.found.code.values()
    }
    for script in r_scripts(plan):
        if script.script not in kept and not is_own(script.__module__):
            place = finder.free_place(f"{script.__name__}.R")
            finder.add_code(script.script.encode(), place, Path.cwd())
            finder.found.lacking.append(
                f"The R script of {script.__name__} is kept as {place}: give that path."
            )


# The code of a script or notebook


def _add_session(finder: FileFinder, session: Session, plugins: list[_Plugin]) -> None:
    script = Path(session.namespace.get("__file__") or "<notebook>")
    variables = set()
    imports = []
    registrations = []
    with_registrations = False
    for plugin in plugins:
        function = plugin.function
        variable = _variable_holding(plugin, session)
        if isinstance(function, RScript):
            place = f"{plugin.name}.R"
            if finder.found.code.get(place) != function.script.encode():
                place = finder.free_place(place)
            finder.add_code(function.script.encode(), place, script.parent)
            registrations.append(f"workbench.r_{plugin.kind}({place!r}, name={plugin.name!r})")
        elif variable:
            variables.add(variable)
            registrations.append(_registration(plugin, variable))
        elif _is_importable(function, session):
            imports.append(f"import {function.__module__}")
            registrations.append(_registration(plugin, f"{function.__module__}.{function.__name__}"))
        else:
            with_registrations = True
    excerpt = session.excerpt(variables, with_registrations)
    if "with_dropout" in excerpt:  # which may look up another DGP by its name
        excerpt = session.excerpt(variables, with_registrations=True)
    if not excerpt and (variables or with_registrations):
        finder.found.lacking.append("Python kept no text of the code that was typed or piped into it.")
    ending = "\n".join([*dict.fromkeys(imports), "import workbench", "", *registrations])
    finder.add_code(f"{_SESSION_DOC}\n\n{excerpt}\n\n{ending}\n".encode(), SESSION_FILE, script.parent)
    if script.is_file():  # for a reader, with its comments
        finder.found.code.setdefault(script.name, script.read_bytes())


def _variable_holding(plugin: _Plugin, session: Session) -> str | None:
    """IPython's own variables, such as `_`, are passed over."""
    registry = REGISTRIES[plugin.kind]
    for name, value in session.variables.items():
        is_its_source = is_registered(value) and registry.plugin_of(value) is plugin.registered
        if (is_its_source or value is plugin.function) and name.strip("_0123456789"):
            return name
    return None


def _is_importable(function: Any, session: Session) -> bool:
    module = sys.modules.get(getattr(function, "__module__", ""))
    if module is None or module.__spec__ is None or vars(module) is session.namespace:
        return False
    return getattr(module, getattr(function, "__name__", ""), None) is function


def _registration(plugin: _Plugin, expression: str) -> str:
    options: dict[str, Any] = {"name": plugin.name}
    if isinstance(plugin.registered, Method) and plugin.registered.requires:
        options["requires"] = plugin.registered.requires
    if isinstance(plugin.registered, Measure):
        options |= {"summary": dict(plugin.registered.summaries), "on_failure": plugin.registered.on_failure}
    arguments = ", ".join(f"{name}={value!r}" for name, value in options.items())
    return f"workbench.register_{plugin.kind}({expression}, {arguments})"
