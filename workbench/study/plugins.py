"""Methods and measures: the plain functions that a study calls on each replicate."""

import inspect
import shutil
import subprocess
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from typing import Any

from workbench.errors import require_choice
from workbench.registry import Registry

# A method that has a parameter of one of these names is given its value; see docs/studies.md.
SUPPLIED = ("rng", "seed", "truth", "settings", "level", "shared")
MEASURE_INPUTS = ("fit", "truth", "estimates", "panel")
STATISTICS = ("mean", "median", "root_mean", "count")
Statistic = str | float  # one of STATISTICS, or the probability of a quantile


@dataclass(frozen=True)
class Method:
    function: Callable[..., Any]
    requires: tuple[str, ...] = ()

    def missing(self) -> str | None:
        """Why the method cannot run on this machine, if it cannot."""
        return next(filter(None, map(missing, self.requires)), None)


@dataclass(frozen=True)
class Measure:
    function: Callable[..., Any]
    inputs: Mapping[str, str]  # which of MEASURE_INPUTS each of its parameters is given
    summaries: Mapping[str, Statistic]  # the summary's name for each statistic of the scores
    on_failure: float | None = None


METHODS: Registry[Method] = Registry("method", "workbench.study.methods")
MEASURES: Registry[Measure] = Registry("measure", "workbench.study.measures")


def register_method(function: Any = None, /, *, requires: Sequence[str] = ()) -> Any:
    """Make a function `(panel, **options) -> Fit or dict` available to studies under its name.

    `requires` lists Python modules, and R packages as `R:lme4`. Without one, the method is skipped.
    """
    if function is None:
        return lambda later: register_method(later, requires=requires)
    needs = (requires,) if isinstance(requires, str) else tuple(requires)
    METHODS.add(function.__name__, Method(function, needs), function.__module__)
    return function


def register_measure(
    function: Any = None,
    /,
    *,
    summary: Statistic | Mapping[str, Statistic] = "mean",
    on_failure: float | None = None,
) -> Any:
    """Make a function `(fit, truth) -> score or {parameter: score}` available to studies.

    `summary` is the statistic taken over replicates, or several under names of their own. A failed
    fit has no score, unless `on_failure` gives it one.
    """
    if function is None:
        return lambda later: register_measure(later, summary=summary, on_failure=on_failure)
    summaries = dict(summary) if isinstance(summary, Mapping) else {function.__name__: summary}
    for statistic in summaries.values():
        if not (isinstance(statistic, float) and 0 < statistic < 1):
            require_choice("summary", statistic, STATISTICS)
    measure = Measure(function, _inputs(function), summaries, on_failure)
    MEASURES.add(function.__name__, measure, function.__module__)
    return function


def _inputs(function: Callable[..., Any]) -> dict[str, str]:
    """A measure's parameters go by name. Under other names, the first is the fit and the second the truth."""
    inputs = {}
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if name in MEASURE_INPUTS or position < 2:
            inputs[name] = name if name in MEASURE_INPUTS else MEASURE_INPUTS[position]
        elif parameter.default is parameter.empty:
            require_choice(f"parameter of the measure {function.__name__}", name, MEASURE_INPUTS)
    return inputs


@cache
def missing(requirement: str) -> str | None:
    """Why a Python module, `R` or an `R:package` cannot be used here, if it cannot."""
    language, _, package = requirement.partition(":")
    if language != "R":
        return None if find_spec(requirement) else f"the Python package {requirement} is not installed"
    if not shutil.which("Rscript"):
        return "R is not installed (no Rscript on the PATH)"
    check = "quit(status = !nzchar(system.file(package = commandArgs(TRUE))))"
    if package and subprocess.run(["Rscript", "-e", check, package], capture_output=True).returncode:
        return f"the R package {package} is not installed"
    return None
