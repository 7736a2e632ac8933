import json
import re
import shutil

import pytest

import workbench as wb
from tests.studies import shards, write_study

OUTPUTS = """

@wb.register_table("Bias & <i>more</i>.")
def bias(results):
    return results.pivot("bias", rows="m", columns="method", digits=2)


@wb.register_table("From single replicates.")
def extremes(results):
    return results.estimates.groupby("method")[["estimate"]].max()
"""


@pytest.fixture
def study(tmp_path, toy_results):
    shutil.copytree(toy_results.folder, write_study(tmp_path) / "out")
    with (tmp_path / "study.py").open("a") as file:
        file.write(OUTPUTS)
    return tmp_path


def test_the_page_opens_with_the_design_and_stands_alone(tmp_path, toy_results):
    shutil.copytree(toy_results.folder, tmp_path / "out")
    aim = "Test `means` <b>alone</b>."
    study = write_study(tmp_path, plots=None, reference="means", aim=aim, measures=["coverage"])
    results = wb.run_study(study)
    page = (results.folder / "report.html").read_text()
    assert re.findall("<dt>(.*?)</dt>", page) == ["Aims", "DGPs", "Estimands", "Methods", "Measures"]
    assert "Test <code>means</code> &lt;b&gt;alone&lt;/b&gt;." in page and "A constant mean" in page
    assert [source[:5] for source in re.findall(r'(?:src|href)="(.*?)"', page)] == ["data:"] * 5
    for name in ("lollipop", "zip", "nested_loop", "scatter"):
        assert (results.folder / "figures" / f"{name}_Intercept.pdf").read_bytes().startswith(b"%PDF")
    assert r"\toprule" in (results.folder / "tables" / "paired_differences.tex").read_text()


def test_report_redraws_without_recomputing(study, cli):
    before = shards(study / "out")
    code, out, _ = cli("report", study / "out")
    row = wb.load_results(study / "out").select("bias", m=10, method="means").iloc[0]
    assert code == 0 and f"{row['value']:.2f} ({row['mcse']:.2f})" in out
    assert (study / "out" / "tables" / "bias.md").exists()
    assert shards(study / "out") == before
    assert not (study / "out" / "tables" / "performance.md").exists()  # of the earlier layout


def test_without_replicates_their_outputs_stay_as_they_were(study, cli):
    cli("report", study / "out")
    table = study / "out" / "tables" / "extremes.md"
    before = table.read_text()
    shutil.rmtree(study / "out" / "replicates")
    code, _, err = cli("report", study / "out")
    assert code == 0 and "Not redrawing extremes" in err and table.read_text() == before


def test_a_broken_table_is_named_and_the_rest_is_drawn(study, cli):
    with (study / "study.py").open("a") as file:
        file.write('\n@wb.register_table("Broken.")\ndef broken(results):\n    return 1 / 0\n')
    code, _, err = cli("run", study)
    assert code == 1 and "The table broken failed: ZeroDivisionError" in err
    assert (study / "out" / "tables" / "bias.md").exists()


def test_text_stays_text(study):
    results = wb.run_study(study, title="<script>alert(1)</script>", caveat="50% of $5_a")
    page = (results.folder / "report.html").read_text()
    assert "<script>" not in page and "<i>" not in page
    assert r"50\% of \$5\_a" in (results.folder / "tables" / "bias.tex").read_text()


def test_a_pivot_that_would_hide_rows_is_refused(toy_results):
    with pytest.raises(wb.InputError, match="Lay out or fix: m"):
        toy_results.pivot("bias", rows="method", columns="parameter")


def test_a_later_format_is_refused(study):
    path = study / "out" / "provenance.json"
    path.write_text(json.dumps({**json.loads(path.read_text()), "format_version": 99}))
    with pytest.raises(wb.InputError, match="later workbench"):
        wb.run_study(study)


def test_report_takes_new_labels_from_the_config(study, cli):
    code, out, _ = cli("report", study, "labels.m=Patients", "aim=Reworded")
    assert "Reworded" in (study / "out" / "design.md").read_text()
    assert (
        code == 0
        and "Patients" in out
        and wb.load_results(study / "out").config["labels"] == {"m": "Patients"}
    )
