"""Targets for a user's own study, run from the command line: tiny, cheap and huge ones.

The first study is of the t test, which costs so little that what is measured is the runner itself. The second
is of small mixed models.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import numpy as np
import pandas as pd
import psutil

import workbench as wb
from workbench.bench.case import Case, Measured
from workbench.bench.markdown import duration, significant
from workbench.bench.measuring import in_turns

_REPLICATES = 2000
_MIXED_MODELS = 10_000
_REPLICATES_FOR_A_MILLION = 166_667  # in each of 6 cells
# The study for the workbench, and the same study for R's package SimDesign.
_T_TEST = {
    "study.yaml": """
title: The t test
code: [study.py]
sweep: {dgp: two_samples, effect: [0, 0.5], n: [10, 30, 100]}
methods: [t_test]
measures: [bias, coverage, rejection_rate]
plots: []
jobs: 1
""",
    "study.py": """
import workbench as wb

@wb.register_dgp
def two_samples(rng, n: int, effect: float):
    return (rng.normal(size=n), rng.normal(effect, size=n)), {"effect": effect}

@wb.register_method
def t_test(data):
    x, y = data
    se = ((x.var(ddof=1) + y.var(ddof=1)) / len(x)) ** 0.5
    return wb.Estimate(y.mean() - x.mean(), se, df=2 * len(x) - 2)
""",
    "study.R": """
suppressMessages(library(SimDesign))
generate <- function(condition, fixed_objects) {
  list(x = rnorm(condition$n), y = rnorm(condition$n, condition$effect))
}
analyse <- function(condition, dat, fixed_objects) {
  test <- t.test(dat$y, dat$x, var.equal = TRUE)
  c(estimate = mean(dat$y) - mean(dat$x), p = test$p.value,
    lower = test$conf.int[1], upper = test$conf.int[2])
}
summarise <- function(condition, results, fixed_objects) {
  c(bias = bias(results$estimate, condition$effect), rejection_rate = EDR(results$p),
    coverage = ECR(cbind(results$lower, results$upper), condition$effect))
}
results <- runSimulation(createDesign(n = c(10, 30, 100), effect = c(0, 0.5)), as.integer(commandArgs(TRUE)),
  generate, analyse, summarise, seed = 1:6, save = FALSE, verbose = FALSE)
write.csv(results["rejection_rate"], row.names = FALSE)
""",
}
# A study of mixed models, and a bare loop that draws the same kind of table and calls the package glmm.
_GROWTH = {
    "growth.py": """
import numpy as np
import pandas as pd

def growth(rng, m: int = 30, n_i: int = 5):
    subject = np.arange(m).repeat(n_i)
    t = np.tile(np.arange(n_i, dtype=float), m)
    intercepts, slopes = rng.normal([1, 0.5], [1, 0.5], size=(m, 2))[subject].T
    y = intercepts + slopes * t + rng.normal(size=m * n_i)
    return pd.DataFrame({"id": subject, "t": t, "y": y}), {"Intercept": 1.0, "t": 0.5}
""",
    "study.yaml": """
title: A random slope
code: [study.py]
sweep: {dgp: growth}
methods: [lmm]
method: {lmm: {formula: "y ~ t + (1 + t | id)", reml: true, df: satterthwaite}}
measures: [bias, model_se, coverage]
plots: []
jobs: 1
""",
    "study.py": """
import workbench as wb
from growth import growth

wb.register_dgp(growth)
""",
    "loop.py": """
import sys
import warnings

import glmm
import numpy as np
from growth import growth

warnings.simplefilter("ignore")
rng = np.random.default_rng(1)
errors = []
for _ in range(int(sys.argv[1])):
    table, _ = growth(rng)
    errors.append(glmm.fit(table, "y ~ t + (1 + t | id)", reml=True, satterthwaite=True).se[1])
