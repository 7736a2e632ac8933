"""Read a folder's `summary.csv` and `comparison.csv` back as they were before they were written.

CSV has no types, so each factor gets its levels back from the provenance. A table of format 1 also gets the
columns that were added in format 2.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from workbench.display.pivot import NOMINAL_BESIDE_FACTOR, nominal_column
from workbench.study.analysis import denominators
from workbench.study.analysis.comparison import EVENT_COLUMNS
from workbench.study.measures.performance import DIFFERENCE, RELATIVE_EFFICIENCY
from workbench.study.storage.provenance import Provenance

_NUMBER_TYPES = {
    **dict.fromkeys(
        ("value", "mcse", "nominal", NOMINAL_BESIDE_FACTOR, "published", "z", *EVENT_COLUMNS), float
    ),
    **dict.fromkeys(("n_used", "n_failed", "n_attempted", "n_warned"), int),
}
# Text that a spreadsheet would take for a formula was written behind an apostrophe.
_PROTECTING_APOSTROPHE = r"^'(?=[=+\-@\t\r])"


def read_csv_table(path: Path, provenance: Provenance) -> pd.DataFrame:
    frame = pd.read_csv(path, dtype=str, keep_default_na=False)
    frame.columns = frame.columns.str.replace(_PROTECTING_APOSTROPHE, "", regex=True)
    for name, column in frame.items():
        if name in _NUMBER_TYPES and name not in provenance["factors"]:
            # Python's own parser returns each float to its last bit.
            frame[name] = np.array([text or "nan" for text in column], dtype=_NUMBER_TYPES[name])
        else:
            frame[name] = column.str.replace(_PROTECTING_APOSTROPHE, "", regex=True)
    for factor in provenance["factors"]:
        level_of = _levels_by_text(factor, provenance)
        levels = [level_of.get(text, text) for text in frame[factor]]
        frame[factor] = pd.Series(levels, dtype=object).infer_objects()
    return frame


def _levels_by_text(factor: str, provenance: Provenance) -> dict[str, Any]:
    """A factor's levels, under each text that they may have been written as."""
    levels = {str(unit["cell"][factor]): unit["cell"][factor] for unit in provenance["units"]}
    levels.setdefault("", np.nan)  # an option that the method does not sweep
    # In a column that also has blanks or fractions, 5 was written as 5.0.
    return levels | {str(float(level)): level for level in levels.values() if type(level) is int}


def in_current_format(frame: pd.DataFrame, config: dict[str, Any], provenance: Provenance) -> pd.DataFrame:
    """A table of format 1 gets the later columns, as far as its folder tells them. Others are unchanged."""
    if "unused" in frame:
        return frame
    factors = provenance["factors"]
    replicates = {}
    for unit in provenance["units"]:
        cell = tuple(unit["cell"][name] for name in factors)
        replicates[cell, unit["method"]] = unit["replicates"]

    attempted = []
    unused = []
    for row in frame.to_dict("records"):
        cell = tuple(row[name] for name in factors)
        n_attempted = replicates.get((cell, row["method"]), row["n_used"] + row["n_failed"])
        if row["measure"].endswith((DIFFERENCE, RELATIVE_EFFICIENCY)):
            n_attempted = min(n_attempted, replicates.get((cell, config["reference"]), n_attempted))
            causes = {denominators.UNPAIRED: n_attempted - row["n_used"]}
        else:
            n_unused = n_attempted - row["n_used"]
            n_failed = min(row["n_failed"], n_unused)
            causes = {denominators.FAILED: n_failed, denominators.NO_VALUE: n_unused - n_failed}
        attempted.append(n_attempted)
        unused.append(denominators.format_unused(causes))

    added: dict[str, Any] = {
        "n_attempted": np.array(attempted, dtype=int),
        "n_warned": 0,
        "unused": pd.Series(unused, dtype=str),
        nominal_column(factors): np.where(frame["measure"] == "coverage", config["level"], np.nan),
    }
    position = list(frame).index("n_failed") + 1
    order = [*frame.columns[:position], *added, *frame.columns[position:]]
    return frame.assign(**added)[order]
