"""A folder can be completed a block of cells at a time, with their replicates or without."""

import shutil

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import workbench as wb
from tests.studies import edit, shards, stored, without_reports, write_study
from tests.support import ROOT


@pytest.fixture(autouse=True)
def quick_runs(no_workers):
    with without_reports():
        yield


def test_a_merged_block_gives_the_summary_of_one_whole_run(tmp_path, cli):
    rows = [{"m": m, "method": "means", "parameter": "Intercept", "measure": "bias"} for m in (10, 20)]
    pd.DataFrame(rows).assign(value="0.1").to_csv(tmp_path / "published.csv", index=False)
    study = write_study(tmp_path, published="published.csv", measures=["bias", "coverage"], plots=[])
    whole = wb.run_study(study, out=tmp_path / "whole")
    cut = wb.run_study(study, limits=[{"when": {"m": 10}, "replicates": 5}], out=tmp_path / "cut")
    block = wb.run_study(study, "sweep.m=[10]", out=tmp_path / "block")
    for results in (cut, block):
        shutil.rmtree(results.folder / "replicates")

    code, _, err = cli("merge", whole.folder, cut.folder)
    assert code == 2 and "already has 20" in err
    assert cli("merge", cut.folder, block.folder)[0] == 0
    merged = wb.load_results(cut.folder)
    pd.testing.assert_frame_equal(merged.summary, whole.summary)
    pd.testing.assert_frame_equal(merged.comparison, whole.comparison)
    assert merged.config["limits"] == []
    assert all(("commit" in unit) == (unit["cell"]["m"] == 10) for unit in merged.provenance["units"])

    config = block.folder / "config.yaml"
    config.write_text(config.read_text().replace("seed: 1", "seed: 2"))
    code, _, err = cli("merge", cut.folder, block.folder)
    assert code == 2 and "seed is 1" in err


@pytest.fixture
def run(tmp_path):
    study = write_study(tmp_path, replicates=4)
    return lambda out, *overrides, **options: wb.run_study(study, *overrides, out=tmp_path / out, **options)


def test_a_block_brings_its_replicates_and_later_runs_keep_them(run, cli, capsys):
    run("whole")
    whole = run("whole", fresh=True).folder  # so that its keys are not those of the block
    block = run("block", "sweep.m=[20]", replicates=9)
    expected = run("expected", replicates=9, limits=[{"when": {"m": 10}, "replicates": 4}])
    assert cli("merge", whole, block.folder)[0] == 0
    n_stored = len(stored(whole))
    assert cli("merge", whole, block.folder)[0] == 0
    assert_frame_equal(wb.load_results(whole).estimates, expected.estimates)

    assert set(run("whole", replicates=2).summary["n_used"]) == {2}
    assert "leaves out of the summary some of what was merged" in capsys.readouterr().err
    assert_frame_equal(run("whole").summary, expected.summary)
    assert len(stored(whole)) == n_stored


def test_blocks_make_their_target_and_add_cells_and_methods(run, cli, tmp_path, capsys):
    naive = {"naive": {"sweep": {"inflation": [1.0, 2.0]}}}
    blocks = [
        run("a", "sweep.m=[10]", methods=["naive"], method=naive),
        run("b", "sweep.m=[10]", methods=["means"]),
        run("c", "sweep.m=[20]", methods=["naive", "means"], method=naive),
    ]
    expected = run("expected", methods=["naive", "means"], method=naive)
    assert cli("merge", tmp_path / "new" / "whole", *(block.folder for block in blocks))[0] == 0
    merged = wb.load_results(tmp_path / "new" / "whole")
    assert_frame_equal(merged.summary, expected.summary)
    assert_frame_equal(merged.estimates, expected.estimates)
    assert merged.config | {"out": ""} == expected.config | {"out": ""}
    assert merged.provenance["study_folder"] == "../.." and list(merged.folder.glob("code/*/study.py"))
    run("new/whole", "sweep.m=[10]", methods=["naive"], method=naive)
    assert "4 of means at dgp=toy, m=10" in capsys.readouterr().err


