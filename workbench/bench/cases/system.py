"""Targets for the workbench as a whole: its start-up, the study runner's overhead, and a second core.

They are timed by the wall clock, so they need an idle machine.
"""

import subprocess
import sys
import time
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

import workbench as wb
from workbench.bench.case import Case, Measured, Work
from workbench.bench.markdown import duration, significant
from workbench.bench.measuring import in_turns, warm_timing

_DGP = "normal_normal_lognormal"
_FIT_SECONDS = 0.002
_REPLICATES = 12_000


def _run_python(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def _time_ratio(seconds: float, other_seconds: float) -> tuple[float, str]:
    return seconds / other_seconds, f"{duration(seconds)} against {duration(other_seconds)}"


def start_up() -> tuple[float, str]:
    """The time of a small fit from the command line, over that of importing the libraries that it needs."""
    file = Path(wb.__file__).parent / "data" / "examples" / "sleepstudy.csv"
    formula = "Reaction ~ Days + (1 + Days | Subject)"
    fit = partial(_run_python, "-m", "workbench", "fit", "lmm", str(file), formula)
    import_libraries = partial(_run_python, "-c", "import numba, pandas, formulaic")
    ours, imports = in_turns(5, fit, import_libraries)
    return _time_ratio(ours.seconds, imports.seconds)


def two_core_fit() -> tuple[float, str]:
    panel, _ = wb.simulate(_DGP, m=6000, n_i=500)
    one_core, two_cores = in_turns(5, partial(wb.wiser, panel, jobs=1), partial(wb.wiser, panel, jobs=2))
    return _time_ratio(one_core.seconds, two_cores.seconds)


class _StudySeconds(NamedTuple):
    wall: float  # of the whole study, from its config to its report
    fitting: float  # summed over the replicates
    drawing: float  # likewise


@cache
def _n_subjects() -> int:
    """As many subjects as make a WiSER fit take `_FIT_SECONDS` on this machine."""
    m = 500
    for _ in range(3):
        panel, _ = wb.simulate(_DGP, m=m, n_i=10)
        seconds = warm_timing(Work(partial(wb.wiser, panel))).seconds
        m = max(100, round(m * _FIT_SECONDS / seconds))
    return m


@cache
def _time_study(jobs: int, replicates: int) -> _StudySeconds:
    """Run a study of WiSER fits. Its draws are timed in the run itself, since a machine's speed drifts."""
    from workbench.dgp.location_scale import normal_normal_lognormal

    @wb.register_dgp
    def timed_draw(rng: np.random.Generator, m: int = 100) -> tuple[wb.Panel, dict[str, Any]]:
        start = time.perf_counter()
        panel, truth = normal_normal_lognormal(rng, m=m, n_i=10)
        seconds = time.perf_counter() - start
        # In a function, because a study checks that the numbers in a truth are the same for the same seed.
        return panel, {**truth, "drawing": lambda: seconds}

    @wb.register_measure
    def drawing(truth: dict[str, Any]) -> float:
        return float(truth["drawing"]())

    study = {
        "name": "sweep",
        "sweep": {"dgp": timed_draw, "m": _n_subjects()},
        "methods": ["wiser"],
        "measures": ["bias", "empirical_se", "model_se", "coverage", "runtime", "drawing"],
    }
    with TemporaryDirectory() as out:
        start = time.perf_counter()
        results = wb.run_study(study, replicates=replicates, jobs=jobs, out=out, plots=[])
        wall = time.perf_counter() - start
        return _StudySeconds(wall, results.fits["seconds"].sum(), results.scores["value"].sum())


def _fixed_seconds() -> float:
    """What a study costs however small it is: starting a worker, and writing tables with no figures."""
    _time_study(jobs=1, replicates=3)  # this loads the runner's modules
    return _time_study(jobs=1, replicates=4).wall


def runner_overhead() -> tuple[float, str]:
    """The percentage of a study's time that is spent neither in drawing nor in fitting."""
    fixed = _fixed_seconds()
    wall, fitting, drawing = _time_study(jobs=1, replicates=_REPLICATES)
    rest = wall - fitting - drawing
    readings = f"fits of {duration(fitting / _REPLICATES)}; {duration(rest)} of {duration(wall)}"
    return 100 * rest / wall, f"{readings}, of which {duration(fixed)} is start-up and the report"


def two_core_study() -> tuple[float, str]:
    fixed = _fixed_seconds()
    one_core = _time_study(jobs=1, replicates=_REPLICATES).wall
    two_cores = _time_study(jobs=2, replicates=_REPLICATES).wall
    ratio, readings = _time_ratio(one_core, two_cores)
    ratio_without_fixed = (one_core - fixed) / (two_cores - fixed)
    return ratio, f"{readings}; {significant(ratio_without_fixed)} × without start-up and the report"


CASES: list[Case] = [
    Measured(
        "Start-up with a warm cache: `workbench fit lmm` on sleepstudy",
        start_up,
        at_most=2,
        unit="× importing numba, pandas and formulaic",
    ),
    Measured("Two cores: one WiSER fit, m = 6000, n_i = 500", two_core_fit, at_least=1.7, unit="× one core"),
    Measured(f"Two cores: a sweep of {_REPLICATES:,} fits", two_core_study, at_least=1.7, unit="× one core"),
    Measured(
        f"The runner's overhead: all but drawing and fitting, in {_REPLICATES:,} fits of 2 ms",
        runner_overhead,
        at_most=15,
        unit="% of wall time",
    ),
]
