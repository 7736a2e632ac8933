"""Send a study to Slurm: an array with a task for each part, and a last job that writes the report."""

import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from workbench.console import say
from workbench.errors import InputError, require_count
from workbench.study.code.modules import digest
from workbench.study.planning.config import load_source
from workbench.study.planning.plan import make_plan

Option = list[str]  # of sbatch: one word, or a name and a value

# The script's own argument, or else the task's number under Slurm, PBS, Torque, Grid Engine or LSF.
_PART = "${1:-${SLURM_ARRAY_TASK_ID:-${PBS_ARRAY_INDEX:-${PBS_ARRAYID:-${SGE_TASK_ID:-$LSB_JOBINDEX}}}}}"
_TASK_RANGE = r"\d+(-\d+(:\d+)?)?"
_TASK_LIST = re.compile(rf"{_TASK_RANGE}(,{_TASK_RANGE})*(%\d+)?")  # as sbatch's --array takes it


@dataclass(frozen=True)
class JobArray:
    """The jobs of one study. They run in the current folder, with this Python."""

    name: str  # of all the jobs that write to the folder
    folder: Path
    run_arguments: list[str]  # the study and its overrides
    parts: int
    tasks: str  # the parts to send

    @property
    def logs(self) -> Path:
        return self.folder / "logs"

    def script(self, sbatch_options: Sequence[Option] = ()) -> str:
        """The script of the array. Another scheduler takes the lines for Slurm as comments."""
        directives = [[f"--array={self.tasks}"], *self._directives("part-%a-%A.log"), *sbatch_options]
        run = _workbench("run", *self.run_arguments)
        commands = [
            f"part={_PART}",
            f'exec {run} "part=${{part:?Give a part from 1 to {self.parts}}}/{self.parts}"',
            "",
            "# When all parts have ended, this writes the report:",
            f"# {self._report_command()}",
        ]
        return _script(directives, commands)

    def submit(self, sbatch_options: Sequence[Option]) -> tuple[str, str]:
        """Queue the array and the last job, both with these options. Returns their IDs."""
        array_id = _sbatch(sbatch_options, self.script())
        # `singleton` adds all earlier jobs of this name, so a part can be sent again while others still run.
        after_parts = [f"--dependency=afterany:{array_id},singleton"]
        script = _script(self._directives("report-%j.log"), [f"exec {self._report_command()}"])
        try:
            return array_id, _sbatch([*sbatch_options, after_parts], script)
        except InputError as error:
            raise InputError(
                f"The parts are queued as job {array_id}, but not the report. {error} "
                f"When the parts have ended, run: {self._report_command()}"
            ) from None

    def make_log_folder(self) -> None:
        """Slurm does not make it, and a job that cannot open its log ends without a word."""
        try:
            self.logs.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.folder}: {error.strerror}. Choose another folder with out=."
            ) from None

    def _directives(self, log_pattern: str) -> list[Option]:
        log = Path(str(self.logs).replace("%", "%%"), log_pattern)
        return [[f"--job-name={self.name}"], [f"--output={log}"]]

    def _report_command(self) -> str:
        return _workbench("merge", str(self.folder))


def plan_array(study: str, overrides: Sequence[str], parts: int, tasks: str | None = None) -> JobArray:
    """Check the study now, since a mistake would else show only after the wait in the queue."""
    require_count("--parts", parts)
    tasks = f"1-{parts}" if tasks is None else tasks
    _require_tasks(tasks, parts)
    keys = [override.lstrip("+~").partition("=")[0] for override in overrides]
    if "part" in keys:
        raise InputError("submit gives each task its own part. To send only some, write --array=3,7.")
    source = load_source(study, [*overrides, f"part=1/{parts}"])
    plan = make_plan(source)
    for caution in plan.cautions:
        say(f"Warning: {caution}")

    # The folder is fixed now, as its name may hold the time.
    folder = Path(source.config["out"]).absolute()
    others = [override for override, key in zip(overrides, keys, strict=True) if key != "out"]
    name = re.sub(r"\W+", "_", source.config["name"]) + "-" + digest(str(folder.resolve()))[:4]
    return JobArray(name, folder, [study, *others, f"out={folder}"], parts, tasks)


def _require_tasks(tasks: str, parts: int) -> None:
    ranges = [(int(first), int(last or first)) for first, last in re.findall(r"(?:^|,)(\d+)-?(\d*)", tasks)]
    if not _TASK_LIST.fullmatch(tasks) or not all(1 <= first <= last <= parts for first, last in ranges):
        raise InputError(f"--array must list parts from 1 to {parts}, as in 1,{parts}, not {tasks!r}.")


def _workbench(*arguments: str) -> str:
    return shlex.join([sys.executable, "-m", "workbench", *arguments])


def _script(directives: Sequence[Option], commands: Sequence[str]) -> str:
    header = [f"#SBATCH {shlex.join(option)}" for option in directives]
    return "\n".join(["#!/bin/sh", *header, f"cd {shlex.quote(str(Path.cwd()))} || exit", *commands, ""])


def _sbatch(options: Sequence[Option], script: str) -> str:
    """Queue a script, and return the ID of its job."""
    command = ["sbatch", "--parsable", *chain.from_iterable(options)]
    try:
        done = subprocess.run(command, input=script, capture_output=True, text=True)
    except OSError as error:
        raise InputError(
            f"Cannot run sbatch: {error.strerror}. For another scheduler than Slurm, use --print."
        ) from None
    remarks = done.stderr.strip()
    answer = re.search(r"^(\d+)(;.*)?$", done.stdout, re.MULTILINE)  # the ID, and perhaps a cluster's name
    if done.returncode or not answer:
        raise InputError(f"sbatch named no new job. It said: {remarks or done.stdout.strip() or 'nothing'}")
    if remarks:
        say(remarks)
    return answer[1]
