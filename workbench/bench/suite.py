"""Find the cases: the built-in ones, or those of a user's study or Python file."""

import pkgutil
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from workbench.bench import cases
from workbench.bench.case import Case, Gate, Measured, Work
from workbench.dgp.registry import DGPS, simulate
from workbench.errors import InputError
from workbench.study.planning.code import load_code
from workbench.study.plugins import METHODS
from workbench.study.running.caught import describe
from workbench.study.running.replicate import Recipe, Replicate

_DEFAULT_DATA = {"dgp": ["normal_normal_lognormal"], "m": [200], "n_i": [10]}


class Entry(NamedTuple):
    family: str
    case: Case

    @property
    def name(self) -> str:
        return self.case.name if isinstance(self.case, Gate) else self.case.title


def find_cases(study: str | None = None, words: Sequence[str] = ()) -> list[Entry]:
    """The cases whose family or name holds any of `words`; all of them if there are none."""
    entries = _built_in() if study is None else [Entry("", case) for case in _users(study)]
    names = [entry.name for entry in entries if isinstance(entry.case, Gate)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two cases are called {repeated[0]!r}. Rename one.")
    return [
        entry
        for entry in entries
        if not words or any(word.casefold() in f"{entry.family} {entry.name}".casefold() for word in words)
    ]


def _built_in() -> list[Entry]:
    entries = []
    for family in (module.name for module in pkgutil.iter_modules(cases.__path__)):
        try:
            listed = import_module(f"{cases.__name__}.{family}").CASES
        except Exception as error:  # an older revision may lack what one family's cases import
            title, fail = f"cases of {family}", partial(_fail, describe(error))
            listed = [Gate(title, fail), Measured(title, fail, unit="")]
        entries += [Entry(family, case) for case in listed]
    return entries + [Entry("plugins", gate) for gate in _registered_gates()]


def _fail(reason: str) -> NoReturn:
    raise ImportError(reason)


def _users(study: str) -> list[Case]:
    path = Path(study).expanduser()
    if path.suffix != ".py":
        return [*_study_gates(study)]
    (module,) = load_code(path.parent, [path.name])
    if not (found := list(getattr(module, "CASES", None) or _registered_gates())):
        raise InputError(f"{study} registers no method or DGP, and has no list CASES.")
    return found


def _registered_gates() -> list[Gate]:
    """A case for each DGP and method from outside the package. Methods fit the first such DGP, if any."""
    dgps = [name for name, function in DGPS.all().items() if _is_foreign(function)]
    methods = [name for name, method in METHODS.all().items() if _is_foreign(method.function)]
    sweep = {"dgp": dgps[:1]} if dgps else _DEFAULT_DATA
    gates = [Gate(f"simulate {name}", partial(_simulation, name)) for name in dgps]
    runnable = (name for name in methods if not METHODS[name].missing())
    return gates + [Gate(name, partial(_fit_alone, name, sweep)) for name in runnable]


def _is_foreign(function: Any) -> bool:
    return not function.__module__.startswith("workbench.")


def _simulation(dgp: str) -> Work:
    return Work(partial(simulate, dgp))


def _fit_alone(method: str, sweep: dict[str, Any]) -> Work:
    return _fit(_recipe({"sweep": sweep, "methods": [method]}), 0, method)


def _study_gates(study: str) -> list[Gate]:
    """Each DGP of a study in its first cell, and each method on that cell's first replicate."""
    recipe = _recipe(study)
    dgps = [cell.factors["dgp"] for cell in recipe.cells]
    gates = []
    for dgp in dict.fromkeys(dgps):
        cell = dgps.index(dgp)
        gates.append(Gate(f"simulate {dgp}", partial(_draw, recipe, cell)))
        gates += [Gate(f"{name} on {dgp}", partial(_fit, recipe, cell, name)) for name in recipe.methods]
    return gates


def _recipe(study: Any) -> Recipe:
    from workbench.study.planning.config import load_source  # Hydra is slow to import, and few runs need it
    from workbench.study.planning.plan import make_plan

    return make_plan(load_source(study)).recipe


def _draw(recipe: Recipe, cell: int) -> Work:
    return Work(lambda: Replicate(recipe, cell, 1).data)


def _fit(recipe: Recipe, cell: int, method: str) -> Work:
    data = Replicate(recipe, cell, 1).data

    def fit() -> Any:
        replicate = Replicate(recipe, cell, 1)  # a new one, which remembers no shared work
        replicate.data = data
        return replicate.fit(method)

    return Work(fit)
