"""Targets for reading a clean CSV file, against `pandas.read_csv`."""

import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import workbench as wb
from workbench.bench.case import Cost, Measured, Work
from workbench.bench.markdown import figure

# Arrow's memory is not Python's, so this watches the size of the process. A first small read loads the code.
_PEAK = """
import sys, threading, time
import pandas, psutil, workbench
read = pandas.read_csv if sys.argv[1] == "pandas" else workbench.read_table
read(sys.argv[2])
size = lambda: psutil.Process().memory_info().rss
before, kept = size(), []
reader = threading.Thread(target=lambda: kept.append(read(sys.argv[3])))
reader.start()
sizes = [before]
while reader.is_alive():
    sizes.append(size())
    time.sleep(0.001)
print(max(*sizes, size()) - before if kept else "failed")
"""


def write(path: Path, rows: int, measures: int) -> Path:
    """A subject, a visit, an arm and some measures. Past 100,000 rows, the same rows come again."""
    rng, k = np.random.default_rng(1), np.arange(min(rows, 100_000))
    design = pd.DataFrame({"id": k // 10, "visit": k % 10, "arm": np.where(k // 10 % 2, "drug", "placebo")})
    values = pd.DataFrame(rng.normal(50, 10, (len(k), measures)).round(4)).add_prefix("x")
    header, body = design.join(values).to_csv(index=False).split("\n", 1)
    with path.open("w", newline="") as file:
        file.writelines([header, "\n", *[body] * (rows // len(k))])
    return path


def read(reader: str, rows: int, measures: int) -> Work:
    folder = TemporaryDirectory()
    path = write(Path(folder.name, "visits.csv"), rows, measures)
    return Work(
        partial(pd.read_csv if reader == "pandas" else wb.read_table, path), per=rows, close=folder.cleanup
    )


def memory(rows: int, measures: int) -> tuple[float, str]:
    with TemporaryDirectory() as folder:
        files = write(Path(folder, "small.csv"), 100, 3), write(Path(folder, "visits.csv"), rows, measures)
        ours, theirs = (
            int(subprocess.check_output([sys.executable, "-c", _PEAK, reader, *files]))
            for reader in ("workbench", "pandas")
        )
    return ours / theirs, f"{figure(ours / 1e6)} MB against {figure(theirs / 1e6)} MB"


_SHAPES = {"a million rows by 8 columns": (1_000_000, 5), "1,000 rows by 5,000 columns": (1000, 4997)}
_MILLION = partial(read, "workbench", 1_000_000, 5)

CASES = [
    *(
        Cost(
            f"`read_table`, {title}",
            partial(read, "workbench", *shape),
            at_most=1.5,
            yardstick=partial(read, "pandas", *shape),
            unit="× `pandas.read_csv`",
        )
        for title, shape in _SHAPES.items()
    ),
    *(
        Measured(
            f"`read_table`'s peak memory, {title}",
            partial(memory, *shape),
            at_most=1.5,
            unit="× `pandas.read_csv`",
        )
        for title, shape in _SHAPES.items()
    ),
    Cost(
        "`read_table`, a row of ten million",
        partial(read, "workbench", 10_000_000, 5),
        at_most=1.25,
        yardstick=_MILLION,
        unit="× a row of one million",
        slow=True,
    ),
]
