"""The value, gradient and Hessian of the exact likelihood's loss, at a fixed β."""

from functools import cache

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.likelihood import Likelihood

Derivatives = tuple[float, Floats, Floats]

_DIFFERENCE = 3e-4
_MOST_DIFFERENCED = 2  # random effects; with more, the points that differences need grow as the fourth power


def differences(point: Floats, n_roots: int) -> Floats:
    """The steps for numerical derivatives."""
    steps = np.full(len(point), _DIFFERENCE)
    steps[:n_roots] *= np.maximum(np.abs(point[:n_roots]), 0.05)
    return steps


def derivatives(likelihood: Likelihood, beta: Floats, point: Floats) -> Derivatives:
    """By differences, but for the root of many random effects, whose derivatives have closed forms."""
    n_roots = likelihood.n_roots
    exact = n_roots if len(likelihood.triangle) > _MOST_DIFFERENCED else 0
    k, steps = len(point) - exact, differences(point, n_roots)[exact:]
    moves, back, first, second = _stencil(k)
    points = np.tile(point, (len(moves), 1))
    points[:, exact:] += moves * steps
    values = likelihood.loss(beta)(points)[back]
    with np.errstate(invalid="ignore"):
        changes = values[1:] - values[0]
        ahead, behind, both = changes[:k], changes[k : 2 * k], changes[2 * k :]
        hessian = np.diag(ahead + behind)
        hessian[first, second] = hessian[second, first] = both - ahead[first] - ahead[second]
        gradient, hessian = (ahead - behind) / (2 * steps), hessian / np.outer(steps, steps)
    if not exact or not np.isfinite(values).all():
        return values[0], gradient, hessian if not exact else np.full((len(point),) * 2, np.nan)
    residual = likelihood.data.y - beta @ likelihood.data.x
    own, inner = _by_root(likelihood, residual, point, curvature=True)
    moved = [_by_root(likelihood, residual, each)[0] for each in points[back[1 : 1 + k]]]
    cross = (np.reshape(moved, (k, exact)) - own) / steps[:, None]
    return values[0], np.append(own, gradient), np.block([[inner, cross.T], [cross, hessian]])


def lost_to_beta(likelihood: Likelihood, point: Floats) -> Floats:
    """By how much the Hessian falls if β follows the point."""
    data, steps = likelihood.data, differences(point, likelihood.n_roots)
    grams = likelihood.products(np.vstack([point, point + np.diag(steps)]), data.x, data.y)[1]
    betas = np.linalg.solve(grams[:, :-1, :-1], grams[:, :-1, -1:])[..., 0]
    slopes, squares = (betas[1:] - betas[0]) / steps[:, None], grams[0, -1, -1] - grams[0, -1, :-1] @ betas[0]
    return slopes @ grams[0, :-1, :-1] @ slopes.T * (len(data.y) / squares)


@cache
def _stencil(k: int) -> tuple[Floats, Ints, Ints, Ints]:
    """Moves along each axis and pair, sorted to share the filter's passes; the way back; the pairs."""
    axes, (first, second) = np.eye(k), np.nonzero(np.tri(k, k, -1))
    moves = np.vstack([np.zeros(k), axes, -axes, axes[first] + axes[second]])
    order = np.lexsort(moves.T) if k else np.arange(1)
    return moves[order], np.argsort(order), first, second


def _by_root(
    likelihood: Likelihood, residual: Floats, point: Floats, curvature: bool = False
) -> tuple[Floats, Floats]:
    """The gradient, and perhaps the Hessian, of (log det V + n log S) / 2 in the effects' root F.

    S is r' V⁻¹ r. Each subject has M = Z' V⁻¹ Z and u = Z' V⁻¹ r.
    """
    root, (a, b), n = likelihood.unpack(point[None])[1][0], np.nonzero(likelihood.triangle), len(residual)
    grams, q = likelihood.subject_grams(point, residual), len(root)
    loaded = grams[:, :, :q] @ root
    whole = grams - loaded @ np.linalg.solve(np.eye(q) + root.T @ loaded[:, :q], loaded.mT)
    m, u, weight = whole[:, :q, :q], whole[:, q, :q], n / whole[:, q, q].sum()
    by_covariance = m.sum(axis=0) - weight * u.T @ u
    gradient = (by_covariance @ root)[a, b]
    if not curvature:
        return gradient, np.empty(0)

    def summed(left: Floats, right: Floats) -> Floats:
        return np.tensordot(left, right, (0, 0))

    mf, w = m @ root, u @ root
    fmf, uw = root.T @ mf, u[:, :, None] * w[:, None]
    uu, ww = u[:, :, None] * u[:, None], w[:, :, None] * w[:, None]
    straight, crossed = (
        summed(m, weight * ww - fmf) + weight * summed(uu, fmf),
        summed(mf, weight * uw - mf / 2),
    )
    i, j, pulls = a[:, None], b[:, None], uw.sum(axis=0)[a, b]
    hessian = (
        (j == b) * by_covariance[i, a] + straight[i, a, j, b] + crossed[i, b, a, j] + crossed[a, j, i, b]
    )
    return gradient, hessian - 2 * weight**2 / n * np.outer(pulls, pulls)
