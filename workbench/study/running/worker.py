"""The process that computes replicates: `python -m workbench.study.running`.

It reads pickled requests on standard input and answers on standard output; `messages.py` says what they
are. Under a time limit, or after a death, there is a message for each fit, so that its supervisor knows in
which one it hangs or dies.
"""

import os
import pickle
import queue
import sys
import tempfile
import threading
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO, Any

from workbench.errors import InputError
from workbench.imports import after_import, without_collecting
from workbench.study.planning.spec import StudySpec
from workbench.study.plugins import METHODS
from workbench.study.running.batches import compute_batch, prepare_methods
from workbench.study.running.capture_warnings import describe_error
from workbench.study.running.clock import Clock
from workbench.study.running.launch import adopt_environment
from workbench.study.running.messages import COMPILING, Batch, Job
from workbench.study.running.supervisor import kill_children

_JIT_MODULE = "workbench.kernels.jit"
_STDIN, _STDOUT, _STDERR = range(3)


def main() -> None:
    incoming, outgoing = _take_over_pipes()
    warnings.simplefilter("ignore")  # those of a draw or a fit go into its row
    try:
        while (methods := adopt_environment(incoming)) is not None:
            _load_ahead(methods)
    except (EOFError, pickle.UnpicklingError):  # the run ended before it had work to give
        return

    send = partial(_send, outgoing)
    requests: queue.SimpleQueue[tuple[Job | None, Batch, float]] = queue.SimpleQueue()
    cleanup = ExitStack()
    threading.Thread(target=_listen, args=(incoming, requests, cleanup), daemon=True).start()
    clock = Clock()
    drawn_first: set[int] = set()
    # Numba is slow to import, so these wait until some method needs it.
    after_import("numba", clock.leave_out_compiling)
    after_import(_JIT_MODULE, lambda: sys.modules[_JIT_MODULE].on_compile(lambda: send(COMPILING)))
    while True:
        job, batch, hold = requests.get()
        try:
            if job:
                with without_collecting():
                    spec = _load_job(job, cleanup)
                if job.time_limit:
                    clock.tell = send
            compute_batch(spec, batch, hold, clock, send, drawn_first)
        except InputError as error:
            send(error)
        except Exception as error:
            send(InputError(f"A worker could not load the study's code: {describe_error(error)}"))


def _load_ahead(methods: Sequence[str]) -> None:
    """Import the built-in ones among these methods, while the run still plans the study."""
    with without_collecting(), suppress(Exception):  # the run will meet the same error, and report it
        for name in methods:
            METHODS.built_in(name)


def _load_job(job: Job, cleanup: ExitStack) -> StudySpec:
    """Load the study's code and files, and do whatever must not count in the time of a fit."""
    spec: StudySpec = pickle.loads(job.pickled_spec)
    for path, content in job.files.items():
        scratch = cleanup.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        copy = Path(scratch, PureWindowsPath(path).name)  # which splits at either kind of slash
        copy.write_bytes(content)
        for cell in spec.cells:
            if cell.settings.get("file") == path:
                cell.settings["file"] = str(copy)
    prepare_methods(spec, bool(job.time_limit))
    return spec


def _take_over_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """The pipes from and to the supervisor, moved to where a method's input and output cannot go."""
    incoming = os.fdopen(os.dup(_STDIN), "rb")
    outgoing = os.fdopen(os.dup(_STDOUT), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), _STDIN)
    os.dup2(_STDERR, _STDOUT)
    sys.stdout = sys.stderr
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=partial(_disconnect, incoming.fileno(), outgoing.fileno()))
    return incoming, outgoing


def _disconnect(*descriptors: int) -> None:
    """A forked child must not hold the pipes open, or the supervisor would not see this worker die."""
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in descriptors:
        os.dup2(nowhere, descriptor, inheritable=False)
    os.close(nowhere)


def _send(pipe: IO[bytes], message: Any) -> None:
    try:
        pipe.write(pickle.dumps(message))
        pipe.flush()
    except OSError:
        threading.Event().wait()  # the supervisor has gone, and `_listen` is ending this process


def _listen(pipe: IO[bytes], requests: queue.SimpleQueue[Any], cleanup: ExitStack) -> None:
    """Pass requests on, and end this process, even in mid-fit, once the supervisor has gone."""
    try:
        while True:
            requests.put(pickle.load(pipe))
    finally:
        kill_children(os.getpid())
        cleanup.close()
        os._exit(0)
