"""Register methods and measures: the plain functions that a study calls on each replicate.

A user's script imports this file first, so it loads neither pandas nor SciPy.
"""

import inspect
import re
import shutil
import subprocess
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from typing import Any, TypeVar, overload

from workbench.errors import require_choice, unknown
from workbench.registry import Registry, named
from workbench.settings import bound, defaults

F = TypeVar("F", bound=Callable[..., Any])

# A method that has a parameter of one of these names is given its value; see docs/studies.md.
SUPPLIED = ("rng", "seed", "truth", "settings", "level", "shared", "hypothesis")
MEASURE_INPUTS = ("fit", "truth", "estimates", "panel")
_POSITIONAL_INPUTS = ("fit", "truth")
_NAME_OF_TRUTH = re.compile(r"(true|truths?)(_\w+)?")
_TABLE_NAMES = ("data", "df", "table")
_OTHER_MEANINGS = (*_TABLE_NAMES, *SUPPLIED)  # a parameter of such a name wants neither of those
STATISTICS = ("mean", "median", "root_mean", "count")
Statistic = str | float  # one of STATISTICS, or the probability of a quantile
Summary = Statistic | Mapping[str, Statistic]


@dataclass(frozen=True)
class Method:
    """A registered function that fits one data set, with the packages that it needs."""

    function: Callable[..., Any]
    requires: tuple[str, ...] = ()

    def missing(self) -> str | None:
        """Why the method cannot run on this machine, if it cannot."""
        for requirement in self.requires:
            reason = missing(requirement)
            if reason:
                return reason
        return None


@dataclass(frozen=True)
class Measure:
    """A registered function that scores one fit, with the way in which its scores are summarised."""

    function: Callable[..., Any]
    inputs: Mapping[str, str]  # which of MEASURE_INPUTS each of its parameters is given
    summaries: Mapping[str, Statistic]  # the summary's name for each statistic of the scores
    on_failure: float | None = None  # the score of a failed fit

    @property
    def needs_fit(self) -> bool:
        """Whether it reads what a method returned, which is not stored."""
        return "fit" in self.inputs.values()


METHODS: Registry[Method] = Registry("method", "workbench.study.methods")
MEASURES: Registry[Measure] = Registry("measure", "workbench.study.measures")


@overload
def register_method(function: F, /, *, name: str | None = None, requires: Sequence[str] = ()) -> F: ...
@overload
def register_method(*, name: str | None = None, requires: Sequence[str] = ()) -> Callable[[F], F]: ...
def register_method(function: Any = None, /, *, name: str | None = None, requires: Sequence[str] = ()) -> Any:
    """Make a function available to studies as a method. Use it as a decorator, or call it.

    Parameters
    ----------
    function : callable
        `function(data, **options)` returns a `Fit`, or a dict from each parameter to its estimate. It may
        be a `functools.partial`, a lambda or a callable object.
    name : str, optional
        What studies call the method. The default is the function's own name.
    requires : list of str, optional
        Python modules, and R packages as `R:lme4`. Where one is missing, the method is skipped.

    Returns
    -------
    callable
        The function, unchanged.

    Examples
    --------
    >>> from functools import partial
    >>> import numpy as np
    >>> import workbench as wb
    >>> @wb.register_method
    ... def quantile(y, q: float = 0.5):
    ...     return {"centre": float(np.quantile(y, q))}
    >>> upper = wb.register_method(partial(quantile, q=0.75), name="upper_quartile")
    >>> upper([1, 2, 3, 4, 5])
    {'centre': 4.0}
    """
    if function is None:
        return lambda later: register_method(later, name=name, requires=requires)
    needs = (requires,) if isinstance(requires, str) else tuple(requires)
    plugin = named(function, name)
    METHODS.add(plugin.__name__, Method(plugin, needs), plugin.__module__, function)
    return function


