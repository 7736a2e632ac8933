"""The errors and warnings that users meet, and the checks of options that raise them."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral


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


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a name that is not among `valid`, with the nearest one that is."""
    names = [str(each) for each in valid]
    folded = {each.casefold(): each for each in names}
    near = get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return InputError(f"Unknown {kind} {name!r}.{hint}" + (f" Choose from: {listed}." if names else ""))


def require_choice(option: str, value: object, valid: Iterable[object]) -> None:
    choices = list(valid)
    if value not in choices:
        raise unknown(option, value, choices)


def require_count(option: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def require_level(level: object) -> None:
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
