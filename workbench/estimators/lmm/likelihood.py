"""The log-likelihood, its score and its information, for r fits at once.

σ² is profiled out, so the parameters are β and Λ = Σ / σ². Symbols are those of kernels/lmm.py.
"""

from collections.abc import Iterable
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

from workbench.arrays import Floats, Ints
from workbench.data.width import WIDE
from workbench.estimators.lmm.blocks import Block
from workbench.kernels.lanes import WIDTH
from workbench.kernels.lmm import likelihood_sums
from workbench.kernels.lmm_scoring import Sums


def evaluate(
    blocks: Iterable[Block], fits: Ints, beta: Floats, cov: Floats, information: Floats | None = None
) -> Sums:
    """The sums of ML for the rows `fits` of the blocks' weights.

    X'V⁻¹X is by far the most expensive, so a caller who has a good enough one passes it as `information`.
    """
    parts = (_block_sums(block, fits, beta, cov, exact=information is None) for block in blocks)
    sums = reduce(lambda first, second: Sums(*map(np.add, first, second)), parts)
    return sums if information is None else sums._replace(beta_information=information)


def _block_sums(block: Block, fits: Ints, beta: Floats, cov: Floats, exact: bool) -> Sums:
    (r, p), (q, _, m) = beta.shape, block.roots.shape
    if r < len(block.weights):
        block = _select(block, fits)
    scalars, outer, packed, solved, precisions = _run_kernel(block, beta, cov, exact)
    design = block.design.reshape(p, q * m)
    contrast = np.empty((r, p + 1, 1))
    contrast[:, :p, 0], contrast[:, p] = -beta, 1.0
    within_score = block.within @ contrast
    information = np.empty((r, p * exact, p * exact))
    for k, precision in enumerate(precisions):
        weighted = _times(precision * block.weights[k], block.design).reshape(p, q * m)
        np.add(block.within[k, :p, :p], design @ weighted.T, out=information[k])
    entries, pairs = _places(q)
    precision = packed.reshape(r, -1).take(entries, axis=1)
    return Sums(
        n=block.n_obs,
        log_det=scalars[:, 0].copy(),
        squares=scalars[:, 1] + (contrast.mT @ within_score)[:, 0, 0],
        beta_score=within_score[:, :p, 0] + solved.reshape(r, q * m) @ design.T,
        beta_information=information,
        outer=outer,
        precision=precision,
        trace=precision,
        products=packed.reshape(r, -1).take(pairs, axis=1),
    )


def _select(block: Block, fits: Ints) -> Block:
    by_fit = ("response", "scatter", "weights", "within", "n_obs")
    return block._replace(**{name: array[fits] for name in by_fit if len(array := getattr(block, name)) > 1})


def _run_kernel(block: Block, beta: Floats, cov: Floats, keep_precisions: bool) -> tuple[Floats, ...]:
    (r, p), (q, _, m) = beta.shape, block.roots.shape
    residuals = (beta @ block.design.reshape(p, q * m)).reshape(r, q, m)
    np.subtract(block.response, residuals, out=residuals)
    size = 1 + q * (q + 1) // 2
    scalars, outer, packed = np.empty((r, 2)), np.empty((r, q, q)), np.empty((r, size, size))
    precisions = np.empty((r * keep_precisions, q, q, m))
    tiles = m // WIDTH, WIDTH
    roots, weights = block.roots.reshape(q, q, *tiles), block.weights.reshape(r, *tiles)
    errors, kept = residuals.reshape(r, q, *tiles), precisions.reshape(-1, q, q, *tiles)
    scatter = block.scatter.reshape(block.scatter.shape[:-1] + tiles)
    likelihood_sums(roots, np.ascontiguousarray(cov), weights, errors, scatter, kept, scalars, outer, packed)
    return scalars, outer, packed, residuals, precisions


@cache
def _places(q: int) -> tuple[Ints, Ints]:
    """Where the kernel's flattened gg' keeps G's entries (q, q), and their products (q, q, q, q)."""
    place = np.empty((q, q), dtype=np.int64)
    place[np.tril_indices(q)] = place.T[np.tril_indices(q)] = 1 + np.arange(q * (q + 1) // 2)
    return place, place[:, :, None, None] * (place.max() + 1) + place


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
    """(p, q, m) each subject's X'V⁻¹Z, times the lower triangular `whiten` and the root of its weight."""
    p, q, m = block.design.shape
    crossed = _times(given.left * np.sqrt(block.weights[0]), block.design).reshape(p, q * m)
    white = dtrmm(1.0, whiten.T, crossed.T, side=1, overwrite_b=True).T if p >= WIDE else whiten @ crossed
    return white.reshape(p, q, m)


def restrict(sums: Sums, blocks: Iterable[Block], beta: Floats, cov: Floats) -> Sums:
    """The sums of REML, from those of ML for one fit: P = V⁻¹ - V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹ replaces V⁻¹."""
    factor = np.linalg.cholesky(sums.beta_information[0])
    whiten, (p, q) = dtrtri(factor, lower=1)[0] if len(beta) else factor, (len(beta), len(cov))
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
    pairs = crossed.reshape(p, q, p, q).transpose(1, 3, 0, 2).reshape(q * q, p * p)
    products += (pairs @ pairs.T).reshape(q, q, q, q).swapaxes(1, 2)
    return sums._replace(
        n=sums.n - p,
        log_det=sums.log_det + 2 * np.log(factor.diagonal()).sum(),
        trace=trace[None],
        products=products[None],
    )
