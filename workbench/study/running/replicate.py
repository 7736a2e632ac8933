"""One replicate: draw its data, fit each method, and turn each outcome into a row."""

import sys
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.dgp.generators import seed_globals
from workbench.dgp.registry import data_and_truth
from workbench.estimators.fit import Fit
from workbench.study.plugins import Measure
from workbench.study.running.caught import Caught, describe
from workbench.study.running.checksum import Checksum, checksum
from workbench.study.running.copies import private
from workbench.study.running.estimates import ESTIMATE_COLUMNS, Estimate, Reading, entry, read_estimates
from workbench.study.running.streams import code_of, sequence

Score = tuple[str, str, float]  # measure, parameter, value
CHECKSUMMED = 5  # how many of a cell's replicates have a checksum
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
    reading: Reading = Reading()

    @cached_property
    def shares_fits(self) -> bool:
        """Whether several measures read what a method returned."""
        return sum(measure.needs_fit for measure in self.measures.values()) > 1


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
    checksum: Checksum = ()  # of the data, in a cell's first few replicates


class _Shared(NamedTuple):
    function: Callable[..., Any]  # kept alive, so that no other takes its address
    answer: Any
    seconds: float
    warned: list[warnings.WarningMessage]


class Replicate:
    """The data of one replicate. Each method and measure gets them as they were drawn.

    The global random generators are seeded before each call of the user's code, so that what one call draws
    from them does not depend on the calls before it.
    """

    def __init__(
        self, recipe: Recipe, cell: int, number: int, clock: Callable[[], float] = time.perf_counter
    ) -> None:
        self.recipe, self.cell, self.number, self.clock = recipe, recipe.cells[cell], number, clock
        self._cell_code = int(self.cell.stream, 16)
        self._shared: dict[Any, _Shared] = {}
        self._borrowed = 0.0
        self._seeded = [np.random.default_rng(self.stream())]  # a second draw gets a new one
        self._warnings: list[str] = []  # the DGP's
        self._checksum: Checksum = ()

    def stream(self, *names: str) -> np.random.SeedSequence:
        return sequence(self.recipe.seed, self._cell_code, self.number, *names)

    @cached_property
    def data(self) -> tuple[Any, dict[str, Any]]:
        """The data and the truth. The DGP's exceptions pass through."""
        data, truth = self._draw()
        return data, private(truth)  # the DGP may fill the same dict again

    def prepare(self) -> None:
        """Draw the data now, outside the time of any fit, and note what their rows should say of them."""
        with Caught() as caught:
            data = self.data[0]
        self._warnings = [f"In the DGP, {line}" for line in caught.lines()]
        if self.number <= CHECKSUMMED:
            self._checksum = checksum(data)

    def fit(self, name: str) -> Any:
        """Whatever the method returns. Its exceptions and warnings pass through."""
        return self._call(name)()

    def attempt(self, name: str) -> Callable[[], Row]:
        """Fit a method now. The function that this returns gives its row; a failure is a row too."""
        modules = len(sys.modules)
        fit, seconds, caught = self._timed(name)
        if len(sys.modules) > modules and seconds < _REPEAT_BELOW:  # the time went on imports
            self._shared.clear()
            fit, seconds, caught = self._timed(name)
        finish = partial(self._row, name, fit, seconds, caught)
        if isinstance(fit, Fit | Estimate):  # it cannot change, so its scoring can wait
            return finish
        row = finish()
        return lambda: row

    def scored(self, name: str, fit: Any, seconds: float = np.nan) -> Row:
        """The row of what a method returned, with its scores. Exceptions and warnings pass through."""
        return self._with_scores(self._read(name, fit, seconds), fit)

    def rescored(self, row: Row) -> Row:
        """A stored row under the recipe's measures. It already has the scores of those that need the fit."""
        scores: list[Score] = []
        try:
            with Caught():
                for name, measure in self.recipe.measures.items():
                    stored = [score for score in row.scores if score[0] == name]
                    scores += stored if stored or measure.needs_fit else self._score(name, row)
        except RuntimeError as error:
            return row._replace(status="error", message=describe(error), scores=())
        return row._replace(scores=tuple(scores))

    def _draw(self) -> tuple[Any, dict[str, Any]]:
        rng = self._seeded.pop() if self._seeded else np.random.default_rng(self.stream())
        self._seed_globals()
        return data_and_truth(self.cell.dgp(rng, **self.cell.settings), self.cell.factors["dgp"])

    def _own(self, part: int) -> Any:
        """A copy of the data (0) or of the truth (1)."""
        return private(self.data[part], lambda: self._draw()[part])

    def _data_for(self, function: Callable[..., Any]) -> Any:
        """Our own functions leave a Panel as it is, so they need no copy of one."""
        is_ours = str(getattr(function, "__module__", "")).startswith("workbench.")
        return self.data[0] if is_ours and isinstance(self.data[0], Panel) else self._own(0)

    def _seed_globals(self, *names: str) -> None:
        seed_globals(self.recipe.seed, (self._cell_code, code_of(""), *map(code_of, names)), self.number)

    def _call(self, name: str) -> Callable[[], Any]:
        """A method with all its arguments, to be called at once."""
        method = self.recipe.methods[name]
        own = method.name or name
        supplied = {each: self._supply(each, own) for each in method.wants}
        options = {
            k: private(v) if isinstance(v, dict | np.ndarray) else v for k, v in method.options.items()
        }
        call = partial(method.function, self._data_for(method.function), **options, **supplied)
        self._seed_globals(own)
        return call

    def _supply(self, what: str, method: str) -> Any:
        supplies: dict[str, Callable[[], Any]] = {
            "rng": lambda: np.random.default_rng(self.stream(method)),
            "seed": lambda: _integer(self.stream(method)),
            "truth": lambda: self._own(1),
            "settings": lambda: private(self.cell.settings),
            "level": lambda: self.recipe.level,
            "hypothesis": lambda: self.recipe.reading.hypothesis,
            "shared": lambda: partial(self._share, [method]),
        }
        return supplies[what]()

    def _timed(self, name: str) -> tuple[Any, float, Caught]:
        with Caught(errors=True) as caught:
            fit, self._borrowed, start = None, 0.0, np.nan
            call = self._call(name)
            start = self.clock()
            fit = call()
        return fit, self.clock() - start + self._borrowed, caught

    def _row(self, name: str, fit: Any, seconds: float, fitting: Caught) -> Row:
        if not fitting.error:
            with Caught(errors=True) as reading:
                row = self._read(name, fit, seconds)
                reading.stop_listening()  # a measure's warnings are not the fit's
                row = self._with_scores(row, fit)
        if error := fitting.error or reading.error:
            row = Row(self.number, name, "error", error, seconds)
        # A Fit that did not converge warns of it, which its status already says.
        lines = self._warnings + fitting.lines(convergence=row.status != "not_converged")
        lines += [] if fitting.error else reading.lines()
        if not lines and not self._checksum:
            return row
        said = " ".join(row.message.split())
        message = " ".join([row.message, *(w for w in lines if w.partition(": ")[2] not in said)]).strip()
        return row._replace(message=message, warnings="\n".join(lines), checksum=self._checksum)

    def _read(self, name: str, fit: Any, seconds: float) -> Row:
        notes = entry(fit, "notes", ())
        message = notes if isinstance(notes, str) else " ".join(map(str, notes))
        reading = self.recipe.reading
        if not reading.hypothesis.is_usual and "hypothesis" not in self.recipe.methods[name].wants:
            reading = reading.blind
        parameters, estimates = read_estimates(fit, self.data[1], reading)
        status = "ok" if entry(fit, "converged", True) else "not_converged"
        return Row(self.number, name, status, message, seconds, parameters, estimates)

    def _with_scores(self, row: Row, fit: Any) -> Row:
        if row.status != "ok" or not self.recipe.measures:
            return row
        scores = [score for measure in self.recipe.measures for score in self._score(measure, row, fit)]
        return row._replace(scores=tuple(scores))

    def _share(self, calls: list[str], function: Callable[..., Any], /, **options: Any) -> Any:
        """`calls` is the method's name, and then a mark for each of its earlier calls."""
        given = dict(sorted(options.items()))
        key = repr((function, given)), checksum(given)  # the text of a long array leaves out its middle
        if key in self._shared:
            self._borrowed += self._shared[key].seconds  # every user pays for it, whoever came first
        else:
            data, start = self._data_for(function), self.clock()
            self._seed_globals("", "shared")
            with warnings.catch_warnings(record=True) as warned:
                answer = function(data, seed=_integer(self.stream("", "shared")), **options)
            self._shared[key] = _Shared(function, answer, self.clock() - start, warned)
        for each in self._shared[key].warned:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        calls.append("")
        self._seed_globals(*calls)  # the same, whether or not this method came first
        return private(self._shared[key].answer)

    def _score(self, name: str, row: Row, fit: Any = None) -> list[Score]:
        measure, method = self.recipe.measures[name], self.recipe.methods[row.method]
        supplies: dict[str, Callable[[], Any]] = {
            "fit": lambda: private(fit) if self.recipe.shares_fits else fit,
            "truth": lambda: self._own(1),
            "panel": lambda: self._data_for(measure.function),
            "estimates": lambda: dict(zip(row.parameters, row.estimates[:, 1], strict=True)),
        }
        try:
            arguments = {key: supplies[what]() for key, what in measure.inputs.items()}
            self._seed_globals(method.name or row.method, name)
            score = measure.function(**arguments)
            entries = score.items() if isinstance(score, Mapping | pd.Series) else [("", score)]
            return [(name, str(key), float(value)) for key, value in entries if value is not None]
        except (Exception, SystemExit) as error:
            raise RuntimeError(f"the measure {name} raised {describe(error)}") from error


def _integer(stream: np.random.SeedSequence) -> int:
    """A seed small enough for R and other libraries."""
    return int(stream.generate_state(1)[0] >> 1)
