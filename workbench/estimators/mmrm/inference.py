"""What follows from the maximum of an MMRM: the estimates, their covariance, and its degrees of freedom."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.common.clusters import Clusters, RowLeverages, WhitenedRows
from workbench.estimators.common.degrees import Degrees, KenwardRoger, Satterthwaite, kenward_roger_covariance
from workbench.estimators.common.error_options import ErrorOptions
from workbench.estimators.mmrm.likelihood import GlsFit, Problem, second_order
from workbench.estimators.mmrm.scaling import ScaledRows, Scaling
from workbench.estimators.mmrm.solve import Solution


def infer(
    problem: Problem, solution: Solution, data: ScaledRows, panel: Panel, options: ErrorOptions
) -> tuple[Floats, Floats, Degrees | None]:
    """All estimates in the user's units, their joint covariance, and the degrees of freedom of β.

    The covariance parameters have the inverse of the observed information, as in SAS and R's mmrm.
    A fit that did not converge has no covariance.
    """
    gls = solution.gls
    units = np.ones(gls.theta.shape)
    units[:, : problem.structure.n_variances] = data.scaling.unit**2
    estimate = np.concatenate((data.scaling.original_beta(gls.beta), (gls.theta * units).ravel()))
    size = len(estimate)
    if not solution.converged:
        return estimate, np.full((size, size), np.nan), None

    theta_root = theta_covariance_root(solution)
    if options.is_robust:
        clusters = _clusters(problem, gls, data, with_rows=options.errors == "bell_mccaffrey")
        beta_cov, degrees = options.sandwich(clusters, panel, "fai_cornelius")
    else:
        beta_cov, degrees = model_covariance(problem, solution, data.scaling, theta_root, options.df)
        if options.df is None or options.df_is_fixed:
            degrees = options.fixed_degrees(panel)
    p = len(beta_cov)
    covariance = np.zeros((size, size))
    covariance[:p, :p] = beta_cov
    scaled_root = units.reshape(-1, 1) * theta_root
    covariance[p:, p:] = scaled_root.dot(scaled_root.T)
    return estimate, covariance, degrees


def theta_covariance_root(solution: Solution) -> Floats:
    """An R with RR' equal to the inverse observed information of the covariance parameters."""
    factor, _ = dpotrf(solution.derivatives.observed)
    return dtrtri(factor)[0]


def model_covariance(
    problem: Problem, solution: Solution, scaling: Scaling, theta_root: Floats, df: str | float | None
) -> tuple[Floats, Degrees]:
    """The covariance of β if the fitted Σ is right, and its degrees of freedom."""
    root = scaling.beta_map.dot(solution.gls.root)
    sensitivity = solution.derivatives.sensitivity
    spread = theta_root.T.dot(sensitivity.reshape(len(theta_root), -1)).reshape(sensitivity.shape)
    if df != "kenward_roger":
        return root.dot(root.T), Satterthwaite(root, spread)
    second = second_order(problem, solution.gls, theta_root @ theta_root.T)
    return kenward_roger_covariance(root, spread, second), KenwardRoger(root, spread)


def _clusters(problem: Problem, gls: GlsFit, data: ScaledRows, with_rows: bool) -> Clusters:
    """What a sandwich needs, for a covariance of β that holds under a wrong Σ too."""
    sigmas = np.array([problem.structure.matrix(theta) for theta in gls.theta])
    factors, factor_of = _cholesky_factors(data.places, sigmas, data.arm)
    whitened = np.linalg.inv(factors)[factor_of] @ (data.rows @ gls.transform)[data.places]
    design = np.ascontiguousarray(whitened[:, :, :-1])
    residuals = whitened[:, :, -1]
    return Clusters(
        root=data.scaling.beta_map @ gls.root,
        leverages=RowLeverages(design),
        scores=np.einsum("mtp,mt->mp", design, residuals),
        copies=data.weights,
        labels=data.subjects,
        rows=(WhitenedRows(np.arange(len(design)), design, residuals, factors[factor_of]),)
        if with_rows
        else (),
    )


def _cholesky_factors(places: Ints, sigmas: Floats, arm: Ints) -> tuple[Floats, Ints]:
    """(G, T, T) a factor of the covariance for each arm and pattern of visits, and (m,) each subject's."""
    seen = places >= 0
    keys = np.column_stack((arm, np.packbits(seen, axis=1)))
    _, examples, factor_of = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    seen_both = seen[examples, :, None] & seen[examples, None]
    factors = np.linalg.cholesky(np.where(seen_both, sigmas[arm[examples]], np.eye(seen.shape[1])))
    return factors, factor_of.ravel()
