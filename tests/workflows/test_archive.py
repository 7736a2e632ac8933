"""A study's recorded code, the data of one replicate, and the archive."""

import json
import shutil
import sys
import zipfile
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import workbench as wb
from tests.studies import in_this_process
from workbench.dgp.registry import DGPS
from workbench.study.code.loading import kept_apart
from workbench.study.storage import study_copy

CONFIG = """
code: [study.py]
sweep: {dgp: resampled, n: [8, 12]}
dgp: {resampled: {file: "${data}"}}
methods: [shifted_mean]
measures: [bias]
published: published.csv
replicates: 9
jobs: 1
plots: []
"""
CODE = """
from pathlib import Path

import pandas as pd
import workbench as wb
from pilot_tools.noise import noise

SCALE = float((Path(__file__).parent / "inputs" / "scale.txt").read_text())

@wb.register_dgp
def resampled(rng, file: str, n: int = 10):
    y = rng.choice(pd.read_csv(file)["y"], n) + SCALE * noise(rng, n)
    return pd.DataFrame({"y": y}), {"mu": 2.0}

@wb.register_method
def shifted_mean(data):
    return {"mu": data["y"].mean()}

@wb.register_table("First caption.")
def biases(results):
    return results.pivot("bias", rows="n", columns="method")
"""
MEDIAN = "@wb.register_method\ndef median(data):\n    return {'mu': data['y'].median()}\n"
FILES = {
    "mine/study.yaml": CONFIG,
    "mine/study.py": CODE,
    "mine/pilot_tools/__init__.py": "",
    "mine/pilot_tools/noise.py": "def noise(rng, n):\n    return rng.normal(size=n)\n",
    "mine/inputs/scale.txt": "0.5",
    "mine/published.csv": "n,method,parameter,measure,value\n8,shifted_mean,mu,bias,0.01\n",
    "mine/private.csv": "not named by the study",
    "elsewhere/pilot.csv": "y\n1\n2\n3\n",
}


@pytest.fixture(scope="module", autouse=True)
def no_workers():
    with in_this_process():
        yield


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    root = tmp_path_factory.mktemp("original")
    for name, text in FILES.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    with chdir(root), kept_apart():
        wb.run_study("mine", data="elsewhere/pilot.csv", out="out")
    return root


@pytest.fixture
def root(original, tmp_path, monkeypatch):
    """A copy of the finished study, to edit."""
    copy = shutil.copytree(original, tmp_path / "root")
    monkeypatch.chdir(copy)
    with kept_apart():
        yield copy


def edit(path, old, new):
    Path(path).write_text(Path(path).read_text().replace(old, new))


def assert_gives_stored_data(results, replicate, n):
    data, truth = results.data(replicate=replicate, n=n)
    stored = results.estimates.set_index(["n", "replicate"]).loc[(n, replicate)]
    assert (len(data), data["y"].mean(), truth["mu"]) == (n, stored["estimate"], stored["truth"])


def unpacked(file, folder):
    shutil.unpack_archive(file, folder)
    return folder / Path(file).stem


def test_the_data_of_a_replicate_outlast_an_edit_and_the_loss_of_the_code(root):
    results = wb.load_results("out")
    assert_gives_stored_data(results, 7, 12)
    edit("mine/pilot_tools/noise.py", "size=n", "1, size=n")
    assert_gives_stored_data(results, 2, 8)
    Path("mine/study.py").unlink()
    assert_gives_stored_data(results, 9, 8)
    assert "resampled" not in DGPS and "pilot_tools" not in sys.modules


@pytest.mark.parametrize("file", ["elsewhere/pilot.csv", "mine/inputs/scale.txt"])
def test_a_changed_file_gives_no_other_data(root, file):
    Path(file).write_text(Path(file).read_text().strip() + "5")
    with pytest.raises(wb.InputError, match=f"{Path(file).name} is gone, or has changed"):
        wb.load_results("out").data(replicate=7, n=8)


