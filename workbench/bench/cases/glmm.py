"""Benchmark cases for the generalised linear mixed model, with lme4, glmmTMB and PyPI's glmm as peers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import workbench as wb
from workbench.bench.case import Case, Gate, Peer, Scaling, Speedup, Work
from workbench.bench.r_peer import in_r
from workbench.bench.shapes import lopsided, lopsided_targets

_OHIO_FORMULA = "resp ~ age + smoke + (1 | id)"
_EPILEPSY_FORMULA = "y ~ trt + lbase + period + (1 + period | subject)"
_SMALL_FORMULA = "y ~ t + arm + (1 | id)"
_VERBAGG_FORMULA = "y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)"


def simulated_binary(m: int, n_i: int, q: int = 1, **options: Any) -> Work:
    """A binary response, with random effects on the first q columns of X."""
    panel, _ = wb.simulate("correlated_binary", m=m, n_i=n_i)
    panel = replace(panel, z=panel.x[:, :q], z_names=panel.x_names[:q])
    return Work(partial(wb.glmm, panel, **options), panel=panel)


def example_from_panel(formula: str, example: str, **options: Any) -> Work:
    panel = wb.make_panel(formula, wb.example(example))
    return Work(partial(wb.glmm, panel, **options), panel=panel)


def one_long_series(size: int, balanced: bool = False) -> Work:
    panel = lopsided(size, "binomial", balanced)
    return Work(partial(wb.glmm, panel), panel=panel)


def ohio_from_table() -> Work:
    return Work(partial(wb.glmm, _OHIO_FORMULA, wb.example("ohio")))


def nested_counts(m: int, n_i: int, **options: Any) -> Work:
    """Overdispersed counts of m pupils, in schools of ten, with a random slope for each school."""
    rng = np.random.default_rng(1)
    pupil = np.repeat(np.arange(m), n_i)
    school = pupil // 10
    t = rng.normal(size=m * n_i)
    intercepts, slopes, own = rng.normal(0, 0.5, (3, m))
    means = np.exp(1 + intercepts[school] + (0.3 + slopes[school]) * t + own[pupil])
    y = rng.poisson(means * rng.gamma(4, 1 / 4, m * n_i))
    table = pd.DataFrame({"school": school, "pupil": pupil, "t": t, "y": y})
    panel = wb.make_panel("y ~ t + (1 + t | school) + (1 | pupil)", table)
    return Work(partial(wb.glmm, panel, family="negative_binomial", **options), panel=panel)


def verbagg_from_table(**options: Any) -> Work:
    return Work(partial(wb.glmm, _VERBAGG_FORMULA, wb.example("verbagg"), **options))


def small_trial() -> pd.DataFrame:
    """A binary response of 60 subjects at 6 visits, which is a usual size in a simulation study."""
    rng = np.random.default_rng(1)
    subject, t = np.divmod(np.arange(360), 6)
    arm = subject % 2
    odds = np.exp(-0.5 + 0.2 * t + 0.5 * arm + rng.normal(size=60)[subject])
    return pd.DataFrame({"id": subject, "t": t, "arm": arm, "y": rng.binomial(1, odds / (1 + odds))})


def small_from_table() -> Work:
    return Work(partial(wb.glmm, _SMALL_FORMULA, small_trial()))


def small_from_panel() -> Work:
    panel = wb.make_panel(_SMALL_FORMULA, small_trial())
    return Work(partial(wb.glmm, panel), panel=panel)


def rust_glmm_fit(formula: str, make_table: Callable[[], pd.DataFrame]) -> Work:
    import glmm

    table = make_table().astype({"id": str})
    return Work(partial(glmm.fit, table, formula, family="binomial"), answer=lambda fit: fit.beta)


def rust_glmm(formula: str, make_table: Callable[[], pd.DataFrame], twin: Callable[[], Work]) -> Peer:
    return Peer("the package glmm", partial(rust_glmm_fit, formula, make_table), requires=["glmm"], twin=twin)


def glmer_fit() -> Work:
    call = f"glmer({_OHIO_FORMULA}, data, binomial)"
    return in_r(wb.example("ohio"), call, answer="fixef(fit)", prepare="library(lme4)")


def glmmtmb_fit() -> Work:
    call = f"glmmTMB({_OHIO_FORMULA}, data, binomial)"
    return in_r(wb.example("ohio"), call, answer="fixef(fit)$cond", prepare="library(glmmTMB)")


OHIO = partial(example_from_panel, _OHIO_FORMULA, "ohio")
EPILEPSY = partial(example_from_panel, _EPILEPSY_FORMULA, "epilepsy", family="poisson")
VERBAGG = partial(verbagg_from_table, df="satterthwaite")

RUST_GLMM = rust_glmm(_VERBAGG_FORMULA, partial(wb.example, "verbagg"), VERBAGG)
GLMER = Peer("glmer", glmer_fit, requires=["R:lme4"], twin=OHIO)
GLMMTMB = Peer("glmmTMB", glmmtmb_fit, requires=["R:glmmTMB"], twin=OHIO)

CASES: list[Case] = [
    Gate("glmm", partial(simulated_binary, m=500, n_i=10, q=2), covers=["glmm"], tolerance=1e-4),
    Gate("glmm_quadrature", partial(simulated_binary, m=200, n_i=10, link="probit", nodes=9), tolerance=1e-4),
    Gate("glmm_poisson", EPILEPSY, tolerance=1e-4),
    Gate("glmm_negative_binomial", partial(EPILEPSY, family="negative_binomial"), tolerance=1e-4),
    Gate("glmm_nested", partial(nested_counts, m=200, n_i=5, df="satterthwaite"), tolerance=1e-4),
    Gate("glmm_crossed", verbagg_from_table, tolerance=1e-4),
    Speedup(
        "GLMM, logistic, 60 subjects by 6",
        rust_glmm(_SMALL_FORMULA, small_trial, small_from_table),
        kernel=small_from_panel,
        whole=small_from_table,
        at_least=2,
        judged="whole",
    ),
    Speedup("GLMM, crossed, verbagg", RUST_GLMM, whole=VERBAGG, at_least=2, judged="whole"),
    Speedup("GLMM, logistic, ohio", GLMER, kernel=OHIO, whole=ohio_from_table, at_least=50),
    Speedup("GLMM, logistic, ohio", GLMMTMB, kernel=OHIO, whole=ohio_from_table, at_least=50),
    *lopsided_targets("`glmm`", one_long_series),
    Scaling("GLMM, logistic", simulated_binary, m=(200, 20_000), n_i=(10, 1000)),
    Scaling("GLMM, nested counts", nested_counts, m=(200, 20_000), n_i=(5, 500)),
]
