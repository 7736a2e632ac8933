"""One replicate: draw its data, fit each method, and turn each outcome into a row."""

import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from workbench.arrays import Floats, read_only
from workbench.errors import InputError
from workbench.estimators.fit import Fit
from workbench.study.planning.fingerprint import digest
from workbench.study.plugins import Measure
from workbench.study.running.estimates import ESTIMATE_COLUMNS, read_estimates

Score = tuple[str, str, float]  # measure, parameter, value
_REPEAT_BELOW = 1.0  # seconds


class Cell(NamedTuple):
    factors: dict[str, Any]
    dgp: Callable[..., Any]
    settings: dict[str, Any]
    stream: str  # hex digits that stand for the DGP and its settings


class Contender(NamedTuple):
    """A method with its options."""

    function: Callable[..., Any]
    options: dict[str, Any]
    wants: tuple[str, ...]  # which of SUPPLIED it takes
    requires: tuple[str, ...]
    name: str = ""  # without the swept options; it names the method's random stream


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs to compute any replicate of a study."""

    cells: list[Cell]
    methods: dict[str, Contender]
    measures: dict[str, Measure]
    seed: int
    level: float


class Row(NamedTuple):
    """One attempted fit."""

    replicate: int
    method: str
    status: str  # ok, not_converged, error, timeout or crash
    message: str = ""
    seconds: float = np.nan
    parameters: tuple[str, ...] = ()
    estimates: Floats = np.empty((0, len(ESTIMATE_COLUMNS)))  # a row for each parameter
    scores: tuple[Score, ...] = ()
    warnings: str = ""  # a line for each


class Replicate:
    """The data of one replicate, which every method sees and none can alter."""

    def __init__(
        self, recipe: Recipe, cell: int, number: int, clock: Callable[[], float] = time.perf_counter
    ) -> None:
        self.recipe, self.cell, self.number, self.clock = recipe, recipe.cells[cell], number, clock
        self._shared: dict[str, tuple[Any, float]] = {}
        self._borrowed = 0.0
        self._seeded = [np.random.default_rng(self.stream())]  # a draw that raises is tried on a new one

    def stream(self, *names: str) -> np.random.SeedSequence:
        words = (int(self.cell.stream, 16), self.number, *map(_word, names))
        return np.random.SeedSequence(self.recipe.seed, spawn_key=words)

    @cached_property
    def data(self) -> tuple[Any, Mapping[str, Any]]:
        rng = self._seeded.pop() if self._seeded else np.random.default_rng(self.stream())
        drawn = self.cell.dgp(rng, **self.cell.settings)
        if not (isinstance(drawn, tuple) and len(drawn) == 2 and isinstance(drawn[1], Mapping)):
            raise InputError(
                f"The DGP {self.cell.factors['dgp']} must return a Panel and a dict of true values."
            )
        return drawn[0], _frozen(drawn[1])

    def fit(self, name: str) -> Any:
        """Whatever the method returns. Its exceptions pass through."""
        method = self.recipe.methods[name]
        supplies: dict[str, Callable[[], Any]] = {
            "rng": lambda: np.random.default_rng(self.stream(method.name or name)),
            "seed": lambda: _integer(self.stream(method.name or name)),
            "truth": lambda: self.data[1],
            "settings": lambda: _frozen(self.cell.settings),
            "level": lambda: self.recipe.level,
            "shared": lambda: self._share,
        }
        return method.function(
            self._panel(), **method.options, **{each: supplies[each]() for each in method.wants}
        )

    def attempt(self, name: str) -> Callable[[], Row]:
        """Fit a method now. The function that this returns gives its row; a failure is a row too."""
        seconds = np.nan
        try:
            modules = len(sys.modules)
            fit, seconds = self._timed(name)
            if len(sys.modules) > modules and seconds < _REPEAT_BELOW:  # the time went on imports
                self._shared.clear()
                fit, seconds = self._timed(name)
        except (Exception, SystemExit) as error:
            return partial(Row, self.number, name, "error", describe(error), seconds)
        if isinstance(fit, Fit):  # it cannot change, so its scoring can wait
            return partial(self._row, name, fit, seconds)
        row = self._row(name, fit, seconds)
        return lambda: row

    def scored(self, name: str, fit: Any, seconds: float = np.nan) -> Row:
        message = " ".join(_listed(_entry(fit, "notes", ())))
        parameters, estimates = read_estimates(fit, self.data[1], self.recipe.level)
        if not _entry(fit, "converged", True):
            return Row(self.number, name, "not_converged", message, seconds, parameters, estimates)
        scores = self._scores(fit, parameters, estimates[:, 1])
        return Row(self.number, name, "ok", message, seconds, parameters, estimates, scores)

    def _row(self, name: str, fit: Any, seconds: float) -> Row:
        try:
            return self.scored(name, fit, seconds)
        except (Exception, SystemExit) as error:
            return Row(self.number, name, "error", describe(error), seconds)

    def _panel(self) -> Any:
        return self.data[0].copy() if isinstance(self.data[0], pd.DataFrame) else self.data[0]

    def _timed(self, name: str) -> tuple[Any, float]:
        self._borrowed, start = 0.0, self.clock()
        fit = self.fit(name)
        return fit, self.clock() - start + self._borrowed

    def _share(self, function: Callable[..., Any], **options: Any) -> Any:
        key = repr((function, sorted(options.items())))
        if key in self._shared:
            self._borrowed += self._shared[key][1]  # every user pays for it, whoever came first
        else:
            start = self.clock()
            answer = function(self._panel(), seed=_integer(self.stream("", "shared")), **options)
            self._shared[key] = answer, self.clock() - start
        return self._shared[key][0]

    def _scores(self, fit: Any, parameters: tuple[str, ...], estimates: Floats) -> tuple[Score, ...]:
        supplies: dict[str, Callable[[], Any]] = {
            "fit": lambda: fit,
            "truth": lambda: self.data[1],
            "panel": self._panel,
            "estimates": lambda: dict(zip(parameters, estimates, strict=True)),
        }
        scores = []
        for name, measure in self.recipe.measures.items():
            try:
                score = measure.function(**{key: supplies[what]() for key, what in measure.inputs.items()})
                entries = score.items() if isinstance(score, Mapping) else [("", score)]
                scores += [(name, str(key), float(value)) for key, value in entries if value is not None]
            except Exception as error:
                raise RuntimeError(f"the measure {name} raised {describe(error)}") from error
        return tuple(scores)


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _entry(fit: Any, name: str, default: Any) -> Any:
    return fit.get(name, default) if isinstance(fit, Mapping) else getattr(fit, name, default)


def _listed(notes: Any) -> list[str]:
    return [notes] if isinstance(notes, str) else [str(note) for note in notes]


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return MappingProxyType({key: _frozen(each) for key, each in value.items()})
    if isinstance(value, list):
        return tuple(map(_frozen, value))
    return read_only(value) if isinstance(value, np.ndarray) else value


def _integer(stream: np.random.SeedSequence) -> int:
    """A seed small enough for R and other libraries."""
    return int(stream.generate_state(1)[0] >> 1)


@cache
def _word(name: str) -> int:
    return int(digest(name), 16)
