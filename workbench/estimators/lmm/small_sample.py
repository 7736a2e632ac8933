"""Satterthwaite's and Kenward and Roger's methods, from each subject's q x q matrices.

Both need V's derivatives V_i along some basis of the variance parameters, and neither depends on which.
Here they are ZD_iZ' for directions D_i of Λ, and last V itself, which scales Σ and σ² together. The
formulas for the information are those of mmrm/likelihood.py.
"""

from collections.abc import Sequence

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.degrees import DegreesName, KenwardRoger, Satterthwaite, kenward_roger_covariance
from workbench.estimators.lmm.blocks import Block
from workbench.estimators.lmm.likelihood import Conditional, loadings
from workbench.estimators.lmm.scoring import NEGLIGIBLE, axes_of
from workbench.estimators.lmm.shape import Shape
from workbench.kernels.lmm_scoring import Sums

_LEAST_INFORMATION = 1e-11  # for each row; a variance that depends on such a direction gets no df to speak of


class SmallSample:
    """The corrections at one fit. `given` holds each block's conditional matrices there."""

    def __init__(
        self, blocks: Sequence[Block], given: Sequence[Conditional], sums: Sums, beta_map: Floats
    ) -> None:
        whiten = np.linalg.inv(np.linalg.cholesky(sums.beta_information[0]))
        self._sums, self._given, self._variance = sums, given, sums.variance[0]
        self._weights = [block.weights[0] for block in blocks]
        self._loadings = [loadings(block, each, whiten) for block, each in zip(blocks, given, strict=True)]
        self._root = np.sqrt(self._variance) * beta_map @ whiten.T
        self._m = sum(weights.sum() for weights in self._weights)

    def correct(self, method: DegreesName, cov: Floats, shape: Shape) -> tuple[Floats, Satterthwaite]:
        """The covariance of β, and its degrees of freedom."""
        axes = axes_of(self._sums, shape)
        white = axes.white * np.sqrt(self._m)
        if method == "satterthwaite":
            return self._root @ self._root.T, self._satterthwaite(*self._tangents(cov, white[0], shape))
        return self._kenward_roger(axes.directions[0] * self._m)

    def _satterthwaite(self, directions: Floats, bend: Floats) -> Satterthwaite:
        """With the observed information, as lmerTest has it."""
        (k, q, _), p, sums = directions.shape, len(self._root), self._sums
        fourth, mixed = np.zeros((q * q, q * q)), np.zeros((p * q, q))
        for weights, each, u in zip(self._weights, self._given, self._loadings, strict=True):
            weighted = each.u * np.sqrt(weights / self._variance)
            fourth += (weighted[:, None] * weighted).reshape(q * q, -1) @ each.g.reshape(q * q, -1).T
            mixed += u.reshape(p * q, -1) @ weighted.T
        flat = directions.reshape(k, q * q)
        pull = flat @ mixed.reshape(p, q * q).T
        inner = _along(directions, fourth.reshape(q, q, q, q)) - pull @ pull.T + bend
        quadratic = _bordered(inner, flat @ sums.outer[0].ravel() / self._variance, sums.n[0])
        errors = self._error_root(quadratic - self._expected(directions))
        return Satterthwaite(self._root, self._spread(directions, errors))

    def _kenward_roger(self, directions: Floats) -> tuple[Floats, KenwardRoger]:
        """With the expected information, as pbkrtest has it."""
        errors, p = self._error_root(self._expected(directions)), len(self._root)
        spread, moves = self._spread(directions, errors), np.tensordot(errors[:-1].T, directions, 1)
        # Along V itself the weights of the rows do not change, so that direction adds nothing.
        scaling = errors[-1, :, None, None] * np.eye(p)
        pairs, second_order = np.einsum("kab,kcd->adbc", moves, moves), np.zeros((p, p))
        for each, u in zip(self._given, self._loadings, strict=True):
            middle = np.tensordot(pairs, each.g, 2)
            second_order += u.reshape(p, -1) @ np.einsum("adm,kdm->kam", middle, u).reshape(p, -1).T
        inflated = kenward_roger_covariance(self._root, spread - scaling, second_order)
        return inflated, KenwardRoger(self._root, spread)

    def _tangents(self, cov: Floats, white: Floats, shape: Shape) -> tuple[Floats, Floats]:
        """The directions in which Λ keeps its rank, and the information that their curvature adds.

        So a variance on the boundary counts as known. With eigenvalues λ > 0 on some axes and 0 on the
        others, a step B between the two sets needs B'B / λ among the latter, where the score is not zero.
        """
        inverse = np.linalg.inv(white)
        shares, values, axes = inverse @ cov @ inverse.T, np.empty(len(cov)), np.zeros_like(cov)
        for part in shape.parts:
            values[part], axes[part, part] = np.linalg.eigh(shares[part, part])
        axes, free = white @ axes, values >= NEGLIGIBLE
        units = shape.units[free[shape.rows] | free[shape.columns]]
        score = axes.T @ self._sums.cov_score[0] @ axes * np.outer(~free, ~free)
        scaled = units * np.where(free, 1 / np.maximum(values, NEGLIGIBLE), 0)[:, None]
        return axes @ units @ axes.T, -2 * np.einsum("iab,jac,bc->ij", scaled, units, score)

    def _expected(self, directions: Floats) -> Floats:
        sums = self._sums
        edge = (directions * sums.trace[0]).sum(axis=(1, 2))
        return _bordered(_along(directions, sums.products[0]), edge, sums.n[0]) / 2

    def _error_root(self, information: Floats) -> Floats:
        """A matrix whose product with its transpose is the covariance of the variance parameters."""
        values, vectors = np.linalg.eigh(information)
        return vectors / np.sqrt(np.maximum(values, _LEAST_INFORMATION * self._sums.n[0]))

    def _spread(self, directions: Floats, errors: Floats) -> Floats:
        (k, q, _), p = directions.shape, len(self._root)
        crossed = np.sum([u.reshape(p * q, -1) @ u.reshape(p * q, -1).T for u in self._loadings], axis=0)
        by_entry = crossed.reshape(p, q, p, q).transpose(1, 3, 0, 2).reshape(q * q, p * p)
        sensitivity = np.vstack((directions.reshape(k, q * q) @ by_entry, np.eye(p).ravel()))
        return (errors.T @ sensitivity).reshape(k + 1, p, p)


def _along(directions: Floats, products: Floats) -> Floats:
    """(k, k) the sum of tr(A D_i B D_j), from the sums of A[a, b] B[c, d]."""
    k, q, _ = directions.shape
    flat = directions.reshape(k, q * q)
    return flat @ products.transpose(0, 2, 1, 3).reshape(q * q, q * q) @ flat.T


def _bordered(inner: Floats, edge: Floats, corner: float) -> Floats:
    matrix = np.full((len(edge) + 1,) * 2, corner)
    matrix[:-1, :-1], matrix[-1, :-1], matrix[:-1, -1] = inner, edge, edge
    return matrix
