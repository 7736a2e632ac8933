"""Try a cell's DGP before its first fit: it must draw, and it must repeat itself."""

import traceback
from collections.abc import Callable
from typing import Any

from workbench.errors import InputError
from workbench.study.running.caught import Caught, describe
from workbench.study.running.checksum import Checksum, checksum, same_data
from workbench.study.running.replicate import Cell, Recipe, Replicate

FIRST_DRAWS = 20  # a DGP that fails half of the time passes in all but one cell of a million


def examine_dgp(recipe: Recipe, cell: int, before_draw: Callable[[], None]) -> None:
    """Draw the first replicate that can be drawn, twice. Raises InputError if the DGP is of no use."""
    errors = []
    for number in range(1, FIRST_DRAWS + 1):
        before_draw()
        if not isinstance(first := _draw(recipe, cell, number), BaseException):
            before_draw()
            return require_repeat(recipe, cell, number, first)
        errors.append(first)
    raise InputError(
        f"{_named(recipe.cells[cell])} failed on each of its first {FIRST_DRAWS} draws. {_cause(errors[0])}"
    )


def require_repeat(recipe: Recipe, cell: int, number: int, first: Checksum) -> None:
    """Draw a replicate again, and refuse the DGP unless its data have the checksum of the first draw."""
    if isinstance(second := _draw(recipe, cell, number), BaseException) or not same_data(first, second):
        raise InputError(
            f"{_named(recipe.cells[cell])} gave different data, or another truth, when it drew replicate "
            f"{number} twice, so its results could not be repeated. It probably draws from a generator of "
            "its own, such as one made by default_rng() or kept at the top of a file. Draw from its first "
            "argument, rng. Other causes are reading the clock, and changing a variable that outlives the "
            "call."
        )


def require_same_here(recipe: Recipe, cell: int, first: Checksum) -> None:
    """Refuse the DGP unless this process draws the first replicate that another one drew."""
    here = _draw(recipe, cell, 1)
    if isinstance(here, BaseException) or not same_data(first, here[: len(first)]):
        raise InputError(
            f"{_named(recipe.cells[cell])} gave different data in two workers for one replicate. It probably "
            "keeps a random value from an earlier call, as a cache does. Draw a value that all replicates "
            "share from a generator with a fixed seed, such as default_rng(1)."
        )


def checksum_of_draw(drawn: tuple[Any, Any]) -> Checksum:
    """Of the data and of the truth, apart, since either may be one that cannot be read."""
    return checksum(drawn[0]) + checksum(drawn[1])


def _draw(recipe: Recipe, cell: int, number: int) -> Checksum | BaseException:
    try:
        with Caught():
            drawn = Replicate(recipe, cell, number).data
    except (Exception, SystemExit) as error:
        return error
    return checksum_of_draw(drawn)


def _named(cell: Cell) -> str:
    settings = ", ".join(f"{name}={level}" for name, level in cell.factors.items() if name != "dgp")
    return f"The DGP {cell.factors['dgp']}" + (f" ({settings})" if settings else "")


def _cause(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    places = [
        f" ({frame.f_globals.get('__file__', frame.f_code.co_name)}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith(("workbench.", "functools"))
    ]
    return f"It raised {describe(error)}{''.join(places[:1])}."