def test_a_change_that_no_hash_sees_gives_no_other_data_unnoticed(tmp_path, monkeypatch):
    def from_environment(rng):
        import os

        first = rng.random()
        return np.array([first, first > float(os.environ["CUT"])]), {"mu": 0.5}

    def mean(y):
        return {"mu": y.mean()}

    monkeypatch.setenv("CUT", "2")
    study = {"sweep": {"dgp": from_environment}, "methods": [mean], "measures": ["bias"]}
    results = wb.run_study(study, replicates=40, jobs=1, plots=[], out=tmp_path)
    firsts = 2 * results.estimates.set_index("replicate")["estimate"]
    monkeypatch.setenv("CUT", str(firsts.iloc[:5].max()))  # which changes no replicate that has a checksum
    with pytest.warns(UserWarning, match="No stored fit confirms"):
        results.data(replicate=firsts.idxmax())
    monkeypatch.setenv("CUT", "0")
    with pytest.raises(wb.InputError, match="no longer draws the stored data of replicate"):
        results.data(replicate=20)


def test_a_replicate_must_be_named_in_full(root):
    results = wb.load_results("out")
    for where, message in [({}, "Say which n"), ({"n": 9}, "9"), ({"m": 8}, "factor")]:
        with pytest.raises(wb.InputError, match=message):
            results.data(replicate=1, **where)
    with pytest.raises(wb.InputError, match="has 9 replicates"):
        results.data(replicate=10, n=8)


def test_replay_writes_the_data_and_says_when_todays_differ(root, cli):
    expected, _ = wb.load_results("out").data(replicate=6, n=8)
    edit("mine/study.py", "SCALE * ", "")
    code, out, _ = cli("replay", "out", "n=8", "replicate=6", "--data", "six.parquet")
    assert (code, json.loads(out)) == (0, {"mu": 2.0})
    pd.testing.assert_frame_equal(pd.read_parquet("six.parquet"), expected)
    assert "not the data of the stored fit" in cli("replay", "out", "n=8", "replicate=6")[2]


def test_opening_a_folder_runs_none_of_its_code(root):
    for file in [Path("mine/study.py"), *Path("out").rglob("*.py")]:
        file.write_text("raise SystemExit('this ran')")
    results = wb.load_results("out")
    assert len(results.fits) == len(results.estimates) == 18


def test_an_archive_runs_again_without_the_original(root, tmp_path, cli, monkeypatch):
    pilot = root / "elsewhere" / "pilot.csv"
    before = wb.run_study("mine", data=pilot, out="out")  # by its full path, which the copy cannot use
    edit("mine/study.py", "First caption", "Second caption")
    code, _, err = cli("archive", "out", "--out", tmp_path / "paper.zip")
    assert code == 0 and "Warning" not in err and "data/pilot.csv" in err
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(root)

    archive = unpacked(tmp_path / "paper.zip", tmp_path)
    assert not list(archive.rglob("private.csv")) and (archive / "results/design.tex").exists()
    assert "cd study\n    workbench report ../results" in (archive / "README.md").read_text("utf-8")
    with zipfile.ZipFile(archive / (archive / "requirements.txt").read_text().split()[0]) as wheel:
        assert {"workbench/study/r/dgp.R", "workbench/_bundled/conf/config.yaml"} < set(wheel.namelist())
    assert cli("report", archive / "results")[0] == 0
    assert "Second caption" in (archive / "results/tables/biases.md").read_text("utf-8")
    assert_gives_stored_data(wb.load_results(archive / "results"), 8, 12)
    monkeypatch.chdir(archive / "study")
    again = wb.run_study(".", jobs=1)
    pd.testing.assert_frame_equal(again.summary, before.summary)
    pd.testing.assert_frame_equal(again.comparison, before.comparison)


def test_an_archive_names_what_it_lacks(root, cli):
    Path("mine/inputs/scale.txt").write_text("0.6")
    code, _, err = cli("archive", "out", "--no-data", "--out", "lean.zip")
    archive = unpacked("lean.zip", root)
    readme = (archive / "README.md").read_text("utf-8")
    for sentence in ("scale.txt is gone, or has changed", "pilot.csv was left out", "does not run"):
        assert sentence in readme and sentence in err
    assert code == 0 and not list(archive.rglob("pilot.csv"))
    assert cli("archive", "out", "--out", "lean.zip")[0] == 2


