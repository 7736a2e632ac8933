"""Studies that cannot be sent to a worker, and methods that start processes of their own."""

import os
import sqlite3
from contextlib import closing

import numpy as np
import psutil
import pytest
from pandas.testing import assert_frame_equal

import workbench as wb
from tests.studies import is_alive, wait_for

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Windows has neither fork nor an alarm")
CODE = """
import os, pathlib, signal, sqlite3, sys, time
from concurrent.futures import ProcessPoolExecutor
import numpy as np, workbench as wb

HERE = pathlib.Path(__file__).parent
POOL = sqlite3.connect(HERE / "pool.db")
POOL.execute("create table if not exists t (x)")
POOL.execute("insert into t values (1)")
POOL.commit()

@wb.register_dgp
def five_normals(rng): return rng.normal(size=5), {"mu": 0.0}
@wb.register_method
def count(y): return float(POOL.execute("select count(*) from t").fetchone()[0])
@wb.register_method
def jittered(y): return y.mean() + np.random.normal()
@wb.register_method
def hangs(y):
    while True:
        try: time.sleep(1)
        except Exception: pass
@wb.register_method
def forks(y):
    codes = []
    for end in (lambda: sys.exit(3), lambda: 1 / 0, float):
        if (child := os.fork()) == 0: return end()
        codes.append(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    return float("".join(map(str, codes)))
@wb.register_method
def dies_with_a_pool(y):
    with ProcessPoolExecutor(1) as pool:
        (HERE / f"{pool.submit(os.getpid).result()}.pid").touch()
        os.kill(os.getpid(), signal.SIGKILL)
"""
REGISTERED = """
import pandas as pd, workbench as wb

@pd.api.extensions.register_series_accessor("total_of_a_test")
class Total:
    def __init__(self, series): self.value = float(series.sum())
@wb.register_dgp
def two_numbers(rng): return pd.Series([1, 2]), {"mu": 0.0}
@wb.register_method
def by_accessor(y): return y.total_of_a_test.value
"""


def run(folder, methods, **options):
    folder.mkdir(exist_ok=True)
    (folder / "study.py").write_text(CODE)
    (folder / "study.yaml").write_text(
        "{code: study.py, sweep: {dgp: five_normals}, measures: [bias], plots: []}"
    )
    return wb.run_study(folder, methods=methods, jobs=1, out=folder / "out", **{"replicates": 2, **options})


def test_a_connection_is_used_where_it_is_and_nothing_is_run_again(tmp_path, capsys):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    here = run(tmp_path / "here", ["count", "jittered"])
    said = capsys.readouterr().err
    assert "runs in this process" in said
    assert "'POOL' cannot be copied" in said
    assert "inside the function" in said
    with closing(sqlite3.connect(tmp_path / "here" / "pool.db")) as pool:
        assert pool.execute("select count(*) from t").fetchone() == (1,)
    assert here.select("bias", method="count")["value"].tolist() == [1]
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002

    in_workers = run(tmp_path / "workers", ["jittered"])
    assert "runs in this process" not in capsys.readouterr().err
    own_rows = here.estimates.query("method == 'jittered'").reset_index(drop=True)
    assert_frame_equal(own_rows, in_workers.estimates, check_categorical=False)


def test_the_time_limit_holds_without_workers(tmp_path):
    fits = run(tmp_path, ["hangs", "count"], time_limit=0.5).fits
    assert sorted(zip(fits["method"], fits["status"], strict=True)) == 2 * [("count", "ok")] + 2 * [
        ("hangs", "timeout")
    ]


def test_children_neither_join_the_study_nor_outlive_their_worker(tmp_path):
    results = run(tmp_path, ["forks", "dies_with_a_pool"], replicates=1)
    statuses = dict(zip(results.fits["method"], results.fits["status"], strict=True))
    assert statuses == {"forks": "ok", "dies_with_a_pool": "crash"}
    assert results.estimates["estimate"].tolist() == [310]
    pids = [int(file.stem) for file in tmp_path.glob("*.pid")]
    assert pids
    wait_for(lambda: not any(is_alive(process) for process in psutil.process_iter() if process.pid in pids))


@pytest.mark.filterwarnings("ignore:registration of accessor")
def test_what_a_decorator_registers_is_found(tmp_path, capsys):
    (tmp_path / "study.py").write_text(REGISTERED)
    study = {"code": str(tmp_path / "study.py"), "sweep": {"dgp": "two_numbers"}, "methods": ["by_accessor"]}
    results = wb.run_study(study, measures=["bias"], replicates=1, plots=[], out=tmp_path / "out")
    assert results.summary["value"].tolist() == [3]
    assert "the decorator of 'Total'" in capsys.readouterr().err
