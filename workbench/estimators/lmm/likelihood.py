"""The log-likelihood, its score and its information, for r fits at once.

σ² is profiled out, so the parameters are β and Λ = Σ / σ². Symbols are those of kernels/lmm.py.
"""

from collections.abc import Iterable
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.lmm.blocks import Block
from workbench.kernels.lanes import WIDTH
from workbench.kernels.lmm import likelihood_sums


class Sums(NamedTuple):
    """Weighted sums over subjects. Each has a first axis over the fits."""

    n: Floats  # the degrees of freedom of σ²
    log_det: Floats
    squares: Floats  # r'V⁻¹r
    beta_score: Floats  # X'V⁻¹r
    beta_information: Floats  # X'V⁻¹X
    outer: Floats  # uu'
    precision: Floats  # G = Z'V⁻¹Z
    trace: Floats  # the derivative of log_det in Λ: G again, but for REML
    products: Floats  # [a, b, c, d]: G[a, b] G[c, d]

    @property
    def variance(self) -> Floats:
        return self.squares / self.n

    @property
    def loglik(self) -> Floats:
        return -0.5 * (self.log_det + self.n * (np.log(2 * np.pi * self.variance) + 1))

    @property
    def cov_score(self) -> Floats:
        return 0.5 * (self.outer / self.variance[:, None, None] - self.trace)

    def cov_information(self, directions: Floats) -> Floats:
        """(r, k, k) the Fisher information along (r, k, q, q) directions of Λ, with σ² profiled out."""
        r, k, q, _ = directions.shape
        flat = directions.reshape(r, k, q * q)
        known = flat @ self.products.transpose(0, 1, 3, 2, 4).reshape(r, q * q, q * q) @ flat.mT
        shared = flat @ self.trace.reshape(r, q * q, 1)
        return 0.5 * (known - shared @ shared.mT / self.n[:, None, None])


def evaluate(
    blocks: Iterable[Block], fits: Ints, beta: Floats, cov: Floats, information: Floats | None = None
) -> Sums:
    """The sums of ML for the rows `fits` of the blocks' weights.

    X'V⁻¹X is by far the most expensive, so a caller who has a good enough one passes it as `information`.
    """
    parts = (_block_sums(block, fits, beta, cov, exact=information is None) for block in blocks)
    sums = Sums(*(reduce(np.add, each) for each in zip(*parts, strict=True)))
    return sums if information is None else sums._replace(beta_information=information)


def _block_sums(block: Block, fits: Ints, beta: Floats, cov: Floats, exact: bool) -> Sums:
    (r, p), (q, _, m) = beta.shape, block.roots.shape
    if r < len(block.weights):
        block = _select(block, fits)
    scalars, outer, packed, solved, precisions = _run_kernel(block, beta, cov, exact)
    design = block.design.reshape(p, q * m)
    contrast = np.column_stack((-beta, np.ones(r)))
    within_score = (block.within @ contrast[:, :, None])[:, :, 0]
    information = np.zeros((r, 0, 0))
    if exact:
        weighted = precisions * block.weights[:, None, None]
        between = [design @ _times(each, block.design).reshape(p, q * m).T for each in weighted]
        information = block.within[:, :p, :p] + between
    place = _places(q)
    return Sums(
        n=block.n_obs,
        log_det=scalars[:, 0],
        squares=scalars[:, 1] + (contrast * within_score).sum(axis=1),
        beta_score=within_score[:, :p] + solved.reshape(r, q * m) @ design.T,
        beta_information=information,
        outer=outer,
        precision=packed[:, 0, place],
        trace=packed[:, 0, place],
        products=packed[:, place[:, :, None, None], place],
    )


def _select(block: Block, fits: Ints) -> Block:
    by_fit = ("response", "scatter", "weights", "within", "n_obs")
    return block._replace(**{name: array[fits] for name in by_fit if len(array := getattr(block, name)) > 1})


def _run_kernel(block: Block, beta: Floats, cov: Floats, keep_precisions: bool) -> tuple[Floats, ...]:
    (r, p), (q, _, m) = beta.shape, block.roots.shape
    residuals = (-beta @ block.design.reshape(p, q * m)).reshape(r, q, m)
    residuals += block.response
    size = 1 + q * (q + 1) // 2
    scalars, outer, packed = np.empty((r, 2)), np.empty((r, q, q)), np.empty((r, size, size))
    precisions = np.empty((r * keep_precisions, q, q, m))
    roots, weights, errors, scatter, kept = (
        array.reshape(*array.shape[:-1], m // WIDTH, WIDTH)
        for array in (block.roots, block.weights, residuals, block.scatter, precisions)
    )
    likelihood_sums(roots, np.ascontiguousarray(cov), weights, errors, scatter, kept, scalars, outer, packed)
    return scalars, outer, packed, residuals, precisions


@cache
def _places(q: int) -> Ints:
    """(q, q) where the kernel's vector g keeps each entry of G."""
    place = np.empty((q, q), dtype=np.int64)
    place[np.tril_indices(q)] = place.T[np.tril_indices(q)] = 1 + np.arange(q * (q + 1) // 2)
    return place


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Each subject's matrix (q, q, m) times its vectors (k, q, m)."""
    return np.einsum("abm,kbm->kam", matrices, vectors)


class Conditional(NamedTuple):
    """One fit's matrices for each subject, whatever its weight."""

    precision: Floats  # (q, q, m) V⁻¹
    left: Floats  # (q, q, m) R'V⁻¹
    g: Floats  # (q, q, m)
    u: Floats  # (q, m)


def condition(block: Block, beta: Floats, cov: Floats) -> Conditional:
    unweighted = block._replace(weights=np.ones_like(block.weights))
    *_, solved, precisions = _run_kernel(unweighted, beta[None], cov[None], keep_precisions=True)
    left = np.einsum("cam,cbm->abm", block.roots, precisions[0])
    g, u = np.einsum("acm,cbm->abm", left, block.roots), np.einsum("cam,cm->am", block.roots, solved[0])
    return Conditional(precisions[0], left, g, u)


def loadings(block: Block, given: Conditional, whiten: Floats) -> Floats:
    """(p, q, m) each subject's X'V⁻¹Z, times `whiten` and the root of the subject's weight."""
    return _times(given.left, np.tensordot(whiten, block.design, 1)) * np.sqrt(block.weights[0])


def restrict(sums: Sums, blocks: Iterable[Block], beta: Floats, cov: Floats) -> Sums:
    """The sums of REML, from those of ML for one fit: P = V⁻¹ - V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹ replaces V⁻¹."""
    factor = np.linalg.cholesky(sums.beta_information[0])
    whiten, (p, q) = np.linalg.inv(factor), (len(beta), len(cov))
    trace, products, crossed = sums.trace[0].copy(), sums.products[0].copy(), np.zeros((p * q, p * q))
    for block in blocks:
        m = block.weights.shape[1]
        given = condition(block, beta, cov)
        u = loadings(block, given, whiten)
        lost = np.einsum("kam,kbm->abm", u, u)
        mixed = (given.g.reshape(q * q, m) @ lost.reshape(q * q, m).T).reshape(q, q, q, q)
        trace -= lost.sum(axis=2)
        products -= mixed + mixed.transpose(2, 3, 0, 1)
        crossed += u.reshape(p * q, m) @ u.reshape(p * q, m).T
    pairs = crossed.reshape(p, q, p, q)
    return sums._replace(
        n=sums.n - p,
        log_det=sums.log_det + 2 * np.log(factor.diagonal()).sum(),
        trace=trace[None],
        products=(products + np.einsum("jakc,jbkd->abcd", pairs, pairs))[None],
    )
