"""Start a worker's process, with the environment that it needs.

This module is quick to import, and must stay so: a run starts its first worker before it loads anything else.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
def head_start() -> Iterator[None]:
    """Have the first worker load its libraries while this process loads its own, and plans the study."""
    key = object()
    _started_early[key] = _start_process()
    try:
        yield
    finally:
        unused = _started_early.pop(key, None)
        if unused:
            with unused:
                unused.kill()


def launch_worker() -> Any:
    """A worker's process, with this one's folder, variables and import path as the study's code left them."""
    process: Any
    try:
        _, process = _started_early.popitem()
    except KeyError:
        process = _start_process()
    with suppress(OSError):  # a dead worker is noticed by its silence
        process.stdin.write(pickle.dumps((os.getcwd(), _variables(), _import_path())))
    return process


def adopt_environment(incoming: IO[bytes]) -> None:
    """In the worker, take on what `launch_worker` sent."""
    folder, variables, import_path = pickle.load(incoming)
    sys.path[:] = import_path
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)


def _start_process() -> subprocess.Popen[bytes]:
    command = [sys.executable, "-P", "-m", "workbench.study.running.worker"]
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
