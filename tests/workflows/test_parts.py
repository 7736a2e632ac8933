"""Parts of a study, in one folder or in several, add up to the unbroken run."""

import json
import os
import shutil
import signal
import subprocess
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import workbench as wb
from tests.studies import COMMAND, edit, in_this_process, shards, stored, without_reports, write_study
from workbench.study.planning.config import load_source
from workbench.study.planning.parts import first_parts, parts_of
from workbench.study.planning.plan import make_plan
from workbench.study.storage.lock import locked

CHANGES = {
    "methods": ["means", "faulty", "naive"],
    "method": {"naive": {"sweep": {"inflation": [1.0, 2.0]}}},
    "reference": "means",
    "limits": [{"when": {"m": 20, "method": "faulty"}, "replicates": 4}],
    "replicates": 9,
    "published": "published.csv",
    "labels": {"distnce": "Distance"},
}


@pytest.fixture(autouse=True)
def quick_runs(no_workers):
    with without_reports():
        yield


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("parts"), **CHANGES)
    row = {"m": 10, "method": "means", "parameter": "Intercept", "measure": "bias", "value": "0.1"}
    pd.DataFrame([row]).to_csv(study / "published.csv", index=False)
    with in_this_process():
        return wb.run_study(study)


def assert_as_unbroken(folder, unbroken):
    results = wb.load_results(folder)
    for name in ("summary", "comparison", "estimates", "scores"):
        assert_frame_equal(getattr(results, name), getattr(unbroken, name), check_exact=True)
    assert results.config | {"out": ""} == unbroken.config | {"out": ""}
    assert results.provenance["cautions"] == unbroken.provenance["cautions"] != []
    assert (folder / "report.html").exists() and not (folder / "plan.json").exists()


def test_parts_in_one_folder_take_no_lock_and_the_last_writes_the_report(unbroken, tmp_path, cli):
    study = unbroken.folder.parent
    with locked(tmp_path):
        assert wb.run_study(study, part="3/3", out=tmp_path) is None
        assert cli("run", study, "part=1/3", f"out={tmp_path}")[0] == 0
        code, out, _ = cli("status", tmp_path)
    rows = stored(tmp_path)
    assert code == 0 and f"{len(rows)} of 67 fits done, {(rows['status'] != 'ok').sum()} failed" in out
    assert "part 2/3" in out and "Time left" in out and "coverage" in out
    code, _, err = cli("merge", tmp_path)
    assert code == 2 and "lacks part 2/3" in err
    with pytest.raises(wb.InputError, match="lacks part 2/3"):
        wb.load_results(tmp_path)

    assert len(wb.run_study(study, part="2/3", out=tmp_path).provenance["parts"]) == 3
    assert_as_unbroken(tmp_path, unbroken)
    assert len(stored(tmp_path)) == 67
    assert "finished" in cli("status", tmp_path)[1]


def test_parts_in_their_own_folders_are_merged_as_they_arrive(unbroken, tmp_path, cli):
    study = unbroken.folder.parent
    whole, *parts = (tmp_path / name for name in ("whole", "p1", "p2", "p3"))
    for number, folder in enumerate(parts, 1):
        wb.run_study(study, part=f"{number}/3", out=folder)
    code, _, err = cli("merge", whole, parts[1])
    assert code == 2 and "lacks parts 1, 3 of 3" in err
    assert cli("merge", whole, *parts)[0] == 0
    assert_as_unbroken(whole, unbroken)
    wb.run_study(study, out=whole)
    assert len(stored(whole)) == 67

    shards(parts[0])[0].write_bytes(b"cut short")
    code, _, err = cli("merge", tmp_path / "again", *parts)
    assert code == 2 and "not a readable shard" in err and "lacks part 1/3" in err


def outside():
    return float(os.environ.get("OUTSIDE", 0))


@wb.register_dgp
def shifted_normals(rng):
    return rng.normal(outside(), size=3), {"mu": 0.0}


@wb.register_method
def plain_mean(y):
    return y.mean()


@wb.register_method
def unseeded_mean(y):
    return y.mean() + np.random.default_rng().normal()


SMALL = {"sweep": {"dgp": "shifted_normals"}, "methods": ["plain_mean"], "measures": ["bias"], "plots": []}


def run_small(folder, part=None, **options):
    return wb.run_study(SMALL, part=part, out=folder, **{"replicates": 6, **options})


def test_parts_of_other_studies_or_of_other_data_are_not_pooled(tmp_path, cli, monkeypatch):
    run_small(tmp_path / "p1", "1/2")
    run_small(tmp_path / "seed", "2/2", seed=2)
    monkeypatch.setenv("OUTSIDE", "1")
    run_small(tmp_path / "p2", "2/2")
    for other, cause in {"seed": "seed is 1", "p2": "drew other data in part 2/2"}.items():
        code, _, err = cli("merge", tmp_path / "whole", tmp_path / "p1", tmp_path / other)
        assert code == 2 and cause in err

    run_small(tmp_path / "p1", "1/2")  # which sets its rows aside, so that their keys differ from p2's
    assert cli("merge", tmp_path / "whole", tmp_path / "p1", tmp_path / "p2")[0] == 0
    assert_frame_equal(wb.load_results(tmp_path / "whole").estimates, run_small(tmp_path / "one").estimates)


@wb.register_method
def shifted_mean(y):
    return y.mean() + float(os.environ.get("SHIFT", 0))


