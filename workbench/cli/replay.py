"""`workbench replay`."""

import traceback
from typing import Annotated

import typer

from workbench.cli.report import FOLDER_HELP, find_results
from workbench.errors import InputError


def replay(
    folder: Annotated[str, typer.Argument(help=FOLDER_HELP)],
    choice: Annotated[
        list[str] | None,
        typer.Argument(help="Such as m=250 n_i=10 method=wiser replicate=17. Default: the first failure."),
    ] = None,
    debug: Annotated[bool, typer.Option("--debug", help="Open the debugger where a method raises.")] = False,
) -> None:
    """Rerun one replicate in the foreground, and print its fit or its traceback."""
    import pdb

    from workbench.study.running.replay import find_replicate

    if malformed := [each for each in choice or [] if "=" not in each]:
        raise InputError(f"{malformed[0]!r} is not of the form name=value, such as replicate=17.")
    where = dict(each.split("=", 1) for each in choice or [])
    place = [f"{key}={where.pop(key)}" for key in ("scale", "out") if key in where]
    replicate, units = find_replicate(find_results(folder, place), where)
    failed = False
    for unit in units:
        labels = {**replicate.cell.factors, "method": unit.method, **unit.options}
        print(
            *(f"{name}={level}" for name, level in labels.items()),
            f"replicate={replicate.number}",
            flush=True,
        )
        try:
            fit = replicate.fit(unit.contender)
            print(fit)
            row = replicate.scored(unit.contender, fit)
            for measure, parameter, value in row.scores:
                print(f"{measure} {parameter}".strip() + f": {value:.6g}")
            failed |= row.status != "ok"
        except Exception as error:
            traceback.print_exc()
            if debug:
                pdb.post_mortem(error.__traceback__)
            failed = True
    raise typer.Exit(int(failed))
