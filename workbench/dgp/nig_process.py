"""The mixed model with a latent process of Asar, Bolin, Diggle and Wallin (2020)."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.random import Generator

from workbench.data.panel import Panel
from workbench.data.responses.latent_process import draw_response
from workbench.data.terms import random_terms, skew_terms
from workbench.dgp import nig_designs
from workbench.dgp.design import Visits
from workbench.dgp.registry import Truth, register_dgp
from workbench.errors import InputError
from workbench.kernels.ngme.codes import NoiseMixing, Process, ProcessLaw, VariableLaw

DesignName = Literal["generic", "cystic_fibrosis", "cystic_fibrosis_register", "renal"]
_EFFECTS_BY_ENTRIES = {
    1: 1,
    3: 2,
}  # the number of random effects, by the distinct entries of their covariance


@register_dgp
def nig_process(
    rng: Generator,
    m: int = 100,
    n_i: Visits | None = None,
    design: DesignName = "generic",
    beta: tuple[float, ...] | None = None,
    effects_law: VariableLaw = "nig",
    effects_variance: float | tuple[float, ...] = 1.0,
    effects_mu: float | tuple[float, ...] = 0.0,
    effects_nu: float = 3.0,
    process: Process | None = "matern",
    process_law: ProcessLaw = "nig",
    process_variance: float = 1.0,
    kappa: float = 1.0,
    process_mu: float = 0.0,
    process_nu: float = 0.5,
    noise_law: VariableLaw = "nig",
    noise_mixing: NoiseMixing = "row",
    noise_variance: float = 0.25,
    noise_mu: float = 0.0,
    noise_nu: float = 3.0,
) -> tuple[Panel, Truth]:
    """Random effects, a process in continuous time and noise, each with a law of its own (Asar et al. 2020).

    `n_i` is for the generic design (20 by default), and `beta` defaults to ones. `effects_variance` is a
    random intercept's, or (variance, covariance, variance) with a random slope in time. Beside the
    parameters, the truth holds each row's `signal` and that signal's `slope`.
    """
    covariates = _covariates(rng, design, m, n_i)
    names = ("Intercept", *covariates.columns)
    beta = (1.0,) * len(names) if beta is None else beta
    if len(beta) != len(names):
        raise InputError(f"beta needs {len(names)} values, for {', '.join(names)}; it has {len(beta)}.")
    variances = np.atleast_1d(effects_variance)
    skews = np.atleast_1d(effects_mu)
    q = _EFFECTS_BY_ENTRIES.get(len(variances))
    if q is None or len(skews) not in (1, q):
        raise InputError("Give effects_variance one value or three, and effects_mu one for each effect.")
    positive = {"process_variance": process_variance, "kappa": kappa, "noise_variance": noise_variance}
    for name, value in positive.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be positive, not {value!r}.")

    panel = _design_panel(covariates, q)
    z_names = panel.z_names
    truth: Truth = dict(zip(names, beta, strict=True))
    truth |= {term.key: value for term, value in zip(random_terms(z_names), variances.tolist(), strict=True)}
    truth["noise.variance"] = noise_variance
    if effects_law != "normal":
        keys = (term.key for term in skew_terms("random", z_names))
        truth |= {**dict(zip(keys, np.resize(skews, q).tolist(), strict=True)), "random.nu": effects_nu}
    if noise_law != "normal":
        truth |= {"noise.mu": noise_mu, "noise.nu": noise_nu}
    if process is not None:
        truth["process.variance"] = process_variance
        if process != "integrated_random_walk":
            truth["process.kappa"] = kappa
        if process_law in ("nig", "gal"):
            truth |= {"process.mu": process_mu, "process.nu": process_nu}
    for key, value in truth.items():
        if not math.isfinite(value):
            raise InputError(f"The parameter {key} must be finite, not {value!r}.")

    laws = {"random": effects_law, "process": process_law, "noise": noise_law}
    drawn = draw_response(rng, panel, truth, process, laws, noise_mixing)
    slope = drawn.process_slope + sum(truth[name] * rate for name, rate in covariates.rates.items())
    if q == 2:
        slope += drawn.effects[panel.subject_index, 1]
    return replace(panel, y=drawn.y), {**truth, "signal": drawn.signal, "slope": slope}


def _design_panel(covariates: nig_designs.Covariates, q: int) -> Panel:
    """A Panel with no response yet. Its q random effects are an intercept, and then a slope in time."""
    ones = np.ones(len(covariates.time))
    time_name = next(name for name, column in covariates.columns.items() if column is covariates.time)
    return Panel(
        y=ones,
        x=np.array([ones, *covariates.columns.values()]).T,
        z=np.array([ones, covariates.time][:q]).T,
        time=covariates.time,
        offsets=covariates.offsets,
        x_names=("Intercept", *covariates.columns),
        z_names=("Intercept", time_name)[:q],
    )


def _covariates(rng: Generator, design: DesignName, m: int, n_i: Visits | None) -> nig_designs.Covariates:
    if design == "generic":
        return nig_designs.generic(rng, m, 20 if n_i is None else n_i)
    if n_i is not None:
        raise InputError(f"The {design} design has its own numbers of visits. Leave n_i out.")
    if design == "renal":
        return nig_designs.renal(rng, m)
    cohorts = (1958, 1968, 1978) if design == "cystic_fibrosis" else tuple(range(1948, 1999, 10))
    return nig_designs.cystic_fibrosis(rng, m, cohorts)
