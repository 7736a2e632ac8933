"""The report on the reproduced papers, which `workbench index` writes from the built-in experiments' results.

It has one page with the findings and verdicts of all papers, and a page for each. `experiments/papers.yaml`
lists each paper's *items*, which are its tables and figures, and the experiment that regenerates each.
"""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd
from markdown_it import MarkdownIt
from markupsafe import Markup

from workbench.console import duration
from workbench.display.tables import escape_markdown, to_markdown
from workbench.errors import InputError
from workbench.locations import bundled, write_atomically
from workbench.report.description import caveat, fit_counts, is_simulated, origins
from workbench.report.draw import read_manifest
from workbench.report.page import render
from workbench.report.verdicts import by_measure, causes_of_disagreement, in_a_sentence
from workbench.study.planning.config import group, read_yaml
from workbench.study.planning.plan import matches
from workbench.study.storage.folder import SUMMARY_FILE
from workbench.study.storage.results import Results, load_results

_MAX_TABLE_LINES = 32  # a longer table is linked to, and not shown


def index_paths(root: Path, scale: str) -> tuple[Path, Path]:
    """The Markdown and the HTML index. Those of other scales never replace the paper-scale ones."""
    if scale == "paper":
        return root / "README.md", root / "index.html"
    return root / f"index-{scale}.md", root / f"index-{scale}.html"


def stored_experiments(root: Path, scale: str) -> dict[str, Results]:
    """The results in `root/<experiment>/<scale>/`, by experiment."""
    experiments = {}
    for name in group("experiment"):
        folder = root / name / scale
        if (folder / SUMMARY_FILE).exists():
            experiments[name] = load_results(folder)
    if not experiments:
        raise InputError(f"{root} holds no experiment at {scale} scale. Run one first.")
    return experiments


def read_papers() -> dict[str, Any]:
    return read_yaml(bundled("experiments") / "papers.yaml")


def write_index(root: Path, scale: str) -> tuple[Path, Path]:
    """Write the index and the papers' pages, each as Markdown and as HTML. Returns the index's two paths."""
    experiments = stored_experiments(root, scale)
    index_markdown, index_html = index_paths(root, scale)
    prefix = "" if scale == "paper" else f"index-{scale}-"
    papers = [_paper(paper, experiments) | {"page": prefix + name} for name, paper in read_papers().items()]
    shared = {"scale": scale, "home": index_markdown.name, "markdown": to_markdown, "plain": escape_markdown}

    index_text = render("index.md", papers=papers, **_totals(experiments.values()), **shared)
    pages = {(index_markdown, index_html): index_text}
    for paper in papers:
        paths = (root / f"{paper['page']}.md", root / f"{paper['page']}.html")
        pages[paths] = render("paper.md", paper=paper, **shared)

    html_names = {markdown.name: html.name for markdown, html in pages}
    for (markdown, html), text in pages.items():
        write_atomically(markdown, text)
        write_atomically(html, _as_html(text, html_names))
    return index_markdown, index_html


def _as_html(markdown: str, html_names: dict[str, str]) -> str:
    """A Markdown page as HTML, with its links to other pages leading to their HTML."""
    body = MarkdownIt("commonmark", {"html": False}).enable("table").render(markdown)
    for markdown_name, html_name in html_names.items():
        body = body.replace(f'href="{markdown_name}"', f'href="{html_name}"')
    title = markdown.partition("\n")[0].removeprefix("# ")
    return render("index.html", title=title, body=Markup(body))


def _totals(experiments: Collection[Results]) -> dict[str, Any]:
    """What the index says of all experiments together."""
    verdicts = pd.concat([results.comparison[["verdict"]] for results in experiments])
    cuts = [_fewer_replicates_note(results) for results in experiments]
    return {
        "totals": in_a_sentence(verdicts),
        "cuts": [note for note in cuts if note],
        "seconds": duration(sum(results.provenance["cpu_seconds"] for results in experiments)),
    }


