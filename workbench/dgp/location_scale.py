"""The mixed-effects location-scale model, as in Section 5 of German et al. (2022).

    y_ij = x_ij'beta + z_ij'gamma_i + exp((w_ij'tau + s_i) / 2) error_ij

The random scale s_i is l'gamma_i + omega_i. WiSER estimates the marginal variance, so the truth's
`within.Intercept` is tau_1 + log E exp(s); `scale.intercept` and `scale.log_mean` are those two terms.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import digamma, polygamma

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.terms import random_terms, terms
from workbench.dgp.design import Visits, column_names, draw_offsets
from workbench.dgp.draws import fill_normal, fill_t
from workbench.dgp.registry import Truth, register_dgp
from workbench.errors import InputError
from workbench.kernels.draws import add_random_effects

Vector = tuple[float, ...]
Matrix = tuple[tuple[float, ...], ...]

BETA = (0.1, 6.5, -3.5, 1.0, 5.0)
TAU = (0.0, 0.5, -0.2, 0.5, 0.0)
RANDOM_COV = ((1.5, 0.5, 0.3), (0.5, 1.0, 0.2), (0.3, 0.2, 0.5))


class _SubjectEffects(NamedTuple):
    """The subjects' random effects, and the moments of their law."""

    location: Floats  # (m, q) gamma
    scale: Floats  # (m,) s
    covariance: Floats  # (q + 1, q + 1) of (gamma, s)
    log_mean: float  # log E exp(s)


@register_dgp
def normal_normal_lognormal(
    rng: np.random.Generator,
    m: int = 1000,
    n_i: Visits = 10,
    beta: Vector = BETA,
    tau: Vector = TAU,
    random_cov: Matrix = RANDOM_COV,
    omega_variance: float = 0.5,
    omega_cov: Vector = (0.2, 0.1, 0.05),
) -> tuple[Panel, Truth]:
    """Normal errors, normal random effects and a log-normal random scale that is correlated with them.

    `omega_cov` is cov(gamma, omega). The lengths of the settings give the numbers of columns.
    """
    design = _normal_design(rng, m, n_i, len(beta), len(random_cov), len(tau))
    return draw_normal_response(rng, design, beta, tau, random_cov, omega_variance, omega_cov)


@register_dgp
def mvt_gamma_invgamma(
    rng: np.random.Generator,
    m: int = 1000,
    n_i: Visits = 10,
    beta: Vector = BETA,
    tau: Vector = TAU,
    random_cov: Matrix = RANDOM_COV,
    omega_variance: float = 0.5,
    df: float = 6.0,
    gamma_shape: float = 4.0,
    multivariate_t: bool = False,
) -> tuple[Panel, Truth]:
    """Student t errors, skewed gamma random effects and an independent inverse-gamma random scale.

    Errors have unit variance. They are independent, as in the authors' runs; with `multivariate_t`, a
    subject's errors share one chi-squared divisor, as in the paper's text.
    """
    if not 2 < df < np.inf:
        raise InputError(f"df must be finite and above 2, for the errors to have a variance, not {df}.")
    if not 0 < gamma_shape < np.inf:
        raise InputError(f"gamma_shape must be positive, not {gamma_shape}.")
    if not 0 <= omega_variance < np.pi**2 / 6:
        raise InputError(
            f"omega_variance must be at least 0 and below 1.64, where the mean of an inverse-gamma scale "
            f"becomes infinite, not {omega_variance}."
        )
    q = len(random_cov)
    design = _normal_design(rng, m, n_i, len(beta), q, len(tau))
    factor = _joint_factor(random_cov, omega_variance, np.zeros(q))
    skewed = (rng.standard_gamma(gamma_shape, (m, q)) - gamma_shape) / np.sqrt(gamma_shape)
    omega, log_mean = _log_inverse_gamma(rng, m, omega_variance)

    errors = np.empty(design.n_obs)
    if multivariate_t:
        fill_normal(rng, errors)
        errors *= np.repeat(np.sqrt(df / rng.chisquare(df, m)), design.counts)
    else:
        fill_t(rng, errors, df)
    errors *= np.sqrt((df - 2) / df)
    effects = _SubjectEffects(skewed @ factor[:q, :q].T, omega, factor @ factor.T, log_mean)
    return _with_response(design, beta, tau, effects, errors)


def _log_inverse_gamma(rng: np.random.Generator, m: int, variance: float) -> tuple[Floats, float]:
    """m draws of omega with mean 0, such that exp(omega) is inverse gamma; and log E exp(omega)."""
    if not variance:
        return np.zeros(m), 0.0
    shape = _inverse_trigamma(variance)
    omega = digamma(shape) - np.log(rng.standard_gamma(shape, m))
    return omega, digamma(shape) - np.log(shape - 1)


