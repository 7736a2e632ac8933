"""Record a study's code in its result folder, and lay that record out as a study that runs.

Code is copied to `code/<hash>/<name>`, so parts of a run can write it at once, and an edit replaces nothing.
Data files are recorded by their path and hash alone: results are shared more freely than data may be.
"""

import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

import yaml

from workbench.console import say
from workbench.errors import InputError
from workbench.locations import bundled, write_atomically
from workbench.study.code.files import StudyFiles, is_r_file
from workbench.study.planning.arguments import PassedFunctions
from workbench.study.planning.config import STUDY_FILE
from workbench.study.planning.plan import Plan
from workbench.study.planning.sources import SESSION_FILE, r_scripts, session_plugins, study_files
from workbench.study.r.script import mentioned_packages, r_versions
from workbench.study.storage.provenance import CodeRecord, DataRecord, RunStart

CODE_FOLDER = "code"
_HASH_DIGITS = 16
_KEYS_OF_ONE_RUN = ("backend", "jobs", "fresh", "part", "out")
_passed: dict[Path, PassedFunctions] = {}  # for each result folder that this process has run
_distributions_by_module = cache(metadata.packages_distributions)


def with_study_recorded(start: RunStart, plan: Plan, folder: Path) -> RunStart:
    """Copy the study's code into its result folder, and add it, with what it uses, to the run's record."""
    _passed[folder.resolve()] = plan.source.passed
    is_built_in = plan.source.folder == bundled("experiments") and not session_plugins(plan)
    files = StudyFiles() if is_built_in else _files_if_found(plan, folder)
    recorded = start.copy()
    recorded["versions"] = start["versions"] | _versions_used(plan, files)
    if not is_built_in:  # whose code is known from the workbench's own version
        recorded["code"] = record_files(files, plan.source.folder, folder)
    return recorded


def _files_if_found(plan: Plan, folder: Path) -> StudyFiles:
    """Code may be of any kind, and a study that cannot be copied must still run."""
    try:
        return study_files(plan, folder)
    except Exception as error:
        problem = f"The study's code could not be recorded ({type(error).__name__}: {error})."
        say(f"Warning: {problem}")
        return StudyFiles(lacking=[problem])


def passed_to(folder: Path) -> PassedFunctions:
    """The functions that this process passed to the last run in a result folder."""
    return _passed.get(folder.resolve()) or PassedFunctions()


def record_files(files: StudyFiles, study: Path, folder: Path) -> CodeRecord:
    hashes = {place: hashlib.sha256(content).hexdigest() for place, content in files.code.items()}
    for place, content in files.code.items():
        copy = copy_of(place, hashes[place], folder)
        if not _has_hash(copy, hashes[place]):
            write_atomically(copy, content)
    data: dict[str, DataRecord] = {}
    lacking = list(files.lacking)
    for place, path in files.data.items():
        try:
            data[place] = {"path": _path_from(study, path), "sha256": _hash_of(path)}
        except OSError as error:
            lacking.append(f"{path} cannot be read: {error.strerror}.")
    return {"files": hashes, "data": data, "moved": files.moved, "lacking": lacking}


def copy_of(place: str, sha256: str, folder: Path) -> Path:
    return folder / CODE_FOLDER / Path(sha256[:_HASH_DIGITS]).name / PurePosixPath(place).name


def recorded_files(record: CodeRecord, study: Path, folder: Path) -> StudyFiles:
    """The code in a result folder, and those of the data files that are still as the run found them."""
    files = StudyFiles(moved=dict(record["moved"]), lacking=list(record["lacking"]))
    for place, sha256 in record["files"].items():
        copy = copy_of(place, sha256, folder)
        if not _has_hash(copy, sha256):
            raise InputError(f"{copy} is missing or was edited. Run the study again, which restores it.")
        files.code[place] = copy.read_bytes()
    files.data = unchanged_data(record, study)
    for place, data in record["data"].items():
        if place not in files.data:
            files.lacking.append(f"The data file {place} is gone, or has changed (SHA-256 {data['sha256']}).")
    return files


def has_edited_r_files(record: CodeRecord, study: Path) -> bool:
    """Whether an R file is no longer as it was. A unit's hash does not see one that a script sources."""
    of_r = {place: sha256 for place, sha256 in record["files"].items() if is_r_file(place)}
    return not all(_has_hash(study / place, sha256) for place, sha256 in of_r.items())


def unchanged_data(record: CodeRecord, study: Path) -> dict[str, Path]:
    """Where each data file is, by its place. One that has changed since the run is left out."""
    found = {}
    for place, data in record["data"].items():
        for path in (study / data["path"], study / place, Path(place)):  # the study may have been moved
            if _has_hash(path, data["sha256"]):
                found[place] = path.resolve()
                break
    return found


