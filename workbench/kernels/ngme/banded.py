"""The Gaussian half of the Gibbs sampler: the law of (U, W) given the data and the mixing variables.

W has a precision matrix of bandwidth 2, and the random effects border it. One LDL' factorisation gives
a draw, and Takahashi's recursion the exact means and variances that the scores need.

A subject's `past` is a normal factor exp(h's − s'Js / 2), stored as [J h], where s is W at its first two
nodes, and then u. It stands for earlier rows and shocks.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import inner
from workbench.kernels.linalg import cholesky, invert_lower

PAD = 2  # empty places before and after a subject's nodes, so that no loop has a special first or last turn
MEAN, VARIANCE, DRAW = range(3)  # the rows of a posterior
# Of its diagonal entry. Where no data lie, a vast V can leave a pivot that is all rounding error.
_LEAST_PIVOT = 1e-12

ONE, TWO = np.uint64(1), np.uint64(2)  # unsigned indices spare every access a test for wrapping round


class Rows(NamedTuple):
    """Row j sees hats[0, j] W[cell] + hats[1, j] W[cell + 1] + loadings[:, j] · u."""

    offsets: Ints
    cells: Ints  # (N,) counted within the subject, from PAD
    hats: Floats  # (2, N)
    loadings: Floats  # (q, N)


class Operator(NamedTuple):
    starts: Ints  # (m + 1,) each subject's first node
    lead: int  # 1 if row k reaches node k + 1, else 0
    bands: Floats  # (3, nodes)
    slopes: Floats  # (3, nodes) the derivative of the bands


class Normals(NamedTuple):
    """Independent normal variables."""

    mean: Floats
    precision: Floats


class Posterior(NamedTuple):
    signal: Floats  # (3, N) MEAN, VARIANCE and DRAW of d U + W(t)
    shocks: Floats  # (3, nodes) the same of K W
    effects: Floats  # (3, m q) the same of u
    effects_covariance: Floats  # (m, q, q)
    operator_score: Floats  # (m,) of the shocks' density, as K moves along its slopes


@kernel
def condition(
    rng: Generator,
    draw: bool,
    rows: Rows,
    operator: Operator,
    data: Normals,
    shocks: Normals,
    effects: Normals,
    past: Floats,
    out: Posterior,
    probes: Rows,
    probed: Floats,
) -> None:
    """Fill `out`, given the rows' signals as `data` tell them and the priors of K W and of u.

    `probes` are rows without data, and `probed` is to them what `out.signal` is to `rows`.
    Without `draw`, the DRAW rows repeat the means and `rng` is not used. A failed subject gets NaN.
    """
    q, starts = len(rows.loadings), operator.starts
    room = 2 * PAD
    for i in range(len(starts) - 1):
        room = max(room, starts[i + 1] - starts[i] + 2 * PAD)
    matrix, inverse = np.empty((3, room)), np.empty((3, room))
    # W = vectors[q] + vectors[q + 1] − Σ ξ_a vectors[a]: its mean, its own noise, and what u's noise ξ adds.
    vectors = np.empty((q + 2, room))
    core, linear, noise = np.empty((q, q)), np.empty(q), np.empty(q)
    for i in range(len(starts) - 1):
        end = np.uint64(starts[i + 1] - starts[i] + PAD)
        _assemble(i, rows, operator, data, shocks, matrix, vectors, core, linear)
        if len(past):
            _add_past(past[i], matrix, vectors, core, linear)
        _factorise(end, matrix, vectors)
        for a in range(q):
            core[a, a] += effects.precision[i * q + a]
            linear[a] += effects.precision[i * q + a] * effects.mean[i * q + a]
            noise[a] = rng.standard_normal() if draw else 0.0
        if draw:
            for k in range(TWO, end):
                vectors[q + 1, k] = rng.standard_normal() / math.sqrt(matrix[0, k])
        _solve_effects(i, end, matrix, vectors, core, linear, noise, out)
        _solve_back(end, matrix, vectors, inverse)
        _report_rows(i, rows, vectors, inverse, core, out.effects, out.signal)
        _report_rows(i, probes, vectors, inverse, core, out.effects, probed)
        _report_shocks(i, operator, shocks, vectors, inverse, out)


@kernel
def eliminate(rows: Rows, operator: Operator, data: Normals, shocks: Normals, cells: Ints) -> Floats:
    """A `past` about the nodes of each subject's cell. What reaches later nodes must have no precision."""
    q, starts = len(rows.loadings), operator.starts
    room, past = 2 * PAD + np.diff(starts).max(), np.zeros((len(cells), q + 2, q + 3))
    matrix, vectors = np.empty((3, room)), np.empty((q + 2, room))
    core, linear = np.empty((q, q)), np.empty(q)
    for i in range(len(cells)):
        _assemble(i, rows, operator, data, shocks, matrix, vectors, core, linear)
        k = cells[i] + PAD
        if starts[i + 1] > starts[i]:
            _factorise(np.uint64(k + 2), matrix, vectors)
            pivot, near = 1 / matrix[0, k], matrix[1, k]
            past[i, 0, 0], past[i, 0, 1] = pivot, pivot * near
            past[i, 1, 1] = pivot * near * near + 1 / matrix[0, k + 1]
        for a in range(q + 1):
            past[i, 0, 2 + a] = vectors[a, k]
            past[i, 1, 2 + a] = vectors[a, k + 1] + matrix[1, k] * vectors[a, k]
            for b in range(min(a + 1, q)):
                total = core[a, b] if a < q else linear[b]
                for node in range(PAD, k):
                    total -= vectors[a, node] * vectors[b, node] * matrix[0, node]
                past[i, 2 + b, 2 + a] = total
    return past


