"""`workbench sample-size`: search for the sample size that gives a power, and print the power curve."""

from typing import Annotated

import typer


def sample_size(
    study: Annotated[str, typer.Argument(help="A study's folder, with one method and one estimand.")],
    between: Annotated[tuple[float, float], typer.Option(help="The least and the greatest size to try.")],
    overrides: Annotated[
        list[str] | None, typer.Argument(help="As for `run`, such as sweep.effect=0.5 target_mcse=0.01.")
    ] = None,
    vary: Annotated[str, typer.Option(help="The setting of the DGP to search over.")] = "m",
    power: Annotated[float | None, typer.Option(help="Default: the study's target_power, or 0.8.")] = None,
    step: Annotated[float | None, typer.Option(help="Try only multiples of this, such as 2.")] = None,
) -> None:
    """Find the least sample size at which a study's method reaches a power. Run it again to resume."""
    import workbench as wb
    from workbench.display.tables import to_text

    overrides = overrides or []
    found = wb.sample_size(study, *overrides, vary=vary, power=power, between=between, step=step)
    curve = found.curve.copy()
    for column in ("power", "mcse"):
        curve[column] = curve[column].map("{:.3f}".format)
    print(to_text(curve))
    print(found)
    print(f"Report: {found.results.folder / 'report.html'}")
