"""Run one part of a study. The last part to end in a folder also writes the study's results and report."""

from contextlib import suppress
from pathlib import Path

from workbench.console import say
from workbench.report.draw import DrawnReport, draw_report
from workbench.study.planning.plan import Plan
from workbench.study.storage.lock import FolderBusy, locked
from workbench.study.storage.outline import read_parts
from workbench.study.storage.results import Results
from workbench.workflows.execute import execute_part
from workbench.workflows.finish import Unfinished, finish_parts


def run_part(plan: Plan, folder: Path) -> tuple[Results, DrawnReport] | None:
    """None unless this part finishes the study. It never waits for another process."""
    outline = execute_part(plan, folder)
    ended = [part for part in read_parts(folder, outline) if part["part"].endswith(f"/{outline.n_parts}")]
    say(f"Part {plan.config['part']} is done. {folder} has {len(ended)} of {outline.n_parts} parts.")
    if len(ended) == outline.n_parts:
        with suppress(FolderBusy, Unfinished), locked(folder, wait=False):
            results = finish_parts(outline, folder, plan)
            return results, draw_report(results)
    say(f"`workbench status {folder}` shows what is missing, and `workbench merge` gathers folders.")
    return None