@inner
def _add_past(past: Floats, matrix: Floats, vectors: Floats, core: Floats, linear: Floats) -> None:
    """Only the upper triangle of J is read."""
    q = len(core)
    matrix[0, PAD] += past[0, 0]
    matrix[1, PAD] += past[0, 1]
    matrix[0, PAD + 1] += past[1, 1]
    for a in range(q + 1):
        vectors[a, PAD] += past[0, 2 + a]
        vectors[a, PAD + 1] += past[1, 2 + a]
    for a in range(q):
        linear[a] += past[2 + a, 2 + q]
        for b in range(a + 1):
            core[a, b] += past[2 + b, 2 + a]


@inner
def _assemble(
    i: int,
    rows: Rows,
    operator: Operator,
    data: Normals,
    shocks: Normals,
    matrix: Floats,
    vectors: Floats,
    core: Floats,
    linear: Floats,
) -> None:
    """The normal equations: W's diagonals in `matrix`, its border and right side in `vectors`, and u's."""
    q, first, last = len(core), operator.starts[i], operator.starts[i + 1]
    for place in range(last - first + 2 * PAD):
        matrix[0, place] = matrix[1, place] = matrix[2, place] = 0.0
    for a in range(q + 2):
        for place in range(last - first + 2 * PAD):
            vectors[a, place] = 0.0
    k = np.uint64(operator.lead)
    for n in range(np.uint64(first), np.uint64(last)):
        b0, b1, b2 = operator.bands[0, n], operator.bands[1, n], operator.bands[2, n]
        weight, mean = shocks.precision[n], shocks.mean[n]
        w0, w1, w2 = weight * b0, weight * b1, weight * b2
        matrix[0, k] += w0 * b0
        matrix[1, k] += w0 * b1
        matrix[2, k] = w0 * b2
        matrix[0, k + ONE] += w1 * b1
        matrix[1, k + ONE] = w1 * b2
        matrix[0, k + TWO] = w2 * b2
        vectors[q, k] += w0 * mean
        vectors[q, k + ONE] += w1 * mean
        vectors[q, k + TWO] = w2 * mean
        k += ONE
    span = range(np.uint64(rows.offsets[i]), np.uint64(rows.offsets[i + 1]))
    for j in span:
        k, left, right = np.uint64(rows.cells[j]), rows.hats[0, j], rows.hats[1, j]
        weight, value = data.precision[j], data.mean[j]
        matrix[0, k] += weight * left * left
        matrix[1, k] += weight * left * right
        matrix[0, k + ONE] += weight * right * right
        vectors[q, k] += weight * left * value
        vectors[q, k + ONE] += weight * right * value
    for a in range(q):
        total = 0.0
        for j in span:
            k, weight = np.uint64(rows.cells[j]), data.precision[j] * rows.loadings[a, j]
            vectors[a, k] += weight * rows.hats[0, j]
            vectors[a, k + ONE] += weight * rows.hats[1, j]
            total += weight * data.mean[j]
        linear[a] = total
        for b in range(a + 1):
            total = 0.0
            for j in span:
                total += data.precision[j] * rows.loadings[a, j] * rows.loadings[b, j]
            core[a, b] = total


