"""Data for which no finite estimate exists."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats
from workbench.estimators.glmm.climb import Summit
from workbench.estimators.glmm.problem import Problem

# N times the variance of an orthonormal coefficient. A coefficient that runs off to infinity ends above 1e8.
_SUSPECT = 1e6
_MARGIN = 1e-6


def separated_terms(problem: Problem, summit: Summit) -> tuple[list[str], NDArray[np.bool]]:
    """The terms that predict some rows perfectly, and whether the other rows leave each coefficient free."""
    p, panel = problem.p, problem.panel
    if not p or (summit.converged and np.trace(summit.covariance[:p, :p]) * panel.n_obs < _SUSPECT):
        return [], np.zeros(p, bool)
    y, others = problem.counts
    used = (problem.row_weights > 0) & (y + others > 0)
    # Under a log link the mean may fall to zero, but cannot rise without limit.
    signs = ((others == 0) & (problem.link != "log")).astype(float) - (y == 0)
    x = problem.x.T[used]
    rest = x[~_perfect_rows(x, signs[used])]
    sizes, axes = np.linalg.eigh(rest.T @ rest)
    free = axes[:, sizes < 1e-11 * panel.n_obs]
    if len(rest) == len(x) or not free.size:
        return [], np.zeros(p, bool)
    units = problem.to_coefficients
    effects = np.abs(units @ free @ free.T @ summit.point.parameters[:p]) * np.ptp(panel.x, axis=0)
    names = [name for name, effect in zip(panel.x_names, effects, strict=True) if effect > effects.max() / 4]
    return names or ["the intercept"], np.linalg.norm(units @ free, axis=1) > 1e-7 * np.linalg.norm(
        units, axis=1
    )


def subjects_never_vary(problem: Problem) -> bool:
    """Whether each subject has only successes or only failures, which an infinite variance fits best."""
    if problem.link == "log":
        return False
    sums = np.add.reduceat(problem.counts * problem.row_weights, problem.panel.offsets[:-1], axis=1)
    return bool(sums.any(axis=1).all() and not sums.all(axis=0).any())


def _perfect_rows(x: Floats, signs: Floats) -> NDArray[np.bool]:
    """The rows that a direction d can fit ever better (sign x'd > 0) while no row gets worse.

    A row of sign 0 needs x'd = 0. One linear programme finds some of them, so it is repeated on the rest.
    """
    from scipy.optimize import linprog

    distinct, codes = np.unique(np.column_stack((x, signs)), axis=0, return_inverse=True)
    x, signs, perfect = distinct[:, :-1], distinct[:, -1], np.zeros(len(distinct), bool)
    held: Any = np.linalg.qr(x[signs == 0], "r") if not signs.all() else np.zeros((1, x.shape[1]))
    held /= max(1.0, np.abs(held).max())
    while (open_rows := (signs != 0) & ~perfect).any():
        margins = signs[open_rows, None] * x[open_rows]
        zeros = np.zeros(len(margins)), np.zeros(len(held))
        found = linprog(-margins.mean(axis=0), -margins, zeros[0], held, zeros[1], bounds=(-1, 1))
        if not found.success or not (gained := margins @ found.x > _MARGIN).any():
            break
        perfect[open_rows] = gained
    return perfect[codes.ravel()]
