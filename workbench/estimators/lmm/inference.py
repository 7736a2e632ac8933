"""What follows from the maximum of a linear mixed model: standard errors, and predicted random effects.

The arguments are those of one fit, in internal units, and `cov` is Λ = Σ / σ². The results are in the
user's units.
"""

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.lmm.likelihood import SubjectMatrices
from workbench.estimators.lmm.scaling import Scaling
from workbench.estimators.lmm.solve import NEGLIGIBLE, CovarianceCoordinates, smallest_eigenvalue
from workbench.kernels.lmm_scoring import LikelihoodSums


def is_singular(coordinates: CovarianceCoordinates, cov: Floats, n_subjects: float) -> bool:
    """Whether some combination of the random effects has a negligible variance."""
    inverse = np.linalg.inv(coordinates.basis[0])
    return bool(smallest_eigenvalue(inverse @ cov @ inverse.T) / n_subjects < NEGLIGIBLE)


def is_identified(coordinates: CovarianceCoordinates, n_subjects: float) -> bool:
    """Whether the data carry information on every direction of Λ."""
    return bool(smallest_eigenvalue(coordinates.information[0]) * n_subjects > NEGLIGIBLE)


def covariance_of_estimates(
    sums: LikelihoodSums,
    coordinates: CovarianceCoordinates,
    scaling: Scaling,
    cov: Floats,
    *,
    singular: bool,
    identified: bool,
) -> Floats:
    """The inverse Fisher information of β, the free entries of Σ, and σ². It is NaN where it is not valid."""
    beta_map = scaling.beta_map
    p = len(beta_map)
    size = p + len(scaling.structure.rows) + 1
    covariance = np.zeros((size, size))
    covariance[:p, :p] = sums.variance[0] * beta_map @ np.linalg.solve(sums.beta_information[0], beta_map.T)
    covariance[p:, p:] = _covariance_of_variances(sums, coordinates, scaling, cov) if identified else np.nan
    if singular:  # Wald's theory does not hold for Σ on the boundary
        covariance[p:-1, p:] = covariance[p:, p:-1] = np.nan
    return covariance


def _covariance_of_variances(
    sums: LikelihoodSums, coordinates: CovarianceCoordinates, scaling: Scaling, cov: Floats
) -> Floats:
    """The delta method, from (Λ, log σ²) to the free entries of Σ and σ².

    There are k + 1 independent sources of error. The first k are the directions of Λ, along each of which
    log σ² moves with its profile. The last is what remains of log σ², which has variance 2 / n.
    """
    n = sums.n[0]
    structure = scaling.structure
    k = len(structure.rows)
    log_variance_changes = np.append(coordinates.directions.reshape(k, -1) @ sums.trace.ravel() / -n, 1.0)
    sigma_changes = log_variance_changes[:, None, None] * cov  # of Σ, in units of σ²
    sigma_changes[:k] += coordinates.directions[0]
    sigma_changes = scaling.effect_map @ sigma_changes @ scaling.effect_map.T

    jacobian = np.empty((k + 1, k + 1))
    jacobian[:, :k] = sigma_changes[:, structure.rows, structure.columns]
    jacobian[:, k] = log_variance_changes * scaling.unit**2
    jacobian *= sums.variance[0]
    by_cov = jacobian[:k]
    by_noise = jacobian[k:]
    return by_cov.T @ np.linalg.solve(coordinates.information[0], by_cov) + by_noise.T @ by_noise * (2 / n)


def predict_effects(
    matrices: list[SubjectMatrices], scaling: Scaling, cov: Floats, variance: float
) -> tuple[Floats, Floats]:
    """(m, q) the means and the SDs of each subject's random effects, given its data.

    The mean is Λu, and the covariance σ²(Λ - ΛGΛ). The empty subjects of the last block are included.
    """
    gain = scaling.effect_map @ cov
    means = np.concatenate([block.u.T for block in matrices]) @ gain.T
    prior = (gain * scaling.effect_map).sum(axis=1)
    explained = np.concatenate([np.einsum("ab,ac,bcm->ma", gain, gain, block.g) for block in matrices])
    return means, np.sqrt(variance * np.maximum(prior - explained, 0))
