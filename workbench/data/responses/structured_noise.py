"""Draw a response from a linear mixed model whose noise is AR(1), or has a variance for each stratum."""

import numpy as np
from scipy.linalg import solve_banded

from workbench.arrays import Floats
from workbench.data.noise import RHO, Series, noise_terms
from workbench.data.panel import Panel
from workbench.data.responses.normal import ParameterValues, linear_predictor
from workbench.errors import InputError


def structured_response(
    rng: np.random.Generator, cohort: Panel, parameters: ParameterValues, strata: tuple[str, ...] = ()
) -> Floats:
    """(N,) y. `strata` labels the indicators in `cohort.w`, and the noise is AR(1) if there is a rho."""
    mean, _ = linear_predictor(rng, cohort, parameters)
    variances = np.array([parameters[term.key] for term in noise_terms(strata)])
    if not (variances >= 0).all():
        raise InputError("A variance of the noise cannot be negative.")
    sds = np.sqrt(cohort.w @ variances if strata else variances[0])
    noise = rng.standard_normal(cohort.n_obs)
    if RHO.key in parameters:
        series = Series.of(cohort)
        noise[series.order] = _autoregression(series, parameters[RHO.key], noise)
    return mean + sds * noise


def _autoregression(series: Series, rho: float, innovations: Floats) -> Floats:
    """Solve e[j] = r e[j - 1] + √(1 - r²) innovation[j], where r is rho to the power of the gap."""
    if not (0 <= rho < 1 or (-1 < rho < 0 and series.has_whole_gaps)):
        raise InputError(
            f"{RHO.key} must be below 1, and above -1 if all gaps in time are whole numbers or else at "
            f"least 0, not {rho:g}."
        )
    carried = rho**series.gaps
    bands = np.array([np.ones(len(carried)), -np.roll(carried, -1)])
    return solve_banded((1, 0), bands, np.sqrt(1 - carried**2) * innovations)
