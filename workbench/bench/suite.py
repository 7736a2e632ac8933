"""Find the cases to run: the built-in ones, or those of a user's study or Python file.

A user need not declare any case. We make a `Gate` for each DGP and method that they register or study.
"""

import pkgutil
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import workbench as wb
from workbench.bench import cases
from workbench.bench.case import Case, Gate, Measured, Work
from workbench.bench.process import CANNOT_RUN
from workbench.dgp.registry import DGPS
from workbench.errors import InputError
from workbench.study.code.loading import load_code
from workbench.study.planning.spec import StudySpec
from workbench.study.plugins import METHODS
from workbench.study.running.capture_warnings import describe_error
from workbench.study.running.replicate import Replicate

if TYPE_CHECKING:
    from workbench.study.planning.plan import Plan

_DEFAULT_SWEEP = {"dgp": ["normal_normal_lognormal"], "m": [200], "n_i": [10]}
_FIRST_CELL = 0
_FIRST_REPLICATE = 1


class ListedCase(NamedTuple):
    """A case and its family: the name of its file in `cases/`, or `plugins`, or nothing for a user's."""

    family: str
    case: Case

    @property
    def name(self) -> str:
        return self.case.name if isinstance(self.case, Gate) else self.case.title

    def matches(self, words: Sequence[str]) -> bool:
        return is_selected(f"{self.family} {self.name}", words)


def is_selected(text: str, words: Sequence[str]) -> bool:
    """Whether a text holds any of the words of `-k`. With no words, every text is selected."""
    return not words or any(word.casefold() in text.casefold() for word in words)


def find_cases(study: str | None = None, words: Sequence[str] = ()) -> list[ListedCase]:
    """The cases whose family or name holds any of `words`; all of them if there are no words."""
    found = _built_in_cases() if study is None else [ListedCase("", case) for case in _users_cases(study)]
    gate_names = [listed.name for listed in found if isinstance(listed.case, Gate)]
    for name in gate_names:
        if gate_names.count(name) > 1:
            raise InputError(f"Two cases are called {name!r}. Rename one.")
    return [listed for listed in found if listed.matches(words)]


def _built_in_cases() -> list[ListedCase]:
    found = []
    for module in pkgutil.iter_modules(cases.__path__):
        found += [ListedCase(module.name, case) for case in _cases_of_family(module.name)]
    return found + [ListedCase("plugins", gate) for gate in _gates_of_registered()]


def _cases_of_family(family: str) -> list[Case]:
    """The list in a file of `cases/`. If that cannot be imported, cases that fail with the reason."""
    try:
        return import_module(f"{cases.__name__}.{family}").CASES
    except Exception as error:  # an older revision may lack a model, and the other families must still run
        title = f"cases of {family}"
        fail = partial(_raise_import_error, describe_error(error))
        return [Gate(title, fail), Measured(title, fail, unit="")]


def _raise_import_error(reason: str) -> NoReturn:
    raise ImportError(reason)


def _users_cases(study: str) -> Sequence[Case]:
    path = Path(study).expanduser()
    if path.suffix != ".py":
        return _gates_of_study(study)
    (module,) = load_code(path.parent, [path.name])
    found = list(getattr(module, "CASES", None) or _gates_of_registered())
    if not found:
        raise InputError(f"{study} registers no method or DGP, and has no list CASES.")
    return found


def _gates_of_registered() -> list[Gate]:
    """A case for each DGP and method from outside the package. Methods fit the first such DGP, if any."""
    dgps = [name for name, function in DGPS.all().items() if not _is_built_in(function)]
    sweep = {"dgp": dgps[:1]} if dgps else _DEFAULT_SWEEP
    gates = [Gate(f"simulate {name}", partial(_simulate_with_defaults, name)) for name in dgps]
    for name, method in METHODS.all().items():
        if _is_built_in(method.function):
            continue
        missing = method.missing()
        setup = partial(_cannot_run, missing) if missing else partial(_fit_in_own_study, name, sweep)
        gates.append(Gate(name, setup))
    return gates


def _gates_of_study(study: str) -> list[Gate]:
    """A case for each DGP of a study in its first cell, and for each method on that cell's first data set."""
    plan = _plan_of(study)
    spec = plan.spec
    dgp_of_cell = [cell.factors["dgp"] for cell in spec.cells]
    gates = []
    for dgp in dict.fromkeys(dgp_of_cell):
        cell = dgp_of_cell.index(dgp)
        gates.append(Gate(f"simulate {dgp}", partial(_draw, spec, cell)))
        gates += [Gate(f"{method} on {dgp}", partial(_fit, spec, cell, method)) for method in spec.methods]
        gates += [
            Gate(f"{method} on {dgp}", partial(_cannot_run, why)) for method, why in plan.skipped.items()
        ]
    return gates


def _is_built_in(function: Any) -> bool:
    return function.__module__.startswith("workbench.")


def _plan_of(study: Any) -> "Plan":
    from workbench.study.planning.config import load_source  # Hydra is slow to import, and few runs need it
    from workbench.study.planning.plan import make_plan

    return make_plan(load_source(study))


# The set-ups of the cases that we make for the user


def _cannot_run(reason: str) -> NoReturn:
    """For a method whose requirement is missing, so that the report names it."""
    raise InputError(f"{CANNOT_RUN}: {reason}")


def _simulate_with_defaults(dgp: str) -> Work:
    return Work(partial(wb.simulate, dgp))


def _fit_in_own_study(method: str, sweep: dict[str, Any]) -> Work:
    spec = _plan_of({"sweep": sweep, "methods": [method]}).spec
    return _fit(spec, _FIRST_CELL, method)


def _draw(spec: StudySpec, cell: int) -> Work:
    return Work(lambda: Replicate(spec, cell, _FIRST_REPLICATE).data)


def _fit(spec: StudySpec, cell: int, method: str) -> Work:
    data = Replicate(spec, cell, _FIRST_REPLICATE).data

    def fit() -> Any:
        # A new Replicate for each call, since an old one would remember the work that methods share.
        replicate = Replicate(spec, cell, _FIRST_REPLICATE)
        replicate.data = data
        return replicate.fit(method)

    return Work(fit)
