"""Satterthwaite's and Kenward and Roger's methods for a linear mixed model.

Both need the derivatives V_i of the rows' covariance along some basis of the variance parameters, and
neither depends on which basis. Here they are ZD_iZ' for k directions D_i of Λ, and last V itself, which
scales Σ and σ² together. So only each subject's q x q matrices are needed. The formulas for the
information are written out in mmrm/likelihood.py.
"""

from collections.abc import Sequence

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.common.degrees import (
    DegreesName,
    KenwardRoger,
    Satterthwaite,
    kenward_roger_covariance,
)
from workbench.estimators.lmm.block_diagonal import BlockDiagonal
from workbench.estimators.lmm.cross_products import CrossProducts
from workbench.estimators.lmm.likelihood import SubjectMatrices, by_pair_of_effects, whitened_loadings
from workbench.estimators.lmm.solve import NEGLIGIBLE, covariance_coordinates
from workbench.kernels.lmm_scoring import LikelihoodSums

# For each row. A variance that depends on a direction with less information gets almost no df.
_MIN_INFORMATION = 1e-11


class SmallSampleCorrections:
    """The corrections at one fit, whose sums and subjects' matrices are given."""

    def __init__(
        self,
        blocks: Sequence[CrossProducts],
        matrices: Sequence[SubjectMatrices],
        sums: LikelihoodSums,
        beta_map: Floats,
    ) -> None:
        whiten = np.linalg.inv(np.linalg.cholesky(sums.beta_information[0]))
        self._sums = sums
        self._matrices = matrices
        self._variance = sums.variance[0]
        self._weights = [block.weights[0] for block in blocks]
        self._n_subjects = sum(weights.sum() for weights in self._weights)
        self._loadings = [
            whitened_loadings(block, own, whiten) for block, own in zip(blocks, matrices, strict=True)
        ]
        self._root = np.sqrt(self._variance) * beta_map @ whiten.T  # of the covariance of β

    def correct(
        self, method: DegreesName, cov: Floats, structure: BlockDiagonal
    ) -> tuple[Floats, Satterthwaite]:
        """The covariance of β, and its degrees of freedom."""
        coordinates = covariance_coordinates(self._sums, structure)
        if method == "kenward_roger":
            return self._kenward_roger(coordinates.directions[0] * self._n_subjects)
        basis = coordinates.basis[0] * np.sqrt(self._n_subjects)
        directions, boundary_information = tangent_directions(cov, self._sums.cov_score[0], basis, structure)
        return self._root @ self._root.T, self._satterthwaite(directions, boundary_information)

    def _satterthwaite(self, directions: Floats, boundary_information: Floats) -> Satterthwaite:
        """With the observed information, as lmerTest has it."""
        k, q, _ = directions.shape
        p = len(self._root)
        uu_times_g = np.zeros((q * q, q * q))
        loadings_times_u = np.zeros((p * q, q))
        for weights, matrices, loadings in zip(self._weights, self._matrices, self._loadings, strict=True):
            u = matrices.u * np.sqrt(weights / self._variance)
            uu_times_g += (u[:, None] * u).reshape(q * q, -1) @ matrices.g.reshape(q * q, -1).T
            loadings_times_u += loadings.reshape(p * q, -1) @ u.T

        # The quadratic form r'V⁻¹V_i P V_jV⁻¹r.
        flat = directions.reshape(k, q * q)
        through_beta = flat @ loadings_times_u.reshape(p, q * q).T
        inner = _traces(directions, uu_times_g.reshape(q, q, q, q)) - through_beta @ through_beta.T
        edge = flat @ self._sums.outer[0].ravel() / self._variance
        quadratic = _bordered(inner + boundary_information, edge, self._sums.n[0])

        error_root = self._error_root(quadratic - self._expected_information(directions))
        return Satterthwaite(self._root, self._spread(directions, error_root))

    def _kenward_roger(self, directions: Floats) -> tuple[Floats, KenwardRoger]:
        """With the expected information, as pbkrtest has it."""
        p = len(self._root)
        error_root = self._error_root(self._expected_information(directions))
        spread = self._spread(directions, error_root)

        cov_errors = np.tensordot(error_root[:-1].T, directions, 1)
        pairs = np.einsum("kab,kcd->adbc", cov_errors, cov_errors)
        second_order = np.zeros((p, p))
        for matrices, loadings in zip(self._matrices, self._loadings, strict=True):
            middle = np.tensordot(pairs, matrices.g, 2)
            right = np.einsum("adm,kdm->kam", middle, loadings)
            second_order += loadings.reshape(p, -1) @ right.reshape(p, -1).T

        # Along V itself the weights of the rows do not change, so that direction adds nothing.
        along_v = error_root[-1, :, None, None] * np.eye(p)
        inflated = kenward_roger_covariance(self._root, spread - along_v, second_order)
        return inflated, KenwardRoger(self._root, spread)

    def _expected_information(self, directions: Floats) -> Floats:
        """(k + 1, k + 1) along the directions, and last along V itself."""
        sums = self._sums
        edge = (directions * sums.trace[0]).sum(axis=(1, 2))
        return _bordered(_traces(directions, sums.products[0]), edge, sums.n[0]) / 2

    def _error_root(self, information: Floats) -> Floats:
        """A matrix whose product with its transpose is the covariance of the variance parameters."""
        values, vectors = np.linalg.eigh(information)
        return vectors / np.sqrt(np.maximum(values, _MIN_INFORMATION * self._sums.n[0]))

    def _spread(self, directions: Floats, error_root: Floats) -> Floats:
        """(k + 1, p, p) the independent errors of the covariance of β, as `Satterthwaite` takes them."""
        k, q, _ = directions.shape
        p = len(self._root)
        flat_loadings = [loadings.reshape(p * q, -1) for loadings in self._loadings]
        crossed = np.sum([flat @ flat.T for flat in flat_loadings], axis=0)
        along_directions = directions.reshape(k, q * q) @ by_pair_of_effects(crossed, p, q)
        sensitivity = np.vstack((along_directions, np.eye(p).ravel()))
        return (error_root.T @ sensitivity).reshape(k + 1, p, p)


