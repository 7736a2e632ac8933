"""Steps in a block-diagonal covariance matrix S that keep it positive semi-definite.

`rows` and `columns` list the free entries of S, which are its coordinates. An entry off the diagonal is
times √2, so that lengths are Frobenius's.
"""

import math

from workbench.arrays import Floats, Ints
from workbench.kernels.dense import dot, larger
from workbench.kernels.eigen import diagonalise
from workbench.kernels.linking import helper, in_place
from workbench.kernels.storage import zeros

ROOT_2 = math.sqrt(2)
_MAX_PROJECTIONS = 2000


@helper
def unit_directions(axes: Floats, rows: Ints, columns: Ints) -> Floats:
    """(k, q²) the change in T'ST for a unit change in each coordinate of S, where T is `axes`.

    Times the entries of a matrix A, these also give the coordinates of TAT'.
    """
    q = len(axes)
    directions = zeros((len(rows), q * q))
    for i in range(len(rows)):
        first = axes[rows[i]]
        second = axes[columns[i]]
        scale = 0.5 if rows[i] == columns[i] else 1 / ROOT_2
        for a in range(q):
            for b in range(q):
                directions[i, a * q + b] = scale * (first[a] * second[b] + second[a] * first[b])
    return directions


@helper
def constrain_step(
    step: Floats, metric: Floats, score: Floats, position: Floats, rows: Ints, columns: Ints
) -> bool:
    """If Newton's `step` leaves the semi-definite matrices, put in it the best that does not, and say so.

    The best is that of the quadratic approximation. It is found by projected gradient steps with Nesterov's
    momentum, so an eigenvalue on the boundary is exactly zero.
    """
    k = len(score)
    size = rows[k - 1] + 1
    matrix = zeros((size, size))
    axes = zeros((size, size))
    if not _project(position, step, rows, columns, matrix, axes):
        return False

    largest = 0.0  # a bound on the metric's eigenvalues
    for i in range(k):
        largest = larger(largest, math.sqrt(k * dot(metric[i], metric[i])))
    previous = zeros(k)
    ahead = zeros(k)
    streak = 0.0
    for _ in range(_MAX_PROJECTIONS):
        for i in range(k):
            step[i] = ahead[i] + (score[i] - dot(metric[i], ahead)) / largest
        _project(position, step, rows, columns, matrix, axes)
        moved = 0.0
        onward = 0.0
        for i in range(k):
            change = step[i] - ahead[i]
            moved += change * change
            onward += change * (step[i] - previous[i])
        if not moved > 1e-14 * dot(step, step) + 1e-26:
            break
        streak = streak + 1 if onward > 0 else 0.0
        for i in range(k):
            ahead[i] = step[i] + streak / (streak + 3) * (step[i] - previous[i])
            previous[i] = step[i]
    return True


@in_place
def _project(position: Floats, step: Floats, rows: Ints, columns: Ints, matrix: Floats, axes: Floats) -> bool:
    """Change `step` so that it ends at the nearest semi-definite matrix. Returns whether it had to.

    `matrix` and `axes` are work space.
    """
    for i in range(len(rows)):
        entry = (position[i] + step[i]) / (1.0 if rows[i] == columns[i] else ROOT_2)
        matrix[rows[i], columns[i]] = matrix[columns[i], rows[i]] = entry
    diagonalise(matrix, axes)
    is_indefinite = False
    for c in range(len(matrix)):
        is_indefinite |= matrix[c, c] < 0
    if not is_indefinite:
        return False
    for i in range(len(rows)):
        entry = 0.0
        for c in range(len(matrix)):
            entry += larger(matrix[c, c], 0.0) * axes[rows[i], c] * axes[columns[i], c]
        step[i] = entry * (1.0 if rows[i] == columns[i] else ROOT_2) - position[i]
    return True
