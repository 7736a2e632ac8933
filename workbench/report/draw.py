"""Draw a study's report from its stored results: write each table and figure, the design, and the HTML page.

The folder's `outputs.json` lists what was drawn, so that the next report can remove what it does not redraw.
"""

import io
import json
import textwrap
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from workbench.console import say
from workbench.display.document import as_latex, as_markdown
from workbench.display.latex import to_latex
from workbench.display.tables import from_markdown, to_markdown
from workbench.errors import InputError
from workbench.locations import WriteError, write_atomically
from workbench.report.ademp import describe_design
from workbench.report.description import caveat
from workbench.report.outputs import DrawnOutput, Output, outputs_of
from workbench.report.page import render_page
from workbench.report.standard import standard_outputs
from workbench.report.tables import AnnotatedTable, TrackedResults, with_notes
from workbench.study.code.loading import load_code
from workbench.study.storage.folder import DESIGN_FILES, REPORT_FILE
from workbench.study.storage.results import MissingReplicates, Results, study_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MANIFEST = "outputs.json"
FIGURE_DPI = 170
_CAVEAT_CHARACTERS_PER_INCH = 17


class DrawnReport(NamedTuple):
    """What `draw_report` made."""

    shown: list[DrawnOutput]
    path: Path  # of the HTML page
    problems: list[str]  # a message for each output whose code raised an error


def draw_report(results: Results) -> DrawnReport:
    """Nothing is fitted. An output that fails is reported, and the others are still made."""
    own = _own_outputs(results)
    outputs = [*own, *standard_outputs(results, own)]
    outputs.sort(key=lambda output: output.kind != "table")  # tables first
    tracked = TrackedResults.of(results)
    shown = []
    problems = []
    for output in outputs:
        draw = _draw_table if output.kind == "table" else _draw_figure
        try:
            content = draw(output, tracked)
        except WriteError:
            raise
        except Exception as error:
            problems.append(f"The {output.kind} {output.name} failed: {type(error).__name__}: {error}")
            continue
        if content is not None:
            shown.append(DrawnOutput(output.kind, output.name, output.caption, content))
    # If the study's code gave no output, it may have failed to load, and what it drew earlier must stay.
    _update_manifest(results.folder, shown, remove_old=bool(own) or not results.config["code"])
    design = describe_design(tracked)
    for name, text in zip(DESIGN_FILES, (as_markdown(design), as_latex(design)), strict=True):
        write_atomically(results.folder / name, text)
    path = results.folder / REPORT_FILE
    write_atomically(path, render_page(tracked, shown, problems))
    return DrawnReport(shown, path, problems)


def _own_outputs(results: Results) -> list[Output]:
    """The tables and figures that the study's code defines."""
    try:
        return outputs_of(load_code(study_folder(results), results.config["code"]))
    except InputError as error:
        say(f"Warning: only the standard tables and figures can be drawn. {error}")
        return []


def _draw_table(output: Output, results: TrackedResults) -> AnnotatedTable | None:
    """Write a table as Markdown and LaTeX. None if its function has nothing to show."""
    stem = results.folder / "tables" / output.name
    results.selected.clear()
    try:
        frame = output.make(results)
    except MissingReplicates:
        markdown = _earlier_file(output, stem.with_suffix(".md"))
        frame = from_markdown(markdown.decode()) if markdown else None
    if frame is not None and not isinstance(frame, pd.DataFrame | pd.Series):
        raise InputError(f"It must return a pandas DataFrame, not a {type(frame).__name__}.")
    if frame is None or frame.empty:
        return None
    has_row_names = any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index)
    frame = pd.DataFrame(frame).reset_index(drop=not has_row_names)
    table = with_notes(frame, results)
    caption = f"{output.caption} {caveat(results)}".strip()
    write_atomically(stem.with_suffix(".md"), to_markdown(table.frame, caption, table.notes))
    latex = to_latex(table.frame, caption, table.notes, f"tab:{output.name}")
    write_atomically(stem.with_suffix(".tex"), latex)
    return table


def _draw_figure(output: Output, results: TrackedResults) -> bytes | None:
    """Write a figure as PDF and PNG, and return the PNG. None if its function has nothing to show."""
    from matplotlib.figure import Figure  # slow to import, and a study may have no figures

    from workbench.display.style import house_style

    folder = results.folder / "figures"
    with house_style():
        try:
            returned = output.make(results)
        except MissingReplicates:
            return _earlier_file(output, folder / f"{output.name}.png")
        if returned is None:
            return None
        figure = getattr(returned, "figure", None)  # a Figure and its Axes both have this
        if not isinstance(figure, Figure):
            raise InputError(f"It must return a Matplotlib Figure, not a {type(returned).__name__}.")
        if figure.canvas.manager:  # or pyplot would draw the next figure on top of this one
            import_module("matplotlib.pyplot").close(figure)
        _draw_caveat(figure, caveat(results))
        return _save_figure(figure, folder, output.name)


def _draw_caveat(figure: "Figure", text: str) -> None:
    from workbench.display.style import literal

    if text:
        lines = textwrap.fill(text, int(_CAVEAT_CHARACTERS_PER_INCH * figure.get_figwidth()))
        below = -0.16 / figure.get_figheight()
        figure.text(0.5, below, literal(lines), ha="center", va="top", size=7.5, style="italic")


def _save_figure(figure: "Figure", folder: Path, name: str) -> bytes:
    """Write the PDF and the PNG, and return the PNG."""
    figure.draw_without_rendering()  # the layout is slow, so both files share it
    figure.set_layout_engine("none")
    box = figure.get_tightbbox().padded(0.1)

    def save(suffix: str, metadata: dict[str, None]) -> bytes:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=suffix, dpi=FIGURE_DPI, bbox_inches=box, metadata=metadata)
        write_atomically(folder / f"{name}.{suffix}", buffer.getvalue())
        return buffer.getvalue()

    save("pdf", {"CreationDate": None})  # with no date, redrawing the same results gives the same bytes
    return save("png", {})


def _earlier_file(output: Output, path: Path) -> bytes | None:
    """What an earlier report drew from replicates that are no longer in the folder."""
    result_folder = path.parent.parent
    say(f"Not redrawing {output.name}: it needs the replicates, which are not in {result_folder}.")
    return path.read_bytes() if path.exists() else None


def read_manifest(folder: Path) -> list[dict[str, str]]:
    """The kind, name and caption of each output in a result folder."""
    path = folder / MANIFEST
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else []


def _update_manifest(folder: Path, shown: list[DrawnOutput], remove_old: bool) -> None:
    """List the outputs. Those of an earlier config are removed, since they would pass for this one's."""
    entries = [{"kind": output.kind, "name": output.name, "caption": output.caption} for output in shown]
    redrawn = [(output.kind, output.name) for output in shown]
    old_entries = [entry for entry in read_manifest(folder) if (entry["kind"], entry["name"]) not in redrawn]
    for entry in old_entries:
        if remove_old:
            _remove_output(folder, entry["kind"], entry["name"])
        else:
            entries.append(entry)
    write_atomically(folder / MANIFEST, json.dumps(entries, indent=1) + "\n")


def _remove_output(folder: Path, kind: str, name: str) -> None:
    stem = Path(name).name  # whatever the manifest says, nothing outside the folder is removed
    if kind == "table":
        files = [f"tables/{stem}.md", f"tables/{stem}.tex"]
    else:
        files = [f"figures/{stem}.png", f"figures/{stem}.pdf"]
    for file in files:
        (folder / file).unlink(missing_ok=True)
