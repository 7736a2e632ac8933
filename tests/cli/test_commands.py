import json
import os
import re
import subprocess
import sys

import pandas as pd
import pytest

import workbench as wb
from tests.studies import command, write_study


def test_new_writes_a_study_that_runs_and_never_overwrites(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("new", "my_study")[0] == 0
    code, out, _ = cli("run", "my_study", "scale=smoke", "jobs=1", "plots=[]")
    assert code == 0 and "24 fits, 0 failed" in out
    assert set(wb.load_results("results/my_study/smoke").select("absolute_error")["method"]) == {
        "pooled",
        "lmm",
    }
    assert cli("new", "my_study")[0] == 2


def test_redirected_output_keeps_characters_that_the_code_page_lacks(tmp_path):
    table = wb.example("sleepstudy")
    table.assign(age=table["Days"].map(lambda day: "≥65" if day > 4 else "<65")).to_csv(tmp_path / "a.csv")
    arguments = [
        sys.executable,
        "-m",
        "workbench",
        "fit",
        "lmm",
        tmp_path / "a.csv",
        "Reaction ~ age + (1 | Subject)",
    ]
    done = subprocess.run(arguments, capture_output=True, env={**os.environ, "PYTHONIOENCODING": "cp1252"})
    assert "≥65" in done.stdout.decode("utf-8")


def test_a_dry_run_prints_the_cost_and_stores_nothing(tmp_path, cli):
    study = write_study(tmp_path, method={"jittered": {"pause": 0.2}})
    code, out, _ = cli("run", study, "--dry-run", "replicates=100")
    assert code == 0 and "200 replicates are still to compute" in out
    cost, unit = re.search(r"cost: ([\d.]+) (\w+)", out).groups()
    seconds = float(cost) * {"s": 1, "min": 60, "h": 3600}[unit]
    pauses = 200 * 0.2
    assert pauses <= seconds < 2 * pauses
    assert not (study / "out").exists()


@pytest.mark.parametrize("name", ["drawn.csv", "drawn.parquet"])
def test_simulate_writes_what_the_function_draws(tmp_path, cli, name):
    arguments = "simulate", "normal_normal_lognormal", "m=12", "n_i=[2,5]", "seed=4", f"out={tmp_path / name}"
    code, out, _ = cli(*arguments)
    panel, truth = wb.simulate("normal_normal_lognormal", m=12, n_i=(2, 5), seed=4)
    assert code == 0 and json.loads(out)["x2"] == truth["x2"]
    pd.testing.assert_frame_equal(wb.read_table(tmp_path / name), panel.to_frame(), check_dtype=False)
    assert cli(*arguments)[0] == 2


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "workbench", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "scipy", "numba", "matplotlib", "hydra"}


def test_list_names_everything(cli):
    code, out, _ = cli("list")
    assert code == 0
    assert {"wiser_accuracy", "correlated_binary", "wiser_two_rounds", "coverage"} <= set(out.split())
    assert "Did you mean 'methods'?" in cli("list", "metods")[2]


def test_an_installed_package_registers_through_an_entry_point(tmp_path):
    site = tmp_path / "site"
    (info := site / "their_package-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: their-package\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[workbench.plugins]\ntheirs = their_package\n")
    (site / "their_package.py").write_text(
        "import workbench as wb\n@wb.register_method\ndef theirs(panel):\n    return {'Intercept': 3.0}\n"
    )
    study = write_study(tmp_path / "study", methods=["theirs"], replicates=2)
    done = command("run", study, env={**os.environ, "PYTHONPATH": str(site)})
    assert done.returncode == 0, done.stderr
    assert list(wb.load_results(study / "out").select("bias")["value"]) == [2, 2]
