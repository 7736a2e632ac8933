"""`nig_process` at the parameters of the two case studies of Asar et al. (2020)."""

from typing import Any, Literal

from numpy.random import Generator

from workbench.data.panel import Panel
from workbench.dgp.nig_process import nig_process
from workbench.dgp.registry import Truth, register_dgp
from workbench.settings import resolve

# Table 3: each column's coefficient under the normal model, and under the NIG model.
_CYSTIC_FIBROSIS_BETA = {
    "Intercept": (68.23, 72.98),
    "diabetes": (-3.05, -1.76),
    "pseudomonas": (-0.46, -0.45),
    "age": (-0.25, -0.47),
    "cohort1948": (1.71, 2.83),
    "cohort1958": (-4.05, -8.12),
    "cohort1978": (18.21, 14.5),
    "cohort1988": (26.37, 22.52),
    "cohort1998": (28.95, 23.28),
    "sufficiency": (0.98, 4.26),
    "age:cohort1948": (-0.08, -0.06),
    "age:cohort1958": (0.09, 0.28),
    "age:cohort1978": (-0.83, -0.71),
    "age:cohort1988": (-0.79, -0.81),
    "age:cohort1998": (0.49, 0.35),
    "age:sufficiency": (1.12, 0.81),
}
_REGISTER_ONLY = ("1948", "1988", "1998")  # the cohorts that the simulation study leaves out

# Table 4, in which the process's scale is 1 / τ.
_CYSTIC_FIBROSIS = {
    "normal": {
        "effects_variance": 341.59,
        "process_variance": 1 / 0.10**2,
        "kappa": 1.22,
        "noise_variance": 6.76**2,
    },
    "nig": {
        "effects_variance": 294.36,
        "effects_mu": -47.24,
        "effects_nu": 19.26,
        "process_variance": 1 / 0.089**2,
        "kappa": 1.21,
        "process_mu": -0.08,
        "process_nu": 0.34,
        "noise_variance": 6.59**2,
        "noise_mu": -1.16,
        "noise_nu": 0.52,
    },
}

# The paper prints no renal parameters. β and the variances are those of the Gaussian fit to the simulated
# renal data of the R package lmenssp, and the ν's are borrowed from Table 4.
_RENAL = {
    "process": "integrated_random_walk",
    "beta": (4.432, -0.111, -0.00106, -0.00969, -0.01235),
    "effects_variance": 0.1188,
    "effects_nu": 19.26,
    "process_variance": 0.01778,
    "process_nu": 0.34,
    "noise_variance": 0.05157,
    "noise_nu": 0.52,
}


@register_dgp
def cystic_fibrosis(
    rng: Generator,
    m: int = 256,
    laws: Literal["normal", "nig"] = "nig",
    all_cohorts: bool = False,
    **changes: Any,
) -> tuple[Panel, Truth]:
    """Lung function under a fitted model of Asar et al. (2020), on a stand-in for the Danish register.

    Patients are of the birth cohorts 1958 to 1978, unless `all_cohorts`. `changes` go to `nig_process`.
    """
    beta = [
        nig if laws == "nig" else normal
        for name, (normal, nig) in _CYSTIC_FIBROSIS_BETA.items()
        if all_cohorts or not name.endswith(_REGISTER_ONLY)
    ]
    settings = {
        "design": "cystic_fibrosis_register" if all_cohorts else "cystic_fibrosis",
        "beta": beta,
        **dict.fromkeys(("effects_law", "process_law", "noise_law"), laws),
        **_CYSTIC_FIBROSIS[laws],
    }
    return nig_process(rng, **resolve(nig_process, {**settings, "m": m, **changes}, "cystic_fibrosis"))


@register_dgp
def renal(rng: Generator, m: int = 22_910, **changes: Any) -> tuple[Panel, Truth]:
    """Log kidney function with NIG laws and an integrated random walk, on a stand-in for the Salford cohort.

    `changes` go to `nig_process`.
    """
    settings = {**_RENAL, "design": "renal", "m": m, **changes}
    return nig_process(rng, **resolve(nig_process, settings, "renal"))
