"""The reproduction report: the findings and verdicts on one page, and a page for each paper."""

from pathlib import Path
from typing import Any

import pandas as pd
from markdown_it import MarkdownIt
from markupsafe import Markup

from workbench.display.tables import escape_markdown, to_markdown
from workbench.errors import InputError
from workbench.locations import bundled, write_atomically
from workbench.report.draw import read_manifest
from workbench.report.page import caveat, fit_counts, is_simulated, origins, render
from workbench.report.verdicts import by_measure, causes, in_a_sentence
from workbench.study.planning.config import group, read_yaml
from workbench.study.planning.plan import matches
from workbench.study.running.progress import duration
from workbench.study.storage.results import Results, load_results

_LONGEST_TABLE = 32  # lines; a longer one is linked to, and not shown


def index_paths(root: Path, scale: str) -> tuple[Path, Path]:
    """The Markdown and the HTML index. Those of other scales never replace the paper-scale ones."""
    names = ("README.md", "index.html") if scale == "paper" else (f"index-{scale}.md", f"index-{scale}.html")
    return root / names[0], root / names[1]


def stored_experiments(root: Path, scale: str) -> dict[str, Results]:
    """The results in `root/<experiment>/<scale>/`."""
    folders = {name: root / name / scale for name in group("experiment")}
    found = {name: load_results(path) for name, path in folders.items() if (path / "summary.csv").exists()}
    if not found:
        raise InputError(f"{root} holds no experiment at {scale} scale. Run one first.")
    return found


def write_index(root: Path, scale: str) -> tuple[Path, Path]:
    """Write the index and the papers' pages, each as Markdown and as HTML."""
    found, home = stored_experiments(root, scale), index_paths(root, scale)
    prefix = "" if scale == "paper" else f"index-{scale}-"
    papers = [_paper(paper, found) | {"page": prefix + name} for name, paper in read_papers().items()]
    shared = {"scale": scale, "home": home[0].name, "markdown": to_markdown, "plain": escape_markdown}
    pages = {
        home: render(
            "index.md",
            papers=papers,
            totals=in_a_sentence(pd.concat([each.comparison[["verdict"]] for each in found.values()])),
            cuts=list(filter(None, map(_cut, found.values()))),
            seconds=duration(sum(each.provenance["cpu_seconds"] for each in found.values())),
            **shared,
        )
    }
    for paper in papers:
        paths = root / f"{paper['page']}.md", root / f"{paper['page']}.html"
        pages[paths] = render("paper.md", paper=paper, **shared)
    for (markdown, page), text in pages.items():
        write_atomically(markdown, text)
        body = MarkdownIt("commonmark", {"html": False}).enable("table").render(text)
        for source, target in pages:
            body = body.replace(f'href="{source.name}"', f'href="{target.name}"')
        title = text.partition("\n")[0].removeprefix("# ")
        write_atomically(page, render("index.html", title=title, body=Markup(body)))
    return home


def read_papers() -> dict[str, Any]:
    return read_yaml(bundled("experiments") / "papers.yaml")


def _paper(paper: dict[str, Any], found: dict[str, Results]) -> dict[str, Any]:
    items = [_item(item, found.get(item.get("experiment"))) for item in paper["items"]]
    names = dict.fromkeys(item["experiment"] for item in paper["items"] if item.get("experiment") in found)
    return {
        **paper,
        "items": items,
        "verdicts": [{"Item": item["label"], **row} for item in items for row in item["verdicts"]],
        "costs": pd.DataFrame([_cost(found[name]) for name in names]),
        "experiments": [_experiment(found[name]) for name in names],
    }


def _item(item: dict[str, Any], results: Results | None) -> dict[str, Any]:
    """One table or figure of a paper."""
    row = {**item, "links": [], "verdicts": [], "causes": []}
    if results is None:
        return {**row, "status": "not run" if "experiment" in item else item["status"]}
    made = {output["name"]: output for output in _outputs(results)}
    row["links"] = [made[name] for name in item["outputs"] if name in made]
    if "cells" in item:
        chosen = [matches(item["cells"], cell) for cell in results.comparison.to_dict("records")]
        cells = results.comparison.loc[chosen]
        row |= {"verdicts": by_measure(results, cells), "causes": causes(results, cells).to_dict("records")}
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
        text = (results.folder / file).read_text(encoding="utf-8") if is_table else ""
        shown = text if text.count("\n") <= _LONGEST_TABLE else ""
        outputs.append({**output, "path": "/".join([*results.folder.parts[-2:], file]), "text": shown})
    return outputs


def _experiment(results: Results) -> dict[str, Any]:
    return {**results.config, "caveat": caveat(results), "cut": _cut(results), "outputs": _outputs(results)}


def _cut(results: Results) -> str:
    """A sentence, if `limits` gave any compared cell fewer replicates than the study plans."""
    planned, cells = results.config["replicates"], results.comparison
    if not len(short := cells[cells["n_attempted"] < planned]):
        return ""
    units = results.provenance["units"]
    uncut = sum(unit["cpu_seconds"] * max(planned / unit["replicates"], 1) for unit in units)
    return (
        f"In `{results.config['name']}`, {len(short):,} of the {len(cells):,} compared cells have "
        f"{_span(short['n_attempted'])} replicates and not {planned:,}. At the same pace, the whole "
        f"would take {duration(uncut)} of CPU time."
    )


def _span(counts: Any) -> str:
    return "–".join(f"{n:,}" for n in sorted({min(counts), max(counts)}))


def _cost(results: Results) -> dict[str, Any]:
    attempted, failed = fit_counts(results)
    made = origins(results)
    commits = (
        (each["commit"] or "unknown")[:7] + "-dirty" * str(each["commit"]).endswith("-dirty") for each in made
    )
    return {
        "Experiment": results.config["name"],
        "Replicates": _span([unit["replicates"] for unit in results.provenance["units"]]),
        "Fits": f"{attempted:,}",
        "Failed": f"{failed:,}",
        "CPU time": duration(results.provenance["cpu_seconds"]),
        "CPU": ", ".join(dict.fromkeys(each["cpu"] for each in made)),
        "Made at commit": ", ".join(dict.fromkeys(commits)),
    }
