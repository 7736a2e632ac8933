"""The design on which regressing subjects' residual SDs misleads (German et al. 2022, Web Appendix F)."""

import numpy as np

from workbench.data.panel import Panel
from workbench.dgp.design import Visits, draw_offsets
from workbench.dgp.draws import fill_normal
from workbench.dgp.location_scale import draw_normal_response
from workbench.dgp.registry import Truth, register_dgp

Coefficients = tuple[float, float, float, float, float]
_NAMES = ("Intercept", "sex", "age", "c", "u")


@register_dgp
def age_dependent_spread(
    rng: np.random.Generator,
    m: int = 1000,
    n_i: Visits = 10,
    beta: Coefficients = (0.1, 6.5, 0.0, 1.0, 5.0),
    tau: Coefficients = (0.0, 0.3, 0.0, 0.5, 0.25),
    omega_variance: float = 1.0,
) -> tuple[Panel, Truth]:
    """Age has no effect on the variance, but a covariate that has one varies more in older subjects.

    X = W = (1, sex, age, c, u) and Z = (1, v). Sex and age are fixed in a subject. c is normal with an SD
    of 0.5 where age is negative and of 2 elsewhere; age, u and v are standard normal.
    """
    offsets = draw_offsets(rng, m, n_i, columns=10)
    counts = np.diff(offsets)
    sex = rng.integers(2, size=m)
    age = rng.standard_normal(m)
    x = np.empty((len(_NAMES), offsets[-1]))
    z = np.empty((2, offsets[-1]))
    x_intercept, x_sex, x_age, c, u = x  # views, which are filled in place
    z_intercept, v = z
    x_intercept[:] = z_intercept[:] = 1
    x_sex[:] = np.repeat(sex, counts)
    x_age[:] = np.repeat(age, counts)
    for column in (c, u, v):
        fill_normal(rng, column)
    c *= np.repeat(np.where(age < 0, 0.5, 2.0), counts)
    design = Panel(
        y=x_intercept,  # until the response is drawn
        x=x.T,
        w=x.T,
        z=z.T,
        offsets=offsets,
        x_names=_NAMES,
        w_names=_NAMES,
        z_names=("Intercept", "v"),
    )
    random_cov = np.diag([2.0, 1.2])
    return draw_normal_response(rng, design, beta, tau, random_cov, omega_variance, omega_cov=(0.2, 0.1))
