"""Compile the kernels ahead of their first use, by making small fits on all cores.

Numba compiles a kernel for the types that it is called with, and only a real call shows those. So each task
below fits small data in every way that reaches another kernel. Models that share their kernels share a task.
A test checks that no kernel is missed.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import joblib
import numpy as np

import workbench as wb
from workbench.errors import InputError, require_count
from workbench.estimators.competitors.binary_rows import binary_rows
from workbench.estimators.competitors.model_tree import fit_model_tree
from workbench.estimators.competitors.pairwise_lasso import fit_pairwise_lasso
from workbench.estimators.lmm.one_factor import TOLERANCE
from workbench.estimators.lmm.scaling import Scaling
from workbench.estimators.lmm.stream import fit_in_steps
from workbench.estimators.resampling.refitters import refitter_of
from workbench.kernels.draws import uniform_to_normal
from workbench.kernels.jit import cache_folder, on_compile
from workbench.kernels.lmm.fit import NO_DF
from workbench.kernels.lmm.search import Rules
from workbench.resources import usable_cores

_SLOPES = "Reaction ~ Days + (1 + Days | Subject)"
_VISITS: dict[str, Any] = {"subject": "USUBJID", "time": "VISITN"}


def _linear_mixed_models() -> None:
    sleep = wb.example("sleepstudy")
    wb.lmm(_SLOPES, sleep, reml=True, df="kenward_roger").predict(sleep, interval="prediction")
    wb.lmm(_SLOPES, sleep, errors="bell_mccaffrey", df="satterthwaite")
    wb.lmm(_SLOPES, sleep, reml=True, df="satterthwaite", correlation="ar1", time="Days")
    wb.lmm("mood ~ stress + (1 | person/day)", wb.example("diary"), reml=True, df="satterthwaite").fitted()
    wb.lmm("diameter ~ 1 + (1 | plate) + (1 | sample)", wb.example("penicillin")).fitted()
    for parametric in (False, True):
        wb.bootstrap(_SLOPES, sleep, resamples=50, parametric=parametric, jobs=1, progress=False)
    wide, _ = wb.simulate("lmm_skewed", m=100, n_i=5, p=30)
    wb.lmm(wide)
    fit_in_steps(wide, Scaling.of(wide), Rules(TOLERANCE, 0, False), False, NO_DF)  # as a very slow fit runs
    wb.blb(wide, subset_size=50, subsets=2, resamples=50, jobs=1, progress=False)
    refitter = refitter_of(wide, "lmm")
    refitter.refit_batches([wide], refitter.estimate)  # as `blb` fits data that are too large for memory


def _variance_models() -> None:
    wb.simulate("normal_normal_lognormal", m=20)
    panel, _ = wb.simulate("mvt_gamma_invgamma", m=100, n_i=10)
    wb.wiser(panel, rounds=2, errors="mancl_derouen", df="satterthwaite")
    wb.location_scale("Reaction ~ Days + (1 | Subject)", wb.example("sleepstudy")).fitted()
    wide, _ = wb.simulate("lmm_normal", m=100, n_i=10, p=70)
    for rounds in (None, 2):
        wb.wiser(replace(wide, w=wide.z, w_names=wide.z_names), rounds=rounds)
    fit = wb.wiser(panel)
    genotypes = np.random.default_rng(1).binomial(2, 0.3, (100, 20))
    for dtype in (np.int8, np.float32, np.float64):
        for in_layout in (np.ascontiguousarray, np.asfortranarray):
            fit.scan(in_layout(genotypes.astype(dtype)), subjects=panel.subjects)


def _gee_models() -> None:
    panel, _ = wb.simulate("correlated_binary", m=60)
    ohio = wb.example("ohio")
    one_long_series = ohio.assign(id=ohio["id"].clip(upper=100), row=np.arange(len(ohio)))
    for correlation in ("independence", "exchangeable", "ar1", "unstructured"):
        wb.gee(panel, family="binomial", correlation=correlation).plot()
        wb.gee(panel, family="binomial", correlation=correlation, errors="kauermann_carroll")
        wb.grouped_gee(panel, family="binomial", correlation=correlation, groups=2, jobs=1)
    wb.gee("resp ~ age", one_long_series, subject="id", correlation="exchangeable")
    wb.gee("resp ~ age", one_long_series, subject="id", correlation="ar1", time="row")
    for family in ("binomial", "gaussian"):
        wb.grouped_gee(panel, family=family, correlation="exchangeable", groups=[1, 2], criterion="bic")
    wb.grouped_gee(panel, family="binomial", correlation="exchangeable", groups=2, assignment="mixture")
    fit_pairwise_lasso(panel)


def _generalised_mixed_models() -> None:
    wb.glmm("resp ~ age + (1 | id)", wb.example("ohio"))
    counts = wb.example("epilepsy")
    wb.glm("y ~ trt", counts, family="negative_binomial")
    wb.glmm("y ~ trt + (1 | subject)", counts, family="negative_binomial", df="satterthwaite").fitted()
    wb.glmm("y ~ trt + (1 | subject) + (1 | period)", counts, family="poisson").fitted()
    wb.glmm("y ~ trt + (1 | subject/period)", counts, family="poisson", df="satterthwaite")
    fit_model_tree(binary_rows(wb.simulate("correlated_binary", m=60)[0]))


def _repeated_measures() -> None:
    fev = wb.example("fev")
    formula = "FEV1 ~ ARMCD * factor(VISITN)"
    for covariance in ("unstructured", "ar1"):
        wb.mmrm(formula, fev, **_VISITS, covariance=covariance, df="kenward_roger").residuals("scaled")
    wb.impute(formula, fev, **_VISITS, arm="ARMCD", reference="PBO", method="multiple", imputations=2)


def _non_gaussian_models() -> None:
    panel, _ = wb.simulate("nig_process", m=40, n_i=8)
    wb.ngme(panel, process="matern").predict()
    wb.ngme(panel, noise_law="t")
    short: dict[str, Any] = {"max_sweeps": 60, "chains": 2, "jobs": 1}
    for law, process_law in [("nig", "nig"), ("t", "gal")]:
        laws: dict[str, Any] = {"effects_law": law, "process_law": process_law, "noise_law": law}
        fit = wb.ngme(panel, process="matern", subsample=0.5, **laws, **short)
        fit.predict(draws=10)
    one_long_series, _ = wb.simulate("nig_process", m=1, n_i=110)
    fit.predict(one_long_series, kind="nowcasting", draws=10)


# The longest come first, so that no core is left with a long one at the end.
TASKS: dict[str, Callable[[], None]] = {
    "lmm, bootstrap and blb": _linear_mixed_models,
    "wiser and location_scale": _variance_models,
    "gee and grouped_gee": _gee_models,
    "ngme": _non_gaussian_models,
    "glm and glmm": _generalised_mixed_models,
    "mmrm and impute": _repeated_measures,
}


class Compiled(NamedTuple):
    """What one task did."""

    models: str
    n_kernels: int  # those that were not in the cache yet
    seconds: float


def compile_kernels(jobs: int | None = None) -> Iterator[Compiled]:
    """Run every task, in `jobs` processes or on all cores, and yield each as it ends."""
    if jobs is not None:
        require_count("jobs", jobs)
    if cache_folder(uniform_to_normal) is None:
        raise InputError(
            "Compiled kernels cannot be kept: no cache folder can be written, or NUMBA_DISABLE_JIT is set. "
            "Set NUMBA_CACHE_DIR to a folder of your own, now and whenever you use the workbench."
        )
    n_processes = min(jobs or usable_cores(), len(TASKS))
    in_parallel = joblib.Parallel(n_processes, return_as="generator_unordered", pre_dispatch="n_jobs")
    return in_parallel(joblib.delayed(_run)(models) for models in TASKS)


def _run(models: str) -> Compiled:
    compiled: list[None] = []
    on_compile(lambda: compiled.append(None))
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # the fits are too small and too short to be good ones
        TASKS[models]()
    return Compiled(models, len(compiled), time.perf_counter() - start)
