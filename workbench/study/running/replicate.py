"""One replicate: draw its data, fit each method to them, and turn each fit into a row with its scores.

This file, with all that it imports, decides what a row holds. So its code is part of every row's key.
"""

import sys
import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from workbench.data.panel import Panel
from workbench.dgp.generators import seed_globals
from workbench.dgp.registry import data_and_truth
from workbench.estimators.common.fit import Fit
from workbench.study.planning.spec import MethodCall, StudySpec
from workbench.study.plugins import Measure
from workbench.study.records import Checksum, Estimate, Row, Score
from workbench.study.running.capture_warnings import WarningCapture, describe_error
from workbench.study.running.checksum import N_CHECKSUMMED, checksum
from workbench.study.running.estimates import (
    ESTIMATE_COLUMN,
    read_converged,
    read_estimates,
    read_remark,
    with_own_truths,
)
from workbench.study.running.isolation import (
    global_stream,
    integer_seed,
    is_own_code,
    private_copy,
    seed_sequence,
)

_MAX_RETIME_SECONDS = 1.0  # a quicker fit is timed again if it imported something
_DATA, _TRUTH = range(2)  # the places in what a DGP returns
_SHARED_STREAM = ("", "shared")  # no method has an empty name, so this is no method's or measure's stream
_UNCHANGEABLE = (Estimate, Fit)
_LEFT_AS_THEY_ARE = (Panel, pd.DataFrame)