# Merging


def bring_code(record: CodeRecord | None, source: Path, target: Path) -> None:
    """Copy a run's code to another result folder. What is missing is named when it is needed."""
    for place, sha256 in record["files"].items() if record else ():
        original = copy_of(place, sha256, source)
        if _has_hash(original, sha256):
            write_atomically(copy_of(place, sha256, target), original.read_bytes())


def merged_code(whole: CodeRecord, block: CodeRecord, folder: Path) -> CodeRecord:
    """The files of two runs, whose copies are in `folder`. The block's take the place of the whole's.

    An excerpt defines only what its own run used, so both are kept.
    """
    earlier = {}
    for place in session_files(block["files"]):
        sha256 = whole["files"].get(place)
        if sha256 and sha256 != block["files"][place] and _has_hash(copy_of(place, sha256, folder), sha256):
            renamed = f"earlier_{sha256[:8]}_{SESSION_FILE}"
            write_atomically(copy_of(renamed, sha256, folder), copy_of(place, sha256, folder).read_bytes())
            earlier[renamed] = sha256
    files = whole["files"] | earlier
    files = {place: sha256 for place, sha256 in files.items() if place not in block["files"]}
    return {
        "files": files | block["files"],  # which is the order in which excerpts are run
        "data": whole["data"] | block["data"],
        "moved": whole["moved"] | block["moved"],
        "lacking": list(dict.fromkeys(whole["lacking"] + block["lacking"])),
    }


# A copy that runs


def lay_out(files: StudyFiles, config: Mapping[str, Any], root: Path) -> Path:
    """Write the study under `root`. The answer is its folder, from which it must be run."""
    places = [*files.code, *files.data]
    depth = max((PurePosixPath(place).parts.count("..") for place in places), default=0)
    study = root.joinpath(*["study"] * (depth + 1))
    study.mkdir(parents=True)
    for place in places:
        target = Path(os.path.normpath(study / place))
        if PureWindowsPath(place).anchor or not target.is_relative_to(root / "study"):
            raise InputError(f"The record of the study's code is damaged: it has a file at {place}.")
        target.parent.mkdir(parents=True, exist_ok=True)
        if place in files.code:
            target.write_bytes(files.code[place])
        else:
            shutil.copyfile(files.data[place], target)
    keys = {
        key: value for key, value in portable_config(config, files).items() if key not in _KEYS_OF_ONE_RUN
    }
    keys |= {"out": "rerun", "scales": {keys["scale"]: {"replicates": keys["replicates"]}}}
    text = yaml.safe_dump(keys, sort_keys=False, allow_unicode=True)
    (study / STUDY_FILE).write_text(text, encoding="utf-8")
    return study


def portable_config(config: Mapping[str, Any], files: StudyFiles) -> dict[str, Any]:
    """The config of a copy, which has a place for each full path, and a file for a notebook's code."""

    def with_places(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: with_places(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(with_places, value))
        return files.moved.get(value, value) if isinstance(value, str) else value

    portable = with_places(dict(config))
    portable["code"] += [place for place in session_files(files.code) if place not in portable["code"]]
    return portable


def session_files(places: Iterable[str]) -> list[str]:
    """The excerpts of scripts and notebooks. A merged folder may have several."""
    return [place for place in places if place.endswith(SESSION_FILE)]


# Versions and hashes


def _versions_used(plan: Plan, files: StudyFiles) -> dict[str, str]:
    """Of the Python packages that the study imports, and of R and its packages if it uses R."""
    required = {name for method in plan.spec.methods.values() for name in method.requires}
    of_r = {name for name in required if name.partition(":")[0] == "R"}
    modules = {name.partition(".")[0] for name in (required - of_r) | files.packages}
    versions = {name: version for module in sorted(modules) for name, version in _distributions(module)}
    scripts = [script.script for script in r_scripts(plan)]
    scripts += [text.decode(errors="replace") for place, text in files.code.items() if is_r_file(place)]
    if of_r or scripts:
        packages = {name.removeprefix("R:") for name in of_r - {"R"}}
        versions |= r_versions(packages.union(*map(mentioned_packages, scripts)))
    return versions


def _distributions(module: str) -> Iterator[tuple[str, str]]:
    """The name by which pip knows a module, with its version. It is slow to find unless it is the same."""
    with suppress(metadata.PackageNotFoundError):
        yield module, metadata.version(module)
        return
    for name in _distributions_by_module().get(module, ()):
        yield name, metadata.version(name)


def _path_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on Windows, no relative path leads to another drive
        return path.resolve().as_posix()


def _hash_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _has_hash(path: Path, sha256: str) -> bool:
    with suppress(OSError):
        return path.is_file() and _hash_of(path) == sha256
    return False
