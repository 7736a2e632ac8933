"""The gate from end to end, on cases that report their own times, so that nothing here is timed."""

import json
import shutil
import subprocess
import sys
from collections import Counter
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

import workbench as wb
from tests.support import ROOT
from workbench.bench import gate, revision
from workbench.bench.baseline import load_baseline, save_baseline
from workbench.bench.case import Work
from workbench.bench.error_rates import GateTrials, error_rates_report
from workbench.bench.measuring import seconds_by_function
from workbench.bench.revision import opened_repository

CASES = """
from pathlib import Path

import numpy as np

from workbench.bench.case import Gate, Work

CHANGED = {changed}


def case(name, seconds=1.0, answer=1.0, iterations=3, size=1):
    def call():
        print("chatter")
        return {{"x": answer * np.ones(size)[0], "iterations": iterations}}

    return Gate(name, lambda: Work(call, answer=lambda result: result["x"], seconds=lambda _: seconds))


def in_the_first_process():
    mark = Path(__file__).with_suffix(".mark")
    first = not mark.exists()
    mark.touch()
    return first


CASES = [
    case("steady"),
    case("slower", seconds=1.25 if CHANGED else 1),
    case("unlucky", seconds=2 if CHANGED and in_the_first_process() else 1),
    case("wrong", seconds=0.5 if CHANGED else 1, answer=1.01 if CHANGED else 1),
    case("longer", iterations=4 if CHANGED else 3),
    case("larger", size=10**6 if CHANGED else 1),
    Gate("broken", lambda: Work(lambda: 1 / (not CHANGED))),
]
if CHANGED:
    CASES += [case("added")]
"""

METHOD = """
import os

import workbench as wb


@wb.register_method
def noisy_mean(panel, rng):
    return {{"Intercept": {value}}}
"""


def commit(folder, subject="Start"):
    who = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for command in (["init", "-q"], ["add", "."], [*who, "commit", "-qm", subject]):
        subprocess.run(["git", *command], cwd=folder, check=True)


def test_against_a_revision_each_kind_of_regression_is_named(tmp_path, cli):
    file = tmp_path / "my cases.py"
    file.write_text(CASES.format(changed=False))
    commit(tmp_path)
    file.write_text(CASES.format(changed=True))
    code, out, _ = cli("bench", file, "--against", "HEAD", "--markdown", tmp_path / "report.md")
    assert code == 1 and out == (tmp_path / "report.md").read_text()
    failures = dict(line[4:].split("**: ") for line in out.splitlines() if line.startswith("- **"))
    assert set(failures) == {"slower", "wrong", "longer", "larger", "broken", "added"}
    assert failures["slower"] == "25% slower" and "ZeroDivisionError" in failures["broken"]
    rows = {line.split("|")[1].strip(): line for line in out.splitlines() if line.startswith("|")}
    assert "ok; measured twice" in rows["unlucky"] and failures["added"] == "not compared, since it is new"
    assert "chatter" not in out


def test_a_case_whose_data_the_revision_lacks_does_not_pass_untested(tmp_path, cli):
    cases = (
        'CASES = [case("steady"), Gate("reads", lambda: Work(Path(__file__).with_name("data").read_text))]'
    )
    (tmp_path / "cases.py").write_text(CASES.format(changed=False) + cases)
    commit(tmp_path)
    (tmp_path / "data").write_text("1")
    code, out, _ = cli("bench", tmp_path / "cases.py", "--against", "HEAD", "--accept-new")
    assert code == 1 and "**reads**: not compared, since it did not run before: FileNotFoundError" in out


def test_cases_that_are_not_compared_are_named_and_fail_unless_accepted(tmp_path, cli):
    methods = """import workbench as wb
@wb.register_method
def kept(panel): return {"x2": 3.0}
@wb.register_method
def old_name(panel): return {"x2": 1.0}
@wb.register_method(requires=["no_such_package"])
def needy(panel): return {"x2": 1.0}
"""
    file, baseline = tmp_path / "mine.py", tmp_path / "baseline.json"
    file.write_text(methods)
    code, out, _ = cli("bench", file, "--save", baseline)
    assert code == 0 and "needy: cannot run here: the Python package no_such_package" in out
    file.write_text(methods.replace("old_name", "new_name"))
    command = ["bench", file, "--baseline", baseline, "--check", "answers"]
    code, out, _ = cli(*command, "--accept-new")
    assert code == 1 and "**old_name**: not compared" in out and "**needy**" in out and "- new_name: " in out
    code, out, err = cli(*command, "--accept", "*_name", "--accept", "needy", "--accept", "neddy")
    assert code == 0 and "- old_name: only the reference has it" in out and "--accept neddy" in err


