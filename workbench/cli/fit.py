"""`workbench fit`."""

import typer


def fit(context: typer.Context) -> None:
    """Fit a model to a file: workbench fit METHOD FILE FORMULA [options]."""
    import workbench as wb

    method, path, formula = context.args[:3]
    print(getattr(wb, method)(formula, wb.read_table(path)))