def test_parts_and_blocks_bring_their_code_to_a_merge(root, cli, monkeypatch):
    for number in (1, 2):
        cli("run", "mine", "data=elsewhere/pilot.csv", f"part={number}/2", f"out=part{number}")
    edit("mine/study.py", "@wb.register_table", MEDIAN + "@wb.register_table")
    changes = ["sweep.n=[8]", "methods=[shifted_mean,median]", "replicates=11"]
    wb.run_study("mine", *changes, data="elsewhere/pilot.csv", out="block")
    assert cli("merge", "whole", "part1", "part2")[0] == cli("merge", "whole", "block")[0] == 0
    for folder in ("part1", "part2", "block", "mine/pilot_tools"):
        shutil.rmtree(folder)
    whole = wb.load_results("whole")
    assert "Warning" not in cli("archive", "whole")[2]
    monkeypatch.chdir(unpacked("mine.zip", root / "copy") / "study")
    columns = ["n", "method", "value", "n_used"]
    rows = wb.run_study(".", jobs=1).summary.merge(whole.summary, on=columns)
    assert rows["n_used"].tolist() == [11, 11, 9]


NOTEBOOK = [
    "import numpy as np, workbench as wb\nfrom functools import partial\nfrom pathlib import Path",
    "SD = 1\ndef draw(rng, n: int = 6):\n    return rng.normal(size=n), {'mu': 0.0}",
    "SD = np.sqrt(2)\nSHIFTS = {}\nSHIFTS['all'] = 1.0\nPath('side_effect').mkdir()",
    "def draw(rng, n: int = 6):\n    return shifted(SD * rng.normal(size=n)), {'mu': 1.0}",
    "def shifted(y):\n    return y + SHIFTS['all']",
    "def quantile(y, q):\n    return {'mu': np.quantile(y, q)}",
    "for q in (0.4, 0.6):\n    wb.register_method(partial(quantile, q=q), name=f'q{q}')",
    "@wb.register_measure(summary='median')\ndef miss(estimates):\n    return abs(estimates['mu'] - 1)",
    "study = {'sweep': {'dgp': draw}, 'methods': ['q0.4', 'q0.6'], 'measures': ['bias', 'miss']}",
    "results = wb.run_study(study, replicates=8, jobs=1, plots=[], out='out')",
]


def test_a_notebooks_study_can_be_replayed_and_archived_after_it_is_closed(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    notebook = {"__name__": "__main__", "_ih": []}
    with kept_apart():
        for cell in NOTEBOOK:
            notebook["_ih"].append(cell)
            exec(cell, notebook)
    study_copy._passed.clear()
    Path("side_effect").rmdir()

    results = wb.load_results("out")
    y, truth = results.data(replicate=7)
    stored = results.estimates.set_index(["method", "replicate"])["estimate"]
    assert (np.quantile(y, 0.4), truth) == (stored["q0.4", 7], {"mu": 1.0})
    assert f"{stored['q0.6', 7]}" in cli("replay", "out", "replicate=7")[1]
    assert "Warning" not in cli("archive", "out")[2]
    monkeypatch.chdir(unpacked("study.zip", tmp_path / "copy") / "study")
    assert cli("replay", "../results", "replicate=7")[::2] == (0, "")
    with kept_apart():
        pd.testing.assert_frame_equal(wb.run_study(".", jobs=1).summary, results.summary)
    assert not list(tmp_path.rglob("side_effect"))


def test_code_inside_a_function_is_recorded_and_replaces_no_plugin_of_the_caller(tmp_path):
    spread = np.exp(1)

    def local_draw(rng, shift):
        return shift + spread * rng.normal(size=4), {"mu": shift}

    def local_mean(y):
        return {"mu": y.mean()}

    dgp = wb.register_dgp(partial(local_draw, shift=3.0), name="local")
    study = {"sweep": {"dgp": dgp}, "methods": [local_mean], "measures": ["bias"]}
    results = wb.run_study(study, replicates=6, jobs=1, plots=[], out=tmp_path)
    study_copy._passed.clear()
    wb.register_dgp(partial(local_draw, shift=4.0), name="local")
    assert results.data(replicate=6)[0].mean() == results.estimates["estimate"].iloc[-1]
    assert wb.simulate("local")[1] == {"mu": 4.0}


def test_an_update_of_r_is_told_until_the_fits_are_made_afresh(root, monkeypatch):
    def is_told(lme4, **options):
        monkeypatch.setattr(study_copy, "_versions_used", lambda *_: {"R": "4.2.2", "R:lme4": lme4})
        wb.run_study("mine", data="elsewhere/pilot.csv", out="out", **options)
        return "an earlier run, which had lme4 1.0." in Path("out/design.md").read_text("utf-8")

    told = [is_told("1.0"), is_told("2.0"), is_told("2.0"), is_told("2.0", fresh=True)]
    assert told == [False, True, True, False]
