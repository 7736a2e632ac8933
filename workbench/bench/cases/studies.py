"""Targets for a user's own study, run from the command line: a tiny one, a cheap one and a huge one."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import numpy as np
import pandas as pd
import psutil

import workbench as wb
from workbench.bench.case import Measured
from workbench.bench.markdown import duration, figure
from workbench.bench.meters import in_turns

_REPLICATES = 2000
_FILES = {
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


@contextmanager
def _study() -> Iterator[Path]:
    with TemporaryDirectory() as folder:
        for name, text in _FILES.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        yield Path(folder)


def _run(*command: str) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def _command(study: Path, replicates: int, out: str) -> list[str]:
    return [sys.executable, "-m", "workbench", "run", str(study), f"replicates={replicates}", f"out='{out}'"]


def _ours(study: Path, replicates: int) -> str:
    """Run the study into a new folder, and return that."""
    _run(*_command(study, replicates, out := mkdtemp(dir=study)))
    return out


def tiny() -> tuple[float, str]:
    importing = partial(_run, sys.executable, "-c", "import pandas, pyarrow.parquet, hydra")
    with _study() as study:
        ours, imports = in_turns(5, partial(_ours, study, 2), importing)
    return ours.seconds / imports.seconds, f"{duration(ours.seconds)} against {duration(imports.seconds)}"


def against_simdesign() -> tuple[float, str]:
    with _study() as study:
        in_r = partial(_run, "Rscript", str(study / "study.R"), str(_REPLICATES))
        ours, theirs = in_turns(3, partial(_ours, study, _REPLICATES), in_r)
        rates = wb.load_results(ours.result).select("rejection_rate")
    gaps = rates["value"].to_numpy() - pd.read_csv(StringIO(theirs.result))["rejection_rate"].to_numpy()
    if not (np.abs(gaps) < 4 * np.sqrt(2) * rates["mcse"]).all():
        raise ValueError(f"SimDesign's rejection rates differ from ours by up to {np.abs(gaps).max():.3f}")
    readings = f"SimDesign {duration(theirs.seconds)}, ours {duration(ours.seconds)}, each with its start-up"
    return theirs.seconds / ours.seconds, readings


def million() -> tuple[float, str]:
    own = together = 0
    with _study() as study:
        command = _command(study, 166_667, str(study / "results"))
        with psutil.Popen(command, stdout=subprocess.DEVNULL) as run:
            while run.poll() is None:
                with suppress(psutil.Error):
                    sizes = [each.memory_info().rss for each in (run, *run.children())]
                    own, together = max(own, sizes[0]), max(together, sum(sizes))
                    run.wait(0.01)
        wb.load_results(study / "results")  # which fails unless the run finished
    return together / 1e9, f"resident, with the worker; {figure(own / 1e9)} GB without it"


CASES = [
    Measured(
        "A study of 6 cells by 2 replicates, in plain NumPy, with no plots",
        tiny,
        at_most=3,
        unit="× importing pandas, pyarrow.parquet and hydra",
    ),
    Measured(
        f"A study of the t test, 6 cells by {_REPLICATES:,} replicates, one job, no plots",
        against_simdesign,
        at_least=1.25,
        unit="× SimDesign",
        requires=["R:SimDesign"],
    ),
    Measured("A study of a million cheap replicates", million, at_most=0.6, unit="GB", slow=True),
]
