"""A folder that holds only summaries can be completed a block of cells at a time."""

import shutil

import pandas as pd

import workbench as wb
from tests.studies import write_study


def test_a_merged_block_gives_the_summary_of_one_whole_run(tmp_path, cli):
    rows = [{"m": m, "method": "means", "parameter": "Intercept", "measure": "bias"} for m in (10, 20)]
    pd.DataFrame(rows).assign(value="0.1").to_csv(tmp_path / "published.csv", index=False)
    study = write_study(tmp_path, published="published.csv", measures=["bias", "coverage"], plots=[])
    whole = wb.run_study(study, out=tmp_path / "whole")
    cut = wb.run_study(study, limits=[{"when": {"m": 10}, "replicates": 5}], out=tmp_path / "cut")
    block = wb.run_study(study, "sweep.m=[10]", out=tmp_path / "block")
    shutil.rmtree(cut.folder / "replicates")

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