@inner
def _factorise(end: np.uint64, matrix: Floats, vectors: Floats) -> None:
    """Overwrite the diagonals with 1 / D and the two of L, and the vectors with L⁻¹ times them."""
    near = far = older = near_entry = far_entry = older_entry = 0.0
    for k in range(TWO, end):
        pivot = matrix[0, k] - older * older_entry - near * near_entry
        reciprocal = 1 / max(pivot, _LEAST_PIVOT * matrix[0, k])
        near_entry, older, older_entry = matrix[1, k] - near * far_entry, far, far_entry
        far_entry = matrix[2, k]
        near, far = near_entry * reciprocal, far_entry * reciprocal
        matrix[0, k], matrix[1, k], matrix[2, k] = reciprocal, near, far
    for a in range(len(vectors) - 1):
        previous = earlier = 0.0
        for k in range(TWO, end):
            entry = vectors[a, k] - matrix[2, k - TWO] * earlier - matrix[1, k - ONE] * previous
            vectors[a, k], previous, earlier = entry, entry, previous


@inner
def _solve_effects(
    i: int,
    end: np.uint64,
    matrix: Floats,
    vectors: Floats,
    core: Floats,
    linear: Floats,
    noise: Floats,
    out: Posterior,
) -> None:
    """Integrate W out and solve for u. `core` becomes the R with u = mean + R' ξ."""
    q = len(core)
    for a in range(q):
        for b in range(a + 1):
            total = 0.0
            for k in range(TWO, end):
                total += vectors[a, k] * vectors[b, k] * matrix[0, k]
            core[a, b] -= total
        total = 0.0
        for k in range(TWO, end):
            total += vectors[a, k] * vectors[q, k] * matrix[0, k]
        linear[a] -= total
    if not cholesky(core):
        core.fill(math.nan)
    invert_lower(core)
    for a in range(q):
        mean = shift = 0.0
        for b in range(q):
            covariance = 0.0
            for c in range(max(a, b), q):
                covariance += core[c, a] * core[c, b]
            out.effects_covariance[i, a, b] = covariance
            mean += covariance * linear[b]
            shift += core[b, a] * noise[b]
        out.effects[MEAN, i * q + a], out.effects[DRAW, i * q + a] = mean, mean + shift
        out.effects[VARIANCE, i * q + a] = out.effects_covariance[i, a, a]
        for k in range(TWO, end):
            vectors[q, k] -= mean * vectors[a, k]
            vectors[q + 1, k] -= shift * vectors[a, k]
    for a in range(q - 1, -1, -1):
        for k in range(TWO, end):
            vectors[a, k] *= core[a, a]
        for b in range(a):
            for k in range(TWO, end):
                vectors[a, k] += core[a, b] * vectors[b, k]


@inner
def _solve_back(end: np.uint64, matrix: Floats, vectors: Floats, inverse: Floats) -> None:
    """Finish the solves, and put three diagonals of the inverse in `inverse`."""
    for a in range(len(vectors)):
        previous = earlier = 0.0
        for step in range(ONE, end - ONE):
            k = end - step
            entry = vectors[a, k] * matrix[0, k] - matrix[2, k] * earlier - matrix[1, k] * previous
            vectors[a, k], previous, earlier = entry, entry, previous
    for a in range(3):
        inverse[a, 0] = inverse[a, 1] = inverse[a, end] = inverse[a, end + ONE] = 0.0
    s11 = s12 = s22 = 0.0
    for step in range(ONE, end - ONE):
        k = end - step
        near, far = matrix[1, k], matrix[2, k]
        s01, s02 = -near * s11 - far * s12, -near * s12 - far * s22
        s11, s12, s22 = matrix[0, k] - near * s01 - far * s02, s01, s11
        inverse[0, k], inverse[1, k], inverse[2, k] = s11, s01, s02


