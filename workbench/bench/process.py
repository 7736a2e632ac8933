"""Start a new process that runs cases on one version of the code, and send it requests.

One Python process cannot import two versions of a package, so each version gets a process of its own.
`worker.py` is the program at the other end.
"""

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from workbench.bench import redirect
from workbench.one_thread import ONE_THREAD

CANNOT_RUN = "cannot run here"  # begins the error of a case whose requirement is missing


class CaseError(Exception):
    """A case raised an exception, or its process ended."""


class Checkout(NamedTuple):
    """Where a process must find the modules of a repository. These are the arguments of `redirect.py`."""

    root: Path  # the working tree
    copy: Path  # the folder to import from: the working tree itself, or a revision of it
    log: Path  # gets a line for each file of code that the process runs


@dataclass(frozen=True)
class CodeVersion:
    """The code to measure."""

    study: str | None = None  # the user's study or Python file; None for the built-in cases
    paths: tuple[Path, ...] = ()  # searched for imports before what is installed
    checkout: Checkout | None = None  # only for `--against`
    name: str = ""  # of the revision, for messages


class CaseProcess:
    """A running `worker.py`, with some extra environment `variables`. Use it in a `with` block."""

    def __init__(self, version: CodeVersion, variables: Mapping[str, str] | None = None) -> None:
        self.version = version
        if version.checkout:
            program = [redirect.__file__, *map(str, version.checkout)]
        else:
            program = ["-m", "workbench.bench.worker"]
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", *program],  # -P keeps the current folder off the import path
            env={**os.environ, **ONE_THREAD, **(variables or {}), "PYTHONPATH": _python_path(version)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def ask(self, request: str, *arguments: Any) -> Any:
        """Call the method of `worker.RequestHandler` that is named `request`, and return its value."""
        with suppress(OSError):  # if the process has died, the missing reply shows that
            print(json.dumps([request, *arguments]), file=self._process.stdin, flush=True)
        line = self._process.stdout.readline()
        if not line:
            raise CaseError(f"the process that runs the cases ended, with code {self._process.wait()}")
        reply = json.loads(line)
        if "error" in reply:
            raise CaseError(reply["error"])
        return reply["value"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error:
            self._process.kill()
        self._process.communicate()


def _python_path(version: CodeVersion) -> str:
    """The version's own folders, and then those of this process's PYTHONPATH."""
    inherited = [folder for folder in os.environ.get("PYTHONPATH", "").split(os.pathsep) if folder]
    folders = [*map(str, version.paths), *inherited]
    if version.checkout:
        # A process that a case starts is not redirected, so its path must already lead to the copy.
        folders = [_in_copy(folder, version.checkout) for folder in folders]
    return os.pathsep.join(folders)


def _in_copy(folder: str, checkout: Checkout) -> str:
    relative = redirect.within(folder, checkout.root)
    return os.path.abspath(folder) if relative is None else str(checkout.copy / relative)