def _paper(paper: dict[str, Any], experiments: dict[str, Results]) -> dict[str, Any]:
    """A paper's entry of papers.yaml, with what the templates show of its results."""
    items = [_item(item, experiments.get(item.get("experiment"))) for item in paper["items"]]
    names = dict.fromkeys(item.get("experiment") for item in paper["items"])
    runs = [experiments[name] for name in names if name in experiments]
    return {
        **paper,
        "items": items,
        "verdicts": [{"Item": item["label"], **row} for item in items for row in item["verdicts"]],
        "costs": pd.DataFrame([_cost(results) for results in runs]),
        "experiments": [_experiment(results) for results in runs],
    }


def _item(item: dict[str, Any], results: Results | None) -> dict[str, Any]:
    """One table or figure of a paper, with its status, its verdicts and links to our version of it."""
    row = {**item, "links": [], "verdicts": [], "causes": []}
    if results is None:
        row["status"] = "not run" if "experiment" in item else item["status"]
        return row
    drawn = {output["name"]: output for output in _outputs(results)}
    row["links"] = [drawn[name] for name in item["outputs"] if name in drawn]
    if "cells" in item:
        is_in_item = [matches(item["cells"], cell) for cell in results.comparison.to_dict("records")]
        cells = results.comparison.loc[is_in_item]
        row["verdicts"] = by_measure(results, cells)
        row["causes"] = causes_of_disagreement(results, cells).to_dict("records")
    if not row["links"]:
        row["status"] = "not drawn"
    elif is_simulated(results):
        row["status"] = "simulated cohort"
    else:
        row["status"] = item.get("status", "regenerated")
    return row


def _outputs(results: Results) -> list[dict[str, Any]]:
    """Each table and figure of a result folder, with its path from the index, and a short table's text."""
    experiment_and_scale = results.folder.parts[-2:]
    outputs = []
    for output in read_manifest(results.folder):
        if output["kind"] == "table":
            file = f"tables/{output['name']}.md"
            text = (results.folder / file).read_text(encoding="utf-8")
        else:
            file = f"figures/{output['name']}.png"
            text = ""
        if text.count("\n") > _MAX_TABLE_LINES:
            text = ""
        outputs.append({**output, "path": "/".join([*experiment_and_scale, file]), "text": text})
    return outputs


def _experiment(results: Results) -> dict[str, Any]:
    """An experiment's section of its paper's page."""
    return {
        **results.config,
        "caveat": caveat(results),
        "cut": _fewer_replicates_note(results),
        "outputs": _outputs(results),
    }


def _fewer_replicates_note(results: Results) -> str:
    """A sentence, if `limits` gave any compared cell fewer replicates than the study plans."""
    planned = results.config["replicates"]
    cells = results.comparison
    limited = cells[cells["n_attempted"] < planned]
    if not len(limited):
        return ""
    units = results.provenance["units"]
    full_seconds = sum(unit["cpu_seconds"] * max(planned / unit["replicates"], 1) for unit in units)
    return (
        f"In `{results.config['name']}`, {len(limited):,} of the {len(cells):,} compared cells have "
        f"{_range_text(limited['n_attempted'])} replicates and not {planned:,}. At the same pace, the whole "
        f"would take {duration(full_seconds)} of CPU time."
    )


def _range_text(counts: Any) -> str:
    """Such as 100–1,000, or one number if all the counts are equal."""
    return "–".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))


def _cost(results: Results) -> dict[str, Any]:
    """An experiment's row in the table of runs."""
    attempted, failed = fit_counts(results)
    runs = origins(results)
    return {
        "Experiment": results.config["name"],
        "Replicates": _range_text([unit["replicates"] for unit in results.provenance["units"]]),
        "Fits": f"{attempted:,}",
        "Failed": f"{failed:,}",
        "CPU time": duration(results.provenance["cpu_seconds"]),
        "CPU": ", ".join(dict.fromkeys(run["cpu"] for run in runs)),
        "Made at commit": ", ".join(dict.fromkeys(_short_commit(run["commit"]) for run in runs)),
    }


def _short_commit(commit: str | None) -> str:
    if not commit:
        return "unknown"
    return f"{commit[:7]}-dirty" if commit.endswith("-dirty") else commit[:7]
