"""`workbench simulate`."""

import json
from numbers import Real
from pathlib import Path
from typing import Annotated

import typer

from workbench.errors import InputError, require_choice


def simulate(
    dgp: Annotated[str, typer.Argument(help="A data-generating process; see `workbench list dgps`.")],
    settings: Annotated[
        list[str] | None,
        typer.Argument(help="out=FILE (.csv or .parquet), seed=N, and settings such as m=500 'n_i=[5,15]'."),
    ] = None,
) -> None:
    """Write one simulated data set to a file, and print its true parameters as JSON."""
    import pandas as pd
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    import workbench as wb
    from workbench.locations import write_atomically
    from workbench.study.planning.catalogue import variant

    outs = [each.removeprefix("out=") for each in settings or [] if each.startswith("out=")]
    path = Path(outs[-1] if outs else f"{dgp}.csv").expanduser()
    require_choice("file ending", path.suffix, (".csv", ".parquet"))
    if path.exists():
        raise InputError(f"{path} exists. Remove it, or name another file with out=.")
    try:
        parsed = OverridesParser.create().parse_overrides(
            [s for s in settings or [] if not s.startswith("out=")]
        )
    except HydraException as error:
        raise InputError(
            f"Settings are written name=value, such as m=500: {str(error).splitlines()[0]}"
        ) from None
    function, preset = variant("dgp", dgp, {})
    data, truth = wb.simulate(function.__name__, **{**preset, **{o.key_or_group: o.value() for o in parsed}})
    table = data.to_frame() if isinstance(data, wb.Panel) else data
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{dgp} returns a {type(data).__name__}. Only a table or a Panel can be written.")
    table = table.reset_index(drop=not any(table.index.names))
    write_atomically(
        path, table.to_csv(index=False) if path.suffix == ".csv" else table.to_parquet(index=False)
    )
    print(
        json.dumps({key: float(value) for key, value in truth.items() if isinstance(value, Real)}, indent=1)
    )
    typer.echo(f"Wrote {len(table):,} rows to {path}.", err=True)
