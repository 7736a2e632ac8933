"""What Python calls: a whole fit, from the rows to the user's estimates, and refits from a known start."""

import math
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.dense import add_multiple, cross, dot, inverse_factor, product
from workbench.kernels.jit import kernel
from workbench.kernels.linking import helper, in_place
from workbench.kernels.lmm.errors import VarianceErrors, spread, variance_errors
from workbench.kernels.lmm.likelihood import (
    Evaluation,
    Workspace,
    evaluate,
    log_likelihood,
    new_workspace,
)
from workbench.kernels.lmm.rows import Rows, reduce_rows
from workbench.kernels.lmm.search import Rules, Search, final_point, has_converged, maximise, starting_point
from workbench.kernels.lmm.subjects import DETAILED, OBSERVED, G, Subjects
from workbench.kernels.storage import reshaped, zeros

NO_DF, SATTERTHWAITE, KENWARD_ROGER = range(3)


class Units(NamedTuple):
    """The way from internal units to the user's. The internal y is the residual of least squares, scaled."""

    fixed: Floats  # (p + 1, p + 1) the internal [X y] is the user's times this
    random: Floats  # (q, q) and the internal Z is the user's times this
    rows: Ints  # with `columns`, the free entries of Σ
    columns: Ints


class Resamples(NamedTuple):
    """The fields of `Subjects` that differ between r resamples, each with a first axis over those."""

    responses: Floats  # that axis has length 1 if all share them
    weights: Floats
    within: Floats
    n_obs: Floats


class Fitted(NamedTuple):
    """A fit. The arrays up to `root` are in the user's units."""

    estimate: Floats  # β, the free entries of Σ, and σ²
    covariance: Floats  # NaN where it is not valid
    root: Floats  # of the covariance of β
    spread: Floats  # as `Satterthwaite` takes it; empty for NO_DF
    errors: Floats  # of kernels/lmm/errors.py, from which `spread` is made
    loadings: Floats  # this and the next two are those of the `Workspace`
    g: Floats
    u: Floats
    cov: Floats  # (q, q) Λ
    variance: float  # σ²
    loglik: float  # in the user's units
    iterations: int
    converged: bool
    singular: bool
    identified: bool


@kernel(no_cfunc_wrapper=True)
def fit(given: Rows, units: Units, rules: Rules, reml: bool, df: int) -> Fitted:
    """Reduce the rows, maximise the likelihood, and find the errors."""
    nothing = zeros((0, 0))
    data = reduce_rows(given, nothing)
    work = new_workspace(data)
    search = maximise(data, starting_point(data), units.rows, units.columns, reml, rules, nothing, work)
    return summarise(data, search, units, rules.tolerance, reml, df, work)


@helper
def summarise(
    data: Subjects, search: Search, units: Units, tolerance: float, reml: bool, df: int, work: Workspace
) -> Fitted:
    """The fit at which a search has ended."""
    p, q, _ = data.design.shape
    # The search's last step was not evaluated. Satterthwaite's method takes the observed information, as
    # lmerTest has it, and Kenward and Roger's the expected, as pbkrtest has it.
    point = final_point(search, tolerance)
    at = evaluate(data, point, reml, OBSERVED if df == SATTERTHWAITE else DETAILED, zeros((0, 0)), work)
    cov = reshaped(point[p:], (q, q))
    variance = at.squares / at.n
    unit = 1 / float(units.fixed[p, p])
    errors = variance_errors(at, cov, units.rows, units.columns, units.random, unit)
    root = _root_of_beta(at, units.fixed)
    return Fitted(
        to_estimates(point, variance, units), _joint_covariance(root, errors), root,
        spread(work.loadings if df != NO_DF else work.loadings[:0], errors.errors), errors.errors,
        work.loadings, work.matrices[G], work.u, cov, variance,
        original_loglik(log_likelihood(at), at.n, reml, units.fixed),
        search.iterations, has_converged(search, tolerance), errors.singular, errors.identified,
    )  # fmt: skip


@kernel(no_cfunc_wrapper=True)
def refit(
    data: Subjects, resamples: Resamples, information: Floats, chosen: Ints,
    start: Floats, units: Units, rules: Rules,
) -> tuple[Floats, Floats, np.ndarray]:  # fmt: skip
    """Fit the `chosen` of r resamples by ML. Return each one's estimates and point, and whether it converged.

    `information` (r, p, p) is the X'V⁻¹X for the `known_steps` of the rules.
    """
    r = len(resamples.weights)
    estimates = zeros((r, len(data.design) + len(units.rows) + 1))
    points = zeros((r, len(start)))
    converged = np.zeros(r, np.bool_)
    work = new_workspace(data)
    for k in chosen:
        responses = resamples.responses[k % len(resamples.responses)]
        own = Subjects(
            data.roots, data.design, responses, resamples.weights[k], resamples.within[k], resamples.n_obs[k]
        )
        whitener = inverse_factor(information[k])
        search = maximise(own, start, units.rows, units.columns, False, rules, whitener, work)
        point = final_point(search, rules.tolerance)
        add_multiple(estimates[k], 1.0, to_estimates(point, search.variance, units))
        add_multiple(points[k], 1.0, point)
        converged[k] = has_converged(search, rules.tolerance)
    return estimates, points, converged


@helper
def to_estimates(point: Floats, variance: float, units: Units) -> Floats:
    """The user's β, free entries of Σ, and σ²."""
    p = len(units.fixed) - 1
    q = len(units.random)
    k = len(units.rows)
    unit = 1 / units.fixed[p, p]
    estimate = zeros(p + k + 1)
    for j in range(p):
        estimate[j] = unit * (dot(point[:p], units.fixed[j]) - units.fixed[j, p])
    estimate[p + k] = variance * unit * unit
    relative_cov = cross(product(units.random, reshaped(point[p:], (q, q))), units.random)
    for i in range(k):
        estimate[p + i] = estimate[p + k] * relative_cov[units.rows[i], units.columns[i]]
    return estimate


@in_place
def original_loglik(loglik: float, n: float, reml: bool, fixed: Floats) -> float:
    """The log-likelihood in the user's units. `n` is the degrees of freedom of σ²."""
    p = len(fixed) - 1
    loglik += n * math.log(fixed[p, p])
    if reml:  # log|X'V⁻¹X| depends on the units of X
        for j in range(p):
            loglik += math.log(fixed[j, j])
    return loglik


@helper
def _root_of_beta(at: Evaluation, fixed: Floats) -> Floats:
    p = len(fixed) - 1
    beta_map = zeros((p, p))
    for j in range(p):
        add_multiple(beta_map[j], math.sqrt(at.squares / at.n) / fixed[p, p], fixed[j, :p])
    return cross(beta_map, at.whitener)


@helper
def _joint_covariance(root: Floats, errors: VarianceErrors) -> Floats:
    p = len(root)
    k = len(errors.covariance) - 1
    of_beta = cross(root, root)
    covariance = zeros((p + k + 1, p + k + 1))
    for j in range(p):
        add_multiple(covariance[j], 1.0, of_beta[j])
    for i in range(k + 1):
        for j in range(k + 1):
            is_on_boundary = errors.singular and (i < k or j < k)  # where Wald's theory does not hold
            is_valid = errors.identified and not is_on_boundary
            covariance[p + i, p + j] = errors.covariance[i, j] if is_valid else math.nan
    return covariance
