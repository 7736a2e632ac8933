"""A failure is a result."""

import subprocess
import sys
import time

import psutil
import pytest

import workbench as wb
from tests.studies import COMMAND, edit, stored, wait_for, write_study

FAULTS = {
    "raise": ("error", "ArithmeticError: too large"),
    "write": ("error", "read-only"),
    "stall": ("not_converged", "It stalled."),
    "hang": ("timeout", "time limit of 2 s"),
    "die": ("crash", "exit code 7"),
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    study = write_study(
        tmp_path_factory.mktemp("faults"),
        sweep={"dgp": "toy"},
        methods=[*FAULTS, "absent", "first_response", "means"],
        method={fault: {"use": "faulty", "fault": fault} for fault in FAULTS},
        measures=["bias"],
        replicates=4,
        time_limit=2,
    )
    return wb.run_study(study)


@pytest.fixture(scope="module")
def doomed(results):
    replicates = list(results.estimates.query("parameter == 'first' and estimate > 2")["replicate"])
    assert 0 < len(replicates) < 4
    return replicates


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_a_row_and_the_study_goes_on(results, doomed, fault):
    status, message = FAULTS[fault]
    fits = results.fits[results.fits["method"] == fault]
    failed = fits[fits["status"] != "ok"]
    assert list(fits["replicate"]) == [1, 2, 3, 4]
    assert list(failed["replicate"]) == doomed
    assert set(failed["status"]) == {status}
    assert failed["message"].str.contains(message).all()

    row = results.select("bias", method=fault).iloc[0]
    sound = results.estimates.query("method == 'means' and replicate not in @doomed")
    assert (row["n_used"], row["n_failed"]) == (4 - len(doomed), len(doomed))
    assert row["value"] == pytest.approx(sound["estimate"].mean() - 1)


def test_failures_and_skips_show_in_the_report(results, doomed):
    page = (results.folder / "report.html").read_text()
    assert "no_such_package is not installed" in page
    assert f"{len(doomed)} of 4" in page
    assert "Failed fits" in (results.folder / "tables" / "performance.md").read_text()


def test_replay_shows_the_traceback_of_the_first_failure(results, doomed, cli):
    code, out, err = cli("replay", results.folder)
    assert code == 1
    assert f"method=raise replicate={doomed[0]}" in out
    assert "Traceback" in err and "too large" in err and "has changed" not in err


def test_replay_gives_the_stored_answer(results, cli):
    code, out, _ = cli("replay", results.folder, "method=means", "replicate=3")
    assert code == 0
    assert repr(results.estimates.query("method == 'means' and replicate == 3")["estimate"].item()) in out


def test_a_dgp_that_fails_on_all_its_first_draws_stops_the_study(tmp_path, cli):
    study = write_study(tmp_path, replicates=2)
    edit(study / "study.py", "y = mu +", "y = 1 / 0 +")
    code, _, err = cli("run", study)
    assert code == 2 and "Traceback" not in err
    assert "toy (m=10) failed on each of its first 20 draws. It raised ZeroDivisionError" in err
    assert "study.py, line 16" in err


def test_without_a_time_limit_a_crash_is_still_pinned_on_its_own_fit(tmp_path):
    study = write_study(
        tmp_path,
        sweep={"dgp": "toy"},
        methods=["first_response", "die"],
        method={"die": {"use": "faulty", "fault": "die"}},
        measures=["bias"],
        replicates=8,
    )
    results = wb.run_study(study)
    doomed = list(results.estimates.query("parameter == 'first' and estimate > 2")["replicate"])
    failed = results.fits.query("status != 'ok'")
    assert len(results.fits) == 16 and max(doomed) > 2  # so some fits before it had not been sent
    assert failed[["method", "status", "replicate"]].values.tolist() == [["die", "crash", k] for k in doomed]


WAITS = """
@wb.register_method
def waits(panel):
    open(os.path.join({folder!r}, "busy"), "w").close()
    while not os.path.exists(os.path.join({folder!r}, "go")):
        time.sleep(0.01)
    return means(panel)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_a_suspension_does_not_count_against_the_time_limit(tmp_path):
    study = write_study(tmp_path, sweep={"dgp": "toy"}, methods=["waits"], replicates=1, time_limit=1)
    with (study / "study.py").open("a") as code:
        code.write(WAITS.format(folder=str(tmp_path)))
    with psutil.Popen([*COMMAND, "run", study], stdout=subprocess.DEVNULL) as run:
        wait_for((tmp_path / "busy").exists, run)
        run.suspend()  # as by Ctrl-Z; the method waits meanwhile, as a suspended one would
        time.sleep(1.2)
        run.resume()
        time.sleep(0.1)
        (tmp_path / "go").touch()
    assert stored(study / "out")["status"].tolist() == ["ok"]
