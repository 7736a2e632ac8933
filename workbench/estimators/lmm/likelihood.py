"""The log-likelihood of a linear mixed model, with its score and its information, under ML and REML.

σ² is profiled out, so the parameters are β and Λ = Σ / σ², which the code calls `cov`. The other symbols
are those of kernels/lmm.py. ML is evaluated for r fits at once, because resampling needs many.
"""

from collections.abc import Iterable
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

from workbench.arrays import Floats, Ints
from workbench.data.size_limits import WIDE
from workbench.estimators.lmm.cross_products import CrossProducts, lower_positions
from workbench.kernels.lanes import WIDTH
from workbench.kernels.lmm import LOG_DET, SQUARES, likelihood_sums
from workbench.kernels.lmm_scoring import LikelihoodSums

_ONE_FIT = np.zeros(1, dtype=np.int64)


class SubjectMatrices(NamedTuple):
    """What one fit gives for each subject of a block, whatever the subject's weight."""

    z_solved: Floats  # (q, q, m) R'V⁻¹
    g: Floats  # (q, q, m) G = R'V⁻¹R
    u: Floats  # (q, m) R'V⁻¹e


class _KernelOutput(NamedTuple):
    """See `likelihood_sums`."""

    scalars: Floats
    outer: Floats
    products: Floats
    solved: Floats  # (r, q, m) w V⁻¹e
    precisions: Floats  # (r, q, q, m) V⁻¹, or empty


def evaluate_one(
    blocks: Iterable[CrossProducts], beta: Floats, cov: Floats, reml: bool = False
) -> LikelihoodSums:
    """The sums of ML or REML for a single fit. They still have a first axis, of length 1."""
    sums = evaluate(blocks, _ONE_FIT, beta[None], cov[None])
    return _restricted(sums, blocks, beta, cov) if reml else sums


def evaluate(
    blocks: Iterable[CrossProducts], fits: Ints, beta: Floats, cov: Floats, information: Floats | None = None
) -> LikelihoodSums:
    """The sums of ML at (r, p) `beta` and (r, q, q) `cov`, for the rows `fits` of the blocks' weights.

    X'V⁻¹X is by far the most expensive, so a caller who has a good enough one passes it as `information`.
    """
    with_information = information is None
    sums = reduce(_add, (_block_sums(block, fits, beta, cov, with_information) for block in blocks))
    return sums if information is None else sums._replace(beta_information=information)


def subject_matrices(block: CrossProducts, beta: Floats, cov: Floats) -> SubjectMatrices:
    unweighted = block._replace(weights=np.ones_like(block.weights))
    output = _run_kernel(unweighted, beta[None], cov[None], keep_precisions=True)
    z_solved = np.einsum("cam,cbm->abm", block.roots, output.precisions[0])
    g = np.einsum("acm,cbm->abm", z_solved, block.roots)
    u = np.einsum("cam,cm->am", block.roots, output.solved[0])
    return SubjectMatrices(z_solved, g, u)


def whitened_loadings(block: CrossProducts, matrices: SubjectMatrices, whiten: Floats) -> Floats:
    """(p, q, m) each subject's X'V⁻¹Z, times the lower triangular `whiten` and the root of its weight."""
    p, q, m = block.design.shape
    loadings = _times(matrices.z_solved * np.sqrt(block.weights[0]), block.design).reshape(p, q * m)
    if p < WIDE:
        return (whiten @ loadings).reshape(p, q, m)
    # A triangular product is half the work.
    return dtrmm(1.0, whiten.T, loadings.T, side=1, overwrite_b=True).T.reshape(p, q, m)


def by_pair_of_effects(crossed: Floats, p: int, q: int) -> Floats:
    """(q², p²) from the (pq, pq) cross-products of loadings: for each two effects, their p x p part."""
    return crossed.reshape(p, q, p, q).transpose(1, 3, 0, 2).reshape(q * q, p * p)


def _add(first: LikelihoodSums, second: LikelihoodSums) -> LikelihoodSums:
    return LikelihoodSums(*map(np.add, first, second))