print(np.sqrt(np.nanmean(np.square(errors))))
""",
}


@contextmanager
def _study_folder(files: dict[str, str] = _T_TEST) -> Iterator[Path]:
    with TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        yield Path(folder)


def _output_of(*command: str, **options: Any) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def _run_command(study: Path, replicates: int, out: str) -> list[str]:
    return [sys.executable, "-m", "workbench", "run", str(study), f"replicates={replicates}", f"out='{out}'"]


def _run_afresh(study: Path, replicates: int) -> str:
    """Run the study into a new result folder, so that nothing is resumed, and return that folder."""
    out = mkdtemp(dir=study)
    _output_of(*_run_command(study, replicates, out))
    return out


def tiny_study_time() -> tuple[float, str]:
    """The time of a study with almost no work, over that of importing the libraries that it must have."""
    import_libraries = partial(_output_of, sys.executable, "-c", "import pandas, pyarrow.parquet, hydra")
    with _study_folder() as study:
        ours, imports = in_turns(5, partial(_run_afresh, study, replicates=2), import_libraries)
    return ours.seconds / imports.seconds, f"{duration(ours.seconds)} against {duration(imports.seconds)}"


def speedup_over_simdesign() -> tuple[float, str]:
    with _study_folder() as study:
        run_simdesign = partial(_output_of, "Rscript", str(study / "study.R"), str(_REPLICATES))
        ours, theirs = in_turns(3, partial(_run_afresh, study, _REPLICATES), run_simdesign)
        our_rates = wb.load_results(ours.result).select("rejection_rate")
    _require_agreement(our_rates, pd.read_csv(StringIO(theirs.result)))
    readings = f"SimDesign {duration(theirs.seconds)}, ours {duration(ours.seconds)}, each with its start-up"
    return theirs.seconds / ours.seconds, readings


def _require_agreement(ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    """The two studies draw different data, so their rejection rates may differ by Monte Carlo error."""
    gaps = np.abs(ours["value"].to_numpy() - theirs["rejection_rate"].to_numpy())
    se_of_gaps = np.sqrt(2) * ours["mcse"]
    if not (gaps < 4 * se_of_gaps).all():
        raise ValueError(f"SimDesign's rejection rates differ from ours by up to {gaps.max():.3f}")


def time_against_bare_loop() -> tuple[float, str]:
    """The time of a study of small mixed models, over that of a loop which stores and checks nothing."""
    from workbench.one_thread import ONE_THREAD

    with _study_folder(_GROWTH) as study:
        command = (sys.executable, str(study / "loop.py"), str(_MIXED_MODELS))
        run_loop = partial(_output_of, *command, env=os.environ | ONE_THREAD)
        ours, loop = in_turns(2, partial(_run_afresh, study, _MIXED_MODELS), run_loop)
        errors = wb.load_results(ours.result).select("model_se").set_index("parameter")
    # The two draw different data, so the slope's average SE may differ by Monte Carlo error.
    gap = abs(errors.at["t", "value"] - float(loop.result))
    if not gap < 4 * np.sqrt(2) * errors.at["t", "mcse"]:
        raise ValueError(f"The loop's average SE of the slope differs from ours by {gap:.2g}")
    readings = f"{duration(ours.seconds)} against {duration(loop.seconds)}, each with its start-up"
    return ours.seconds / loop.seconds, readings


def huge_study_memory() -> tuple[float, str]:
    """The peak resident gigabytes of the run and its worker together."""
    peak_of_main = 0
    peak_of_all = 0
    with _study_folder() as study:
        command = _run_command(study, _REPLICATES_FOR_A_MILLION, str(study / "results"))
        with psutil.Popen(command, stdout=subprocess.DEVNULL) as run:
            while run.poll() is None:
                with suppress(psutil.Error):  # a process has just ended, or the wait has timed out
                    main_bytes = run.memory_info().rss
                    worker_bytes = sum(child.memory_info().rss for child in run.children())
                    peak_of_main = max(peak_of_main, main_bytes)
                    peak_of_all = max(peak_of_all, main_bytes + worker_bytes)
                    run.wait(0.01)
        wb.load_results(study / "results")  # this fails unless the run finished
    return peak_of_all / 1e9, f"resident, with the worker; {significant(peak_of_main / 1e9)} GB without it"


CASES: list[Case] = [
    Measured(
        "A study of 6 cells by 2 replicates, in plain NumPy, with no plots",
        tiny_study_time,
        at_most=3,
        unit="× importing pandas, pyarrow.parquet and hydra",
    ),
    Measured(
        f"A study of the t test, 6 cells by {_REPLICATES:,} replicates, one job, no plots",
        speedup_over_simdesign,
        at_least=1.25,
        unit="× SimDesign",
        requires=["R:SimDesign"],
    ),
    Measured(
        f"A study of {_MIXED_MODELS:,} lmm fits with a random slope, on tables of 30 by 5, one job",
        time_against_bare_loop,
        at_most=1,
        unit="× a bare loop that calls the package glmm",
        requires=["glmm"],
    ),
    Measured("A study of a million cheap replicates", huge_study_memory, at_most=0.6, unit="GB", slow=True),
]
