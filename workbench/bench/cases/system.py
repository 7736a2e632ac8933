"""Targets for the workbench as a whole: start-up, the study runner, and a second core."""

import subprocess
import sys
import time
from functools import cache, partial
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

import workbench as wb
from workbench.bench.case import Measured, Work
from workbench.bench.markdown import duration, figure
from workbench.bench.meters import in_turns, warm_timing
from workbench.data.panel import Panel
from workbench.dgp.location_scale import normal_normal_lognormal
from workbench.dgp.registry import Truth
from workbench.locations import PACKAGE

DGP = "normal_normal_lognormal"
_FIT_SECONDS = 0.002
_REPLICATES = 12_000


def start_up() -> tuple[float, str]:
    def python(*arguments: str) -> partial:
        return partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)

    file = PACKAGE / "data" / "examples" / "sleepstudy.csv"
    fit = python("-m", "workbench", "fit", "lmm", str(file), "Reaction ~ Days + (1 + Days | Subject)")
    (ours, _), (imports, _) = in_turns(5, fit, python("-c", "import numba, pandas, formulaic"))
    return ours / imports, f"{duration(ours)} against {duration(imports)}"


def single_fit() -> tuple[float, str]:
    panel, _ = wb.simulate(DGP, m=6000, n_i=500)
    (one, _), (two, _) = in_turns(5, partial(wb.wiser, panel, jobs=1), partial(wb.wiser, panel, jobs=2))
    return one / two, f"{duration(one)} against {duration(two)}"


class _Sweep(NamedTuple):
    wall: float  # of the whole study, from its config to its report
    fitting: float  # this and the next are summed over the replicates
    drawing: float


@cache
def _subjects() -> int:
    """As many as make a WiSER fit take 2 ms on this machine."""
    m = 500
    for _ in range(3):
        panel, _ = wb.simulate(DGP, m=m, n_i=10)
        m = max(100, round(m * _FIT_SECONDS / warm_timing(Work(partial(wb.wiser, panel))).seconds))
    return m


@cache
def _sweep(jobs: int, replicates: int) -> _Sweep:
    # Draws are timed in the run itself, since a shared machine's speed drifts from one minute to the next.
    @wb.register_dgp
    def timed_draw(rng: np.random.Generator, m: int = 100) -> tuple[Panel, Truth]:
        start = time.perf_counter()
        panel, truth = normal_normal_lognormal(rng, m=m, n_i=10)
        seconds = time.perf_counter() - start
        return panel, {**truth, "drawing": lambda: seconds}  # a number in the truth would have to repeat

    @wb.register_measure
    def drawing(truth: Truth) -> float:
        return float(truth["drawing"]())

    study = {"name": "sweep", "sweep": {"dgp": timed_draw, "m": _subjects()}, "methods": ["wiser"]}
    study["measures"] = ["bias", "empirical_se", "model_se", "coverage", "runtime", "drawing"]
    with TemporaryDirectory() as out:
        start = time.perf_counter()
        results = wb.run_study(study, replicates=replicates, jobs=jobs, out=out, plots=[])
        wall = time.perf_counter() - start
        return _Sweep(wall, results.fits["seconds"].sum(), results.scores["value"].sum())


def _fixed_seconds() -> float:
    """What a study costs however small it is: starting a worker, and writing tables with no figures."""
    _sweep(1, 3)  # loads the runner's modules
    return _sweep(1, 4).wall


def overhead() -> tuple[float, str]:
    fixed, (wall, fitting, drawing) = _fixed_seconds(), _sweep(1, _REPLICATES)
    rest = wall - fitting - drawing
    readings = f"fits of {duration(fitting / _REPLICATES)}; {duration(rest)} of {duration(wall)}"
    return 100 * rest / wall, f"{readings}, of which {duration(fixed)} is start-up and the report"


def two_core_sweep() -> tuple[float, str]:
    fixed, one, two = _fixed_seconds(), _sweep(1, _REPLICATES).wall, _sweep(2, _REPLICATES).wall
    beyond = f"{figure((one - fixed) / (two - fixed))} × without start-up and the report"
    return one / two, f"{duration(one)} against {duration(two)}; {beyond}"


CASES = [
    Measured(
        "Start-up with a warm cache: `workbench fit lmm` on sleepstudy",
        start_up,
        at_most=2,
        unit="× importing numba, pandas and formulaic",
    ),
    Measured("Two cores: one WiSER fit, m = 6000, n_i = 500", single_fit, at_least=1.7, unit="× one core"),
    Measured(f"Two cores: a sweep of {_REPLICATES:,} fits", two_core_sweep, at_least=1.7, unit="× one core"),
    Measured(
        f"The runner's overhead: all but drawing and fitting, in {_REPLICATES:,} fits of 2 ms",
        overhead,
        at_most=15,
        unit="% of wall time",
    ),
]
