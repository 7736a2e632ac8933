"""A whole scan: batch after batch, under a progress bar."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from workbench.errors import InputError
from workbench.estimators.wiser.scan.candidates import opened
from workbench.estimators.wiser.scan.matching import match
from workbench.estimators.wiser.scan.null import NullModel
from workbench.estimators.wiser.scan.statistics import score_tests
from workbench.estimators.wiser.scan.sums import Adder

_BATCH_BYTES = 2**26
_BATCH_COLUMNS = 256


def scan(
    null: NullModel,
    source: Any,
    subjects: Any,
    names: Sequence[str] | None,
    missing: float | None,
    progress: bool,
) -> pd.DataFrame:
    if missing is not None and not (isinstance(missing, Real) and float(missing).is_integer()):
        raise InputError(f"missing must be the whole number that marks a missing value, not {missing!r}.")
    with opened(source, subjects, names, null.subjects.name) as candidates:
        rows, positions = match(null.subjects, candidates.ids)
        adder = Adder(null, positions, np.nan if missing is None else float(missing))
        count, found = len(candidates.names), []
        step = int(np.clip(_BATCH_BYTES // (candidates.itemsize * len(candidates.ids)), 1, _BATCH_COLUMNS))
        with _bar(progress) as bar:
            task = bar.add_task("", total=count)
            for start in range(0, count, step):
                found.append(score_tests(null, adder, candidates.batch(slice(start, start + step), rows)))
                bar.update(task, completed=min(start + step, count))
    columns = {name: np.concatenate([each[name] for each in found]) for name in found[0]}
    named = candidates.names if candidates.names.nlevels > 1 else candidates.names.rename("covariate")
    return pd.DataFrame(columns, index=named)


def _bar(wanted: bool) -> Progress:
    console = Console(stderr=True)
    shown = wanted and (console.is_terminal or console.is_jupyter)
    columns = "Scanning", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    console.quiet = not shown
    return Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=not shown)
