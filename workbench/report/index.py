"""The reproduction report: every table and figure of the four papers, with its status."""

from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd
from markdown_it import MarkdownIt
from markupsafe import Markup

from workbench.display.tables import to_markdown
from workbench.errors import InputError
from workbench.locations import bundled, write_atomically
from workbench.report.draw import read_manifest
from workbench.report.page import caveat, fit_counts, is_simulated, render, unmatched, verdict_counts
from workbench.study.analysis.comparison import VERDICTS
from workbench.study.planning.config import group, read_yaml
from workbench.study.planning.plan import matches
from workbench.study.running.progress import duration
from workbench.study.storage.results import Results, load_results


def index_paths(root: Path, scale: str) -> tuple[Path, Path]:
    """The Markdown and the HTML index. Those of other scales never replace the paper-scale ones."""
    names = ("README.md", "index.html") if scale == "paper" else (f"index-{scale}.md", f"index-{scale}.html")
    return root / names[0], root / names[1]


def write_index(root: Path, scale: str) -> tuple[Path, Path]:
    """Index the results in `root/<experiment>/<scale>/`."""
    folders = {name: root / name / scale for name in group("experiment")}
    found = {name: load_results(path) for name, path in folders.items() if (path / "summary.csv").exists()}
    if not found:
        raise InputError(f"{root} holds no experiment at {scale} scale. Run one first.")
    papers = [_paper(paper, found) for paper in read_papers().values()]
    text = render(
        "index.md",
        scale=scale,
        papers=papers,
        costs=pd.DataFrame(map(_cost, found.values())),
        total=duration(sum(results.provenance["cpu_seconds"] for results in found.values())),
        machines=sorted({results.provenance["cpu"] for results in found.values()}),
        markdown=to_markdown,
    )
    markdown, page = index_paths(root, scale)
    write_atomically(markdown, text)
    body = MarkdownIt("commonmark", {"html": False}).enable("table").render(text)
    write_atomically(page, render("index.html", body=Markup(body)))
    return markdown, page


def read_papers() -> dict[str, Any]:
    return read_yaml(bundled("experiments") / "papers.yaml")


def _paper(paper: dict[str, Any], found: dict[str, Results]) -> dict[str, Any]:
    items = [_item(item, found.get(item.get("experiment"))) for item in paper["items"]]
    names = dict.fromkeys(item["experiment"] for item in paper["items"] if item.get("experiment") in found)
    return {**paper, "items": items, "experiments": [_experiment(found[name]) for name in names]}


def _item(item: dict[str, Any], results: Results | None) -> dict[str, Any]:
    """One row of a paper's table of contents."""
    row = {**item, "links": [], "counts": [""] * len(VERDICTS)}
    if results is None:
        return {**row, "status": "not run" if "experiment" in item else item["status"]}
    made = {output["name"]: output for output in _outputs(results)}
    row["links"] = [made[name] for name in item["outputs"] if name in made]
    cells = results.comparison.to_dict("records") if "cells" in item else []
    if counts := Counter(cell["verdict"] for cell in cells if matches(item["cells"], cell)):
        row["counts"] = [counts[verdict] for verdict in VERDICTS]
    if not row["links"]:
        return {**row, "status": "not drawn"}
    return {
        **row,
        "status": "simulated cohort" if is_simulated(results) else item.get("status", "regenerated"),
    }


def _outputs(results: Results) -> list[dict[str, Any]]:
    """Each table and figure of a result folder, with its path as seen from the index."""
    outputs = []
    for output in read_manifest(results.folder):
        is_table = output["kind"] == "table"
        file = f"tables/{output['name']}.md" if is_table else f"figures/{output['name']}.png"
        text = (results.folder / file).read_text(encoding="utf-8") if is_table else None
        outputs.append({**output, "path": "/".join([*results.folder.parts[-2:], file]), "text": text})
    return outputs


def _experiment(results: Results) -> dict[str, Any]:
    config = results.config
    return {**config, "caveat": caveat(results), "outputs": _outputs(results), "notes": unmatched(results)}


def _cost(results: Results) -> dict[str, Any]:
    """What a run cost and, where `limits` cut replicates, what the uncut one would at the same pace."""
    units, planned = results.provenance["units"], results.config["replicates"]
    counts = sorted({unit["replicates"] for unit in units})
    uncut = sum(unit["cpu_seconds"] * max(planned / unit["replicates"], 1) for unit in units)
    attempted, failed = fit_counts(results)
    return {
        "experiment": results.config["name"],
        "replicates": "–".join(f"{n:,}" for n in sorted({counts[0], counts[-1]})),
        "fits": f"{attempted:,}",
        "failed": f"{failed:,}",
        **verdict_counts(results),
        "CPU time": duration(results.provenance["cpu_seconds"]),
        "if uncut": duration(uncut) if counts[0] < planned else "",
    }