def test_a_methods_options_may_change_only_in_all_its_cells(run, cli):
    whole = run("whole", methods=["means", "naive"]).folder
    changed = {"methods": ["naive"], "method": {"naive": {"inflation": 2.0}}}
    code, _, err = cli("merge", whole, run("some", "sweep.m=[10]", **changed).folder)
    assert code == 2 and "method.naive is {}" in err
    assert cli("merge", whole, run("all", **changed).folder)[0] == 0
    assert wb.load_results(whole).config["method"] == changed["method"]


def test_parts_add_to_finished_results(run, cli, tmp_path):
    whole = run("whole").folder
    for number in (1, 2):
        run(f"p{number}", "sweep.m=[20]", replicates=6, part=f"{number}/2")
    assert cli("merge", whole, tmp_path / "p1", tmp_path / "p2")[0] == 0
    assert wb.load_results(whole).fits.groupby("m").size().to_dict() == {10: 8, 20: 12}
    for number in (1, 2):
        run(f"q{number}", replicates=7, part=f"{number}/2")
    assert cli("merge", whole, tmp_path / "q1", tmp_path / "q2")[0] == 0
    assert set(run("whole").summary["n_used"]) == {7}


def test_a_block_that_is_cut_short_or_of_other_data_changes_nothing(run, cli, tmp_path):
    whole = run("whole").folder
    before = {path: path.read_bytes() for path in whole.rglob("*.*")}
    block = run("block", "sweep.m=[20]", replicates=5).folder

    def refusal():
        code, _, err = cli("merge", whole, block)
        assert code == 2 and before == {path: path.read_bytes() for path in whole.rglob("*.*")}
        return err

    shards(block)[0].unlink()
    assert "Copy it again" in refusal()
    text = (block / "summary.csv").read_text()
    for cut in (text[:-1], "".join(text.splitlines(keepends=True)[:-1])):
        (block / "summary.csv").write_text(cut)
        assert "cut short" in refusal()
    edit(tmp_path / "study.py", "y = mu + rng", "y = mu + 1.001 * rng")
    run("block", "sweep.m=[20]", replicates=5)
    assert "other data" in refusal()


def test_a_data_file_counts_by_its_content(tmp_path, cli):
    def from_file(rng, file=None):
        return rng.normal(size=3), {"mu": 0.0}

    def first(y):
        return y[0]

    study = {"sweep": {"dgp": from_file}, "dgp": {"from_file": {"file": "${data}"}}, "methods": [first]}
    for name, content in {"whole": "1", "moved": "1", "other": "2"}.items():
        (tmp_path / f"{name}.txt").write_text(content)
        wb.run_study(study, data=tmp_path / f"{name}.txt", out=tmp_path / name, replicates=2, plots=[])
    assert cli("merge", tmp_path / "whole", tmp_path / "moved")[0] == 0
    code, _, err = cli("merge", tmp_path / "whole", tmp_path / "other")
    assert code == 2 and "another data file" in err


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_formats_are_merged_unless_cut_short(tmp_path, cli, version):
    block = shutil.copytree(ROOT / "tests" / "fixtures" / f"results_v{version}", tmp_path / "block")
    assert cli("merge", tmp_path / "whole", block, block)[0] == 0
    for name in ("summary", "estimates"):
        assert_frame_equal(*(getattr(wb.load_results(each), name) for each in (tmp_path / "whole", block)))
    summary = block / "summary.csv"
    summary.write_text("".join(summary.read_text().splitlines(keepends=True)[:-1]))
    code, _, err = cli("merge", tmp_path / "whole", block)
    assert code == 2 and "cut short" in err


def test_a_block_does_not_speak_for_the_estimands_of_other_methods(run, cli, tmp_path):
    with (tmp_path / "study.py").open("a") as study:
        study.write("\n\n@wb.register_method\ndef first(panel):\n    return {'first': (panel.y[0], 1.0)}\n")
    edit(tmp_path / "study.py", '{"Intercept": mu}', '{"Intercept": mu, "first": mu}')
    options = {"estimands": {"mean": "Intercept", "first": "first"}, "measures": ["bias"]}
    whole = run("whole", methods=["means", "first"], **options)
    block = run("block", methods=["means"], **options)
    assert "No method estimated first" in block.provenance["cautions"][0]
    assert cli("merge", whole.folder, block.folder)[0] == 0
    assert wb.load_results(whole.folder).provenance["cautions"] == []
