"""Benchmark cases for the linear mixed model at the sizes that a simulation study fits many times.

Every fit is by REML, with standard errors and Satterthwaite's degrees of freedom.
"""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import workbench as wb
from workbench.bench.case import Case, Peer, Setup, Speedup, Work
from workbench.bench.cases.multilevel import Problem, fit, glmm_package


@cache
def _trial(m: int, n_visits: int) -> pd.DataFrame:
    """Two arms, with a random intercept and slope."""
    rng = np.random.default_rng(1)
    subject, t = np.indices((m, n_visits)).reshape(2, -1)
    arm = subject % 2
    effects = rng.normal(0, [1.0, 0.4], (m, 2))[subject]
    y = 1 + 0.5 * t + 0.3 * arm * t + effects[:, 0] + effects[:, 1] * t + rng.standard_normal(len(t))
    return pd.DataFrame({"y": y, "t": t.astype(float), "arm": arm.astype(float), "id": subject})


def trial(m: int, n_visits: int) -> Problem:
    title = f"a random slope, {m:,} subjects by {n_visits} visits"
    return Problem(title, "y ~ t * arm + (1 + t | id)", partial(_trial, m, n_visits))


def from_panel(problem: Problem) -> Work:
    panel = wb.make_panel(problem.formula, problem.table())
    return Work(partial(wb.lmm, panel, reml=True, df="satterthwaite"))


def lme_python_fit(problem: Problem) -> Work:
    import lme_python
    import polars

    table = polars.from_pandas(problem.table())

    def call() -> Any:
        fitted = lme_python.lmer(problem.formula, data=table, reml=True)
        fitted.with_satterthwaite(table)
        return fitted

    return Work(call, answer=lambda fitted: fitted.coefficients)


def lme_python(problem: Problem, twin: Setup) -> Peer:
    return Peer("lme-python", partial(lme_python_fit, problem), requires=("lme_python", "polars"), twin=twin)


def small_targets(problem: Problem) -> list[Case]:
    whole = partial(fit, problem)
    package = glmm_package(problem, whole)
    title = f"`lmm`, {problem.title}"
    return [
        Speedup(title, package, whole=whole, at_least=1.2, judged="whole"),
        Speedup(f"{title}, from a Panel", package, kernel=partial(from_panel, problem), at_least=3),
        Speedup(title, lme_python(problem, whole), whole=whole, judged="whole"),
    ]


def large_target(problem: Problem) -> Case:
    whole = partial(fit, problem)
    package = glmm_package(problem, whole)
    return Speedup(f"`lmm`, {problem.title}", package, whole=whole, at_least=4, judged="whole")


SLEEPSTUDY = Problem(
    "`sleepstudy`", "Reaction ~ Days + (1 + Days | Subject)", partial(wb.example, "sleepstudy")
)

CASES: list[Case] = [
    *small_targets(trial(30, 5)),
    *small_targets(SLEEPSTUDY),
    *small_targets(trial(200, 5)),
    large_target(trial(8000, 10)),
]