def _block_sums(
    block: CrossProducts, fits: Ints, beta: Floats, cov: Floats, with_information: bool
) -> LikelihoodSums:
    """The kernel gives the part between subjects. This adds the part within them."""
    r, p = beta.shape
    q, _, m = block.roots.shape
    if r < len(block.weights):
        block = _select(block, fits)
    output = _run_kernel(block, beta, cov, keep_precisions=with_information)
    design = block.design.reshape(p, q * m)

    to_residual = np.empty((r, p + 1, 1))  # [X y] times this is the residual
    to_residual[:, :p, 0] = -beta
    to_residual[:, p] = 1.0
    within_score = block.within @ to_residual

    information = np.empty((r, p, p) if with_information else (r, 0, 0))
    for fit, precision in enumerate(output.precisions):
        weighted = _times(precision * block.weights[fit], block.design).reshape(p, q * m)
        np.add(block.within[fit, :p, :p], design @ weighted.T, out=information[fit])

    of_entries, of_products = _positions_in_products(q)
    flat_products = output.products.reshape(r, -1)
    g = flat_products.take(of_entries, axis=1)
    return LikelihoodSums(
        n=block.n_obs,
        log_det=output.scalars[:, LOG_DET].copy(),
        squares=output.scalars[:, SQUARES] + (to_residual.mT @ within_score)[:, 0, 0],
        beta_score=within_score[:, :p, 0] + output.solved.reshape(r, q * m) @ design.T,
        beta_information=information,
        outer=output.outer,
        precision=g,
        trace=g,
        products=flat_products.take(of_products, axis=1),
    )


def _select(block: CrossProducts, fits: Ints) -> CrossProducts:
    """The block for only some of its fits. An array that all fits share stays as it is."""
    selected = {}
    for name in ("response", "scatter", "weights", "within", "n_obs"):
        array = getattr(block, name)
        if len(array) > 1:
            selected[name] = array[fits]
    return block._replace(**selected)


def _run_kernel(block: CrossProducts, beta: Floats, cov: Floats, keep_precisions: bool) -> _KernelOutput:
    r, p = beta.shape
    q, _, m = block.roots.shape
    residuals = (beta @ block.design.reshape(p, q * m)).reshape(r, q, m)
    np.subtract(block.response, residuals, out=residuals)

    size = 1 + q * (q + 1) // 2
    scalars = np.empty((r, 2))
    outer = np.empty((r, q, q))
    products = np.empty((r, size, size))
    precisions = np.empty((r if keep_precisions else 0, q, q, m))
    tiles = (m // WIDTH, WIDTH)
    likelihood_sums(
        block.roots.reshape(q, q, *tiles),
        np.ascontiguousarray(cov),
        block.weights.reshape(r, *tiles),
        residuals.reshape(r, q, *tiles),
        block.scatter.reshape(block.scatter.shape[:-1] + tiles),
        precisions.reshape(-1, q, q, *tiles),
        scalars,
        outer,
        products,
    )
    return _KernelOutput(scalars, outer, products, residuals, precisions)


@cache
def _positions_in_products(q: int) -> tuple[Ints, Ints]:
    """Where the kernel's flattened gg' keeps G's entries (q, q), and their products (q, q, q, q)."""
    in_g = 1 + lower_positions(q)  # g starts with a 1, so the first row of gg' is g itself
    size = in_g.max() + 1
    return in_g, in_g[:, :, None, None] * size + in_g


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Each subject's matrix (q, q, m) times its vectors (k, q, m)."""
    return np.einsum("abm,kbm->kam", matrices, vectors)


def _restricted(
    sums: LikelihoodSums, blocks: Iterable[CrossProducts], beta: Floats, cov: Floats
) -> LikelihoodSums:
    """The sums of REML, from those of ML for one fit: P = V⁻¹ - V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹ replaces V⁻¹."""
    p = len(beta)
    q = len(cov)
    factor = np.linalg.cholesky(sums.beta_information[0])
    whiten = dtrtri(factor, lower=1)[0] if p else factor
    trace = sums.trace[0].copy()
    products = sums.products[0].copy()
    crossed = np.zeros((p * q, p * q))
    for block in blocks:
        m = block.weights.shape[1]
        matrices = subject_matrices(block, beta, cov)
        loadings = whitened_loadings(block, matrices, whiten)
        lost = np.einsum("kam,kbm->abm", loadings, loadings)  # each subject's Z'V⁻¹Z - Z'PZ
        g_times_lost = (matrices.g.reshape(q * q, m) @ lost.reshape(q * q, m).T).reshape(q, q, q, q)
        trace -= lost.sum(axis=2)
        products -= g_times_lost + g_times_lost.transpose(2, 3, 0, 1)
        crossed += loadings.reshape(p * q, m) @ loadings.reshape(p * q, m).T
    # Unlike V⁻¹, P also joins different subjects.
    pairs = by_pair_of_effects(crossed, p, q)
    products += (pairs @ pairs.T).reshape(q, q, q, q).swapaxes(1, 2)
    return sums._replace(
        n=sums.n - p,
        log_det=sums.log_det + 2 * np.log(factor.diagonal()).sum(),
        trace=trace[None],
        products=products[None],
    )
