"""Write a study's tables, figures and page from its stored results."""

import io
import json
import textwrap
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from workbench.display.latex import to_latex
from workbench.display.tables import from_markdown, to_markdown
from workbench.errors import InputError
from workbench.locations import WriteError, write_atomically
from workbench.report.outputs import Output, outputs_of
from workbench.report.page import Shown, caveat, render_page
from workbench.report.standard import standard_outputs
from workbench.report.tables import Reading, Table, with_notes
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
    reading = Reading.of(results)
    for output in sorted([*own, *standard_outputs(results, own)], key=lambda each: each.kind != "table"):
        try:
            made = _table(output, reading) if output.kind == "table" else _figure(output, reading)
        except WriteError:
            raise
        except Exception as error:
            problems.append(f"The {output.kind} {output.name} failed: {type(error).__name__}: {error}")
            continue
        if made is not None:
            shown.append(Shown(output.kind, output.name, output.caption, made))
    _update_manifest(results.folder, shown, prune=bool(own) or not results.config["code"])
    write_atomically(path := results.folder / "report.html", render_page(reading, shown, problems))
    return Report(shown, path, problems)


def _table(output: Output, reading: Reading) -> Table | None:
    stem = reading.folder / "tables" / output.name
    reading.taken.clear()
    try:
        frame = output.make(reading)
    except MissingReplicates:
        kept = _kept(output, stem.with_suffix(".md"))
        frame = from_markdown(kept.decode()) if kept else None
    if frame is not None and not isinstance(frame, pd.DataFrame | pd.Series):
        raise InputError(f"It must return a pandas DataFrame, not a {type(frame).__name__}.")
    if frame is None or frame.empty:
        return None
    has_row_names = any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index)
    frame = pd.DataFrame(frame).reset_index(drop=not has_row_names)
    table, caption = with_notes(frame, reading), f"{output.caption} {caveat(reading)}".strip()
    write_atomically(stem.with_suffix(".md"), to_markdown(table.frame, caption, table.notes))
    write_atomically(
        stem.with_suffix(".tex"), to_latex(table.frame, caption, table.notes, f"tab:{output.name}")
    )
    return table


def _figure(output: Output, results: Results) -> bytes | None:
    from matplotlib.figure import Figure  # slow to import, and a study may have no figures

    from workbench.display.style import house_style, literal

    with house_style():
        try:
            made = output.make(results)
        except MissingReplicates:
            return _kept(output, results.folder / "figures" / f"{output.name}.png")
        if made is None:
            return None
        if not isinstance(figure := getattr(made, "figure", None), Figure):  # Axes know their figure
            raise InputError(f"It must return a Matplotlib Figure, not a {type(made).__name__}.")
        if figure.canvas.manager:  # or pyplot would draw the next figure on top of this one
            import_module("matplotlib.pyplot").close(figure)
        if warning := caveat(results):
            text = literal(textwrap.fill(warning, int(17 * figure.get_figwidth())))
            figure.text(
                0.5, -0.16 / figure.get_figheight(), text, ha="center", va="top", size=7.5, style="italic"
            )
        figure.draw_without_rendering()  # the layout is slow, so both files share it
        figure.set_layout_engine("none")
        box = figure.get_tightbbox().padded(0.1)
        # No dates in the files, so that redrawing the same results gives the same bytes.
        for suffix, metadata in (("pdf", {"CreationDate": None}), ("png", {})):
            figure.savefig(buffer := io.BytesIO(), format=suffix, dpi=170, bbox_inches=box, metadata=metadata)
            write_atomically(results.folder / "figures" / f"{output.name}.{suffix}", buffer.getvalue())
    return buffer.getvalue()


def _kept(output: Output, path: Path) -> bytes | None:
    """An output drawn from replicates that are no longer in the folder keeps its numbers."""
    say(f"Not redrawing {output.name}: it needs the replicates, which are not in {path.parents[1]}.")
    return path.read_bytes() if path.exists() else None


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
