"""The gate from end to end, on cases that report their own times, so that nothing here is timed."""

import json
import subprocess
from collections import Counter
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

import workbench as wb
from tests.support import ROOT
from workbench.bench import gate
from workbench.bench.baseline import load_baseline, save_baseline
from workbench.bench.error_rates import Trials, error_rates_report
from workbench.bench.revision import side_by_side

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


def commit(folder):
    who = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for command in (["init", "-q"], ["add", "."], [*who, "commit", "-qm", "Start"]):
        subprocess.run(["git", *command], cwd=folder, check=True)


def test_against_a_revision_each_kind_of_regression_is_named(tmp_path, cli):
    file = tmp_path / "my cases.py"
    file.write_text(CASES.format(changed=False))
    commit(tmp_path)
    file.write_text(CASES.format(changed=True))
    code, out, _ = cli("bench", file, "--against", "HEAD", "--markdown", tmp_path / "report.md")
    assert code == 1 and out == (tmp_path / "report.md").read_text()
    failures = dict(line[4:].split("**: ") for line in out.splitlines() if line.startswith("- **"))
    assert set(failures) == {"slower", "wrong", "longer", "larger", "broken"}
    assert failures["slower"] == "25% slower" and "ZeroDivisionError" in failures["broken"]
    rows = {line.split("|")[1].strip(): line for line in out.splitlines() if line.startswith("|")}
    assert "ok; measured twice" in rows["unlucky"] and "new" in rows["added"]
    assert "chatter" not in out


def test_a_case_whose_data_the_revision_lacks_does_not_pass_untested(tmp_path, cli):
    cases = (
        'CASES = [case("steady"), Gate("reads", lambda: Work(Path(__file__).with_name("data").read_text))]'
    )
    (tmp_path / "cases.py").write_text(CASES.format(changed=False) + cases)
    commit(tmp_path)
    (tmp_path / "data").write_text("1")
    code, _, err = cli("bench", tmp_path / "cases.py", "--against", "HEAD")
    assert code == 2 and "reads was not tested" in err and "FileNotFoundError" in err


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
    with side_by_side("HEAD", None) as (now, then, _):
        package = then.paths[0] / "workbench"
        assert now.paths[0] == tmp_path
        assert (package / "kernels/edited.py").read_text() == "old"
        assert (package / "bench/case.py").read_text() == "new"
        assert [(package / cache).exists() for cache in caches] == [True, False]
    assert not package.exists()
    with pytest.raises(wb.InputError, match="no revision 'nowhere'"), side_by_side("nowhere", None):
        pass


def test_version_1_of_the_baseline_opens_and_survives_saving(tmp_path):
    readings = load_baseline(ROOT / "tests" / "fixtures" / "baseline_v1.json").readings
    save_baseline(tmp_path / "again.json", readings)
    for reading in (readings["fit"], load_baseline(tmp_path / "again.json").readings["fit"]):
        np.testing.assert_array_equal(reading.answer, [0.125, np.nan, 1])
        assert (reading.iterations, reading.peak_bytes, reading.yardsticks) == (4, 5180, [2.5, 2.75, 2.6])


@pytest.mark.parametrize(
    ("content", "message"),
    [("", "not a baseline"), ("[1]", "not a baseline"), (json.dumps({"format_version": 2}), "version 2")],
)
@pytest.mark.parametrize("flag", ["--baseline", "--save"])
def test_another_file_is_neither_read_nor_overwritten(tmp_path, cli, flag, content, message):
    (file := tmp_path / "other.json").write_text(content)
    code, _, err = cli("bench", flag, file)
    assert code == 2 and message in err and file.read_text() == content


@pytest.mark.parametrize(
    "arguments",
    [["--against", "HEAD", "--baseline", "b.json"], ["--against", ""], ["--slow"], ["--error-rates", "0"]],
)
def test_bad_options(cli, arguments):
    code, _, err = cli("bench", *arguments)
    assert code == 2 and arguments[0] in err


def test_the_gate_passes_its_trial_with_no_false_alarm_and_nine_catches_in_ten():
    quiet, caught, missed = (False, []), (True, ["a"]), (True, [])
    trials = Trials([quiet] * 20, [caught] * 9 + [missed], [0.98, 1.02])
    assert trials.passed
    assert "|One case 25% slower|yes|10|9|".replace(" ", "") in error_rates_report(trials).replace(" ", "")
    assert not Trials([quiet] * 19 + [caught], [caught] * 10).passed
    assert not Trials([quiet] * 20, [caught] * 8 + [missed] * 2).passed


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
