"""How long each case takes on a first run, with nothing compiled yet."""

from collections.abc import Sequence
from tempfile import TemporaryDirectory

import joblib

import workbench
from workbench.bench.case import Gate
from workbench.bench.markdown import figure, hardware, table
from workbench.bench.process import Version, Worker
from workbench.study.running.progress import say


def of_estimators(gates: Sequence[Gate]) -> list[Gate]:
    """The cases that cover a public estimator; all the cases, if none does."""
    return [gate for gate in gates if set(gate.covers) & set(dir(workbench))] or list(gates)


def first_run_report(gates: Sequence[Gate], study: str | None) -> str:
    rows = joblib.Parallel(-1, "threading")(joblib.delayed(_row)(gate.name, study) for gate in gates)
    header = ["Case, with its simulated data", "Kernels compiled", "First run (s)", "From the cache (s)"]
    return f"{table(header, rows)}\n\n{hardware()}"


def _row(name: str, study: str | None) -> list[str]:
    say(f"Compiling {name}")
    runs = []
    with TemporaryDirectory(prefix="workbench-") as cache:
        for _ in ("empty cache", "full cache"):
            with Worker(Version(study), {"NUMBA_CACHE_DIR": cache}) as worker:
                worker.ask("load", study, [name])
                runs.append(worker.ask("first_run", name))
    (cold, kernels), (warm, _) = runs
    return [name, str(kernels), figure(cold, 2), figure(warm, 2)]
