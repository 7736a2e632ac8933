"""A fresh process that runs cases, on one version of the code."""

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


class CaseError(Exception):
    """A case raised an exception, or its process ended."""


class Origin(NamedTuple):
    """Where a process must find the modules of a repository."""

    root: Path  # of the working tree
    copy: Path  # the same, or a revision of it
    log: Path  # gets a line for each file of code that the process runs


@dataclass(frozen=True)
class Version:
    """The code to measure."""

    study: str | None = None  # the user's study or Python file; None for the built-in cases
    paths: tuple[Path, ...] = ()  # searched for imports before what is installed
    origin: Origin | None = None


class Worker:
    """Passes requests to the methods of `worker.Requests`."""

    def __init__(self, version: Version, variables: Mapping[str, str] | None = None) -> None:
        paths = [*map(str, version.paths), *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
        command = ["-m", "workbench.bench.worker"]
        if origin := version.origin:
            command = [redirect.__file__, *map(str, origin)]
            # For the processes that a case starts.
            paths = [
                str(origin.copy / (redirect.within(each, origin.root) or os.path.abspath(each)))
                for each in paths
            ]
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", *command],
            env={**os.environ, **ONE_THREAD, **(variables or {}), "PYTHONPATH": os.pathsep.join(paths)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def ask(self, request: str, *arguments: Any) -> Any:
        with suppress(OSError):  # a dead worker is noticed by its silence
            print(json.dumps([request, *arguments]), file=self._process.stdin, flush=True)
        if not (line := self._process.stdout.readline()):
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
