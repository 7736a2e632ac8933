"""One study with a swept option, lost replicates and warnings, as its tables, figures and page show it."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, binomtest

import workbench as wb
from workbench.display.tables import from_markdown
from workbench.report.ademp import describe_design
from workbench.report.chart import Chart
from workbench.report.curves import curves, numeric_factors, power_curves
from workbench.report.lollipop_and_zip import zip_plot
from workbench.report.nested_loop import nested_loop
from workbench.report.scatter import scatter
from workbench.report.standard import standard_outputs
from workbench.report.tables import AnnotatedTable, TrackedResults, short_table, with_notes
from workbench.report.type_one_error import type_one_error


def normal_sample(rng, n: int = 20, true_mean: float = 0.0):
    return true_mean + rng.normal(size=n), {"mean": true_mean}


def scaled(x, se_factor: float = 1.0, cap: float | None = None):
    return {"mean": (x.mean(), se_factor / np.sqrt(len(x)))}


def shaky(x):
    if x[0] > 1:
        warnings.warn("no SE this time", stacklevel=1)
        return {"mean": (x.mean(), np.nan)}
    return scaled(x)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    wb.register_dgp(normal_sample), wb.register_method(scaled), wb.register_method(shaky)
    study = {
        "sweep": {"dgp": "normal_sample", "true_mean": [0, 0.5], "n": [10, 20, 40]},
        "methods": ["shaky", "scaled"],
        "method": {"scaled": {"sweep": {"se_factor": [0.3, 1]}}},
        "reference": "shaky",
        "measures": ["bias", "coverage", "rejection_rate"],
        "labels": {"n": "Sample size", "scaled": "z test"},
    }
    return wb.run_study(study, replicates=40, jobs=1, plots=[], out=str(tmp_path_factory.mktemp("journal")))


def text(results, name):
    return (results.folder / name).read_text(encoding="utf-8")


def test_the_table_has_words_labels_and_marks(results):
    table = from_markdown(text(results, "tables/performance.md"))
    assert list(table)[:7] == [
        "True mean",
        "Sample size",
        "Method",
        "SE factor",
        "Parameter",
        "Bias",
        "Coverage",
    ]
    assert table[["Method", "SE factor"]][:3].values.tolist() == [
        ["shaky", "–"],
        ["z test", "0.3"],
        ["z test", "1"],
    ]
    narrow, null = table["SE factor"] == "0.3", table["True mean"] == "0"
    assert table["Coverage"].str.contains("*", regex=False).equals(narrow)
    assert table["Rejection rate"].str.contains("*", regex=False).equals(narrow & null)


def test_every_form_says_how_many_replicates_were_not_used(results, cli):
    lost = results.estimates.query("method == 'shaky'")["se"].isna()
    first = f"{40 - lost[:40].sum()} of 40"
    files = ["tables/performance.md", "tables/performance.tex", "tables/paired_differences.md", "report.html"]
    code, out, _ = cli("report", results.folder)
    for shown in [out, *(text(results, name) for name in files)]:
        assert first in shown and "Fewer replicates were used" in shown
    assert f"of 240 attempted, {lost.sum()} had no interval" in text(results, files[0])
    assert (
        code == 0 and f"0 failed, {lost.sum()} with warnings" in out and "\\" not in out.split("Report:")[0]
    )
    assert re.search(rf"{lost.sum()} of 240</td><td[^>]*>[^<]*no SE this time", text(results, "report.html"))


def test_a_users_own_table_is_told_of_the_rows_that_it_took(results):
    def finished(**where):
        reading = TrackedResults.of(results)
        return with_notes(reading.select(**where)[["n", "value", "mcse"]], reading)

    assert not finished(measure="bias").notes
    table = finished(measure="coverage", n=10, true_mean=0)
    assert (
        table.notes[0].count("had no interval") == 1
        and "shaky, true mean = 0, Sample size = 10" in table.notes[0]
    )
    assert len({len(cell) for cell in table.frame[["Value", "Monte Carlo SE"]].values.flat}) == 1
    assert "in 6 cells" in with_notes(pd.DataFrame({"x": [1]}), TrackedResults.of(results)).notes[0]


def test_the_terminal_gets_a_short_table_and_a_pointer():
    frame = pd.DataFrame({"cell": range(1000), **{f"Measure {k}": "1.09 (0.02) [1.092]" for k in range(40)}})
    lines = short_table(AnnotatedTable(frame, []), "Caption.", "all.md", 79).splitlines()
    assert len(lines) < 36 and max(map(len, lines)) <= 79 and "[1.092]" in lines[3]
    assert "8 of 1,000 rows and 10 of 41 columns" in lines[-1] and lines[-1].endswith("all.md")


def test_settings_and_options_are_axes(results):
    assert numeric_factors(results) == ["se_factor", "n", "true_mean"]
    names = [
        each.name for each in standard_outputs(replace(results, config=results.config | {"plots": None}), [])
    ]
    assert {"curve_mean_se_factor", "power_mean_n", "nested_loop_mean", "size_mean", "scatter_mean"} <= set(
        names
    )
    axes = curves(Chart(results, "mean", "se_factor")).axes[4]  # coverage, in the first cell
    level, swept = (each.lines[0] for each in axes.containers)
    values = list(results.select("coverage", true_mean=0, n=10)["value"])
    assert list(level.get_ydata()) == values[:1] * 3 and swept.get_xydata().T.tolist() == [
        [0.3, 1],
        values[1:],
    ]


def test_the_power_curve_has_its_band_and_two_lines(results):
    axes = power_curves(
        Chart(replace(results, config=results.config | {"target_power": 0.9}), "mean", "n")
    ).axes[0]
    assert [line.get_ydata()[0] for line in axes.lines[:2]] == pytest.approx([0.05, 0.9])
    rows = results.select("rejection_rate", true_mean=0.5, se_factor=1)
    assert list(axes.lines[-1].get_ydata()) == list(rows["value"])
    band = axes.collections[-1].get_paths()[0].vertices[:, 1]
    assert band.min() == pytest.approx(binomtest(round(40 * rows["value"].min()), 40).proportion_ci().low)


def test_a_nested_loop_of_many_cells_has_three_methods_to_a_panel(results):
    index = pd.MultiIndex.from_product(
        [range(5), range(8), list("abcdef")], names=["true_mean", "n", "method"]
    )
    rows = index.to_frame(index=False).assign(
        dgp="d", se_factor=np.nan, parameter="mean", measure="mse", value=1, mcse=0.1, nominal=np.nan
    )
    *panels, _ = nested_loop(Chart(replace(results, summary=rows.assign(n_used=40)), "mean")).axes
    assert [len({line.get_color() for line in axes.lines}) for axes in panels] == [3, 3]


def test_a_cell_with_one_point_has_the_whole_axis(results):
    rows = results.summary
    lone = replace(results, summary=rows[(rows["true_mean"] == 0) | (rows["n"] == 20)])
    for axes in curves(Chart(lone, "mean", "n")).axes:
        low, high = axes.get_xlim()
        assert 5 < low < 10 and 40 < high < 60
    assert curves(Chart(replace(results, summary=rows[rows["n"] == 20]), "mean", "n")) is None


def test_long_names_break_at_underscores_and_settings_stay_whole(results):
    chart = Chart(results, "mean")
    assert chart.text((("method", "mmrm_kenward_roger"),), 14) == "mmrm_kenward_\nroger"
    assert chart.text((("true_mean", 0.5), ("n", 10)), 24) == "true mean = 0.5,\nSample size = 10"


def test_one_wild_interval_does_not_squeeze_a_zip_plot(tmp_path):
    table = pd.DataFrame({"b": np.linspace(-1, 1, 100), "se": [1.0] * 99 + [1e4], "replicate": range(100)})
    wild = wb.import_results(table, estimate="b", truth=0, plots=[], out=tmp_path)
    figure = zip_plot(Chart(wild, wild.summary["parameter"].iloc[0]))
    assert 3 < figure.axes[0].get_xlim()[1] < 10
    assert any("beyond the axis" in each.get_text() for each in figure.texts)


def test_sizes_leave_the_power_curves_for_a_scale_and_a_band_of_their_own(results):
    assert [axes.get_title() for axes in power_curves(Chart(results, "mean", "n")).axes] == [
        "true mean = 0.5"
    ]
    (axes,) = type_one_error(Chart(results, "mean")).axes
    band = axes.patches[0].get_bbox().intervaly
    assert band == pytest.approx(binom.ppf([0.025, 0.975], 40, 0.05) / 40)
    sizes = results.select("rejection_rate", true_mean=0)
    drawn = np.concatenate([each.lines[0].get_ydata() for each in axes.containers])
    assert sorted(drawn) == sorted(sizes["value"]) and axes.get_ylim()[1] < 1.1 * sizes["value"].max()
    rows = results.summary
    one_cell = replace(results, summary=rows[(rows["n"] == 10) & (rows["se_factor"] != 1)])
    (axes,) = type_one_error(Chart(one_cell, "mean")).axes
    drawn = [each.lines[0].get_xdata()[0] for each in axes.containers]
    assert drawn == list(one_cell.select("rejection_rate", true_mean=0)["value"])
    assert type_one_error(Chart(replace(results, summary=rows[rows["true_mean"] > 0]), "mean")) is None


def test_a_scatter_pairs_estimates_by_replicate_and_sets_the_reference_across(tmp_path):
    table = {"method": list("aaabbb"), "replicate": [1, 2, 3, 3, 1, 2], "b": [1, np.nan, 3, 30, 10, 20]}
    options = {"estimate": "b", "truth": 0, "method": "method", "replicate": "replicate", "reference": "b"}
    imported = wb.import_results(table, **options, plots=[], out=tmp_path)
    (axes,) = scatter(Chart(imported, imported.summary["parameter"].iloc[0])).axes
    assert sorted(axes.collections[0].get_offsets().tolist()) == [[10, 1], [30, 3]]


def test_the_cells_of_two_methods_fill_rows_and_a_method_keeps_its_colour(tmp_path):
    table = {"method": list("abc") * 12, "n": np.arange(6).repeat(6), "b": np.arange(36.0)}
    table["parameter"] = ["marginal", "conditional", "conditional"] * 12
    table["true"] = [1, 2, 3] * 12
    imported = wb.import_results(table, estimate="b", truth="true", by="n", plots=[], out=tmp_path)
    marginal, conditional = Chart(imported, "marginal"), Chart(imported, "conditional")
    assert marginal.style(marginal.series[0]) != conditional.style(conditional.series[0])
    panels = scatter(conditional).axes
    assert len(panels) == 6 and panels[0].get_gridspec().get_geometry() == (2, 3)
    _, truth_across, truth_up = panels[0].lines
    assert (truth_across.get_xdata()[0], truth_up.get_ydata()[0]) == (2, 3)


def test_a_measure_of_the_whole_fit_gets_figures_and_times_alone_do_not(results):
    def names(measure):
        rows = pd.concat([results.summary, results.select("bias").assign(parameter="", measure=measure)])
        changed = replace(results, summary=rows, config=results.config | {"plots": ["curve", "lollipop"]})
        return {each.name for each in standard_outputs(changed, [])}

    assert names("classification_error") - names("mean_seconds") == {"lollipop", "curve_se_factor"}


def test_the_design_is_written_for_a_methods_section(results):
    markdown, latex = text(results, "design.md"), text(results, "design.tex")
    headings = ["Aims", "Data-generating mechanisms", "Estimands", "Methods", "Performance measures"]
    assert re.findall("^## (.*)", markdown, re.M) == [*headings, "Replicates", "Failures", "Software"]
    for phrase in (
        "- Sample size: 10, 20, 40",
        "fully crossed, which gives 6 scenarios",
        "- mean: the true value is 0 (true mean = 0) or 0.5 (true mean = 0.5).",
        "40 replicates. With 40, the Monte Carlo SE in percentage points is 3.4 for a coverage of 95%",
        "Of 720 fits, none failed.",
        "had no interval",
        f"numpy {np.__version__}",
    ):
        assert phrase in markdown
    assert "None" not in markdown + latex and "cap = None" not in text(results, "report.html")
    assert r"\item \texttt{normal\_sample}" in latex and r"a coverage of 95\%" in latex


def test_the_design_has_each_methods_truth_the_versions_of_r_and_the_failures(results, tmp_path):
    table = {"method": list("aabbcc"), "b": [1, np.nan, 3, 4, 5, 6], "true": [1, 1, 2, 2, 2, 2]}
    imported = wb.import_results(table, estimate="b", truth="true", method="method", plots=[], out=tmp_path)
    markdown = text(imported, "design.md")
    assert "the true value is 1 (a), 2 (b) or 2 (c)." in markdown
    assert "Of 6 fits, 1 failed." in markdown and "Failed fits were not replaced." in markdown
    versions = results.provenance["versions"] | {"R": "4.2.2", "R:lme4": "1.1.31"}
    elsewhere = replace(results, folder=tmp_path, provenance=results.provenance | {"versions": versions})
    design = describe_design(elsewhere)
    assert "R code ran in R 4.2.2, with lme4 1.1.31." in design["Software"][0]
    assert "which this folder lacks" in design["Estimands"][-1]


def test_the_design_says_where_a_method_was_left_out_and_what_ended_the_replicates(results):
    rows = results.summary
    target = {"target_mcse": 0.01, "target_measure": "coverage", "max_replicates": 500}
    fewer = rows[(rows["method"] == "shaky") | (rows["n"] < 40)]
    design = describe_design(replace(results, summary=fewer, config=results.config | target))
    assert "The method z test was run in 4 of the 6 scenarios." in design["Methods"]
    assert "at most 0.01 for coverage, or up to 500 replicates." in design["Replicates"][0]
    assert "was run in" not in text(results, "design.md")
