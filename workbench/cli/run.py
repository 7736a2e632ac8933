"""`workbench run`."""

from pathlib import Path
from typing import Annotated

import typer

from workbench.cli.report import print_report

_MOST_ROWS = 24


def run(
    study: Annotated[str, typer.Argument(help="An experiment (see `workbench list`) or a study's folder.")],
    overrides: Annotated[
        list[str] | None,
        typer.Argument(help="Such as scale=smoke|quick|paper replicates=N jobs=N out=DIR 'sweep.m=[1000]'."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Time a pilot and print the cost; store nothing.")
    ] = False,
) -> None:
    """Run a study, or resume it, and write its tables, figures and report."""
    from workbench.report.run import run_and_report

    if dry_run:
        _print_cost(study, overrides or [])
    else:
        print_report(*run_and_report(study, overrides or [], {}))


def _print_cost(study: str, overrides: list[str]) -> None:
    from workbench.display.tables import to_text
    from workbench.study.planning.config import load_source
    from workbench.study.planning.plan import make_plan
    from workbench.study.running.backend import local_workers
    from workbench.study.running.progress import duration
    from workbench.study.running.runner import forecast

    source = load_source(study, overrides)
    plan = make_plan(source)
    costs, workers = forecast(plan, Path(source.config["out"])), local_workers(plan)
    if len(costs):
        shown = costs if len(costs) <= _MOST_ROWS else costs.nlargest(_MOST_ROWS, "cpu_seconds")
        print(to_text(shown.round({"cpu_seconds": 1}).rename(columns={"cpu_seconds": "CPU seconds"})))
        if len(shown) < len(costs):
            print(f"These are the {len(shown)} most expensive of {len(costs):,} rows.")
    seconds = costs["cpu_seconds"].sum()
    print(f"{costs['replicates'].sum():,} replicates are still to compute.", end=" ")
    wall = duration(seconds / workers)
    print(f"Estimated cost: {duration(seconds)} of CPU time, or {wall} with jobs={workers}.")
    if source.config["target_mcse"]:
        print("target_mcse may add further batches, each at about the cost of the first.")
