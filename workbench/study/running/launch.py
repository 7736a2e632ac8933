"""Start a worker's process. This module is quick to import, so that a run can do so before all else."""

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
# Ctrl-C is the supervisor's to handle.
if sys.platform == "win32":
    _OWN_GROUP: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    _OWN_GROUP: dict[str, Any] = {"process_group": 0}

_early: dict[object, subprocess.Popen[bytes]] = {}


@contextmanager
def head_start() -> Iterator[None]:
    """Have the first worker load its libraries while this process loads its own, and plans the study."""
    _early[key := object()] = _start()
    try:
        yield
    finally:
        if unused := _early.pop(key, None):
            with unused:
                unused.kill()


def launch() -> Any:
    """A worker's process, with this one's folder, variables and import path as the study's code left them."""
    try:
        process: Any = _early.popitem()[1]
    except KeyError:
        process = _start()
    with suppress(OSError):  # a dead worker is noticed by its silence
        process.stdin.write(pickle.dumps((os.getcwd(), _variables(), _path())))
    return process


def settle(incoming: IO[bytes]) -> None:
    """In the worker, take on what `launch` sent."""
    folder, variables, sys.path[:] = pickle.load(incoming)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)


def _start() -> subprocess.Popen[bytes]:
    command = [sys.executable, "-P", "-m", "workbench.study.running.worker"]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=_variables(), **_OWN_GROUP
    )


def _path() -> list[str]:
    return [entry or os.getcwd() for entry in sys.path]


def _variables() -> dict[str, str]:
    return {
        **_KEEP_MEMORY,
        **os.environ,
        **ONE_THREAD,
        **_SAME_SET_ORDER,
        "PYTHONPATH": os.pathsep.join(_path()),
    }
