"""The change from the user's designs to the orthonormal ones that a fit works on, and back.

Internally, β and τ are changes from the start, and y is measured in typical within-subject SDs. So no unit
or origin of measurement reaches the optimiser.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.data.terms import Term, random_terms, terms
from workbench.vech import vech_indices


class Scaling(NamedTuple):
    """A design times its matrix here is the internal design."""

    origin: Floats  # the β and τ of the start
    to_x: Floats
    to_z: Floats
    to_w: Floats
    start_variances: Floats  # (q,) the start's Σ in internal units, where it is diagonal

    @property
    def to_effects(self) -> Floats:
        """(q + 1, q + 1) from the internal random effects and scale to the user's. The scale has no unit."""
        q = len(self.to_z)
        matrix = np.eye(q + 1)
        matrix[:q, :q] = self.to_z
        return matrix


def scaling_of(panel: Panel, beta: Floats, tau: Floats, random_cov: Floats, typical_sd: float) -> Scaling:
    """The scaling about the start (β, τ, Σ)."""
    to_x = typical_sd * _whitener(panel.x)
    to_z = typical_sd * _whitener(panel.z)
    to_w = _whitener(panel.w)
    # Turn z to Σ's principal axes, largest first, so that a singular Σ has its zeros at the end.
    whitened_cov = np.linalg.solve(to_z, np.linalg.solve(to_z, random_cov).T)
    variances, axes = np.linalg.eigh(whitened_cov)
    return Scaling(np.concatenate([beta, tau]), to_x, to_z @ axes[:, ::-1], to_w, variances[::-1])


def terms_of(panel: Panel, random_scale: str) -> tuple[Term, ...]:
    """The user's parameters: β, τ, vech(Σ), the scale's variance, and its covariances with the effects."""
    of_scale = [] if random_scale == "none" else ["variance"]
    if random_scale == "correlated":
        of_scale += [f"cov({name},scale)" for name in panel.z_names]
    coefficients = terms("mean", panel.x_names) + terms("within", panel.w_names)
    return coefficients + random_terms(panel.z_names) + terms("scale", of_scale)


def user_parameters(
    scaling: Scaling, theta: Floats, factor: Floats, free_entries: tuple[Ints, ...]
) -> tuple[Floats, Floats]:
    """The parameters in the order of `terms_of`, and their derivatives in θ.

    `factor` is K, and `free_entries` are the rows and columns of the entries of K that are in θ.
    """
    n_coefficients = len(scaling.origin)
    to_coefficients = block_diag(scaling.to_x, scaling.to_w)
    coefficients = scaling.origin + to_coefficients @ theta[:n_coefficients]

    # With T = `to_effects`, the user's covariance is (TK)(TK)'.
    # Its derivative is T dK (TK)', plus the transpose of that.
    to_effects = scaling.to_effects
    user_factor = to_effects @ factor
    rows, columns = free_entries
    half = to_effects[:, None, rows] * user_factor[None, :, columns]
    reported = _reported_entries(len(scaling.to_z), len(rows))
    covariances = (user_factor @ user_factor.T)[reported]
    derivatives = (half + half.swapaxes(0, 1))[reported]
    return np.concatenate([coefficients, covariances]), block_diag(to_coefficients, derivatives)


def _reported_entries(q: int, count: int) -> tuple[Ints, Ints]:
    """The rows and columns of the first `count` variance terms in the joint covariance, whose row q is s."""
    sigma_rows, sigma_columns = vech_indices(q)
    rows = np.concatenate([sigma_rows, np.full(q + 1, q)])
    columns = np.concatenate([sigma_columns, [q], np.arange(q)])
    return rows[:count], columns[:count]


def _whitener(design: Floats) -> Floats:
    """T such that the columns of `design @ T` are orthogonal, with a mean square of 1."""
    return np.linalg.inv(np.linalg.qr(design, mode="r")) * np.sqrt(len(design))