@inner
def _report_rows(
    i: int, rows: Rows, vectors: Floats, inverse: Floats, root: Floats, effects: Floats, signal: Floats
) -> None:
    q = len(root)
    span = range(np.uint64(rows.offsets[i]), np.uint64(rows.offsets[i + 1]))
    for j in span:
        k, left, right = np.uint64(rows.cells[j]), rows.hats[0, j], rows.hats[1, j]
        signal[MEAN, j] = mean = left * vectors[q, k] + right * vectors[q, k + ONE]
        signal[DRAW, j] = mean + left * vectors[q + 1, k] + right * vectors[q + 1, k + ONE]
        own = left * (left * inverse[0, k] + 2 * right * inverse[1, k])
        signal[VARIANCE, j] = own + right * right * inverse[0, k + ONE]
    for a in range(q):
        mean, draw = effects[MEAN, i * q + a], effects[DRAW, i * q + a]
        for j in span:
            k = np.uint64(rows.cells[j])
            loading = -rows.hats[0, j] * vectors[a, k] - rows.hats[1, j] * vectors[a, k + ONE]
            for b in range(a + 1):
                loading += root[a, b] * rows.loadings[b, j]
            signal[MEAN, j] += mean * rows.loadings[a, j]
            signal[DRAW, j] += draw * rows.loadings[a, j]
            signal[VARIANCE, j] += loading * loading


@inner
def _report_shocks(
    i: int, operator: Operator, prior: Normals, vectors: Floats, inverse: Floats, out: Posterior
) -> None:
    q, bands, slopes = len(vectors) - 2, operator.bands, operator.slopes
    first, last = np.uint64(operator.starts[i]), np.uint64(operator.starts[i + 1])
    shift = np.uint64(operator.lead) - first
    score = 0.0
    for n in range(first, last):
        k0, k1, k2 = n + shift, n + shift + ONE, n + shift + TWO
        b0, b1, b2 = bands[0, n], bands[1, n], bands[2, n]
        w0, w1, w2 = vectors[q, k0], vectors[q, k1], vectors[q, k2]
        c0 = b0 * inverse[0, k0] + b1 * inverse[1, k0] + b2 * inverse[2, k0]
        c1 = b0 * inverse[1, k0] + b1 * inverse[0, k1] + b2 * inverse[1, k1]
        c2 = b0 * inverse[2, k0] + b1 * inverse[1, k1] + b2 * inverse[0, k2]
        out.shocks[MEAN, n] = mean = b0 * w0 + b1 * w1 + b2 * w2
        out.shocks[VARIANCE, n] = b0 * c0 + b1 * c1 + b2 * c2
        out.shocks[DRAW, n] = (
            mean + b0 * vectors[q + 1, k0] + b1 * vectors[q + 1, k1] + b2 * vectors[q + 1, k2]
        )
        miss = mean - prior.mean[n]
        moved = (
            slopes[0, n] * (c0 + miss * w0)
            + slopes[1, n] * (c1 + miss * w1)
            + slopes[2, n] * (c2 + miss * w2)
        )
        score -= moved * prior.precision[n]
    for a in range(q):
        for n in range(first, last):
            w0, w1, w2 = vectors[a, n + shift], vectors[a, n + shift + ONE], vectors[a, n + shift + TWO]
            loading = bands[0, n] * w0 + bands[1, n] * w1 + bands[2, n] * w2
            out.shocks[VARIANCE, n] += loading * loading
            score -= (
                loading * (slopes[0, n] * w0 + slopes[1, n] * w1 + slopes[2, n] * w2) * prior.precision[n]
            )
    out.operator_score[i] = score
