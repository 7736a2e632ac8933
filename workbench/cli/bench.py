"""`workbench bench`."""

import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from workbench.errors import InputError, require_count
from workbench.locations import write_atomically
from workbench.one_thread import ONE_THREAD


def _option(name: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(name, help=text, metavar=metavar)


def bench(
    study: Annotated[
        str | None,
        typer.Argument(help="A study, or a Python file of your methods. Default: the built-in cases."),
    ] = None,
    words: Annotated[
        list[str] | None, _option("-k", "Only cases with this in their name or family. Repeatable.", "WORD")
    ] = None,
    against: Annotated[str | None, _option("--against", "Compare with a git revision.", "REF")] = None,
    baseline: Annotated[Path | None, _option("--baseline", "Compare with a saved run.", "FILE")] = None,
    save: Annotated[Path | None, _option("--save", "Save this run as a baseline.", "FILE")] = None,
    check: Annotated[
        str, _option("--check", "What may fail the gate.", "LIST")
    ] = "answers,iterations,memory,time",
    threshold: Annotated[float, _option("--threshold", "The ratio of times that fails.", "RATIO")] = 1.1,
    targets: Annotated[bool, _option("--targets", "Measure every speed and memory target.")] = False,
    peers: Annotated[bool, _option("--peers", "Compare with the other software that is installed.")] = False,
    slow: Annotated[bool, _option("--slow", "Include the targets that take minutes.")] = False,
    scaling: Annotated[bool, _option("--scaling", "Plot time and memory against m and n_i.")] = False,
    out: Annotated[Path, _option("--out", "Where --scaling puts its figure.", "DIR")] = Path("results/bench"),
    first_run: Annotated[bool, _option("--first-run", "Time the compiling of each estimator.")] = False,
    error_rates: Annotated[
        int | None, _option("--error-rates", "Try the gate: N runs unchanged, and N/2 with a slowdown.", "N")
    ] = None,
    markdown: Annotated[Path | None, _option("--markdown", "Also write the report here.", "FILE")] = None,
) -> None:
    """Time every estimator, sampler and DGP, and fail on a regression. Prints Markdown."""
    modes = {
        "--against": against is not None,
        "--baseline": baseline is not None,
        "--save": save is not None and not (against or baseline),
        "--targets": targets,
        "--peers": peers and not targets,
        "--scaling": scaling,
        "--first-run": first_run,
        "--error-rates": error_rates is not None,
    }
    if len(chosen := [flag for flag, given in modes.items() if given]) > 1:
        raise InputError(f"{chosen[0]} and {chosen[1]} are separate runs. Give one of them.")
    if against == "":
        raise InputError("--against needs a branch, tag or commit, and was given an empty one.")
    if slow and not (targets or peers):
        raise InputError("--slow goes with --targets or --peers.")

    if "numpy" not in sys.modules:  # NumPy and Numba read these once, as they load
        os.environ.update(ONE_THREAD)

    from workbench.bench import commands
    from workbench.bench.process import CaseError
    from workbench.bench.verdict import Rules

    warnings.simplefilter("ignore")
    rules, words = Rules(tuple(each.strip() for each in check.split(",")), threshold), words or []
    try:
        if targets or peers:
            report = commands.targets(study, words, peers_only=not targets, slow=slow)
        elif scaling:
            report = commands.scaling(study, words, out)
        elif first_run:
            report = commands.first_run(study, words)
        elif error_rates is not None:
            require_count("--error-rates", error_rates, least=2)
            report = commands.error_rates(study, words, rules, error_rates)
        else:
            report = commands.gate(study, words, rules, against, baseline, save)
    except CaseError as error:
        print(f"A case failed: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
    print(report.markdown)
    if markdown:
        try:
            write_atomically(markdown, report.markdown + "\n")
        except OSError as error:
            raise InputError(f"Cannot write {markdown}: {error.strerror}.") from None
    raise typer.Exit(int(not report.passed))
