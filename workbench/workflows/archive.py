"""`workbench archive`: one zip file, from which a stranger can redraw a study's report and run it again.

It holds the result folder, a copy of the study that runs from its own folder, and this workbench as a wheel.
Before it is written, the copy is tried: it must give the stored answer of one replicate of each method.
"""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from workbench.errors import InputError
from workbench.locations import WriteError
from workbench.report.page import render
from workbench.study.code.files import StudyFiles, is_r_file
from workbench.study.planning.plan import Plan
from workbench.study.planning.sources import study_files
from workbench.study.running.recheck import plainly_differs
from workbench.study.running.replay import Choice, Evidence
from workbench.study.running.replicate import Replicate
from workbench.study.running.stored_plan import (
    matching_units,
    plan_of_copy,
    todays_plan,
    was_run_from_session,
)
from workbench.study.storage.folder import DESIGN_FILES, write_results
from workbench.study.storage.provenance import UnitRecord, environment
from workbench.study.storage.results import Results, study_folder
from workbench.study.storage.study_copy import lay_out, portable_config, record_files, recorded_files
from workbench.workflows.merged_cells import merged_units
from workbench.workflows.wheel import write_wheel

# A result folder may hold the user's own files too, so only these are taken.
_RESULT_FILES = (
    "provenance.json",
    "config.yaml",
    "summary.csv",
    "comparison.csv",
    "outputs.json",
    "report.html",
    *DESIGN_FILES,
)
_RESULT_FOLDERS = ("replicates", "tables", "figures")
_MAX_TRIAL_SECONDS = 10  # of one fit


def write_archive(
    results: Results, out: Path, include: Sequence[Path] = (), with_data: bool = True
) -> StudyFiles:
    """Write the zip file. The answer says what it holds of the study, and what it lacks."""
    if out.suffix != ".zip":
        raise InputError(f"An archive is a zip file, so {out.name} must end in .zip.")
    if out.exists():
        raise InputError(f"{out} exists. Remove it, or name another file with --out.")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        root = Path(scratch, "archive", out.stem)
        _copy_results(results.folder, root / "results")
        files = StudyFiles(lacking=["The estimates were imported, so there is no study to run again."])
        study = None
        if not results.provenance.get("imported"):
            files = _files_of(results)
            _add_included(files, include, study_folder(results))
            files.lacking += _faults_of_copy(results, files, Path(scratch, "trial"))
            study = _write_study(results, files, root, with_data)
        files.lacking += _other_workbench(results)
        _write_instructions(results, files, root, study)
        _zip(root, out)
    return files


def _copy_results(folder: Path, target: Path) -> None:
    target.mkdir(parents=True)
    for name in _RESULT_FILES:
        if (folder / name).exists():
            shutil.copyfile(folder / name, target / name)
    for name in _RESULT_FOLDERS:
        if (folder / name).exists():
            hidden = shutil.ignore_patterns(".*")
            shutil.copytree(folder / name, target / name, ignore=hidden, copy_function=shutil.copyfile)


def _files_of(results: Results) -> StudyFiles:
    """The recorded files. An edit that changes no fit, such as to a figure, is taken from today's."""
    if "code" not in results.provenance:
        with todays_plan(results) as plan:
            files = study_files(plan, results.folder)
            if not _has_same_code(plan, results):
                files.lacking.append("The results have no record of their code, so today's is included.")
        return files
    files = recorded_files(results.provenance["code"], study_folder(results), results.folder)
    if not was_run_from_session(results):
        with suppress(InputError), todays_plan(results) as plan:
            if _has_same_code(plan, results):
                _take_edits(files, study_files(plan, results.folder), results)
    return files


def _has_same_code(plan: Plan, results: Results) -> bool:
    stored = results.provenance["units"]
    same = [unit for unit, record in matching_units(plan, stored) if unit.key == record.get("hash")]
    return len(same) == len(stored) and plan.measure_keys == results.provenance.get("measure_hashes")


def _take_edits(files: StudyFiles, today: StudyFiles, results: Results) -> None:
    """The hash does not see a file that R sources, or one of data, so those stay as they were recorded."""
    for place, content in today.code.items():
        if place not in files.code or not is_r_file(place):
            files.code[place] = content
    recorded_data = results.provenance["code"]["data"]
    files.data |= {place: path for place, path in today.data.items() if place not in recorded_data}
    files.moved = today.moved | files.moved


def _add_included(files: StudyFiles, paths: Sequence[Path], study: Path) -> None:
    """Each keeps its place in the study's folder, or else lies at the top of it."""
    for given in paths:
        path = given.resolve()
        if not path.exists():
            raise InputError(f"{given} does not exist, so it cannot be included.")
        base = study if path.is_relative_to(study) else path.parent
        for file in filter(Path.is_file, [path, *path.rglob("*")]):
            place = file.relative_to(base).as_posix()
            if place not in files.code:
                files.data.setdefault(place, file)


