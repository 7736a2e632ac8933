"""Compute the rows of a batch, in a worker or in the user's own process."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import islice
from typing import Any

from workbench.study.planning.spec import StudySpec
from workbench.study.plugins import METHODS
from workbench.study.records import Row
from workbench.study.running.capture_warnings import describe_error
from workbench.study.running.check_dgp import (
    FIRST_DRAWS,
    check_dgp,
    checksum_of_draw,
    require_repeatable,
    require_same_as_other_worker,
)
from workbench.study.running.clock import Clock
from workbench.study.running.messages import START, Batch
from workbench.study.running.replicate import Replicate

# A stray generator may be used in only some replicates, so a DGP that takes less is checked in more of them.
_QUICK_DRAW_SECONDS = 0.01
_SEEDED_AT_ONCE = 64  # enough to be quick, and few enough to stay in the CPU's cache


def prepare_methods(spec: StudySpec, has_time_limit: bool) -> None:
    """Do whatever must not count in the time of a fit."""
    for method in spec.methods.values():
        if hasattr(method.function, "prepare"):
            method.function.prepare()  # such as starting R
    if has_time_limit:  # imports must not count against it
        _import_requirements(spec)


def compute_batch(
    spec: StudySpec,
    batch: Batch,
    hold: float,
    clock: Clock,
    send: Callable[[Any], None],
    drawn_first: set[int],
) -> None:
    """Send the rows of a batch, gathered for `hold` seconds at a time, and then the batch's seconds.

    A fit drives the runner's own code out of the CPU's caches. Seeding and scoring many in a row is thus
    several times quicker than doing so between fits. `drawn_first` holds the cells whose first replicate this
    process has drawn in this run, and is added to.
    """
    if batch.measures is not None:
        measures = {name: measure for name, measure in spec.measures.items() if name in batch.measures}
        spec = replace(spec, measures=measures)
    if batch.first_number == 1:
        check_dgp(spec, batch.cell, before_draw=lambda: clock.tell(START))
        drawn_first.add(batch.cell)
    start = clock()
    held = []
    held_since = time.monotonic()
    for attempt in _attempts(spec, batch, clock, drawn_first):
        held.append(attempt)
        del attempt  # a large data set must go before the next is drawn
        if time.monotonic() - held_since >= hold:
            send([make_row() for make_row in held])
            held = []
            held_since = time.monotonic()
    send([make_row() for make_row in held])
    send(clock() - start)


def _attempts(
    spec: StudySpec, batch: Batch, clock: Clock, drawn_first: set[int]
) -> Iterator[Callable[[], Row]]:
    """Make each fit of the batch, and yield the function that gives its row."""
    numbers = (number for number, _ in batch.replicates)
    seeded: deque[Replicate] = deque()  # each leaves when its turn comes, so that its data can be freed
    for number, methods in batch.replicates:
        if not seeded:
            seeded.extend(Replicate(spec, batch.cell, k, clock) for k in islice(numbers, _SEEDED_AT_ONCE))
        replicate = seeded.popleft()
        is_early = 1 < number <= FIRST_DRAWS
        is_new_cell = batch.first_checksum and batch.cell not in drawn_first
        clock.tell(START)
        start = time.process_time() if is_early or is_new_cell else math.nan
        try:
            replicate.prepare()
        except (Exception, SystemExit) as error:
            for name in methods:
                yield partial(Row, number, name, "error", f"The DGP raised {describe_error(error)}")
            continue
        if (is_early or is_new_cell) and time.process_time() - start < _QUICK_DRAW_SECONDS:
            if is_early:
                require_repeatable(spec, batch.cell, number, checksum_of_draw(*replicate.data))
            if is_new_cell:
                require_same_as_other_worker(spec, batch.cell, batch.first_checksum)
                drawn_first.add(batch.cell)
        for name in methods:
            clock.tell(START)
            stored = batch.stored.get((number, name))
            yield partial(replicate.rescored, stored) if stored else replicate.attempt(name)


def _import_requirements(spec: StudySpec) -> None:
    METHODS.all()
    for method in spec.methods.values():
        for requirement in method.requires:
            if requirement.partition(":")[0] != "R":
                import_module(requirement)