SLOWED = """
import time
from workbench.bench.case import Gate, Work
def wait(): time.sleep({pause})
def call(): wait()
CASES = [Gate("fit", lambda: Work(call, seconds=lambda _: {seconds}))]
"""


def test_a_creep_passes_against_its_parent_but_not_against_the_release(tmp_path, cli):
    file = tmp_path / "cases.py"
    for seconds, pause in [(1, 0), (1.08, 0)]:
        file.write_text(SLOWED.format(seconds=seconds, pause=pause))
        commit(tmp_path)
    file.write_text(SLOWED.format(seconds=1.16, pause=0.005))
    code, out, _ = cli("bench", file, "--against", "HEAD", "--against", "HEAD~1")
    assert code == 1 and "No regression in 1 case against `HEAD`" in out and "failed against `HEAD~1`" in out
    largest_change = out.split("Where the time of fit changed")[1].splitlines()[4]
    assert "time.sleep" in largest_change


def test_a_profile_has_the_same_names_in_any_process_and_only_the_cases_functions():
    names = [name for _, name, _ in seconds_by_function(Work(lambda: object.__new__(object)), 2)]
    assert len(names) == 2 and "<built-in method __new__ of type object>" in names


NATIVE = """
#include <stdlib.h>
#include <string.h>
int work(void) { char *p = malloc(SIZE); memset(p, 1, SIZE); int last = p[SIZE - 1]; free(p); return last; }
"""
NATIVE_CASE = """
import ctypes, pathlib
from workbench.bench.case import Gate, Work
library = ctypes.CDLL(str(pathlib.Path(__file__).with_name("native.so")))
CASES = [Gate("native", lambda: Work(library.work, seconds=lambda _: 1))]
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and a C compiler")
def test_each_side_is_built_in_its_own_place_and_native_memory_counts(tmp_path, cli):
    (tmp_path / "cases.py").write_text(NATIVE_CASE)
    (tmp_path / "native.c").write_text(NATIVE.replace("SIZE", "1000"))
    commit(tmp_path)
    (tmp_path / "native.c").write_text(NATIVE.replace("SIZE", "12000000"))
    command = ["bench", tmp_path / "cases.py", "--against", "HEAD", "--build"]
    code, out, _ = cli(*command, "cc -O0 -shared -fPIC -o native.so native.c")
    assert code == 1 and "**native**: resident memory went from" in out
    assert not (tmp_path / "native.so").exists()
    code, _, err = cli(*command, "echo no compiler; exit 3")
    assert code == 2 and "--build failed for HEAD, with code 3" in err and "no compiler" in err


def test_a_users_method_against_its_baseline(tmp_path, cli):
    file, baseline = tmp_path / "mine.py", tmp_path / "baseline.json"
    file.write_text(METHOD.format(value="panel.y.mean() + rng.normal()"))
    assert cli("bench", file, "--save", baseline)[0] == 0
    saved = baseline.read_text()
    gate = ["bench", file, "--baseline", baseline, "--check", "answers,iterations"]
    assert cli(*gate)[0] == 0

    file.write_text(METHOD.format(value="panel.y.mean()"))
    code, out, _ = cli(*gate, "--save", baseline)
    assert code == 1 and "**noisy_mean**: the answer changed" in out
    assert baseline.read_text() == saved

    file.write_text(METHOD.format(value="os._exit(7)"))
    code, out, _ = cli(*gate)
    assert code == 1 and "**noisy_mean**: the process that runs the cases ended, with code 7" in out


def test_a_revision_of_the_package_gets_todays_cases_and_its_unchanged_kernels(tmp_path, monkeypatch):
    def write(files):
        for name, text in files.items():
            (path := tmp_path / "workbench" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)

    write(dict.fromkeys(["bench/case.py", "kernels/jit.py", "kernels/same.py", "kernels/edited.py"], "old"))
    commit(tmp_path)
    caches = ["kernels/__pycache__/same.f.nbi", "kernels/__pycache__/edited.f.nbi"]
    write(dict.fromkeys(["bench/case.py", "kernels/edited.py", *caches], "new"))
    monkeypatch.chdir(tmp_path)
    with opened_repository(None) as repository:
        now, then = repository.working_tree(), repository.revision("HEAD")
        package = then.paths[0] / "workbench"
        assert now.paths[0] == tmp_path
        assert (package / "kernels/edited.py").read_text() == "old"
        assert (package / "bench/case.py").read_text() == "new"
        assert [(package / cache).exists() for cache in caches] == [True, False]
        with pytest.raises(wb.InputError, match="no revision 'nowhere'"):
            repository.revision("nowhere")
    assert not package.exists()


@pytest.mark.parametrize(("lacking", "worker"), [(None, "new"), ("workbench/study/running/clock.py", "old")])
def test_a_revision_keeps_its_own_worker_if_it_lacks_what_ours_imports(
    tmp_path, monkeypatch, lacking, worker
):
    """The worker imports the clock only through another file of `bench/`."""
    needed = {file.as_posix() for file in revision._files_that_the_worker_needs()}
    for name in needed - {lacking} | {"workbench/bench/worker.py", "workbench/kernels/jit.py"}:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("old")
    commit(tmp_path)
    (tmp_path / "workbench/bench/worker.py").write_text("new")
    monkeypatch.chdir(tmp_path)
    with opened_repository(None) as repository:
        assert (repository.revision("HEAD").checkout.copy / "workbench/bench/worker.py").read_text() == worker


def test_version_1_of_the_baseline_opens_and_survives_saving(tmp_path):
    readings = load_baseline(ROOT / "tests" / "fixtures" / "baseline_v1.json").measurements
    save_baseline(tmp_path / "again.json", readings)
    for reading in (readings["fit"], load_baseline(tmp_path / "again.json").measurements["fit"]):
        np.testing.assert_array_equal(reading.answer, [0.125, np.nan, 1])
        assert (reading.iterations, reading.peak_bytes, reading.yardsticks) == (4, 5180, [2.5, 2.75, 2.6])
        assert reading.columns is None and reading.resident_bytes is None


def test_version_2_of_the_baseline_opens():
    reading = load_baseline(ROOT / "tests" / "fixtures" / "baseline_v2.json").measurements["fit"]
    assert reading.resident_bytes == 8192 and reading.columns == {
        "x": [2.0, 1.5, -0.25],
        "arm": "5d41402abc4b",
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [("", "not a baseline"), ("[1]", "not a baseline"), (json.dumps({"format_version": 3}), "version 3")],
)
@pytest.mark.parametrize("flag", ["--baseline", "--save"])
def test_another_file_is_neither_read_nor_overwritten(tmp_path, cli, flag, content, message):
    (file := tmp_path / "other.json").write_text(content)
    code, _, err = cli("bench", flag, file)
    assert code == 2 and message in err and file.read_text() == content


@pytest.mark.parametrize(
    "arguments",
    [
        ["--against", "HEAD", "--baseline", "b.json"],
        ["--against", ""],
        ["--slow"],
        ["--build", "make"],
        ["--accept-new"],
        ["--error-rates", "0"],
    ],
)
def test_bad_options(cli, arguments):
    code, _, err = cli("bench", *arguments)
    assert code == 2 and arguments[0] in err


def test_the_gate_passes_its_trial_with_no_false_alarm_and_nine_catches_in_ten():
    quiet, caught, missed = (False, []), (True, ["a"]), (True, [])
    trials = GateTrials([quiet] * 20, [caught] * 9 + [missed], [0.98, 1.02])
    assert trials.passed
    assert "|One case 25% slower|yes|10|9|".replace(" ", "") in error_rates_report(trials).replace(" ", "")
    assert not GateTrials([quiet] * 19 + [caught], [caught] * 10).passed
    assert not GateTrials([quiet] * 20, [caught] * 8 + [missed] * 2).passed


@pytest.mark.parametrize("cores", [[0], [0, 1], [0, 1, 2, 3]])
def test_both_sides_inherit_a_warm_cache_equally_often(monkeypatch, cores):
    monkeypatch.setattr(gate, "_CORES", cores)
    samples = []

    def side(label):
        return SimpleNamespace(calls={}, sample=lambda name, calls, core: samples.append((label, core)))

    gate._interleave([side("now"), side("before")], ["case"], range(gate._FIRST_ROUNDS))
    steps = Counter(
        (new[0], new[0] == old[0], new[1] == old[1]) for old, new in pairwise(samples + samples[:1])
    )
    for kind in [(False, False), (False, True), (True, False), (True, True)]:
        assert steps["now", *kind] == steps["before", *kind]