def draw_normal_response(
    rng: np.random.Generator,
    design: Panel,
    beta: ArrayLike,
    tau: ArrayLike,
    random_cov: ArrayLike,
    omega_variance: float,
    omega_cov: ArrayLike,
) -> tuple[Panel, Truth]:
    """`design` with a new response from the all-normal model, and its truth. W starts with an intercept."""
    factor = _joint_factor(random_cov, omega_variance, omega_cov)
    # Equation (1): l is the start of the factor's last row, and s = l'gamma + omega.
    factor[-1] += factor[-1, :-1] @ factor[:-1]
    draws = rng.standard_normal((design.n_subjects, len(factor))) @ factor.T
    covariance = factor @ factor.T
    effects = _SubjectEffects(
        location=draws[:, :-1].copy(),
        scale=draws[:, -1],
        covariance=covariance,
        log_mean=covariance[-1, -1] / 2,
    )
    errors = np.empty(design.n_obs)
    fill_normal(rng, errors)
    return _with_response(design, beta, tau, effects, errors)


def _normal_design(rng: np.random.Generator, m: int, n_i: Visits, p: int, q: int, l: int) -> Panel:
    """X, Z and W, with p, q and l columns: each an intercept, and independent standard normal columns."""
    if not (p and q and l):
        raise InputError("beta, tau and random_cov each need an entry for the intercept, at the least.")
    offsets = draw_offsets(rng, m, n_i, columns=p + q + l + 3)
    columns = np.empty((p + q + l, offsets[-1]))
    x, z, w = columns[:p], columns[p : p + q], columns[p + q :]
    for matrix in (x, z, w):
        matrix[0] = 1
        fill_normal(rng, matrix[1:].reshape(-1))
    return Panel(
        y=columns[0],  # until the response is drawn
        x=x.T,
        z=z.T,
        w=w.T,
        offsets=offsets,
        x_names=column_names("x", p),
        z_names=column_names("z", q),
        w_names=column_names("w", l),
    )


def _with_response(
    design: Panel, beta: ArrayLike, tau: ArrayLike, effects: _SubjectEffects, errors: Floats
) -> tuple[Panel, Truth]:
    """`design` with the response that these effects and standardised errors give, and its truth."""
    beta = np.array(beta, dtype=float)
    tau = np.array(tau, dtype=float)
    y = design.w @ (tau / 2)  # the log SD at first; the array is reused, since the data may be large
    with np.errstate(over="ignore", invalid="ignore"):
        errors *= np.exp(y, out=y)
        np.matmul(design.x, beta, out=y)
        add_random_effects(y, design.z.T, errors, design.offsets, effects.location, np.exp(effects.scale / 2))
        finite = np.isfinite(y.sum())
    if not finite:
        raise InputError("These settings give a response that is not finite. Use smaller beta and tau.")
    return replace(design, y=y), _truth(design, beta, tau, effects)


def _truth(design: Panel, beta: Floats, tau: Floats, effects: _SubjectEffects) -> Truth:
    names = design.z_names
    parameters = terms("mean", design.x_names) + terms("within", design.w_names) + random_terms(names)
    scale_names = [*(f"cov({name},scale)" for name in names), "variance", "intercept", "log_mean"]
    parameters += terms("scale", scale_names)

    marginal_tau = tau.copy()
    marginal_tau[0] += effects.log_mean
    upper_triangle = [effects.covariance[a, a:-1] for a in range(len(names))]
    of_scale = [*effects.covariance[-1], tau[0], effects.log_mean]
    values = np.concatenate((beta, marginal_tau, *upper_triangle, of_scale)).tolist()
    return {term.key: value for term, value in zip(parameters, values, strict=True)}


def _joint_factor(random_cov: ArrayLike, omega_variance: float, omega_cov: ArrayLike) -> Floats:
    """The Cholesky factor of the covariance of (gamma, omega), which may be singular."""
    rows = [np.asarray(row, dtype=float) for row in random_cov]  # type: ignore[union-attr]
    q = len(rows)
    cross = np.asarray(omega_cov, dtype=float)
    if any(row.shape != (q,) for row in rows) or not np.array_equal(rows, np.transpose(rows)):
        raise InputError(f"random_cov must be a symmetric square matrix, not {random_cov!r}.")
    if cross.shape != (q,):
        raise InputError(f"omega_cov needs one entry for each of the {q} random effects, not {omega_cov!r}.")
    joint = np.empty((q + 1, q + 1))
    joint[:q, :q] = rows
    joint[q, :q] = joint[:q, q] = cross
    joint[q, q] = omega_variance

    factor = np.zeros_like(joint)
    remainder = joint.copy()
    tolerance = 1e-10 * abs(joint.diagonal())
    for k in range(q + 1):
        if remainder[k, k] > tolerance[k]:
            factor[k:, k] = remainder[k:, k] / np.sqrt(remainder[k, k])
            remainder -= np.outer(factor[:, k], factor[:, k])
    if not (remainder**2 <= np.outer(tolerance, tolerance)).all():
        raise InputError(
            "random_cov, omega_variance and omega_cov must make a positive semi-definite covariance. "
            "Raise the variances, or lower the covariances."
        )
    return factor


@cache
def _inverse_trigamma(variance: float) -> float:
    """The shape a at which var(log Gamma(a)) = trigamma(a) equals `variance`.

    Newton's method on 1 / trigamma, which is almost linear.
    """
    shape = 0.5 + 1 / variance
    for _ in range(20):
        trigamma = polygamma(1, shape)
        shape += trigamma * (1 - trigamma / variance) / polygamma(2, shape)
    return float(shape)