def tangent_directions(
    cov: Floats, cov_score: Floats, basis: Floats, structure: BlockDiagonal
) -> tuple[Floats, Floats]:
    """The directions in which Λ keeps its rank, and the information that the boundary's curvature adds.

    So a variance on the boundary counts as known. Say that Λ has eigenvalues λ > 0 on some axes, and 0 on
    the others. To keep the rank, a step B between the two sets needs a step B'B / λ among the latter,
    where the score is not zero.
    """
    inverse = np.linalg.inv(basis)
    scaled_cov = inverse @ cov @ inverse.T
    values = np.empty(len(cov))
    axes = np.zeros_like(cov)
    for block in structure.blocks:
        values[block], axes[block, block] = np.linalg.eigh(scaled_cov[block, block])
    axes = basis @ axes
    positive = values >= NEGLIGIBLE

    steps = structure.unit_matrices[positive[structure.rows] | positive[structure.columns]]
    boundary_score = axes.T @ cov_score @ axes * np.outer(~positive, ~positive)
    reciprocals = np.where(positive, 1 / np.maximum(values, NEGLIGIBLE), 0)
    information = -2 * np.einsum("iab,jac,bc->ij", steps * reciprocals[:, None], steps, boundary_score)
    return axes @ steps @ axes.T, information


def _traces(directions: Floats, products: Floats) -> Floats:
    """(k, k) the sum over subjects of tr(A D_i B D_j), from the sums of A[a, b] B[c, d]."""
    k, q, _ = directions.shape
    flat = directions.reshape(k, q * q)
    return flat @ products.transpose(0, 2, 1, 3).reshape(q * q, q * q) @ flat.T


def _bordered(inner: Floats, edge: Floats, corner: float) -> Floats:
    """The symmetric matrix [[inner, edge], [edge', corner]]."""
    size = len(edge) + 1
    matrix = np.full((size, size), corner)
    matrix[:-1, :-1] = inner
    matrix[-1, :-1] = matrix[:-1, -1] = edge
    return matrix
