"""The record of what made a result folder: the code, the machine, the design, and each unit's replicates.

It is stored as `provenance.json`, and users get it as the dict `Results.provenance`. So its types are
TypedDicts, whose keys mypy checks wherever they are read or written. The record holds all that a report needs
to know of the study, so that the report can be redrawn whatever becomes of the study's code.
"""

import platform
import subprocess
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import workbench
from workbench.errors import InputError
from workbench.locations import PACKAGE
from workbench.resources import usable_cores

FORMAT_VERSION = 3  # of the whole folder
_PACKAGES = ("numba", "numpy", "scipy", "pandas", "pyarrow", "formulaic", "joblib", "hydra-core")
_OTHER_R = "Some fits may come from an earlier run, which had"


class SoftwareAndMachine(TypedDict):
    commit: str | None  # of the workbench's own checkout
    versions: dict[str, str]
    cpu: str
    cores: int
    system: str


class DataRecord(TypedDict):
    """A file that the study reads, and of which the folder has no copy."""

    path: str  # from the study's folder
    sha256: str


class CodeRecord(TypedDict):
    """The study's files, each by its place in a copy of the study; see `study_copy.py`."""

    files: dict[str, str]  # the SHA-256 of each that is copied into the folder
    data: dict[str, DataRecord]
    moved: dict[str, str]  # the place for each full path in the config
    lacking: list[str]  # a sentence for each thing that a copy would lack


class RunStart(SoftwareAndMachine):
    """What is known before the first fit. The folder of a first run that has not finished holds only this."""

    format_version: int
    imported: NotRequired[str]  # the name of the table, if other software made the replicates
    code: NotRequired[CodeRecord]  # not of a built-in experiment, an import, or a folder before format 3
    seed: int | None
    started: str


class RunOrigin(TypedDict):
    """When and where some fits were made."""

    started: str
    commit: str | None
    cpu: str


class FailureRecord(TypedDict):
    """How many of a unit's fits failed, and the first of them."""

    count: int
    replicate: Any  # an imported table may have its own names for replicates
    status: str
    message: str


class UnitRecord(TypedDict):
    """One method in one cell."""

    cell: dict[str, Any]  # the level of each factor
    method: str
    key: str  # which its stored rows carry
    hash: NotRequired[str]  # of its settings and code; not in an import or in the oldest folders
    replicates: int
    cpu_seconds: float
    failures: NotRequired[FailureRecord]
    checksum: NotRequired[float]  # of the data of its first replicate
    file: NotRequired[str]  # the hash of the file that its DGP read
    # Only a unit that was merged in from another run has a RunOrigin of its own.
    started: NotRequired[str]
    commit: NotRequired[str | None]
    cpu: NotRequired[str]


class PartRecord(RunOrigin):
    """One part of a run, which has computed its share."""

    part: str  # such as 3/20
    study: str  # the same for all the parts whose rows are pooled
    wall_seconds: float
    checksums: dict[str, float]  # for each DGP, of a replicate that every part draws
    answers: NotRequired[dict[str, float | None]]  # for each quick method, of its fit; None if it raised
    cautions: list[str]


class MergedUnit(TypedDict):
    """A method in a cell that was merged in. Later runs keep its number of replicates."""

    cell: dict[str, Any]
    method: str
    replicates: int
    study_replicates: int  # the config's at that time; a run that asks for fewer gets fewer


class PluginRecord(TypedDict):
    """A DGP or a method, in words."""

    about: str
    settings: str


class Provenance(RunStart):
    """The record of a finished run. Format 1 may lack the keys that are not required."""

    wall_seconds: float
    cpu_seconds: float
    study_folder: str | None  # the study's code, as seen from the results; None for a built-in experiment
    factors: list[str]
    options: NotRequired[list[str]]  # the factors that are options of methods
    dgps: dict[str, PluginRecord]
    methods: dict[str, PluginRecord]
    measures: dict[str, str]  # what each means
    measure_hashes: NotRequired[dict[str, str]]
    cautions: NotRequired[list[str]]
    skipped: dict[str, str]  # why each method that could not run was left out
    units: list[UnitRecord]
    # Format 3 adds these.
    rows: NotRequired[dict[str, int]]  # how many each CSV file has
    parts: NotRequired[list[PartRecord]]
    merged: NotRequired[list[MergedUnit]]


def require_known_format(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, from a later workbench than this one. Upgrade to open it."
        )


def start_of_run(seed: int) -> RunStart:
    return {"format_version": FORMAT_VERSION, "seed": seed, "started": timestamp(), **environment()}


def start_of_import(source: str) -> RunStart:
    return {
        "format_version": FORMAT_VERSION,
        "imported": source,
        "seed": None,
        "started": timestamp(),
        **environment(),
    }


def origin_of(run: Provenance, unit: UnitRecord | None = None) -> RunOrigin:
    """The origin of a run, or of one of its units, which may have been merged in from another run."""
    if unit is not None and "started" in unit:
        return {"started": unit["started"], "commit": unit["commit"], "cpu": unit["cpu"]}
    return {"started": run["started"], "commit": run["commit"], "cpu": run["cpu"]}


def timestamp() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def environment() -> SoftwareAndMachine:
    """The software and the machine of this process."""
    versions = {"python": platform.python_version(), "workbench": workbench.__version__}
    versions |= {name: version(name) for name in _PACKAGES}
    return {
        "commit": _commit(),
        "versions": versions,
        "cpu": _processor(),
        "cores": usable_cores(),
        "system": platform.system(),
    }


def _commit() -> str | None:
    """The checkout's commit, marked `-dirty` if the code differs from it. None when installed."""
    if not (PACKAGE.parent / ".git").exists():
        return None
    try:
        edits = _git("status", "--porcelain", "workbench", "conf", "experiments")
        commit = _git("rev-parse", "HEAD")
    except (OSError, subprocess.CalledProcessError):
        return None
    return f"{commit}-dirty" if edits else commit


def _git(*arguments: str) -> str:
    command = ["git", "--no-optional-locks", *arguments]
    return subprocess.check_output(command, cwd=PACKAGE.parent, text=True, stderr=subprocess.DEVNULL).strip()


def _processor() -> str:
    linux_info = Path("/proc/cpuinfo")
    if linux_info.exists():
        for line in linux_info.read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def other_r_cautions(earlier: Provenance, now: RunStart) -> list[str]:
    """Stored fits outlast an update of R or its packages, which no hash sees. So must these sentences."""
    changed = [
        f"{name.removeprefix('R:')} {version}"
        for name, version in earlier.get("versions", {}).items()
        if name.partition(":")[0] == "R" and now["versions"].get(name, version) != version
    ]
    cautions = kept_r_cautions(earlier)
    if changed:
        cautions.append(f"{_OTHER_R} {', '.join(changed)}. To compute them all again, give fresh=true.")
    return list(dict.fromkeys(cautions))


def kept_r_cautions(run: Provenance) -> list[str]:
    return [caution for caution in run.get("cautions", []) if caution.startswith(_OTHER_R)]
