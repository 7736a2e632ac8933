"""Check that a cell's DGP can draw data, and that a replicate's data are the same each time they are drawn.

A DGP that fails either check would make the whole study worthless, so these checks stop the run.
"""

import traceback
from collections.abc import Callable
from typing import Any

from workbench.errors import InputError
from workbench.study.planning.spec import StudySpec
from workbench.study.records import Cell, Checksum
from workbench.study.running.capture_warnings import WarningCapture, describe_error
from workbench.study.running.checksum import checksum, same_data
from workbench.study.running.replicate import Replicate

FIRST_DRAWS = 20  # a DGP that fails half of the time passes in all but one cell of a million


def check_dgp(spec: StudySpec, cell: int, before_draw: Callable[[], None]) -> None:
    """Draw the first replicate that can be drawn, twice. Raises InputError if the DGP is of no use."""
    errors = []
    for number in range(1, FIRST_DRAWS + 1):
        before_draw()
        first = _try_draw(spec, cell, number)
        if not isinstance(first, BaseException):
            before_draw()
            require_repeatable(spec, cell, number, first)
            return
        errors.append(first)
    dgp = _describe_dgp(spec.cells[cell])
    raise InputError(f"{dgp} failed on each of its first {FIRST_DRAWS} draws. {_describe_cause(errors[0])}")


def require_repeatable(spec: StudySpec, cell: int, number: int, first: Checksum) -> None:
    """Draw a replicate again, and refuse the DGP unless its data have the checksum of the first draw."""
    second = _try_draw(spec, cell, number)
    if isinstance(second, BaseException) or not same_data(first, second):
        dgp = _describe_dgp(spec.cells[cell])
        raise InputError(
            f"{dgp} gave different data, or another truth, when it drew replicate "
            f"{number} twice, so its results could not be repeated. It probably draws from a generator of "
            "its own, such as one made by default_rng() or kept at the top of a file. Draw from its first "
            "argument, rng. Other causes are reading the clock, and changing a variable that outlives the "
            "call."
        )


def require_same_as_other_worker(spec: StudySpec, cell: int, theirs: Checksum) -> None:
    """Refuse the DGP unless this process draws the first replicate that another one drew."""
    ours = _try_draw(spec, cell, 1)
    # Theirs comes from a row, which has the checksum of the data and not that of the truth.
    if isinstance(ours, BaseException) or not same_data(theirs, ours[: len(theirs)]):
        dgp = _describe_dgp(spec.cells[cell])
        raise InputError(
            f"{dgp} gave different data in two workers for one replicate. It probably "
            "keeps a random value from an earlier call, as a cache does. Draw a value that all replicates "
            "share from a generator with a fixed seed, such as default_rng(1)."
        )


def checksum_of_draw(data: Any, truth: Any) -> Checksum:
    """The two are summed apart, since either may be one that cannot be read."""
    return checksum(data) + checksum(truth)


def _try_draw(spec: StudySpec, cell: int, number: int) -> Checksum | BaseException:
    """The checksum of a replicate, or what the DGP raised."""
    try:
        with WarningCapture():
            data, truth = Replicate(spec, cell, number).data
    except (Exception, SystemExit) as error:
        return error
    return checksum_of_draw(data, truth)


def _describe_dgp(cell: Cell) -> str:
    settings = ", ".join(f"{name}={level}" for name, level in cell.factors.items() if name != "dgp")
    return f"The DGP {cell.factors['dgp']}" + (f" ({settings})" if settings else "")


def _describe_cause(error: BaseException) -> str:
    """What was raised, with the first line of the user's code on the way to it."""
    if isinstance(error, InputError):
        return str(error)
    for frame, line in traceback.walk_tb(error.__traceback__):
        if not frame.f_globals.get("__name__", "").startswith(("workbench.", "functools")):
            file = frame.f_globals.get("__file__", frame.f_code.co_name)
            return f"It raised {describe_error(error)} ({file}, line {line})."
    return f"It raised {describe_error(error)}."
