"""`workbench run`: run or resume a study or, with `--dry-run`, estimate what it will cost."""

import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from workbench.cli.output import print_report

_MAX_COST_ROWS = 24
_MAX_READING_ROWS = 60
_MAX_REMARK_LENGTH = 100


def run(
    study: Annotated[str, typer.Argument(help="An experiment (see `workbench list`) or a study's folder.")],
    overrides: Annotated[
        list[str] | None,
        typer.Argument(
            help="Such as scale=smoke|quick|paper replicates=N jobs=N out=DIR part=3/20 'sweep.m=[1000]'."
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show how a pilot is read, and the cost; store nothing.")
    ] = False,
) -> None:
    """Run a study, or resume it, and write its tables, figures and report."""
    from workbench.workflows.run import run_and_report

    if dry_run:
        _print_cost(study, overrides or [])
    elif finished := run_and_report(study, overrides or [], {}):  # a part may leave the study unfinished
        print_report(*finished)


def _print_cost(study: str, overrides: list[str]) -> None:
    from workbench.console import duration
    from workbench.study.planning.config import load_source
    from workbench.study.planning.plan import make_plan
    from workbench.study.running.backend import local_workers
    from workbench.study.running.runner import forecast
    from workbench.workflows.merged_cells import keeping_merged

    source = load_source(study, overrides)
    folder = Path(source.config["out"])
    plan = keeping_merged(make_plan(source), folder)
    costs, fits = forecast(plan, folder)
    _print_reading(plan, fits)
    n_workers = local_workers(plan)
    if len(costs):
        _print_cost_table(costs)
    seconds = costs["cpu_seconds"].sum()
    print(
        f"{costs['replicates'].sum():,} replicates are still to compute. "
        f"Estimated cost: {duration(seconds)} of CPU time, "
        f"or {duration(seconds / n_workers)} with jobs={n_workers}."
    )
    if source.config["target_mcse"]:
        print("target_mcse may add further batches, each at about the cost of the first.")


def _print_reading(plan: Any, fits: list[Any]) -> None:
    """Print what was read from each method, and the cautions that a run would give about the config."""
    from workbench.console import say
    from workbench.display.tables import to_text
    from workbench.study.analysis.reading import reading_table
    from workbench.study.analysis.unmatched import unmatched_parameters

    returned: dict[str, list[str]] = {}
    for unit, row in fits:
        if row.parameters:
            returned.setdefault(unit.method, []).extend(row.parameters)
    for name, reason in plan.skipped.items():
        say(f"Skipping {name}: {reason}.")
    for caution in [*plan.cautions, *unmatched_parameters(plan, returned)]:
        say(f"Warning: {caution}")

    table = reading_table(plan.config, [({**unit.factors, "method": unit.method}, row) for unit, row in fits])
    if "Remark" in table:
        table["Remark"] = [textwrap.shorten(remark, _MAX_REMARK_LENGTH) for remark in table["Remark"]]
    print("What was read from each method, in one replicate:")
    print(to_text(table.head(_MAX_READING_ROWS)), end="\n\n")
    if len(table) > _MAX_READING_ROWS:
        print(f"These are the first {_MAX_READING_ROWS} of {len(table):,} rows.\n")


def _print_cost_table(costs: Any) -> None:
    from workbench.display.tables import to_text

    is_cut = len(costs) > _MAX_COST_ROWS
    shown = costs.nlargest(_MAX_COST_ROWS, "cpu_seconds") if is_cut else costs
    print(to_text(shown.round({"cpu_seconds": 1}).rename(columns={"cpu_seconds": "CPU seconds"})))
    if is_cut:
        print(f"These are the {len(shown)} most expensive of {len(costs):,} rows.")
