"""`workbench replay`: run one replicate of a study again, to see why it failed or to get its data."""

import traceback
from typing import Annotated, Any

import typer

from workbench.cli.report import FOLDER_HELP, find_results
from workbench.cli.simulate import new_data_file, write_draw
from workbench.errors import InputError

_KEYS_OF_THE_FOLDER = ("scale", "out")  # these choose the result folder; all others choose the replicate


def replay(
    folder: Annotated[str, typer.Argument(help=FOLDER_HELP)],
    choice: Annotated[
        list[str] | None,
        typer.Argument(help="Such as m=250 n_i=10 method=wiser replicate=17. Default: the first failure."),
    ] = None,
    debug: Annotated[bool, typer.Option("--debug", help="Open the debugger where a method raises.")] = False,
    data: Annotated[
        str | None, typer.Option(help="Write the replicate's data to this .csv or .parquet file instead.")
    ] = None,
) -> None:
    """Rerun one replicate in the foreground, and print its fit or its traceback."""
    from workbench.study.running.replay import choose, replaying, stored_data

    wanted = _parse_pairs(choice or [])
    overrides = []
    for key in _KEYS_OF_THE_FOLDER:
        if key in wanted:
            overrides.append(f"{key}={wanted.pop(key)}")
    results = find_results(folder, overrides)
    chosen = choose(results, wanted)
    if data is not None:
        path = new_data_file(data, option="--data")
        drawn, truth = stored_data(results, chosen)
        write_draw(path, drawn, truth, chosen.units[0]["cell"]["dgp"])
        return
    with replaying(results, chosen) as (replicate, units):
        succeeded = [_replay_method(replicate, unit, debug) for unit in units]
    raise typer.Exit(0 if all(succeeded) else 1)


def _parse_pairs(pairs: list[str]) -> dict[str, str]:
    values = {}
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"{pair!r} is not of the form name=value, such as replicate=17.")
        name, value = pair.split("=", 1)
        values[name] = value
    return values


def _replay_method(replicate: Any, unit: Any, debug: bool) -> bool:
    """Fit and score one method, and print the fit or the traceback. Returns whether the fit succeeded."""
    import pdb

    labels = {**replicate.cell.factors, "method": unit.method, **unit.options}
    heading = " ".join(f"{name}={level}" for name, level in labels.items())
    print(f"{heading} replicate={replicate.number}", flush=True)
    try:
        fit = replicate.fit(unit.variant)
        print(fit)
        row = replicate.scored(unit.variant, fit)
        for measure, parameter, value in row.scores:
            label = f"{measure} {parameter}".strip()
            print(f"{label}: {value:.6g}")
    except Exception as error:
        traceback.print_exc()
        if debug:
            pdb.post_mortem(error.__traceback__)
        return False
    return row.status == "ok"
