"""The plan of a finished study, made again from its code: as that is now, or as its folder recorded it.

These functions run the study's code. What it registers or imports does not outlast their blocks.
"""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath

from workbench.errors import InputError
from workbench.study.code.files import StudyFiles
from workbench.study.code.loading import kept_apart
from workbench.study.planning.config import load_source
from workbench.study.planning.plan import Plan, Unit, make_plan
from workbench.study.storage.provenance import UnitRecord
from workbench.study.storage.results import Results, study_folder
from workbench.study.storage.study_copy import lay_out, passed_to, recorded_files, session_files

_ONE_REPLICATE = {"replicates": 1}  # so that a study too large for this machine's memory is not refused


def was_run_from_session(results: Results) -> bool:
    """Whether some of its code was in a script or notebook, and so in no file that the config names."""
    record = results.provenance.get("code")
    return record is not None and bool(session_files(record["files"].keys() - results.config["code"]))


def matching_units(plan: Plan, stored: list[UnitRecord]) -> list[tuple[Unit, UnitRecord]]:
    """Each of these stored units that the plan still has, after the plan's own."""
    by_label = {repr([unit["cell"], unit["method"]]): unit for unit in stored}
    labelled = ((unit, repr([unit.factors, unit.method])) for unit in plan.units)
    return [(unit, by_label[label]) for unit, label in labelled if label in by_label]


@contextmanager
def todays_plan(results: Results) -> Iterator[Plan]:
    """From the study's files as they are now, and the functions that this process has."""
    config = {key: value for key, value in results.config.items() if key != "backend"}
    source = load_source(config, options=_ONE_REPLICATE)
    source = replace(source, folder=study_folder(results), passed=passed_to(results.folder))
    with kept_apart():
        yield make_plan(source)


@contextmanager
def recorded_plan(results: Results) -> Iterator[Plan]:
    """From the copy of the code in the result folder."""
    files = recorded_files(results.provenance["code"], study_folder(results), results.folder)
    with ExitStack() as stack:
        root = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        try:
            plan = stack.enter_context(plan_of_copy(lay_out(files, results.config, Path(root)), files))
        except InputError as error:
            origin = (
                "was in a script or notebook, and its copy" if was_run_from_session(results) else "as kept"
            )
            problem = f"The study's code {origin} in {results.folder.name}/code does not run by itself."
            raise InputError(" ".join([problem, *files.lacking, str(error).replace(root, "")])) from error
        yield plan


@contextmanager
def plan_of_copy(study: Path, files: StudyFiles) -> Iterator[Plan]:
    """The plan of a study that `lay_out` wrote. Within the block, its folder is the working one."""
    modules = {PurePosixPath(place).parts[0].removesuffix(".py") for place in files.code}
    with kept_apart(hidden=modules), chdir(study):
        sys.path.insert(0, str(study))  # ahead of the originals
        yield make_plan(load_source(study, options=_ONE_REPLICATE))
