"""Start a worker's process, with the environment that it needs.

This module is quick to import, and must stay so: a run starts its first worker before it loads anything else.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, Any

from workbench.one_thread import ONE_THREAD

# glibc would return a replicate's arrays to the system, and the next one would fault them in again:
# a quarter of the time, at a million rows.
_KEEP_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**31 - 1)}
_SAME_SET_ORDER = {"PYTHONHASHSEED": "0"}  # else a loop over a set of names differs between workers
# Ctrl-C is the supervisor's to handle, and does not reach a process in a group of its own.
if sys.platform == "win32":
    _OWN_GROUP: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    _OWN_GROUP: dict[str, Any] = {"process_group": 0}

_started_early: dict[object, subprocess.Popen[bytes]] = {}  # several threads may each be running a study


@contextmanager
def head_start() -> Iterator[Callable[[Sequence[str]], None]]:
    """Have the first worker load its libraries while this process loads its own, and plans the study.

    This gives a function that names methods for the worker to load meanwhile. Call it after the study's code
    has run, since that may set variables which a library reads as it loads.
    """
    key = object()
    process = _started_early[key] = _start_process()
    try:
        yield partial(_send_environment, process)
    finally:
        unused = _started_early.pop(key, None)
        if unused:
            with suppress(OSError), unused:
                unused.kill()


def launch_worker() -> Any:
    """A worker's process, with this one's folder, variables and import path as the study's code left them."""
    try:
        _, process = _started_early.popitem()
    except KeyError:
        process = _start_process()
    _send_environment(process, None)
    return process


def _send_environment(process: Any, methods: Sequence[str] | None) -> None:
    with suppress(OSError):  # a dead worker is noticed by its silence
        process.stdin.write(pickle.dumps((os.getcwd(), _variables(), _import_path(), methods)))
        process.stdin.flush()


def adopt_environment(incoming: IO[bytes]) -> Sequence[str] | None:
    """In the worker, take on what was sent. Returns the methods to load, or None if work comes next."""
    folder, variables, import_path, methods = pickle.load(incoming)
    sys.path[:] = import_path
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    return methods


def _start_process() -> subprocess.Popen[bytes]:
    command = [sys.executable, "-P", "-m", "workbench.study.running"]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=_variables(), **_OWN_GROUP
    )


def _import_path() -> list[str]:
    return [entry or os.getcwd() for entry in sys.path]


def _variables() -> dict[str, str]:
    """A worker's environment variables. The user's own can override only the first group."""
    return {
        **_KEEP_MEMORY,
        **os.environ,
        **ONE_THREAD,
        **_SAME_SET_ORDER,
        "PYTHONPATH": os.pathsep.join(_import_path()),
    }
