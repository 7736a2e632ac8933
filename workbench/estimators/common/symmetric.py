"""Covariance matrices that are held as their vech: algebra, and projection onto the semi-definite ones."""

from functools import cache

import numpy as np
from scipy.linalg.lapack import dpotrf, dsyev

from workbench.arrays import Floats
from workbench.vech import unvech, vech_positions

_MAX_NEWTON_STEPS = 50
_STEP_LENGTHS = 0.5 ** np.arange(30)


@cache
def basis(q: int) -> Floats:
    """(k, q, q) the matrix that each entry of vech stands for."""
    size = q * (q + 1) // 2
    return np.eye(size)[:, vech_positions(size)].copy()


@cache
def copies(q: int) -> Floats:
    """(k,) how often each entry of vech stands in its matrix."""
    return basis(q).sum(axis=(1, 2))


def vech_congruence(t: Floats) -> Floats:
    """(k, k) the linear map from vech(S) to vech(T'ST)."""
    units = basis(len(t))
    flat = (len(units), t.size)
    return units.reshape(flat) @ (t.T @ units @ t).reshape(flat).T / copies(len(t))[:, None]


def square_root(entries: Floats) -> Floats:
    """An L with LL' = S. Its columns are orthogonal, so that small directions do not drown in large ones."""
    values, vectors, _ = dsyev(unvech(entries))  # NumPy's own wrapper would cost more than the work
    return np.multiply(vectors, np.sqrt(np.maximum(values, 0)), order="C")


def is_definite(entries: Floats) -> bool:
    """Whether the matrix is positive definite."""
    _, failed = dpotrf(unvech(entries))
    return not failed


def nearest_semidefinite(target: Floats, metric: Floats) -> Floats:
    """The vech(S) with S positive semi-definite that minimises (s - target)' metric (s - target).

    Damped Newton steps on the forward-backward envelope, which is smooth,
    convex and has the same minimum. The answer is a projection, so its zero eigenvalues are exact.
    """
    q = len(unvech(target))
    units = basis(q) / np.sqrt(copies(q))[:, None, None]
    # Work with T'ST, in an orthonormal basis: the metric is then close to a multiple of the identity.
    duals = basis(q) / copies(q)[:, None, None]
    values, vectors = np.linalg.eigh(np.einsum("st,sab,tbc->ac", metric, duals, duals))
    forward = np.sqrt(copies(q))[:, None] * vech_congruence(vectors * np.sqrt(values))
    back = np.linalg.inv(forward)
    goal = forward @ target
    curvature = back.T @ metric @ back
    curvature *= 0.9 / np.linalg.eigvalsh(curvature)[-1]
    contraction = np.eye(len(goal)) - curvature

    def envelope(point: Floats) -> tuple[float, Floats, Floats]:
        """Its value, the projected gradient step from `point`, and the derivative of that projection."""
        gradient = curvature @ (point - goal)
        projected, derivative = _project(point - gradient, units)
        move = projected - point
        return gradient @ (point - goal) / 2 + gradient @ move + move @ move / 2, projected, derivative

    point = goal
    value, projected, derivative = envelope(point)
    for _ in range(_MAX_NEWTON_STEPS):
        step = np.linalg.solve(np.eye(len(goal)) - derivative @ contraction, projected - point)
        if step @ step <= 1e-24 * (goal @ goal):
            break
        highest_accepted = value + 1e-15 * (goal @ goal)
        for length in _STEP_LENGTHS:
            trial = point + length * step
            value, projected, derivative = envelope(trial)
            if value <= highest_accepted:
                break
        point = trial
    return back @ projected


def _project(point: Floats, units: Floats) -> tuple[Floats, Floats]:
    """The nearest semi-definite matrix by the Frobenius norm, and the derivative of that map."""
    values, vectors, _ = dsyev(units.T @ point)
    kept = np.maximum(values, 0)
    rotated = (vectors.T @ units @ vectors).reshape(len(units), -1)
    slopes = (kept + kept[:, None]) / (abs(values) + abs(values[:, None]) + 1e-300)
    diagonals = rotated[:, :: len(values) + 1]
    return diagonals @ kept, (rotated * slopes.ravel()) @ rotated.T
