"""Cut the missing fits into batches of about two seconds, hand them to the back end, and show progress."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Self

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from workbench.console import say
from workbench.study.planning.plan import Plan, Unit
from workbench.study.records import Checksum, Row
from workbench.study.running.backend import Backend, Outcomes, open_backend
from workbench.study.running.messages import Batch, FinishedBatch, UnfinishedBatch

_MAX_BATCH_SECONDS = 2.0
_MIN_BATCH_SECONDS = 0.1
_MIN_REPLICATE_SECONDS = 1e-4
_BATCHES_PER_WORKER = 4  # into which the time that is left is cut
_LOG_SECONDS = 30  # between lines of progress, where there is no terminal


class Scheduler:
    """Runs the batches of one plan. Workers start only when there is work."""

    def __init__(self, plan: Plan, quiet: bool = False) -> None:
        self._plan = plan
        self._quiet = quiet
        self._stack = ExitStack()
        self._backend: Backend | None = None
        self._replicate_seconds: dict[int, float] = {}  # by cell
        self._first_checksums: dict[int, Checksum] = {}  # of each cell's first replicate

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def run(self, batches: Sequence[Batch]) -> Iterator[FinishedBatch]:
        """Batches as they finish."""
        return (outcome for outcome in self._first_alone(batches) if isinstance(outcome, FinishedBatch))

    def compute(self, missing: Sequence[Batch], keep: Callable[[FinishedBatch], None]) -> None:
        """Run each cell's missing fits, after a pilot of one replicate that shows how long they take."""
        if not missing:
            return
        pilots = [_part_of(whole, 0, 1) for whole in missing if whole.cell not in self._replicate_seconds]
        backend = self._open_backend()
        n_fits = sum(len(methods) for whole in missing for _, methods in whole.replicates)
        with _progress_bar(self._plan.config["name"], n_fits, self._quiet) as advance:
            handover = _Handover()

            def record(outcomes: Outcomes) -> None:
                for outcome in outcomes:
                    new = handover.new_in(outcome)
                    if new.rows:
                        keep(new)
                        advance(len(new.rows))
                    if isinstance(outcome, FinishedBatch):
                        self._learn_from(outcome)

            record(self._first_alone(pilots))
            piloted = {pilot.cell for pilot in pilots}
            record(backend.run(self._cut(missing, piloted, backend.workers)))

    def draw_first(self, units: Iterable[Unit]) -> dict[int, Checksum]:
        """Draw and check the first replicate of these units' cells, with no fit. Returns the checksums."""
        batches = []
        for unit in units:
            as_if_fitted = {(1, unit.variant): Row(1, unit.variant, "ok")}
            batches.append(Batch(unit.cell, [(1, [unit.variant])], as_if_fitted, measures=frozenset()))
        checksums = {finished.batch.cell: finished.rows[0].checksum for finished in self.run(batches)}
        self._first_checksums |= checksums
        return checksums

    def _first_alone(self, batches: Sequence[Batch]) -> Outcomes:
        """The first batch runs alone, so that only one worker compiles kernels."""
        if batches:
            yield from self._open_backend().run(batches[:1])
        if len(batches) > 1:
            yield from self._open_backend().run(batches[1:])

    def _open_backend(self) -> Backend:
        if self._backend is None:
            self._backend = self._stack.enter_context(open_backend(self._plan))
        return self._backend

    def _learn_from(self, finished: FinishedBatch) -> None:
        cell = finished.batch.cell
        self._replicate_seconds[cell] = finished.seconds / len(finished.batch.replicates)
        if finished.rows[0].replicate == 1:
            self._first_checksums[cell] = finished.rows[0].checksum

    def _cut(self, missing: Sequence[Batch], piloted: set[int], workers: int) -> Iterator[Batch]:
        """Expensive cells first, and smaller batches toward the end, so that the workers finish together."""
        seconds = self._replicate_seconds
        seconds_left = sum(seconds[whole.cell] * len(whole.replicates) for whole in missing)
        for whole in sorted(missing, key=lambda batch: seconds[batch.cell], reverse=True):
            cost = max(seconds[whole.cell], _MIN_REPLICATE_SECONDS)
            start = 1 if whole.cell in piloted else 0
            while start < len(whole.replicates):
                size = max(1, int(_batch_seconds(seconds_left, workers) / cost))
                batch = _part_of(whole, start, start + size)
                yield batch._replace(first_checksum=self._first_checksums.get(whole.cell, ()))
                start += size
                seconds_left -= cost * len(batch.replicates)


class _Handover:
    """Passes each row on once: those of a slow batch before it ends, so that a kill does not lose them."""

    def __init__(self) -> None:
        self._passed: dict[tuple[int, int], tuple[int, float]] = {}  # rows and seconds, by a batch's place

    def new_in(self, outcome: FinishedBatch | UnfinishedBatch) -> FinishedBatch:
        """The rows that have not been passed on yet, with their seconds."""
        batch = outcome.batch
        place = (batch.cell, batch.first_number)
        n_passed, seconds_passed = self._passed.pop(place, (0, 0.0))
        rows = outcome.rows[n_passed:]
        if isinstance(outcome, FinishedBatch):
            return FinishedBatch(batch, rows, max(outcome.seconds - seconds_passed, 0.0))
        seconds = np.nansum([row.seconds for row in rows if (row.replicate, row.method) not in batch.stored])
        self._passed[place] = (len(outcome.rows), seconds_passed + seconds)
        return FinishedBatch(batch, rows, seconds)


def _batch_seconds(seconds_left: float, workers: int) -> float:
    if workers <= 1:
        return _MAX_BATCH_SECONDS
    return np.clip(seconds_left / (_BATCHES_PER_WORKER * workers), _MIN_BATCH_SECONDS, _MAX_BATCH_SECONDS)


def _part_of(whole: Batch, start: int, stop: int) -> Batch:
    part = Batch(whole.cell, whole.replicates[start:stop])
    if not whole.stored:
        return part
    return part._replace(stored={fit: whole.stored[fit] for fit in part.fits() if fit in whole.stored})


@contextmanager
def _progress_bar(name: str, n_fits: int, quiet: bool) -> Iterator[Callable[[int], None]]:
    """A function that counts finished fits: on a bar or, without a terminal, now and then on a line."""
    console = Console(stderr=True, quiet=quiet)
    writes_lines = not (quiet or console.is_terminal or console.is_jupyter)
    title = TextColumn("{task.description}", markup=False)
    columns = (title, BarColumn(), MofNCompleteColumn(), "fits", TimeElapsedColumn())
    with Progress(*columns, console=console, refresh_per_second=2, redirect_stdout=False) as bar:
        task = bar.add_task(name, total=n_fits)
        last_line = time.monotonic()

        def advance(count: int) -> None:
            nonlocal last_line
            bar.advance(task, count)
            if writes_lines and time.monotonic() - last_line > _LOG_SECONDS:
                say(f"{name}: {bar.tasks[0].completed:,.0f} of {n_fits:,} fits")
                last_line = time.monotonic()

        yield advance
