import re
import shutil

import pytest

import workbench as wb
from workbench.report.index import read_papers
from workbench.report.outputs import outputs_of
from workbench.study.analysis.published import read_published
from workbench.study.code.loading import load_code
from workbench.study.planning.config import group, load_source
from workbench.study.planning.plan import make_plan, matches

ITEMS = [item for paper in read_papers().values() for item in paper["items"]]


@pytest.mark.parametrize("experiment", group("experiment"))
def test_the_index_names_real_outputs_and_counts_each_published_cell_once(experiment):
    source = load_source(experiment, ["scale=paper"])
    items = [item for item in ITEMS if item.get("experiment") == experiment]
    made = {output.name for output in outputs_of(load_code(source.folder, source.config["code"]))}
    assert items and {name for item in items for name in item["outputs"]} <= made
    published = source.config["published"] and read_published(source, make_plan(source).factors)
    assert not (published and published.unused)
    for cell in published.rows if published else []:
        assert sum(matches(item["cells"], cell) for item in items if "cells" in item) == 1


def test_the_index_shows_what_ran_and_what_did_not(tmp_path, cli):
    assert cli("index", tmp_path)[0] == 2
    results = wb.run_study("ggee_selection", scale="smoke", jobs=1, out=tmp_path / "ggee_selection" / "smoke")
    shutil.rmtree(results.folder / "replicates")
    assert cli("index", tmp_path, "--scale", "smoke")[0] == 0
    text = (tmp_path / "index-smoke.md").read_text()
    counts = re.search(r"Table 3 \| Selection frequency \|(.*)", text)[1].split("|")[:4]
    assert sum(int(each.strip() or 0) for each in counts) == len(results.comparison) > 0
    assert "| Figure 2 | run time | not run |" in (tmp_path / "index-smoke-wiser.md").read_text()
    assert 'href="index-smoke-grouped_gee.html"' in (tmp_path / "index-smoke.html").read_text()
    page = (tmp_path / "index-smoke-grouped_gee.html").read_text()
    assert "<td>regenerated</td>" in page and (results.provenance["commit"] or "unknown")[:7] in page

    verdicts = results.folder / "comparison.csv"
    before = verdicts.read_text()
    verdicts.write_text(before.partition("\n")[0])
    assert cli("index", tmp_path, "--scale", "smoke", "--redraw")[0] == 0
    assert verdicts.read_text() == before