def test_a_method_that_differs_between_parts_is_named(tmp_path, cli, monkeypatch):
    methods = ["plain_mean", "shifted_mean"]
    run_small(tmp_path / "p1", "1/2", methods=methods)
    monkeypatch.setenv("SHIFT", "0.01")
    run_small(tmp_path / "p2", "2/2", methods=methods)
    cli("merge", tmp_path / "whole", tmp_path / "p1", tmp_path / "p2")
    (caution,) = wb.load_results(tmp_path / "whole").provenance["cautions"]
    assert "shifted_mean gave another result in part 2/2" in caution

    run_small(tmp_path / "again", "1/2", methods=methods)  # its rows replace p1's only where they differ
    code, _, err = cli("merge", tmp_path / "whole", tmp_path / "again")
    assert code == 2 and "lacks part 2/2 (3 of 12 fits)" in err


def test_overlapping_parts_add_up_and_outdated_ones_are_named(tmp_path, cli):
    whole = tmp_path / "whole"
    for part, code in {"1/2": 2, "2/3": 2, "2/2": 0}.items():
        run_small(tmp_path / part, part)
        assert cli("merge", whole, tmp_path / part)[0] == code
    assert len(stored(whole)) == 6

    run_small(tmp_path / "other", "1/2", methods=["shifted_mean"])
    assert "lack part 2/2 (3 of 6 fits), so nothing was merged" in cli("merge", whole, tmp_path / "other")[2]
    run_small(whole, "1/2", seed=2)
    assert "Part 2 ran before a change" in cli("merge", whole)[2]
    with pytest.warns(UserWarning, match="A later run"):
        wb.load_results(whole)


def test_parts_of_other_code_are_not_pooled_and_a_merge_needs_no_code(tmp_path, cli):
    study = write_study(tmp_path / "study", replicates=2)
    for number in (1, 2):
        wb.run_study(study, part=f"{number}/2", out=tmp_path / f"p{number}")
    expected = wb.run_study(study).summary
    edit(study / "study.py", "panel.y + rng", "panel.y + 3 * rng")
    wb.run_study(study, part="2/2", out=tmp_path / "edited")
    shutil.rmtree(study)
    code, _, err = cli("merge", tmp_path / "whole", tmp_path / "p1", tmp_path / "edited")
    assert code == 2 and "other settings, code" in err
    assert cli("merge", tmp_path / "whole", tmp_path / "p1", tmp_path / "p2")[0] == 0
    assert_frame_equal(wb.load_results(tmp_path / "whole").summary, expected)


def test_a_method_that_never_repeats_does_not_make_parts_undo_each_other(tmp_path):
    *_, results = (run_small(tmp_path, f"{k}/3", methods=["unseeded_mean"], replicates=2) for k in (3, 2, 1))
    assert len(stored(tmp_path)) == 2 and "cannot be repeated" in results.provenance["cautions"][0]


@pytest.mark.parametrize(("replicates", "limit"), [(1, 1), (10, 10), (1000, 5)])
def test_costly_fits_are_shared_evenly(tmp_path, replicates, limit):
    sweep = {"dgp": "toy", "mu": list(range(40)), "m": [10, 10_000]}
    limits = [{"when": {"method": "jittered"}, "replicates": limit}]
    plan = make_plan(load_source(write_study(tmp_path, sweep=sweep, replicates=replicates, limits=limits)))
    first = first_parts(plan, 20)
    every, large = Counter(), Counter()
    for unit in (unit for unit in plan.units if unit.method == "jittered"):
        parts = parts_of(np.arange(1, limit + 1), first[unit.cell], 20).tolist()
        every.update(parts)
        large.update(parts if unit.factors["m"] > 10 else [])
    assert every == dict.fromkeys(range(1, 21), 4 * limit)
    assert len(large) > 15


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"part": part}, "part must be like") for part in ("0/3", "4/3", "3", 0.15, "a/b")),
        ({"part": "1/2", "fresh": True}, "work of the others"),
        ({"part": "1/2", "target_mcse": 0.1}, "target_mcse=null"),
    ],
)
def test_bad_parts_are_refused(options, cause):
    with pytest.raises(wb.InputError, match=cause):
        load_source(SMALL, options=options)


STOPS_ITSELF = """
import os, signal, time, workbench as wb
from workbench.study.storage import shard_writer
from workbench.study.running import backend
shard_writer._GATHER_SECONDS = 600
backend._OVERDUE_SECONDS = 0
backend._RECOUNT_SECONDS = 0.05

@wb.register_dgp
def size(rng, n: int): return n + rng.random(), {"mu": 0.0}
@wb.register_method
def slow(y):
    time.sleep(0.1)
    return y
@wb.register_method
def stops(y):
    if y > 4:
        time.sleep(1)  # for the earlier rows to arrive
        os.kill(os.getppid(), signal.SIGTERM)
        time.sleep(600)
    return y
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot catch SIGTERM")
def test_a_part_that_is_terminated_stores_its_finished_work(tmp_path):
    (tmp_path / "study.py").write_text(STOPS_ITSELF)
    config = SMALL | {"code": "study.py", "sweep": {"dgp": "size", "n": [1, 2, 3, 4]}}
    config["methods"] = ["slow", "stops"]
    (tmp_path / "study.yaml").write_text(json.dumps(config | {"replicates": 2, "jobs": 1}))
    done = subprocess.run([*COMMAND, "run", ".", "part=1/2", "out=out"], cwd=tmp_path, timeout=240)
    assert done.returncode == -signal.SIGTERM
    assert stored(tmp_path / "out")["method"].value_counts().to_dict() == {"slow": 4, "stops": 3}
