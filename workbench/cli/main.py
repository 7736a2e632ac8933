"""The `workbench` program: its list of commands, and how it shows warnings and bad input."""

import atexit
import gc
import sys
import warnings
from typing import Annotated, Any

import typer

import workbench
from workbench.cli import (
    archive,
    bench,
    combine,
    fit,
    importing,
    index,
    listing,
    merge,
    new,
    replay,
    report,
    run,
    sample_size,
    scan,
    simulate,
    status,
    submit,
)
from workbench.cli.compile import compile_command
from workbench.errors import InputError

# For a command that parses its own arguments and prints its own help; see flags.py.
_UNPARSED: dict[str, Any] = {
    "add_help_option": False,
    "context_settings": {"allow_extra_args": True, "ignore_unknown_options": True},
}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
app.command("run")(run.run)
app.command("fit", **_UNPARSED)(fit.fit)
app.command("scan", **_UNPARSED)(scan.scan)
app.command("list")(listing.listing)
app.command("simulate")(simulate.simulate)
app.command("report")(report.report)
app.command("sample-size")(sample_size.sample_size)
app.command("import")(importing.import_command)
app.command("submit", context_settings=submit.CONTEXT)(submit.submit)
app.command("status")(status.status)
app.command("merge")(merge.merge)
app.command("index")(index.index)
app.command("replay")(replay.replay)
app.command("archive")(archive.archive)
app.command("new")(new.new)
app.command("combine")(combine.combine)
app.command("bench")(bench.bench)
app.command("compile")(compile_command)


@app.callback(invoke_without_command=True)
def options(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Fast estimators and reproducible simulation studies for longitudinal data."""
    if version:
        print(workbench.__version__)
        raise typer.Exit


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Show the message alone. The file and line of our code would mean nothing to the user."""
    print(f"Warning: {message}", file=sys.stderr)


def _use_utf8(stream: Any) -> None:
    """Write UTF-8 to files and pipes, where Windows would use a code page that lacks ≥ and Greek letters."""
    if hasattr(stream, "reconfigure"):
        encoding = stream.encoding if stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")


def main() -> None:
    """Run a command. Bad input ends with one message and exit code 2."""
    warnings.showwarning = _show_warning
    _use_utf8(sys.stdout)
    _use_utf8(sys.stderr)
    try:
        app(prog_name="workbench")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        # Otherwise Python spends its last half second looking for garbage among the libraries' objects.
        atexit.register(gc.freeze)
