"""The process that computes replicates: `python -m workbench.study.running.worker`.

It reads pickled requests on standard input and answers on standard output. Under a time limit, or after
a death, there is a message for each fit, so that its supervisor knows in which one it hangs or dies.
"""

import os
import pickle
import queue
import sys
import tempfile
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path, PureWindowsPath
from typing import IO, Any

from workbench.errors import InputError
from workbench.imports import after_import
from workbench.study.plugins import METHODS
from workbench.study.running.caught import describe
from workbench.study.running.clock import Clock
from workbench.study.running.examine import (
    FIRST_DRAWS,
    checksum_of_draw,
    examine_dgp,
    require_repeat,
    require_same_here,
)
from workbench.study.running.launch import settle
from workbench.study.running.replicate import Recipe, Replicate, Row
from workbench.study.running.supervisor import COMPILING, START, Batch, Job, kill_children

# A stray generator may be used in only some replicates, so a draw that takes less is examined in more.
_QUICK_DRAW = 0.01  # seconds
_JIT = "workbench.kernels.jit"
_drew_first: set[int] = set()  # the cells whose first replicate this process has drawn


def _unpack(job: Job, cleanup: ExitStack) -> Recipe:
    recipe: Recipe = pickle.loads(job.recipe)
    for path, content in job.files.items():
        scratch = cleanup.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        copy = Path(scratch, PureWindowsPath(path).name)  # which splits at either kind of slash
        copy.write_bytes(content)
        for cell in recipe.cells:
            if cell.settings.get("file") == path:
                cell.settings["file"] = str(copy)
    for method in recipe.methods.values():
        getattr(method.function, "prepare", lambda: None)()  # such as starting R, which is no part of a fit
    if job.time_limit:  # imports must not count against it
        METHODS.all()
        for method in recipe.methods.values():
            for requirement in method.requires:
                if requirement.partition(":")[0] != "R":
                    import_module(requirement)
    return recipe


def _compute(recipe: Recipe, batch: Batch, hold: float, clock: Clock, send: Callable[[Any], None]) -> None:
    """Send the rows of a batch, gathered for `hold` seconds at a time, and then the batch's seconds.

    A fit drives the runner's own code out of the CPU's caches. Seeding and scoring many in a row is thus
    several times quicker than doing so between fits.
    """
    if batch.measures is not None:
        recipe = replace(recipe, measures={k: v for k, v in recipe.measures.items() if k in batch.measures})
    if batch.replicates[0][0] == 1:
        examine_dgp(recipe, batch.cell, lambda: clock.tell(START))
        _drew_first.add(batch.cell)
    start = clock()
    held, since = [], time.monotonic()
    for attempt in _attempts(recipe, batch, clock):
        held.append(attempt)
        del attempt  # a large data set must go before the next is drawn
        if time.monotonic() - since >= hold:
            send([row() for row in held])
            held, since = [], time.monotonic()
    send([row() for row in held])
    send(clock() - start)


def _attempts(recipe: Recipe, batch: Batch, clock: Clock) -> Iterator[Callable[[], Row]]:
    waiting = deque(Replicate(recipe, batch.cell, number, clock) for number, _ in batch.replicates)
    for number, methods in batch.replicates:
        replicate = waiting.popleft()
        clock.tell(START)
        start = time.process_time()
        try:
            replicate.prepare()
        except (Exception, SystemExit) as error:
            for name in methods:
                yield partial(Row, number, name, "error", f"The DGP raised {describe(error)}")
            continue
        repeat, compare = 1 < number <= FIRST_DRAWS, batch.first and batch.cell not in _drew_first
        if (repeat or compare) and time.process_time() - start < _QUICK_DRAW:
            if repeat:
                require_repeat(recipe, batch.cell, number, checksum_of_draw(replicate.data))
            if compare:
                require_same_here(recipe, batch.cell, batch.first)
                _drew_first.add(batch.cell)
        for name in methods:
            clock.tell(START)
            stored = batch.stored.get((number, name))
            yield partial(replicate.rescored, stored) if stored else replicate.attempt(name)


def _listen(pipe: IO[bytes], requests: queue.SimpleQueue[Any], cleanup: ExitStack) -> None:
    """Pass requests on, and end this process, even in mid-fit, once the supervisor has gone."""
    try:
        while True:
            requests.put(pickle.load(pipe))
    finally:
        kill_children(os.getpid())
        cleanup.close()
        os._exit(0)


def main() -> None:
    # The pipes are private: a method that prints or reads cannot disturb them.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    warnings.simplefilter("ignore")  # those of a draw or a fit go into its row

    try:
        settle(incoming)
    except (EOFError, pickle.UnpicklingError):  # the run ended before it had work to give
        return

    def send(message: Any) -> None:
        try:
            outgoing.write(pickle.dumps(message))
            outgoing.flush()
        except OSError:
            threading.Event().wait()  # the supervisor has gone, and the listener is ending this process

    requests: queue.SimpleQueue[tuple[Job | None, Batch, float]] = queue.SimpleQueue()
    cleanup = ExitStack()
    threading.Thread(target=_listen, args=(incoming, requests, cleanup), daemon=True).start()
    clock = Clock()
    after_import("numba", clock.leave_out_compiling)
    after_import(_JIT, lambda: sys.modules[_JIT].on_compile(lambda: send(COMPILING)))
    while True:
        job, batch, hold = requests.get()
        try:
            if job:
                recipe = _unpack(job, cleanup)
                if job.time_limit:
                    clock.tell = send
            _compute(recipe, batch, hold, clock, send)
        except InputError as error:
            send(error)
        except Exception as error:
            send(InputError(f"A worker could not load the study's code: {describe(error)}"))


if __name__ == "__main__":
    main()
