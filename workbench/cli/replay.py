"""`workbench replay`: run one replicate of a study again in this process, to see why it failed."""

import traceback
from typing import Annotated, Any

import typer

from workbench.cli.report import FOLDER_HELP, find_results
from workbench.errors import InputError

_KEYS_OF_THE_FOLDER = ("scale", "out")  # these choose the result folder; all others choose the replicate


def replay(
    folder: Annotated[str, typer.Argument(help=FOLDER_HELP)],
    choice: Annotated[
        list[str] | None,
        typer.Argument(help="Such as m=250 n_i=10 method=wiser replicate=17. Default: the first failure."),
    ] = None,
    debug: Annotated[bool, typer.Option("--debug", help="Open the debugger where a method raises.")] = False,
) -> None:
    """Rerun one replicate in the foreground, and print its fit or its traceback."""
    from workbench.study.running.replay import find_replicate

    wanted = _parse_pairs(choice or [])
    overrides = []
    for key in _KEYS_OF_THE_FOLDER:
        if key in wanted:
            overrides.append(f"{key}={wanted.pop(key)}")
    replicate, units = find_replicate(find_results(folder, overrides), wanted)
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
