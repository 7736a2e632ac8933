"""Stand-ins for WiSER's kernels where a design has many columns. They form the matrices by BLAS.

A kernel keeps `WIDTH` copies of each matrix that it sums, and those of a wide design overflow the cache.
So there the kernel does only the work that is linear in the columns. A function here that has a kernel's
name takes and returns what that kernel does. The letters are those of `kernels/wiser/__init__.py`.
"""

import numpy as np
from scipy.linalg.blas import dtrmm

from workbench.arrays import Floats, Ints
from workbench.estimators.common.symmetric import basis
from workbench.estimators.wiser.layout import TileBlock
from workbench.kernels.lanes import WIDTH
from workbench.kernels.wiser import moments as kernels
from workbench.kernels.wiser.tiles import lane_products
from workbench.kernels.wiser.woodbury import C_MATRIX, LEVERAGE, M_MATRIX, N_MATRIX, PRECISION

_MAX_LOG_VARIANCE = 300  # the square of its exp is still finite


def gram(tiles: Floats, scale: Floats) -> Floats:
    """The sum of scale * uu' over the rows and lanes of (n, c, WIDTH) tiles, for scales of any sign."""
    columns = np.multiply(tiles.swapaxes(0, 1), np.sqrt(np.abs(scale)), order="C").reshape(-1, scale.size)
    products = columns @ columns.T
    negative = columns[:, scale.ravel() < 0]
    return products - 2 * (negative @ negative.T) if negative.size else products


def row_weights(block: TileBlock) -> Floats:
    """(rows, WIDTH) the weight of each row's subject."""
    return np.repeat(block.weights, np.diff(block.starts), axis=0)


def transform(tiles: Floats, lower: Floats) -> None:
    columns = np.ascontiguousarray(tiles.swapaxes(0, 1))
    product = dtrmm(1.0, lower.T, columns.reshape(len(lower), -1).T, side=1, overwrite_b=True)
    tiles[:] = product.T.reshape(columns.shape).swapaxes(0, 1)


def gauss_newton_sums(
    w: Floats, excess: Floats, starts: Ints, weights: Floats, tau: Floats
) -> tuple[Floats, Floats]:
    variance = np.exp(np.minimum(tau @ w, _MAX_LOG_VARIANCE))
    weighted = np.repeat(weights, np.diff(starts), axis=0) * variance
    return gram(w, weighted * variance), np.einsum("jsi,ji->s", w, weighted * (excess - variance))


def fix_weights(
    x: Floats, z: Floats, w: Floats, starts: Ints, weights: Floats, folded: bool,
    row_terms: Floats, subject_terms: Floats, scores: Floats, tau: Floats, root: Floats, with_matrices: bool,
) -> tuple[Floats]:  # fmt: skip
    """The products are X'AX - X'AZ M Z'AX. They are returned whatever `with_matrices` says."""
    block = TileBlock(x, z, w, starts, weights, folded)
    kernels.fix_weights(*block, row_terms, subject_terms, scores, tau, root, False)
    precision = row_terms[:, PRECISION]
    weighted_m = _by_subject(block, weights)[:, None, None] * _by_subject(block, subject_terms[:, M_MATRIX])
    zax = _subject_products(block, precision[:, None] * z, x)
    low_rank = (_square_roots(weighted_m) @ zax).reshape(-1, zax.shape[2])
    return (gram(x, row_weights(block) * precision) - low_rank.T @ low_rank,)


def moments(
    x: Floats, z: Floats, w: Floats, starts: Ints, weights: Floats, folded: bool,
    row_terms: Floats, subject_terms: Floats, scores: Floats,
    tau_change: Floats, sigma: Floats, with_matrices: bool,
) -> tuple[float, Floats, Floats, Floats]:  # fmt: skip
    block = TileBlock(x, z, w, starts, weights, folded)
    value, gradient, information, meat = kernels.moments(
        *block, row_terms, subject_terms, scores, tau_change, sigma, False
    )
    if with_matrices:
        information = _variance_information(block, row_terms, subject_terms, tau_change)
        meat = gram(scores, weights / (WIDTH if folded else 1))
    return value, gradient, information, meat


def _square_roots(matrices: Floats) -> Floats:
    """An R with R'R for each semi-definite matrix, since BLAS forms a product like that in half the time."""
    if not np.isfinite(matrices).all():  # the fit has diverged, and will say so
        return matrices
    values, vectors = np.linalg.eigh(matrices)
    return np.sqrt(values.clip(0))[:, :, None] * vectors.swapaxes(1, 2)


def _variance_information(
    block: TileBlock, row_terms: Floats, subject_terms: Floats, tau_change: Floats
) -> Floats:
    """The information about (tau, vech Sigma). The kernel `add_variance_information` has the equations."""
    z = block.z
    q, l = z.shape[1], len(tau_change)
    ratios = np.exp(tau_change @ block.w)
    weights = _by_subject(block, block.weights)[:, None, None]
    zz = (z[:, None] * z[:, :, None]).reshape(len(z), q * q, WIDTH)
    zz = zz * (ratios * row_terms[:, PRECISION])[:, None]
    h = _subject_products(block, zz, block.w)  # (subjects, q * q, l) each H_s, flattened

    def kronecker(which: int) -> Floats:
        """For each subject's matrix T, the weighted map from H to T'HT, on flattened matrices."""
        t = _by_subject(block, subject_terms[:, which])
        return weights * np.einsum("iab,icd->ibdac", t, t).reshape(-1, q * q, q * q)

    unit_matrices = basis(q).reshape(-1, q * q)  # what each entry of vech stands for
    tau_tau = gram(block.w, row_weights(block) * ratios**2 * (1 - 2 * row_terms[:, LEVERAGE]))
    tau_tau += h.reshape(-1, l).T @ (kronecker(M_MATRIX) @ h).reshape(-1, l)
    sigma_tau = unit_matrices @ (kronecker(N_MATRIX) @ h).sum(axis=0)
    sigma_sigma = unit_matrices @ kronecker(C_MATRIX).sum(axis=0) @ unit_matrices.T
    return np.block([[tau_tau, sigma_tau.T], [sigma_tau, sigma_sigma]]) / 2


def _by_subject(block: TileBlock, values: Floats) -> Floats:
    """From (tiles, ..., WIDTH) to (subjects, ...), for values that a folded tile has in every lane."""
    if block.folded:
        return values[..., 0]
    return np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])


def _subject_products(block: TileBlock, left: Floats, right: Floats) -> Floats:
    """(subjects, a, b) the sum of uv' over each subject's rows, for u in `left` and v in `right`."""
    sums = lane_products(np.ascontiguousarray(left), right, block.starts)
    return sums.sum(axis=-1) if block.folded else _by_subject(block, sums)
