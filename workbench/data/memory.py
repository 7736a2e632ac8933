"""Refuse at once what cannot fit in memory."""

from functools import cache

import psutil

from workbench.errors import InputError


@cache
def _installed() -> int:
    return int(psutil.virtual_memory().total)


def require_memory(n_bytes: float, what: str, remedy: str = "Ask for less.") -> None:
    if n_bytes > _installed():
        sizes = f"about {n_bytes / 1e9:,.0f} GB of memory, and this machine has {_installed() / 1e9:,.0f} GB"
        raise InputError(f"{what} needs {sizes}. {remedy}")
