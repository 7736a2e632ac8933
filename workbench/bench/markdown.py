"""The pieces that all benchmark reports share: tables, numbers, times, and a line about the machine.

Reports are Markdown, which reads well both in a terminal and in a pull request.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from workbench.display.tables import to_markdown
from workbench.study.storage.provenance import environment

_SECONDS_IN_UNIT = {"s": 1, "ms": 1e-3, "µs": 1e-6}


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A Markdown table. Backticks are left out of its cells."""
    cells = [[cell.replace("`", "") for cell in row] for row in rows]
    return to_markdown(pd.DataFrame(cells, columns=header)).rstrip()


def significant(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, without an exponent."""
    rounded = float(f"{value:.{digits}g}")
    if rounded >= 1000:
        return f"{rounded:,.0f}"
    return np.format_float_positional(rounded, trim="-")


def duration(seconds: float) -> str:
    """A time in the largest unit of which it holds at least one, such as `2.5 ms`."""
    for unit, size in _SECONDS_IN_UNIT.items():
        if seconds >= size:
            return f"{significant(seconds / size)} {unit}"
    return f"{significant(seconds / 1e-9)} ns"


def hardware() -> str:
    """A sentence that names the machine and the versions on which the times depend."""
    machine = environment()
    versions = ", ".join(f"{name} {machine['versions'][name]}" for name in ("python", "numba", "numpy"))
    return f"Measured on {machine['cpu']}, {machine['cores']} cores, {machine['system']}; {versions}."
