"""`workbench bench`: choose the kind of benchmark run from the flags, and print its report."""

import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from workbench.cli.output import write_file
from workbench.errors import InputError, require_count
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
    against: Annotated[
        list[str] | None, _option("--against", "Compare with a git revision. Repeatable.", "REF")
    ] = None,
    history: Annotated[
        str | None, _option("--history", "Time a range of commits, and find where a case got slower.", "A..B")
    ] = None,
    build: Annotated[
        str | None,
        _option("--build", "A shell command that builds each revision's compiled code.", "COMMAND"),
    ] = None,
    accept: Annotated[
        list[str] | None,
        _option("--accept", "Let this case pass though it is not compared. Repeatable.", "NAME"),
    ] = None,
    accept_new: Annotated[bool, _option("--accept-new", "Let cases pass that the reference lacks.")] = False,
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
    out: Annotated[Path, _option("--out", "The folder for figures.", "DIR")] = Path("results/bench"),
    first_run: Annotated[bool, _option("--first-run", "Time the compiling of each estimator.")] = False,
    error_rates: Annotated[
        int | None, _option("--error-rates", "Try the gate: N runs unchanged, and N/2 with a slowdown.", "N")
    ] = None,
    markdown: Annotated[Path | None, _option("--markdown", "Also write the report here.", "FILE")] = None,
) -> None:
    """Time every estimator, sampler and DGP, and fail on a regression. Prints Markdown."""
    given_modes = {
        "--against": bool(against),
        "--history": history is not None,
        "--baseline": baseline is not None,
        "--save": save is not None and not (against or baseline),  # it may go with either of those
        "--targets": targets,
        "--peers": peers and not targets,
        "--scaling": scaling,
        "--first-run": first_run,
        "--error-rates": error_rates is not None,
    }
    chosen = [flag for flag, is_given in given_modes.items() if is_given]
    if len(chosen) > 1:
        raise InputError(f"{chosen[0]} and {chosen[1]} are separate runs. Give one of them.")
    if against and "" in against:
        raise InputError("--against needs a branch, tag or commit, and was given an empty one.")
    if build is not None and not (against or history):
        raise InputError("--build goes with --against or --history.")
    if (accept or accept_new) and not (against or history or baseline):
        raise InputError("--accept and --accept-new go with --against, --baseline or --history.")
    if slow and not (targets or peers):
        raise InputError("--slow goes with --targets or --peers.")

    if "numpy" not in sys.modules:  # NumPy and Numba read these once, as they load
        os.environ.update(ONE_THREAD)

    from workbench.bench import modes
    from workbench.bench.process import CaseError
    from workbench.bench.verdict import GateRules

    warnings.simplefilter("ignore")
    checks = tuple(name.strip() for name in check.split(","))
    rules = GateRules(checks, threshold, tuple(accept or ()), accept_new)
    words = words or []
    try:
        if targets or peers:
            report = modes.targets(study, words, peers_only=not targets, slow=slow)
        elif scaling:
            report = modes.scaling(study, words, out)
        elif history is not None:
            report = modes.history(study, words, rules, history, out, build)
        elif first_run:
            report = modes.first_run(study, words)
        elif error_rates is not None:
            require_count("--error-rates", error_rates, least=2)
            report = modes.error_rates(study, words, rules, error_rates)
        else:
            report = modes.gate(study, words, rules, against or [], baseline, save, build)
    except CaseError as error:
        print(f"A case failed: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
    print(report.markdown)
    if markdown:
        write_file(markdown, report.markdown + "\n")
    raise typer.Exit(0 if report.passed else 1)
