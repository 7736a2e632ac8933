"""`--history`: the search on made-up costs, and the command on cases that report their own times."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from tests.bench.test_gate import commit
from workbench.bench.history import HistorySearch
from workbench.bench.history_report import history_report
from workbench.bench.revision import Commit, opened_repository
from workbench.bench.verdict import CaseMeasurement, GateRules, judge_case
from workbench.errors import InputError

COMMITS = [Commit(f"{k:07d}", f"Change {k}") for k in range(31)]
POSITIONS = np.arange(31)
FLAT = np.ones(31)


def search(times, peaks=FLAT, broken=(), failing=()):
    """The history, its report, and how many runs of the gate it took."""
    rng, runs = np.random.default_rng(1), []

    def measure(commit):
        k = COMMITS.index(commit)
        if k in broken:
            raise InputError("The cases do not load")
        seconds = list(times[k] * rng.lognormal(0, 0.03, 32))
        return CaseMeasurement(
            peak_bytes=1e6 * peaks[k], seconds=seconds, error="no" if k in failing else None
        )

    def compare(later, earlier, only, pairs):
        runs.append(later)
        return {"fit": judge_case("fit", measure(later), measure(earlier), True, GateRules())}

    history = HistorySearch(COMMITS, compare, GateRules()).run()
    return history, history_report(history, GateRules()), len(runs)


@pytest.mark.parametrize("at", [1, 13, 15, 30])
def test_a_step_is_narrowed_to_its_commit_in_a_few_runs(at):
    history, report, runs = search(np.where(at <= POSITIONS, 1.15, 1))
    assert [list(step.suspects) for step in history.steps] == [[at]] and runs <= 10
    assert f"(Change {at})" in report and "drift" not in report and "time" in history.overall["fit"].faults


def test_a_creep_is_a_drift_and_a_flat_history_passes():
    history, report, _ = search(1.04**POSITIONS)
    assert not history.steps and "A drift in fit" in report and history.overall["fit"].faults
    history, report, runs = search(FLAT)
    assert not history.overall["fit"].faults and "No regression" in report and runs == 6


def test_a_step_on_top_of_a_drift_and_a_step_in_memory():
    times = 1.01**POSITIONS * np.where(POSITIONS >= 8, 1.3, 1)
    history, report, _ = search(times, peaks=np.where(POSITIONS >= 22, 3, 1))
    assert [(step.check, list(step.suspects)) for step in history.steps] == [("time", [8]), ("memory", [22])]
    assert history.drift("fit") == pytest.approx(1.01**29, rel=0.03) and "step and drift" in report


def test_two_measurements_of_one_step_leave_no_drift():
    ratios = iter([4.6, 3.5])

    def compare(later, earlier, only, pairs):
        now = CaseMeasurement(seconds=[next(ratios)] * 32)
        return {"fit": judge_case("fit", now, CaseMeasurement(seconds=[1.0] * 32), True, GateRules())}

    history = HistorySearch(COMMITS[:2], compare, GateRules()).run()
    assert len(history.steps) == 1 and history.drift("fit") == 1


@pytest.mark.parametrize("how", ["broken", "failing"])
def test_commits_that_cannot_be_timed_stay_under_suspicion(how):
    history, report, _ = search(np.where(POSITIONS >= 15, 1.5, 1), **{how: (14, 15)})
    assert [list(step.suspects) for step in history.steps] == [[14, 15, 16]]
    assert "(Change 14) or" in report and report.count("was not timed") == 2


def test_a_range_from_another_branch_starts_at_the_fork(tmp_path, capsys):
    file = tmp_path / "cases.py"
    for subject in ("Fork", "On main"):
        file.write_text(f"# {subject}")
        commit(tmp_path, subject)
    for command in (["tag", "moved-on"], ["checkout", "-qb", "feature", "HEAD~1"]):
        subprocess.run(["git", *command], cwd=tmp_path, check=True)
    file.write_text("# Feature")
    commit(tmp_path, "Feature")
    with opened_repository(str(file)) as repository:
        assert [found.subject for found in repository.commits("moved-on..HEAD")] == ["Fork", "Feature"]
    assert "moved-on is on another branch" in capsys.readouterr().err


def test_the_command_names_the_commit_and_draws_the_range(tmp_path, cli):
    file, out = tmp_path / "repository" / "cases.py", tmp_path / "out"
    file.parent.mkdir()
    for k, seconds in enumerate([1, 1, 1.5]):
        work = f"Work(lambda: {k}, seconds=lambda _: {seconds})"
        file.write_text(f"from workbench.bench.case import Gate, Work\nCASES = [Gate('fit', lambda: {work})]")
        commit(file.parent, f"Change {k}")
    code, report, _ = cli("bench", file, "--history", "HEAD~2..HEAD", "--out", out)
    assert code == 1 and "(Change 2): 50% slower" in report and (out / "history.png").exists()
    assert pd.read_csv(out / "history.csv")["ratio"].tolist() == [1, 1, 1.5]
    for span, message in [("HEAD", "such as v1.0..HEAD"), ("HEAD..HEAD~1", "has no commits")]:
        code, _, error = cli("bench", file, "--history", span)
        assert code == 2 and message in error
