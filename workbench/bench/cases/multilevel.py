"""Benchmark cases for the linear mixed model with several grouping factors, or with structured noise."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import workbench as wb
from workbench.bench.case import Case, Cost, Gate, Memory, Peer, Setup, Speedup, Work
from workbench.bench.r_peer import in_r


class Problem(NamedTuple):
    """A model and its data."""

    title: str
    formula: str
    table: Callable[[], pd.DataFrame]


@cache
def _stepped_wedge() -> pd.DataFrame:
    """24 clusters in 5 periods, with 20 people in each. A quarter of the clusters start in each step."""
    rng = np.random.default_rng(1)
    cluster, period, _ = np.indices((24, 5, 20)).reshape(3, -1)
    treated = (period > cluster % 4).astype(float)
    effects = 0.3 * rng.standard_normal(24)[cluster] + 0.2 * rng.standard_normal((24, 5))[cluster, period]
    y = 0.3 * treated + 0.1 * period + effects + rng.standard_normal(len(cluster))
    periods = pd.Categorical.from_codes(period, list("abcde"))
    return pd.DataFrame({"y": y, "treated": treated, "period": periods, "cluster": cluster})


@cache
def _subjects_and_items() -> pd.DataFrame:
    """48 subjects who each meet 24 items, half of them in each condition."""
    rng = np.random.default_rng(1)
    subject, item = np.indices((48, 24)).reshape(2, -1)
    x = (subject + item) % 2 - 0.5
    effects = rng.normal(0, [0.6, 0.4], (48, 2))[subject] + rng.normal(0, [0.5, 0.4], (24, 2))[item]
    y = 0.3 * x + effects[:, 0] + effects[:, 1] * x + rng.standard_normal(len(x))
    return pd.DataFrame({"y": y, "x": x, "subject": subject, "item": item})


@cache
def _ratings() -> pd.DataFrame:
    """The shape of lme4's InstEval: 2,972 students rate 1,128 lecturers of 14 departments, 73,421 times."""
    rng = np.random.default_rng(1)
    n = 73_421
    student = rng.permutation(np.append(np.arange(2972), rng.choice(2972, n - 2972, p=_shares(rng, 2972))))
    lecturer = np.append(np.arange(1128), rng.choice(1128, n - 1128, p=_shares(rng, 1128)))
    department = lecturer % 14
    service = rng.integers(2, size=n).astype(float)
    effects = rng.normal(0, 0.33, 2972)[student] + rng.normal(0, 0.51, 1128)[lecturer]
    y = 3.3 - 0.1 * service + effects + rng.normal(0, 0.1, 14)[department] + rng.normal(0, 1.18, n)
    return pd.DataFrame({"y": y, "service": service, "s": student, "d": lecturer, "dept": department})


def _shares(rng: np.random.Generator, size: int) -> Any:
    return rng.dirichlet(np.full(size, 2.0))