@overload
def register_measure(
    function: F, /, *, name: str | None = None, summary: Summary = "mean", on_failure: float | None = None
) -> F: ...
@overload
def register_measure(
    *, name: str | None = None, summary: Summary = "mean", on_failure: float | None = None
) -> Callable[[F], F]: ...
def register_measure(
    function: Any = None,
    /,
    *,
    name: str | None = None,
    summary: Summary = "mean",
    on_failure: float | None = None,
) -> Any:
    """Make a function that scores one fit available to studies. Use it as a decorator, or call it.

    Parameters
    ----------
    function : callable
        It takes any of `fit`, `estimates`, `truth` and `panel`, by those names. It returns a score, a dict
        from each parameter to its score, or None. One that does not take `fit` can be added
        to a finished study without fitting anything again.
    name : str, optional
        What studies call the measure. The default is the function's own name.
    summary : str, float or dict, default "mean"
        The statistic taken over replicates: `mean`, `median`, `root_mean`, `count` (the sum), or the
        probability of a quantile. A dict gives several, each under its own name.
    on_failure : float, optional
        The score of a failed fit, which otherwise has none.

    Returns
    -------
    callable
        The function, unchanged.

    Examples
    --------
    >>> import workbench as wb
    >>> @wb.register_measure(summary="median")
    ... def absolute_error(estimates, truth):
    ...     return abs(estimates["slope"] - truth["slope"])
    >>> absolute_error({"slope": 1.25}, {"slope": 1.0})
    0.25
    """
    if function is None:
        return lambda later: register_measure(later, name=name, summary=summary, on_failure=on_failure)
    plugin = named(function, name)
    MEASURES.add(plugin.__name__, as_measure(plugin, summary, on_failure), plugin.__module__, function)
    return function


def as_measure(
    function: Callable[..., Any], summary: Summary = "mean", on_failure: float | None = None
) -> Measure:
    summaries = dict(summary) if isinstance(summary, Mapping) else {function.__name__: summary}
    for statistic in summaries.values():
        is_quantile = isinstance(statistic, float) and 0 < statistic < 1
        if not is_quantile:
            require_choice("summary", statistic, STATISTICS)
    return Measure(function, _measure_inputs(function), summaries, on_failure)


def supplied(method: Callable[..., Any], options: Collection[str] = ()) -> tuple[str, ...]:
    """Which of SUPPLIED a method takes.

    One that a `partial` binds is an ordinary option, and so is a `hypothesis` with a value of its own.
    """
    settings = defaults(method, bound(method))
    has_own_default = isinstance(settings.get("hypothesis"), str | int | float | tuple)
    if has_own_default or "hypothesis" in options:
        settings.pop("hypothesis", None)
    return tuple(name for name in SUPPLIED if name in settings)


def _measure_inputs(function: Callable[..., Any]) -> dict[str, str]:
    """A measure's parameters go by name. Under other names, the first is the fit and the second the truth.

    A later one that has a default is the measure's own option, as is any that a `partial` binds.
    """
    parameters = inspect.signature(function).parameters
    inputs = {}
    for position, (name, parameter) in enumerate(parameters.items()):
        if name in bound(function) or parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        by_position = _POSITIONAL_INPUTS[position] if position < len(_POSITIONAL_INPUTS) else None
        may_go_by_position = by_position and by_position not in parameters and name not in _OTHER_MEANINGS
        is_required = parameter.default is parameter.empty
        names_truth = parameter.default is None and _NAME_OF_TRUTH.fullmatch(name)
        if name in MEASURE_INPUTS:
            inputs[name] = name
        elif may_go_by_position and (is_required or position == 0 or names_truth):
            inputs[name] = str(by_position)
        elif position == 0 and name in _TABLE_NAMES and "fit" not in parameters:  # a method may return one
            inputs[name] = "fit"
            message = (
                f"{name} of the measure {function.__name__} gets what the method returned. "
                "If you mean that, call it fit. For the data, call it panel."
            )
            warnings.warn(message, stacklevel=4)
        elif is_required:
            raise unknown(f"parameter of the measure {function.__name__}", name, MEASURE_INPUTS)
        elif may_go_by_position and parameter.default is None:
            message = f"{name} of the measure {function.__name__} stays None. For the truth, call it truth."
            warnings.warn(message, stacklevel=4)
    return inputs


@cache
def missing(requirement: str) -> str | None:
    """Why a Python module, `R` or an `R:package` cannot be used here, if it cannot."""
    language, _, package = requirement.partition(":")
    if language != "R":
        return None if find_spec(requirement) else f"the Python package {requirement} is not installed"
    if not shutil.which("Rscript"):
        return "R is not installed (no Rscript on the PATH)"
    if not package:
        return None
    script = "quit(status = !nzchar(system.file(package = commandArgs(TRUE))))"
    check = subprocess.run(["Rscript", "-e", script, package], capture_output=True)
    return f"the R package {package} is not installed" if check.returncode else None