class _SharedResult(NamedTuple):
    """The result of a call that several methods make through their argument `shared`."""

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
        self, spec: StudySpec, cell: int, number: int, clock: Callable[[], float] = time.perf_counter
    ) -> None:
        self.spec = spec
        self.cell = spec.cells[cell]
        self.number = number
        self.clock = clock
        self._cell_code = int(self.cell.stream, 16)
        # Made now, since a worker seeds many replicates in a row more quickly than between fits.
        self._unused_rng: np.random.Generator | None = np.random.default_rng(self.stream())
        self._drawn: tuple[Any, dict[str, Any]] | None = None
        self._shared: dict[Any, _SharedResult] = {}
        self._borrowed_seconds = 0.0  # of the shared results that the current fit did not compute itself
        self._dgp_warnings: list[str] = []
        self._checksum: Checksum = ()

    def stream(self, *names: str) -> np.random.SeedSequence:
        """The seed of the data or, given a method's name, of that method's random numbers."""
        return seed_sequence(self.spec.seed, self._cell_code, self.number, *names)

    @property
    def data(self) -> tuple[Any, dict[str, Any]]:
        """The data and the truth. The DGP's exceptions pass through."""
        if self._drawn is None:
            data, truth = self._draw()
            self._drawn = (data, private_copy(truth))  # the DGP may fill the same dict again
        return self._drawn

    @data.setter
    def data(self, drawn: tuple[Any, dict[str, Any]]) -> None:
        self._drawn = drawn

    def prepare(self) -> None:
        """Draw the data now, outside the time of any fit, and note what their rows should say of them."""
        with WarningCapture() as drawing:
            data = self.data[_DATA]
        self._dgp_warnings = [f"In the DGP, {line}" for line in drawing.lines()]
        if self.number <= N_CHECKSUMMED:
            self._checksum = checksum(data)

    def fit(self, name: str) -> Any:
        """Whatever the method returns. Its exceptions and warnings pass through."""
        return self._bind_method(name)()

    def attempt(self, name: str) -> Callable[[], Row]:
        """Fit a method now. The function that this returns gives its row; a failure is a row too."""
        self._truth_for(self.spec.methods[name], self.data[_TRUTH])  # a fault here is the config's
        n_modules = len(sys.modules)
        fit, seconds, fitting = self._timed_fit(name)
        if len(sys.modules) > n_modules and seconds < _MAX_RETIME_SECONDS:  # the time went on imports
            self._shared.clear()
            fit, seconds, fitting = self._timed_fit(name)
        make_row = partial(self._make_row, name, fit, seconds, fitting)
        # Scoring can wait, unless the fit can change or a measure reads data that the DGP may fill again.
        if isinstance(fit, _UNCHANGEABLE) and not self.spec.scores_data:
            return make_row
        row = make_row()
        return lambda: row

    def scored(self, name: str, fit: Any, seconds: float = np.nan) -> Row:
        """The row of what a method returned, with its scores. Exceptions and warnings pass through."""
        return self._with_scores(self._read_fit(name, fit, seconds), fit)

    def rescored(self, row: Row) -> Row:
        """A stored row under the spec's measures. It already has the scores of those that need the fit."""
        scores: list[Score] = []
        try:
            with WarningCapture():
                for name, measure in self.spec.measures.items():
                    stored = [(owner, key, value) for owner, key, value in row.scores if owner == name]
                    scores += stored if stored or measure.needs_fit else self._score(name, row)
        except RuntimeError as error:
            return row._replace(status="error", message=describe_error(error), scores=())
        return row._replace(scores=tuple(scores), checksum=row.checksum or self._checksum)

    # Drawing

    def _draw(self) -> tuple[Any, dict[str, Any]]:
        rng = self._unused_rng or np.random.default_rng(self.stream())
        self._unused_rng = None
        self._seed_globals()
        return data_and_truth(self.cell.dgp(rng, **self.cell.settings), self.cell.factors["dgp"])

    def _copy_of(self, part: int) -> Any:
        """A copy of the _DATA or of the _TRUTH. If it cannot be copied, it is drawn again."""
        return private_copy(self.data[part], lambda: self._draw()[part])

    def _truth_for(self, method: MethodCall, truth: dict[str, Any]) -> dict[str, Any]:
        return with_own_truths(truth, method.own_truths, method.name) if method.own_truths else truth

    def _data_for(self, function: Callable[..., Any]) -> Any:
        """Our own functions leave a Panel or a table as it is, so they need no copy of one."""
        data = self.data[_DATA]
        if isinstance(data, _LEFT_AS_THEY_ARE) and is_own_code(function):
            return data
        return self._copy_of(_DATA)

    def _seed_globals(self, *names: str) -> None:
        seed_globals(self.spec.seed, global_stream(self._cell_code, names), self.number)

    # Fitting

    def _timed_fit(self, name: str) -> tuple[Any, float, WarningCapture]:
        """What a method returned, its seconds, and its warnings and error."""
        fit = None
        start = np.nan
        self._borrowed_seconds = 0.0
        with WarningCapture(errors=True) as fitting:
            call = self._bind_method(name)
            start = self.clock()
            fit = call()
        return fit, self.clock() - start + self._borrowed_seconds, fitting

    def _bind_method(self, name: str) -> Callable[[], Any]:
        """A method with all its arguments. It must be called at once, as the global generators are seeded."""
        method = self.spec.methods[name]
        stream_name = method.name or name
        supplied = {argument: self._supply(argument, method, stream_name) for argument in method.wants}
        options = {
            option: private_copy(value) if isinstance(value, dict | np.ndarray) else value
            for option, value in method.options.items()
        }
        call = partial(method.function, self._data_for(method.function), **options, **supplied)
        self._seed_globals(stream_name)
        return call

    def _supply(self, argument: str, method: MethodCall, stream_name: str) -> Any:
        """The value of one of the arguments in `plugins.SUPPLIED`."""
        makers: dict[str, Callable[[], Any]] = {
            "rng": lambda: np.random.default_rng(self.stream(stream_name)),
            "seed": lambda: integer_seed(self.stream(stream_name)),
            "truth": lambda: self._truth_for(method, self._copy_of(_TRUTH)),
            "settings": lambda: private_copy(self.cell.settings),
            "level": lambda: self.spec.level,
            "hypothesis": lambda: (method.reading or self.spec.reading).hypothesis,
            "shared": lambda: partial(self._call_shared, [stream_name]),
        }
        return makers[argument]()

    def _call_shared(self, stream_names: list[str], function: Callable[..., Any], /, **options: Any) -> Any:
        """`function(data, **options)`, computed once for all the methods that ask for it.

        `stream_names` holds the name of the method that asks, and then a mark for each of its earlier calls.
        """
        in_order = dict(sorted(options.items()))
        key = (repr((function, in_order)), checksum(in_order))  # the text of a long array omits its middle
        if key in self._shared:
            self._borrowed_seconds += self._shared[key].seconds  # every method pays, whichever came first
        else:
            self._shared[key] = self._compute_shared(function, options)
        result = self._shared[key]
        for warning in result.warned:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        stream_names.append("")
        self._seed_globals(*stream_names)  # the same, whether or not this method came first
        return private_copy(result.answer)

    def _compute_shared(self, function: Callable[..., Any], options: dict[str, Any]) -> _SharedResult:
        data = self._data_for(function)
        start = self.clock()
        self._seed_globals(*_SHARED_STREAM)
        with warnings.catch_warnings(record=True) as warned:
            answer = function(data, seed=integer_seed(self.stream(*_SHARED_STREAM)), **options)
        return _SharedResult(function, answer, self.clock() - start, warned)

    # Reading and scoring

    def _make_row(self, name: str, fit: Any, seconds: float, fitting: WarningCapture) -> Row:
        error = fitting.error
        reading_warnings = []
        if not error:
            with WarningCapture(errors=True) as reading:
                row = self._read_fit(name, fit, seconds)
                reading.stop_listening()  # a measure's warnings are not the fit's
                row = self._with_scores(row, fit)
            error = reading.error
            reading_warnings = reading.lines()
        if error:
            row = Row(self.number, name, "error", error, seconds)
        # A Fit that did not converge warns of it, which its status already says.
        fit_warnings = fitting.lines(convergence=row.status != "not_converged")
        lines = self._dgp_warnings + fit_warnings + reading_warnings
        if not lines and not self._checksum:
            return row
        message = _with_new_warnings(row.message, lines)
        return row._replace(message=message, warnings="\n".join(lines), checksum=self._checksum)

    def _read_fit(self, name: str, fit: Any, seconds: float) -> Row:
        """The row of what a method returned, without scores."""
        notes = read_remark(fit, "notes", ())
        message = notes if isinstance(notes, str) else " ".join(map(str, notes))
        method = self.spec.methods[name]
        rules = method.reading or self.spec.reading
        if not rules.hypothesis.is_usual and "hypothesis" not in method.wants:
            rules = rules.for_uninformed_method
        parameters, estimates = read_estimates(fit, self._truth_for(method, self.data[_TRUTH]), rules)
        status = "ok" if read_converged(fit) else "not_converged"
        return Row(self.number, name, status, message, seconds, parameters, estimates)

    def _with_scores(self, row: Row, fit: Any) -> Row:
        if row.status != "ok" or not self.spec.measures:
            return row
        scores = [score for measure in self.spec.measures for score in self._score(measure, row, fit)]
        return row._replace(scores=tuple(scores))

    def _score(self, name: str, row: Row, fit: Any = None) -> list[Score]:
        """Apply one measure. Whatever it raises becomes a RuntimeError that names it."""
        measure = self.spec.measures[name]
        method = self.spec.methods[row.method]
        try:
            inputs = measure.inputs.items()
            arguments = {parameter: self._input(what, measure, row, fit) for parameter, what in inputs}
            self._seed_globals(method.name or row.method, name)
            score = measure.function(**arguments)
            is_by_parameter = not isinstance(score, float) and isinstance(score, Mapping | pd.Series)
            entries = score.items() if is_by_parameter else [("", score)]
            return [(name, str(key), float(value)) for key, value in entries if value is not None]
        except (Exception, SystemExit) as error:
            raise RuntimeError(f"the measure {name} raised {describe_error(error)}") from error

    def _input(self, what: str, measure: Measure, row: Row, fit: Any) -> Any:
        """One of the things that a measure may ask for."""
        if what == "fit":
            return private_copy(fit) if self.spec.shares_fits else fit
        if what == "truth":
            return self._truth_for(self.spec.methods[row.method], self._copy_of(_TRUTH))
        if what == "panel":
            return self._data_for(measure.function)
        return dict(zip(row.parameters, row.estimates[:, ESTIMATE_COLUMN], strict=True))


def _with_new_warnings(message: str, lines: list[str]) -> str:
    """A row's message, followed by each line `Category: text` whose text it does not hold already."""
    said = " ".join(message.split())
    new_lines = [line for line in lines if line.partition(": ")[2] not in said]
    return " ".join([message, *new_lines]).strip()
