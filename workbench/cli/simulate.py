"""`workbench simulate`: draw one data set from a data-generating process, and write it to a file."""

import json
from numbers import Real
from pathlib import Path
from typing import Annotated, Any

import typer

from workbench.cli.output import write_file
from workbench.errors import InputError, require_choice


def simulate(
    dgp: Annotated[str, typer.Argument(help="A data-generating process; see `workbench list dgps`.")],
    settings: Annotated[
        list[str] | None,
        typer.Argument(help="out=FILE (.csv or .parquet), seed=N, and settings such as m=500 'n_i=[5,15]'."),
    ] = None,
) -> None:
    """Write one simulated data set to a file, and print its true parameters as JSON."""
    import workbench as wb
    from workbench.study.planning.catalogue import variant

    file = f"{dgp}.csv"
    for_dgp = []
    for setting in settings or []:
        if setting.startswith("out="):
            file = setting.removeprefix("out=")
        else:
            for_dgp.append(setting)
    path = new_data_file(file, option="out=")
    given = _parse_settings(for_dgp)
    function, presets = variant("dgp", dgp, {})
    data, truth = wb.simulate(function.__name__, **{**presets, **given})
    write_draw(path, data, truth, dgp)


def new_data_file(file: str, option: str) -> Path:
    path = Path(file).expanduser()
    require_choice("file ending", path.suffix, (".csv", ".parquet"))
    if path.exists():
        raise InputError(f"{path} exists. Remove it, or name another file with {option}.")
    return path


def write_draw(path: Path, data: Any, truth: dict[str, Any], dgp: str) -> None:
    """Write a DGP's data to a file, and print the numbers of its truth."""
    table = _as_table(data, dgp)
    content = table.to_csv(index=False) if path.suffix == ".csv" else table.to_parquet(index=False)
    write_file(path, content)
    true_numbers = {name: float(value) for name, value in truth.items() if isinstance(value, Real)}
    print(json.dumps(true_numbers, indent=1))
    typer.echo(f"Wrote {len(table):,} rows to {path}.", err=True)


def _parse_settings(settings: list[str]) -> dict[str, Any]:
    """Read `name=value` by Hydra's rules, so that a value means what it does in `workbench run`."""
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    try:
        overrides = OverridesParser.create().parse_overrides(settings)
    except HydraException as error:
        first_line = str(error).splitlines()[0]
        raise InputError(f"Settings are written name=value, such as m=500: {first_line}") from None
    return {override.key_or_group: override.value() for override in overrides}


def _as_table(data: Any, dgp: str) -> Any:
    """A DGP's data as a DataFrame. A named index holds data, so it becomes a column."""
    import pandas as pd

    import workbench as wb

    table = data.to_frame() if isinstance(data, wb.Panel) else data
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{dgp} returns a {type(data).__name__}. Only a table or a Panel can be written.")
    has_named_index = any(table.index.names)
    return table.reset_index(drop=not has_named_index)
