"""`workbench submit`, with an sbatch that only records what it is given."""

import os
import subprocess
import sys

import pytest
from pandas.testing import assert_frame_equal

import workbench as wb
from tests.studies import in_this_process, write_study

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs sh")

SBATCH = """#!/bin/sh
cd "$(dirname "$0")"
job=$(($(ls | grep -c script) + 101))
case "$*" in *--partition=nowhere* | *--qos=one_job*--dependency*)
    echo "sbatch: error: refused" >&2; exit 1
esac
printf '%s\\n' "$@" > $job.options
cat > $job.script
echo "$job;cluster"
"""
PYTHON = """#!/bin/sh
printf '%s\\n' "$PWD" "$@"
"""


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """The folder in which sbatch keeps each job's options and script. The study is `my study`."""
    (folder := tmp_path / "queue").mkdir()
    for name, text in {"sbatch": SBATCH, "python": PYTHON}.items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    write_study(tmp_path / "my study")
    monkeypatch.chdir(tmp_path)
    return folder


@pytest.fixture
def submit(cli, queue, monkeypatch):
    """Its scripts call a Python that only prints its arguments."""

    def run(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "executable", str(queue / "python"))
            return cli("submit", "my study", *arguments)

    return run


def command_of(script, *arguments, **variables):
    """The arguments that a script passes to workbench, when a scheduler starts it in another folder."""
    command = ["sh", "-c", script, "job", *arguments]
    lines = subprocess.check_output(command, env=os.environ | variables, cwd="/", text=True).splitlines()
    assert lines[:3] == [os.getcwd(), "-m", "workbench"]
    return lines[3:]


def test_the_jobs_give_the_unbroken_run_and_the_last_names_a_missing_part(submit, queue, cli, toy_results):
    code, out, _ = submit("--parts", 2, "sweep.m=[10, 20]", "out=Ann's results")
    assert code == 0 and "Job 101 is the array, 1-2 of 2. Job 102 then" in out
    array, report = ((queue / f"{job}.script").read_text() for job in (101, 102))
    assert "#SBATCH --array=1-2\n" in array and "--array" not in report
    assert "--dependency=afterany:101,singleton" in (queue / "102.options").read_text()
    assert os.path.isdir("Ann's results/logs")

    with in_this_process():
        assert cli(*command_of(array, SLURM_ARRAY_TASK_ID="1"))[0] == 0
        code, _, err = cli(*command_of(report))
        assert code == 2 and "lacks part 2/2" in err
        assert cli(*command_of(array, SLURM_ARRAY_TASK_ID="2"))[0] == 0
        assert cli(*command_of(report))[0] == 0
    assert_frame_equal(wb.load_results("Ann's results").summary, toy_results.summary, check_exact=True)


def test_the_users_options_go_to_both_jobs_and_the_overrides_to_the_study(submit, queue):
    words = ["--time=2:00:00", "-p", "short", "seed=5", "--exclusive", "~sweep.m", "-Ahealth", "--mem", "4G"]
    assert submit("--parts", 20, "--array", "3,7%1", *words)[0] == 0
    expected = ["--parsable", "--time=2:00:00", "-p", "short", "--exclusive", "-Ahealth", "--mem", "4G"]
    assert (queue / "101.options").read_text().splitlines() == expected
    assert (queue / "102.options").read_text().splitlines()[:-1] == expected
    script = (queue / "101.script").read_text()
    assert "#SBATCH --array=3,7%1\n" in script
    run = command_of(script, SLURM_ARRAY_TASK_ID="7")
    assert run[:4] == ["run", "my study", "seed=5", "~sweep.m"] and run[-1] == "part=7/20"


def test_the_printed_script_serves_other_schedulers(submit, queue):
    code, script, _ = submit("--parts", 5, "--print", "--mem", "4G")
    assert code == 0 and "#SBATCH --mem 4G\n" in script and not list(queue.glob("*.script"))
    assert command_of(script, PBS_ARRAY_INDEX="2")[-1] == "part=2/5"
    assert command_of(script, "4")[-1] == "part=4/5"
    done = subprocess.run(["sh", "-c", script], capture_output=True, text=True)
    assert done.returncode and "Give a part from 1 to 5" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--parts", 0], "--parts"),
        (["--parts", 4, "--array=0-3"], "parts from 1 to 4"),
        (["--parts", 4, "--array=2,5"], "parts from 1 to 4"),
        (["--parts", 4, "--array=3-2"], "parts from 1 to 4"),
        (["--parts", 4, "-a", "2"], "as --array"),
        (["--parts", 4, "part=1/4"], "--array=3,7"),
        (["--parts", 4, "fresh=true"], "fresh"),
        (["--parts", 4, "+sweep.size=[3]"], "size"),
        (["--parts", 4, "--partition=nowhere"], "sbatch: error: refused"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_queued(submit, queue, arguments, message):
    code, _, err = submit(*arguments)
    assert code == 2 and message in err and not list(queue.glob("*.script"))


def test_if_only_the_last_job_is_refused_the_message_says_what_runs(submit):
    code, _, err = submit("--parts", 2, "--qos=one_job")
    assert code == 2 and "queued as job 101, but not the report" in err and "workbench merge" in err


def test_without_slurm_the_message_points_to_the_script(submit, monkeypatch):
    monkeypatch.setenv("PATH", "")
    code, _, err = submit("--parts", 2)
    assert code == 2 and "use --print" in err
