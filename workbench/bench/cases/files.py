"""Targets for the time and memory of `read_table` on a clean CSV file, against `pandas.read_csv`."""

import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import workbench as wb
from workbench.bench.case import Case, Cost, Measured, Work
from workbench.bench.markdown import significant

_MAX_DISTINCT_ROWS = 100_000
# The numbers of rows and of measurements. Three more columns hold the design.
_SHAPES = {"a million rows by 8 columns": (1_000_000, 5), "1,000 rows by 5,000 columns": (1000, 4997)}
_UNIT = "× `pandas.read_csv`"

# Prints by how many bytes a process grows while it reads a file. `tracemalloc` cannot see Arrow's memory.
_PEAK_SCRIPT = """
import sys, threading, time
import pandas, psutil, workbench

library, small_file, file = sys.argv[1:]
read = pandas.read_csv if library == "pandas" else workbench.read_table
read(small_file)  # this loads the code, whose memory must not count

def size():
    return psutil.Process().memory_info().rss

before = size()
tables = []
reader = threading.Thread(target=lambda: tables.append(read(file)))
reader.start()
sizes = [before]
while reader.is_alive():
    sizes.append(size())
    time.sleep(0.001)
print(max(*sizes, size()) - before if tables else "failed")
"""


def write_csv(path: Path, rows: int, measurements: int) -> Path:
    """A subject, a visit, an arm and some measurements. In a long file, the same rows come again."""
    n_distinct = min(rows, _MAX_DISTINCT_ROWS)
    subject, visit = np.divmod(np.arange(n_distinct), 10)
    design = pd.DataFrame({"id": subject, "visit": visit, "arm": np.where(subject % 2, "drug", "placebo")})
    values = np.random.default_rng(1).normal(50, 10, (n_distinct, measurements)).round(4)
    table = design.join(pd.DataFrame(values).add_prefix("x"))
    header, body = table.to_csv(index=False).split("\n", 1)
    with path.open("w", newline="") as file:
        file.write(header + "\n")
        for _ in range(rows // n_distinct):
            file.write(body)
    return path


def read(library: str, rows: int, measurements: int) -> Work:
    folder = TemporaryDirectory()
    path = write_csv(Path(folder.name, "visits.csv"), rows, measurements)
    reader = pd.read_csv if library == "pandas" else wb.read_table
    return Work(partial(reader, path), per=rows, close=folder.cleanup)


def memory_ratio(rows: int, measurements: int) -> tuple[float, str]:
    with TemporaryDirectory() as folder:
        small_file = write_csv(Path(folder, "small.csv"), 100, 3)
        file = write_csv(Path(folder, "visits.csv"), rows, measurements)
        ours = _peak_bytes("workbench", small_file, file)
        theirs = _peak_bytes("pandas", small_file, file)
    return ours / theirs, f"{significant(ours / 1e6)} MB against {significant(theirs / 1e6)} MB"


def _peak_bytes(library: str, small_file: Path, file: Path) -> int:
    return int(subprocess.check_output([sys.executable, "-c", _PEAK_SCRIPT, library, small_file, file]))


def time_target(title: str, shape: tuple[int, int]) -> Cost:
    ours = partial(read, "workbench", *shape)
    theirs = partial(read, "pandas", *shape)
    return Cost(f"`read_table`, {title}", ours, at_most=1.5, yardstick=theirs, unit=_UNIT)


def memory_target(title: str, shape: tuple[int, int]) -> Measured:
    measure = partial(memory_ratio, *shape)
    return Measured(f"`read_table`'s peak memory, {title}", measure, at_most=1.5, unit=_UNIT)


CASES: list[Case] = [
    *(time_target(title, shape) for title, shape in _SHAPES.items()),
    *(memory_target(title, shape) for title, shape in _SHAPES.items()),
    Cost(
        "`read_table`, a row of ten million",
        partial(read, "workbench", 10_000_000, 5),
        at_most=1.25,
        yardstick=partial(read, "workbench", 1_000_000, 5),
        unit="× a row of one million",
        slow=True,
    ),
]
