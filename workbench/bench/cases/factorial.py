"""Targets for a study of thousands of cells: its time grows with the cells, and its files do not."""

import subprocess
import sys
import time
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import NamedTuple

import workbench as wb
from workbench.bench.case import Case, Measured
from workbench.bench.markdown import duration

_FEW_CELLS = 500
_MANY_CELLS = 5000
_CELLS_OF_ONE_SD = 100
_STUDY = """
code: [study.py]
sweep:
  dgp: normal_sample
  n: [10, 15, 20, 30, 40, 50, 60, 70, 80, 100]
  mu: [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
methods: [sample_mean]
replicates: 10
jobs: 1
"""
_CODE = """
import workbench as wb

@wb.register_dgp
def normal_sample(rng, n: int, mu: float, sd: float):
    return rng.normal(mu, sd, size=n), {"mu": mu}

@wb.register_method
def sample_mean(y):
    return y.mean(), y.std(ddof=1) / len(y) ** 0.5
"""


class _Run(NamedTuple):
    seconds: float
    n_files: int


def _run(study: Path, n_cells: int) -> _Run:
    """Run the study into a new folder, with its tables, figures and report."""
    out = Path(mkdtemp(dir=study))
    sds = list(range(1, n_cells // _CELLS_OF_ONE_SD + 1))
    command = [sys.executable, "-m", "workbench", "run", str(study), f"+sweep.sd={sds}", f"out='{out}'"]
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    seconds = time.perf_counter() - start
    if len(wb.load_results(out).select("bias")) != n_cells:
        raise ValueError(f"The summary does not have {n_cells} cells")
    return _Run(seconds, sum(path.is_file() for path in out.rglob("*")))


@cache  # both targets are read from the same runs
def _few_and_many() -> tuple[_Run, _Run]:
    with TemporaryDirectory() as folder:
        study = Path(folder)
        (study / "study.yaml").write_text(_STUDY, encoding="utf-8")
        (study / "study.py").write_text(_CODE, encoding="utf-8")
        _run(study, _CELLS_OF_ONE_SD)  # to fill the caches
        return _run(study, _FEW_CELLS), _run(study, _MANY_CELLS)


def growth_of_time() -> tuple[float, str]:
    few, many = _few_and_many()
    return many.seconds / few.seconds, f"{duration(many.seconds)} against {duration(few.seconds)}"


def number_of_files() -> tuple[float, str]:
    few, many = _few_and_many()
    return many.n_files, f"{few.n_files} with {_FEW_CELLS} cells"


CASES: list[Case] = [
    Measured(
        f"A factorial of {_MANY_CELLS:,} cells, from the config to the report",
        growth_of_time,
        at_most=11,
        unit=f"× {_FEW_CELLS} cells",
        slow=True,
    ),
    Measured(
        f"The result folder of those {_MANY_CELLS:,} cells",
        number_of_files,
        at_most=100,
        unit="files",
        slow=True,
    ),
]
