"""The kernels' matrices for a design of many columns, by BLAS.

A kernel keeps `WIDTH` copies of each matrix that it sums, and those of a wide design overflow the cache.
So it does only the work that is linear in the columns. The functions that stand in for kernels here take
and return what those do, and use the letters of `kernels/wiser`.
"""

from typing import Any

import numpy as np
from scipy.linalg.blas import dtrmm

from workbench.arrays import Floats, Ints
from workbench.estimators.wiser.layout import Block
from workbench.estimators.wiser.symmetric import basis
from workbench.kernels.lanes import WIDTH
from workbench.kernels.wiser import moments as kernels
from workbench.kernels.wiser.tiles import lane_products


def gram(tiles: Floats, scale: Floats) -> Floats:
    """The sum of scale * uu' over the rows and lanes of (n, c, WIDTH) tiles, for scales of any sign."""
    columns = np.multiply(tiles.swapaxes(0, 1), np.sqrt(np.abs(scale)), order="C").reshape(-1, scale.size)
    negative = columns[:, scale.ravel() < 0]
    return columns @ columns.T - 2 * (negative @ negative.T) if negative.size else columns @ columns.T


def row_weights(block: Block) -> Floats:
    return np.repeat(block.weights, np.diff(block.starts), axis=0)


def transform(tiles: Floats, lower: Floats) -> None:
    columns = np.ascontiguousarray(tiles.swapaxes(0, 1))
    found = dtrmm(1.0, lower.T, columns.reshape(len(lower), -1).T, side=1, overwrite_b=True)
    tiles[:] = found.T.reshape(columns.shape).swapaxes(0, 1)


def gauss_newton_sums(
    w: Floats, excess: Floats, starts: Ints, weights: Floats, tau: Floats
) -> tuple[Floats, Floats]:
    d = np.exp(np.minimum(tau @ w, 300))
    weighted = np.repeat(weights, np.diff(starts), axis=0) * d
    return gram(w, weighted * d), np.einsum("jsi,ji->s", w, weighted * (excess - d))


def fix_weights(*arguments: Any) -> tuple[Floats]:
    """The products are X'AX - X'AZ M Z'AX."""
    block, (rows, pieces, *_) = Block(*arguments[:6]), arguments[6:]
    kernels.fix_weights(*_without_matrices(arguments))
    a, m, weights = rows[:, 0], _by_subject(block, pieces[:, 0]), _by_subject(block, block.weights)
    zax = _subject_products(block, a[:, None] * block.z, block.x)
    low_rank = (_square_roots(weights[:, None, None] * m) @ zax).reshape(-1, zax.shape[2])
    return (gram(block.x, row_weights(block) * a) - low_rank.T @ low_rank,)


def moments(*arguments: Any) -> tuple[float, Floats, Floats, Floats]:
    block, (rows, pieces, scores, change, _, matrices) = Block(*arguments[:6]), arguments[6:]
    value, gradient, information, meat = kernels.moments(*_without_matrices(arguments))
    if matrices:
        information = _variance_information(block, rows, pieces, change)
        meat = gram(scores, block.weights / (WIDTH if block.folded else 1))
    return value, gradient, information, meat


def _square_roots(matrices: Floats) -> Floats:
    """An R with R'R for each semi-definite matrix, since BLAS forms a product like that in half the time."""
    if not np.isfinite(matrices).all():  # the fit has gone astray, and will say so
        return matrices
    values, vectors = np.linalg.eigh(matrices)
    return np.sqrt(values.clip(0))[:, :, None] * vectors.swapaxes(1, 2)


def _without_matrices(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return (*arguments[:-1], False)


def _variance_information(block: Block, rows: Floats, pieces: Floats, change: Floats) -> Floats:
    """As `add_variance_information` has it, with i for a subject and E for the unit matrices of vech."""
    z, q, l = block.z, block.z.shape[1], len(change)
    ratios, units = np.exp(change @ block.w), basis(q)
    m, n, c = (_by_subject(block, pieces[:, k]) for k in range(3))
    weights = _by_subject(block, block.weights)[:, None, None]
    zz = (z[:, None] * z[:, :, None]).reshape(len(z), q * q, WIDTH) * (ratios * rows[:, 0])[:, None]
    h = _subject_products(block, zz, block.w)  # (i, q * q, l)

    def kronecker(t: Floats) -> Floats:
        """The weighted map from H to T'HT, on flattened matrices."""
        return weights * np.einsum("iab,icd->ibdac", t, t).reshape(-1, q * q, q * q)

    flat = units.reshape(len(units), -1)
    within = gram(block.w, row_weights(block) * ratios**2 * (1 - 2 * rows[:, 2]))
    within += h.reshape(-1, l).T @ (kronecker(m) @ h).reshape(-1, l)
    cross = flat @ (kronecker(n) @ h).sum(axis=0)
    return np.block([[within, cross.T], [cross, flat @ kronecker(c).sum(axis=0) @ flat.T]]) / 2


def _by_subject(block: Block, values: Floats) -> Floats:
    """From (tiles, ..., WIDTH) to (subjects, ...), for what a folded tile has in every lane."""
    return values[..., 0] if block.folded else np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])


def _subject_products(block: Block, left: Floats, right: Floats) -> Floats:
    """(subjects, a, b) the sum of uv' over each subject's rows."""
    sums = lane_products(np.ascontiguousarray(left), right, block.starts)
    return sums.sum(axis=-1) if block.folded else _by_subject(block, sums)