def _write_study(results: Results, files: StudyFiles, root: Path, with_data: bool) -> Path:
    """Lay the study out, and make the copy of the results refer to it."""
    folder = root / "results"
    record = record_files(files, study_folder(results), folder)
    for place, data in record["data"].items():
        data["path"] = place
        if not with_data:
            files.lacking.append(f"The data file {place} was left out (SHA-256 {data['sha256']}).")
    if not with_data:
        files.data = {}
    study = lay_out(files, _config_to_rerun(results), root)
    provenance = results.provenance.copy()
    provenance["code"] = record
    provenance["study_folder"] = f"../{study.relative_to(root).as_posix()}"
    write_results(folder, config=portable_config(results.config, files), provenance=provenance)
    return study


def _config_to_rerun(results: Results) -> dict[str, Any]:
    """After a merge, some cells may have more replicates than the config asks for."""
    config = results.config
    units = results.provenance["units"]
    if config["target_mcse"] or not merged_units(results.provenance):
        return config
    most = max(unit["replicates"] for unit in units)
    limits = [rule for rule in config["limits"] if rule["replicates"] == 0]
    for unit in units:
        levels = {name: level for name, level in unit["cell"].items() if level is not None}
        if unit["replicates"] < most:
            limits.append({"when": levels | {"method": unit["method"]}, "replicates": unit["replicates"]})
    return config | {"replicates": most, "limits": limits}


# Trying the copy


def _faults_of_copy(results: Results, files: StudyFiles, root: Path) -> list[str]:
    """It is tried in a folder of its own, since the study's code may write files."""
    stored = results.provenance["units"]
    by_cost = sorted(stored, key=lambda unit: unit["cpu_seconds"] / unit["replicates"], reverse=True)
    cheapest = {(unit["cell"]["dgp"], unit["method"]): unit for unit in by_cost}
    trials = [(unit, Evidence(results, Choice(1, [unit]))) for unit in cheapest.values()]
    faults = []
    try:
        with plan_of_copy(lay_out(files, results.config, root), files) as plan:
            faults += [f"{name} could not be tried: {reason}." for name, reason in plan.skipped.items()]
            for record, evidence in trials:
                faults += _differences(plan, record, evidence)
    except InputError as error:
        faults.append(f"The copy of the study does not run. {str(error).replace(str(root), '')}")
    if not all(evidence.checksums or evidence.rows for _, evidence in trials):
        faults.append("The copy could not be checked in full, as stored replicates are missing or failed.")
    return list(dict.fromkeys(faults))


def _differences(plan: Plan, record: UnitRecord, evidence: Evidence) -> Iterator[str]:
    for unit, _ in matching_units(plan, [record]):
        row = evidence.rows.get(record["key"])
        difference = evidence.first_difference(plan)
        if difference:
            yield f"In the copy of the study, {difference} ({record['cell']['dgp']})."
        elif row and row.seconds < _MAX_TRIAL_SECONDS:
            now = Replicate(plan.spec, unit.cell, 1).attempt(unit.variant)()
            if plainly_differs(row, now):
                cause = f" {now.message}" if now.status != "ok" else ""
                yield f"In the copy of the study, {unit.method} does not get its stored result.{cause}"


def _other_workbench(results: Results) -> list[str]:
    then = (results.provenance["versions"]["workbench"], results.provenance["commit"])
    now = environment()
    if then == (now["versions"]["workbench"], now["commit"]):
        return []
    commit = f" (commit {then[1]})" if then[1] else ""
    return [f"The results come from workbench {then[0]}{commit}, which is not the one that is included."]


# Writing


def _write_instructions(results: Results, files: StudyFiles, root: Path, study: Path | None) -> None:
    versions = results.provenance["versions"]
    of_r = {
        name.removeprefix("R:"): version
        for name, version in versions.items()
        if name.partition(":")[0] == "R"
    }
    not_for_pip = {"python", "workbench", "R", *(f"R:{name}" for name in of_r)}
    pins = [f"{name}=={version}" for name, version in versions.items() if name not in not_for_pip]
    wheel = write_wheel(root)
    (root / "requirements.txt").write_text("\n".join([f"./{wheel.name}", *pins, ""]), encoding="utf-8")
    readme = render(
        "archive.md",
        config=results.config,
        run=results.provenance,
        study=study.relative_to(root).as_posix() if study else None,
        places=sorted([*files.code, *files.data]),
        r_versions=of_r,
        lacking=files.lacking,
    )
    (root / "README.md").write_text(readme, encoding="utf-8")


def _zip(root: Path, out: Path) -> None:
    """A failure leaves no half of a file."""
    partial = out.with_name(f".{out.name}.partial")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(filter(Path.is_file, root.rglob("*"))):
                archive.write(path, path.relative_to(root.parent))
        partial.replace(out)
    except OSError as error:
        raise WriteError(out, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()
