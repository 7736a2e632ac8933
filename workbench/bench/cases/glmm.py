"""The generalised linear mixed model."""

from dataclasses import replace
from functools import partial
from typing import Any

from workbench.bench.case import Case, Gate, Peer, Scaling, Speedup, Work
from workbench.bench.r_peer import in_r
from workbench.bench.shapes import lopsided, lopsided_targets
from workbench.data.examples import example
from workbench.data.formulas.formula import make_panel
from workbench.dgp.registry import simulate
from workbench.estimators.glmm.estimator import glmm

_WHEEZE = "resp ~ age + smoke + (1 | id)"


def binary(m: int, n_i: int, effects: int = 1, **options: Any) -> Work:
    panel, _ = simulate("correlated_binary", m=m, n_i=n_i)
    panel = replace(panel, z=panel.x[:, :effects], z_names=panel.x_names[:effects])
    return Work(lambda: glmm(panel, **options), panel=panel)


def from_panel(formula: str, name: str, **options: Any) -> Work:
    panel = make_panel(formula, example(name))
    return Work(lambda: glmm(panel, **options), panel=panel)


def long_series(size: int, balanced: bool = False) -> Work:
    panel = lopsided(size, "binomial", balanced)
    return Work(lambda: glmm(panel), panel=panel)


def from_frame() -> Work:
    frame = example("ohio")
    return Work(lambda: glmm(_WHEEZE, frame))


def glmer() -> Work:
    call = f"glmer({_WHEEZE}, data, binomial)"
    return in_r(example("ohio"), call, answer="fixef(fit)", prepare="library(lme4)")


def glmm_tmb() -> Work:
    call = f"glmmTMB({_WHEEZE}, data, binomial)"
    return in_r(example("ohio"), call, answer="fixef(fit)$cond", prepare="library(glmmTMB)")


OHIO = partial(from_panel, _WHEEZE, "ohio")
_SEIZURES = "y ~ trt + lbase + period + (1 + period | subject)"
_PEERS = [
    Peer("glmer", glmer, requires=["R:lme4"], twin=OHIO),
    Peer("glmmTMB", glmm_tmb, requires=["R:glmmTMB"], twin=OHIO),
]

CASES: list[Case] = [
    Gate("glmm", partial(binary, 500, 10, effects=2), covers=["glmm"], tolerance=1e-4),
    Gate("glmm_quadrature", partial(binary, 200, 10, link="probit", nodes=9), tolerance=1e-4),
    Gate("glmm_poisson", partial(from_panel, _SEIZURES, "epilepsy", family="poisson"), tolerance=1e-4),
    *(Speedup("GLMM, logistic, ohio", peer, kernel=OHIO, whole=from_frame, at_least=50) for peer in _PEERS),
    *lopsided_targets("`glmm`", long_series),
    Scaling("GLMM, logistic", binary, m=(200, 20_000), n_i=(10, 1000)),
]