@cache
def _four_levels(n_rows: int) -> pd.DataFrame:
    """10 regions, of schools, of 25 pupils with 4 rows each."""
    rng = np.random.default_rng(1)
    pupil = np.arange(n_rows) // 4
    school = pupil // 25
    t = np.arange(n_rows) % 4.0
    by_pupil = rng.normal(0, [1.0, 0.3], (n_rows // 4, 2))[pupil]
    by_place = rng.normal(0, 0.5, n_rows // 100)[school] + rng.normal(0, 0.5, 10)[school % 10]
    y = t + by_pupil[:, 0] + by_pupil[:, 1] * t + by_place + rng.standard_normal(n_rows)
    return pd.DataFrame({"y": y, "t": t, "region": school % 10, "school": school, "pupil": pupil})


@cache
def _egsingle() -> pd.DataFrame:
    return wb.example("egsingle")


STEPPED_WEDGE = Problem(
    "a stepped wedge of 24 clusters",
    "y ~ treated + period + (1 | cluster) + (1 | cluster:period)",
    _stepped_wedge,
)
ITEMS = Problem(
    "48 subjects crossed with 24 items", "y ~ x + (1 + x | subject) + (1 + x | item)", _subjects_and_items
)
SCHOOLS = Problem(
    "`egsingle`, three levels",
    "math ~ year + (1 + year | schoolid) + (1 + year | childid)",
    _egsingle,
)
RATINGS = Problem("the shape of InstEval", "y ~ service + (1 | s) + (1 | d) + (1 | dept)", _ratings)


def fit(problem: Problem, df: Any = "satterthwaite") -> Work:
    return Work(partial(wb.lmm, problem.formula, problem.table(), reml=True, df=df))


def nested(n_rows: int) -> Work:
    formula = "y ~ t + (1 | region/school) + (1 + t | pupil)"
    return Work(partial(wb.lmm, formula, _four_levels(n_rows), reml=True, df="satterthwaite"), per=n_rows)


def serial() -> Work:
    formula = "mood ~ stress + (1 | person/day)"
    return Work(partial(wb.lmm, formula, wb.example("diary"), reml=True, correlation="ar1", time="beep"))


def by_stratum() -> Work:
    formula = "distance ~ age * Sex + (1 | Subject)"
    return Work(partial(wb.lmm, formula, wb.example("orthodont"), reml=True, variance_by="Sex"))


def resampled() -> Work:
    options: dict[str, Any] = {"resamples": 20, "jobs": 1, "progress": False}
    return Work(partial(wb.bootstrap, STEPPED_WEDGE.formula, _stepped_wedge(), **options))


# Other software


def glmm_package(problem: Problem, twin: Setup) -> Peer:
    """The PyPI package `glmm`. Its fit includes Satterthwaite's degrees of freedom."""
    return Peer("the package glmm", partial(glmm_package_fit, problem), requires=("glmm",), twin=twin)


def glmm_package_fit(problem: Problem) -> Work:
    import glmm

    table = problem.table()

    def call() -> Any:
        with warnings.catch_warnings(action="ignore"):
            return glmm.fit(table, problem.formula, reml=True)

    return Work(call, answer=lambda fit: fit.beta)


def lmer_fit(problem: Problem) -> Work:
    call = f"summary(lmerTest::lmer({problem.formula}, data))"
    prepare = "library(lmerTest); if ('cluster' %in% names(data)) data$cluster <- factor(data$cluster)"
    return in_r(problem.table(), call, answer="coef(fit)[, 1]", prepare=prepare)


def speedups(problem: Problem, package: float | None, lmer: float | None, slow: bool = False) -> list[Case]:
    """Against the PyPI package `glmm` and against lmerTest, with the least ratio that each must show."""
    ours = partial(fit, problem)
    title = f"`lmm`, {problem.title}"
    peers = {Peer("lmerTest", partial(lmer_fit, problem), requires=("R:lmerTest",), twin=ours): lmer}
    if package is not None:
        peers[glmm_package(problem, ours)] = package
    return [
        Speedup(title, peer, whole=ours, at_least=least, judged="whole", slow=slow)
        for peer, least in peers.items()
    ]


CASES: list[Case] = [
    Gate("lmm_nested", partial(fit, SCHOOLS), tolerance=1e-4),
    Gate("lmm_crossed", partial(fit, ITEMS, "kenward_roger"), tolerance=1e-4),
    Gate("lmm_ar1", serial, tolerance=1e-4),
    Gate("lmm_variance_by", by_stratum, tolerance=1e-4),
    Gate("bootstrap_nested", resampled, tolerance=1e-4),
    *speedups(STEPPED_WEDGE, package=1.5, lmer=None),
    *speedups(ITEMS, package=2, lmer=None),
    *speedups(SCHOOLS, package=50, lmer=50),
    *speedups(RATINGS, package=None, lmer=15, slow=True),
    Memory(f"`lmm`, {RATINGS.title}", partial(fit, RATINGS), at_most=1, unit="GB"),
    Cost(
        "`lmm`, four levels, a row of 1,000,000",
        partial(nested, 1_000_000),
        at_most=1.5,
        yardstick=partial(nested, 100_000),
        unit="rows of 100,000",
        slow=True,
    ),
]
