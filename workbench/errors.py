"""The errors and warnings that users meet, and the checks of options that raise them."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral

_MAX_CHOICES_SHOWN = 20
_OUR_FRAMES = ("workbench", "dataclasses", "functools")  # our code also calls itself through the last two


class InputError(ValueError):
    """Bad input. The message names the column, row or option, and what to do.

    Examples
    --------
    >>> import workbench as wb
    >>> try:
    ...     wb.lmm("Reaction ~ Day + (1 | Subject)", wb.example("sleepstudy"))
    ... except wb.InputError as error:
    ...     print(error)
    Unknown column 'Day'. Did you mean 'Days'? Choose from: Reaction, Days, Subject.
    """


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged.

    Examples
    --------
    Turn such fits into errors:

    >>> import warnings
    >>> import workbench as wb
    >>> with warnings.catch_warnings(action="error", category=wb.ConvergenceWarning):
    ...     wb.lmm("Reaction ~ Days + (1 | Subject)", wb.example("sleepstudy")).converged
    True
    """


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called the library, however deep within it the cause was found.

    Python shows a warning once for each line, so one at a line of ours would hide its repeats in other calls.
    """
    frame = sys._getframe()
    stacklevel = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _OUR_FRAMES:
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a name that is not among `valid`, with the nearest one that is."""
    names = [str(choice) for choice in valid]
    message = f"Unknown {kind} {name!r}."
    by_lower_case = {choice.casefold(): choice for choice in names}
    nearest = get_close_matches(str(name).casefold(), by_lower_case, n=1, cutoff=0.5)
    if nearest:
        message += f" Did you mean {by_lower_case[nearest[0]]!r}?"
    if names:
        more = ", ..." if len(names) > _MAX_CHOICES_SHOWN else ""
        message += f" Choose from: {', '.join(names[:_MAX_CHOICES_SHOWN])}{more}."
    return InputError(message)


def require_choice(option: str, value: object, valid: Iterable[object]) -> None:
    """Raise InputError unless `value` is one of `valid`."""
    choices = list(valid)
    if value not in choices:
        raise unknown(option, value, choices)


def require_count(option: str, value: object, least: int = 1) -> None:
    """Raise InputError unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def require_level(level: object, warn: bool = True) -> None:
    """Raise InputError unless `level` is a confidence level, and warn if it looks like a test's alpha."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    caution = level_caution(level)
    if warn and caution:
        warn_caller(caution)


def level_caution(level: float) -> str | None:
    if level >= 0.5:
        return None
    return (
        f"level={level:g} gives {100 * level:g}% intervals, and tests that reject where p < {1 - level:g}. "
        f"For tests at {100 * level:g}%, write level={1 - level:g}."
    )
