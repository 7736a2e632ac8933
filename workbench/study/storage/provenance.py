"""What made a result: the code, the packages and the machine."""

import platform
import subprocess
from importlib.metadata import version
from pathlib import Path
from typing import Any

import joblib

import workbench
from workbench.locations import PACKAGE

_PACKAGES = ("numba", "numpy", "scipy", "pandas", "pyarrow", "formulaic", "joblib", "hydra-core")


def environment() -> dict[str, Any]:
    versions = {"python": platform.python_version(), "workbench": workbench.__version__}
    versions |= {name: version(name) for name in _PACKAGES}
    machine = {"cpu": _processor(), "cores": joblib.cpu_count(), "system": platform.system()}
    return {"commit": _commit(), "versions": versions, **machine}


def _commit() -> str | None:
    """The checkout's commit, marked `-dirty` if the code differs from it; None when installed."""
    if not (PACKAGE.parent / ".git").exists():
        return None

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", *arguments]
        return subprocess.check_output(
            command, cwd=PACKAGE.parent, text=True, stderr=subprocess.DEVNULL
        ).strip()

    try:
        edited = git("status", "--porcelain", "workbench", "conf", "experiments")
        return git("rev-parse", "HEAD") + ("-dirty" if edited else "")
    except (OSError, subprocess.CalledProcessError):
        return None


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
