"""Phrases that messages and notes in every layer share."""

from collections.abc import Iterable


def shortened(names: Iterable[object], most: int) -> str:
    """The first `most` names, and a count of the rest: `a, b and 3 more`."""
    listed = [str(name) for name in names]
    shown = ", ".join(listed[:most])
    if len(listed) <= most:
        return shown
    return f"{shown} and {len(listed) - most:,} more"
