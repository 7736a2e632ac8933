"""Write a study's tables, figures and page from its stored results."""

import io
import json
import textwrap
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from workbench.display.latex import to_latex
from workbench.display.style import house_style, literal
from workbench.display.tables import to_markdown
from workbench.errors import InputError
from workbench.locations import write_atomically
from workbench.report.outputs import Output, outputs_of
from workbench.report.page import Shown, caveat, render_page
from workbench.report.standard import standard_outputs
from workbench.study.planning.code import load_code
from workbench.study.running.progress import say
from workbench.study.storage.results import MissingReplicates, Results, study_folder

MANIFEST = "outputs.json"


class Report(NamedTuple):
    shown: list[Shown]
    path: Path
    problems: list[str]  # the outputs whose code raised


def draw_report(results: Results) -> Report:
    """Nothing is fitted. An output that fails is reported, and the others are still made."""
    shown, problems = [], []
    try:
        own = outputs_of(load_code(study_folder(results), results.config["code"]))
    except InputError as error:
        say(f"Warning: only the standard tables and figures can be drawn. {error}")
        own = []
    for output in sorted([*own, *standard_outputs(results, own)], key=lambda each: each.kind != "table"):
        try:
            made = _table(output, results) if output.kind == "table" else _figure(output, results)
        except MissingReplicates:
            made = _kept(output, results)
        except Exception as error:
            problems.append(f"The {output.kind} {output.name} failed: {type(error).__name__}: {error}")
            continue
        if made is not None:
            shown.append(Shown(output.kind, output.name, output.caption, made))
    _update_manifest(results.folder, shown, prune=bool(own) or not results.config["code"])
    write_atomically(path := results.folder / "report.html", render_page(results, shown, problems))
    return Report(shown, path, problems)


def _table(output: Output, results: Results) -> pd.DataFrame | None:
    table = output.make(results)
    if table is None or not len(table):
        return None
    table = table.reset_index(drop=not any(table.index.names))
    caption = f"{output.caption} {caveat(results)}".strip()
    stem = results.folder / "tables" / output.name
    write_atomically(stem.with_suffix(".md"), to_markdown(table, caption=caption))
    write_atomically(stem.with_suffix(".tex"), to_latex(table, caption=caption))
    return table


def _figure(output: Output, results: Results) -> bytes | None:
    with house_style():
        figure: Figure | None = output.make(results)
        if figure is None:
            return None
        if warning := caveat(results):
            text = literal(textwrap.fill(warning, int(17 * figure.get_figwidth())))
            figure.text(0.5, -0.01, text, ha="center", va="top", size=7.5, style="italic")
        # No dates in the files, so that redrawing the same results gives the same bytes.
        for suffix, metadata in (("pdf", {"CreationDate": None}), ("png", {})):
            figure.savefig(
                buffer := io.BytesIO(), format=suffix, dpi=170, bbox_inches="tight", metadata=metadata
            )
            write_atomically(results.folder / "figures" / f"{output.name}.{suffix}", buffer.getvalue())
    return buffer.getvalue()


def _kept(output: Output, results: Results) -> bytes | str | None:
    """An output drawn from replicates that are no longer in the folder stays as it is."""
    path = results.folder / f"{output.kind}s" / f"{output.name}.{'md' if output.kind == 'table' else 'png'}"
    say(f"Not redrawing {output.name}: it needs the replicates, which are not in {results.folder}.")
    if not path.exists():
        return None
    return (
        path.read_bytes()
        if output.kind == "figure"
        else path.read_text(encoding="utf-8").partition("\n\n")[2]
    )


def read_manifest(folder: Path) -> list[dict[str, str]]:
    """The kind, name and caption of each output in a result folder."""
    return json.loads((folder / MANIFEST).read_text(encoding="utf-8")) if (folder / MANIFEST).exists() else []


def _update_manifest(folder: Path, shown: list[Shown], prune: bool) -> None:
    """List the outputs, and remove those of an earlier config, which would pass for this one's."""
    now = [{"kind": each.kind, "name": each.name, "caption": each.caption} for each in shown]
    stale = [
        old for old in read_manifest(folder) if (old["kind"], old["name"]) not in [each[:2] for each in shown]
    ]
    for old in stale if prune else []:
        kind, suffixes = ("tables", ("md", "tex")) if old["kind"] == "table" else ("figures", ("png", "pdf"))
        for suffix in suffixes:
            (folder / kind / f"{Path(old['name']).name}.{suffix}").unlink(missing_ok=True)
    write_atomically(folder / MANIFEST, json.dumps(now if prune else now + stale, indent=1) + "\n")
