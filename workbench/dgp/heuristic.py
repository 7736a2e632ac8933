"""The design on which regressing subjects' residual SDs misleads (German et al. 2022, Web Appendix F)."""

import numpy as np

from workbench.data.panel import Panel
from workbench.dgp.draws import fill_normal
from workbench.dgp.location_scale import draw_normal_response
from workbench.dgp.registry import Truth, register_dgp
from workbench.dgp.visits import Visits, draw_offsets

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
    counts, sex, age = np.diff(offsets), rng.integers(2, size=m), rng.standard_normal(m)
    x, z = np.empty((5, offsets[-1])), np.empty((2, offsets[-1]))
    x[0], x[1], x[2], z[0] = 1, np.repeat(sex, counts), np.repeat(age, counts), 1
    for column in (x[3], x[4], z[1]):
        fill_normal(rng, column)
    x[3] *= np.repeat(np.where(age < 0, 0.5, 2.0), counts)
    design = Panel(
        y=x[0],
        x=x.T,
        w=x.T,
        z=z.T,
        offsets=offsets,
        x_names=_NAMES,
        w_names=_NAMES,
        z_names=("Intercept", "v"),
    )
    return draw_normal_response(rng, design, beta, tau, np.diag([2.0, 1.2]), omega_variance, (0.2, 0.1))
