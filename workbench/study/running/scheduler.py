"""Cut fits into batches, and hand them to the back end."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Self

import numpy as np

from workbench.study.planning.plan import Plan
from workbench.study.running.backend import Backend, open_backend
from workbench.study.running.checksum import Checksum
from workbench.study.running.progress import progress_bar
from workbench.study.running.supervisor import Batch, Outcome

_BATCH_SECONDS = 2.0  # what a kill can lose for each worker, unless one replicate takes longer


class Scheduler:
    """Runs the batches of one plan. Workers start only when there is work."""

    def __init__(self, plan: Plan, quiet: bool = False) -> None:
        self._plan, self._quiet = plan, quiet
        self._stack = ExitStack()
        self._backend: Backend | None = None
        self._seconds: dict[int, float] = {}  # of one replicate in each cell
        self._first: dict[int, Checksum] = {}  # of each cell's first replicate

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def run(self, batches: Sequence[Batch]) -> Iterator[Outcome]:
        """Outcomes as they finish. The first batch runs alone, so that only one worker compiles kernels."""
        for some in filter(None, (batches[:1], batches[1:])):
            yield from self._open().run(some)

    def compute(self, missing: Sequence[Batch], keep: Callable[[Outcome], None]) -> None:
        """Run each cell's missing fits, after a pilot of one replicate that shows how long they take."""
        if not missing:
            return
        pilots = [_part(each, 0, 1) for each in missing if each.cell not in self._seconds]
        backend = self._open()
        fits = sum(len(names) for each in missing for _, names in each.replicates)
        with progress_bar(self._plan.config["name"], fits, self._quiet) as advance:

            def take(outcomes: Iterable[Outcome]) -> None:
                for outcome in outcomes:
                    keep(outcome)
                    self._seconds[outcome.batch.cell] = outcome.seconds / len(outcome.batch.replicates)
                    if outcome.rows[0].replicate == 1:
                        self._first[outcome.batch.cell] = outcome.rows[0].checksum
                    advance(len(outcome.rows))

            take(self.run(pilots))
            take(backend.run(self._batches(missing, {each.cell for each in pilots}, backend.workers)))

    def _open(self) -> Backend:
        self._backend = self._backend or self._stack.enter_context(open_backend(self._plan))
        return self._backend

    def _batches(self, missing: Sequence[Batch], piloted: set[int], workers: int) -> Iterator[Batch]:
        """Expensive cells first, and smaller batches toward the end, so that the workers finish together."""
        left = sum(self._seconds[each.cell] * len(each.replicates) for each in missing)
        for whole in sorted(missing, key=lambda each: self._seconds[each.cell], reverse=True):
            cost, start = max(self._seconds[whole.cell], 1e-4), int(whole.cell in piloted)
            while start < len(whole.replicates):
                share = left / (4 * workers) if workers > 1 else _BATCH_SECONDS
                size = max(1, int(np.clip(share, 0.1, _BATCH_SECONDS) / cost))
                batch = _part(whole, start, start + size)
                yield batch._replace(first=self._first.get(whole.cell, ()))
                start, left = start + size, left - cost * len(batch.replicates)


def _part(batch: Batch, start: int, stop: int) -> Batch:
    replicates = batch.replicates[start:stop]
    fits = ((number, name) for number, names in replicates for name in names) if batch.stored else ()
    return Batch(batch.cell, replicates, {fit: batch.stored[fit] for fit in fits if fit in batch.stored})
