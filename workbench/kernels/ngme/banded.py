"""The Gaussian half of the Gibbs sampler: the law of (U, W) given the data and the mixing variables.

W has a precision matrix of bandwidth 2, and the random effects border it. One LDL' factorisation gives
a draw, and Takahashi's recursion the exact means and variances that the scores need.

Here u is the random effects on a standard scale, W the process at the nodes of the mesh, and K the operator
that turns W into independent shocks. One subject's normal equations are held in four work arrays:

    matrix   (3, nodes)      W's precision matrix: its DIAGONAL and the FIRST and SECOND bands beside it
    vectors  (q + 2, nodes)  the q columns that join W to u, then W's right side, then room for W's draw
    core     (q, q)          u's precision matrix
    linear   (q,)            u's right side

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
DIAGONAL, FIRST, SECOND = range(3)  # the rows of a symmetric banded matrix
LEFT, RIGHT = range(2)  # the two nodes of a cell
# As a share of its diagonal entry. Where no data lie, a vast V can leave a pivot that is all rounding error.
_MIN_PIVOT = 1e-12

ONE, TWO = np.uint64(1), np.uint64(2)  # unsigned indices spare every access a test for wrapping round


class RowDesign(NamedTuple):
    """The signal of row j is hats[LEFT, j] W[cell] + hats[RIGHT, j] W[cell + 1] + loadings[:, j] · u."""

    offsets: Ints
    cells: Ints  # (N,) counted within the subject, from PAD
    hats: Floats  # (2, N)
    loadings: Floats  # (q, N)


class BandedOperator(NamedTuple):
    """K for all subjects. Each row has three entries."""

    starts: Ints  # (m + 1,) each subject's first node
    lead: int  # 1 if row k reaches node k + 1, else 0
    bands: Floats  # (3, nodes)
    slopes: Floats  # (3, nodes) the derivative of the bands


class IndependentNormals(NamedTuple):
    """Independent normal variables."""

    mean: Floats
    precision: Floats


class ConditionalMoments(NamedTuple):
    """What `condition` finds, given the data and the mixing variables."""

    signal: Floats  # (3, N) MEAN, VARIANCE and DRAW of d U + W(t)
    shocks: Floats  # (3, nodes) the same of K W
    effects: Floats  # (3, m q) the same of u
    effects_covariance: Floats  # (m, q, q)
    operator_score: Floats  # (m,) of the shocks' density, as K moves along its slopes


@kernel
def condition(
    rng: Generator,
    draw: bool,
    rows: RowDesign,
    operator: BandedOperator,
    data: IndependentNormals,
    shocks: IndependentNormals,
    effects: IndependentNormals,
    past: Floats,
    out: ConditionalMoments,
    probes: RowDesign,
    probed: Floats,
) -> None:
    """Fill `out`, given the rows' signals as `data` tell them and the priors of K W and of u.

    `probes` are rows without data, and `probed` is to them what `out.signal` is to `rows`.
    Without `draw`, the DRAW rows repeat the means and `rng` is not used. A failed subject gets NaN.
    """
    q = len(rows.loadings)
    starts = operator.starts
    room = 2 * PAD
    for i in range(len(starts) - 1):
        room = max(room, starts[i + 1] - starts[i] + 2 * PAD)
    matrix = np.empty((3, room))
    inverse = np.empty((3, room))
    # W = vectors[q] + vectors[q + 1] − Σ ξ_a vectors[a]: its mean, its own noise, and what u's noise ξ adds.
    vectors = np.empty((q + 2, room))
    core = np.empty((q, q))
    linear = np.empty(q)
    noise = np.empty(q)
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
                vectors[q + 1, k] = rng.standard_normal() / math.sqrt(matrix[DIAGONAL, k])
        _solve_effects(i, end, matrix, vectors, core, linear, noise, out)
        _solve_back(end, matrix, vectors, inverse)
        _report_rows(i, rows, vectors, inverse, core, out.effects, out.signal)
        _report_rows(i, probes, vectors, inverse, core, out.effects, probed)
        _report_shocks(i, operator, shocks, vectors, inverse, out)


@kernel
def eliminate(
    rows: RowDesign,
    operator: BandedOperator,
    data: IndependentNormals,
    shocks: IndependentNormals,
    cells: Ints,
) -> Floats:
    """Integrate out W before each subject's cell, which leaves a `past` about that cell's two nodes and u.

    The caller must give a precision of 0 to the rows and shocks that reach later nodes.
    """
    q = len(rows.loadings)
    starts = operator.starts
    room = 2 * PAD + np.diff(starts).max()
    past = np.zeros((len(cells), q + 2, q + 3))
    matrix = np.empty((3, room))
    vectors = np.empty((q + 2, room))
    core = np.empty((q, q))
    linear = np.empty(q)
    for i in range(len(cells)):
        _assemble(i, rows, operator, data, shocks, matrix, vectors, core, linear)
        k = cells[i] + PAD
        if starts[i + 1] > starts[i]:
            _factorise(np.uint64(k + 2), matrix, vectors)
            pivot = 1 / matrix[DIAGONAL, k]
            near = matrix[FIRST, k]
            past[i, 0, 0] = pivot
            past[i, 0, 1] = pivot * near
            past[i, 1, 1] = pivot * near * near + 1 / matrix[DIAGONAL, k + 1]
        for a in range(q + 1):
            past[i, 0, 2 + a] = vectors[a, k]
            past[i, 1, 2 + a] = vectors[a, k + 1] + matrix[FIRST, k] * vectors[a, k]
            for b in range(min(a + 1, q)):
                total = core[a, b] if a < q else linear[b]
                for node in range(PAD, k):
                    total -= vectors[a, node] * vectors[b, node] * matrix[DIAGONAL, node]
                past[i, 2 + b, 2 + a] = total
    return past


@inner
def _add_past(past: Floats, matrix: Floats, vectors: Floats, core: Floats, linear: Floats) -> None:
    """Add a subject's `past` to its normal equations. Only the upper triangle of J is read."""
    q = len(core)
    matrix[DIAGONAL, PAD] += past[0, 0]
    matrix[FIRST, PAD] += past[0, 1]
    matrix[DIAGONAL, PAD + 1] += past[1, 1]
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
    rows: RowDesign,
    operator: BandedOperator,
    data: IndependentNormals,
    shocks: IndependentNormals,
    matrix: Floats,
    vectors: Floats,
    core: Floats,
    linear: Floats,
) -> None:
    """Fill the four work arrays with subject i's normal equations, all but the prior of u."""
    q = len(core)
    first, last = operator.starts[i], operator.starts[i + 1]
    for place in range(last - first + 2 * PAD):
        matrix[DIAGONAL, place] = matrix[FIRST, place] = matrix[SECOND, place] = 0.0
    for a in range(q + 2):
        for place in range(last - first + 2 * PAD):
            vectors[a, place] = 0.0

    # The prior of the shocks K W.
    k = np.uint64(operator.lead)
    for n in range(np.uint64(first), np.uint64(last)):
        b0, b1, b2 = operator.bands[0, n], operator.bands[1, n], operator.bands[2, n]
        weight = shocks.precision[n]
        mean = shocks.mean[n]
        w0, w1, w2 = weight * b0, weight * b1, weight * b2
        matrix[DIAGONAL, k] += w0 * b0
        matrix[FIRST, k] += w0 * b1
        matrix[SECOND, k] = w0 * b2
        matrix[DIAGONAL, k + ONE] += w1 * b1
        matrix[FIRST, k + ONE] = w1 * b2
        matrix[DIAGONAL, k + TWO] = w2 * b2
        vectors[q, k] += w0 * mean
        vectors[q, k + ONE] += w1 * mean
        vectors[q, k + TWO] = w2 * mean
        k += ONE

    # What the rows say about W, and then about u.
    span = range(np.uint64(rows.offsets[i]), np.uint64(rows.offsets[i + 1]))
    for j in span:
        k = np.uint64(rows.cells[j])
        left, right = rows.hats[LEFT, j], rows.hats[RIGHT, j]
        weight = data.precision[j]
        value = data.mean[j]
        matrix[DIAGONAL, k] += weight * left * left
        matrix[FIRST, k] += weight * left * right
        matrix[DIAGONAL, k + ONE] += weight * right * right
        vectors[q, k] += weight * left * value
        vectors[q, k + ONE] += weight * right * value
    for a in range(q):
        total = 0.0
        for j in span:
            k = np.uint64(rows.cells[j])
            weight = data.precision[j] * rows.loadings[a, j]
            vectors[a, k] += weight * rows.hats[LEFT, j]
            vectors[a, k + ONE] += weight * rows.hats[RIGHT, j]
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
    # On entering row k: near = L[k, k − 1], older = L[k, k − 2] and far = L[k + 1, k − 1].
    # Each `_entry` is the same element of L D.
    near = far = older = near_entry = far_entry = older_entry = 0.0
    for k in range(TWO, end):
        pivot = matrix[DIAGONAL, k] - older * older_entry - near * near_entry
        reciprocal = 1 / max(pivot, _MIN_PIVOT * matrix[DIAGONAL, k])
        near_entry = matrix[FIRST, k] - near * far_entry
        older = far
        older_entry = far_entry
        far_entry = matrix[SECOND, k]
        near = near_entry * reciprocal
        far = far_entry * reciprocal
        matrix[DIAGONAL, k] = reciprocal
        matrix[FIRST, k] = near
        matrix[SECOND, k] = far
    for a in range(len(vectors) - 1):
        previous = earlier = 0.0
        for k in range(TWO, end):
            entry = vectors[a, k] - matrix[SECOND, k - TWO] * earlier - matrix[FIRST, k - ONE] * previous
            vectors[a, k] = entry
            earlier = previous
            previous = entry


@inner
def _solve_effects(
    i: int,
    end: np.uint64,
    matrix: Floats,
    vectors: Floats,
    core: Floats,
    linear: Floats,
    noise: Floats,
    out: ConditionalMoments,
) -> None:
    """Integrate W out and solve for u. `core` becomes the R with u = mean + R' ξ."""
    q = len(core)
    for a in range(q):
        for b in range(a + 1):
            total = 0.0
            for k in range(TWO, end):
                total += vectors[a, k] * vectors[b, k] * matrix[DIAGONAL, k]
            core[a, b] -= total
        total = 0.0
        for k in range(TWO, end):
            total += vectors[a, k] * vectors[q, k] * matrix[DIAGONAL, k]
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
        out.effects[MEAN, i * q + a] = mean
        out.effects[DRAW, i * q + a] = mean + shift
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
            entry = (
                vectors[a, k] * matrix[DIAGONAL, k]
                - matrix[SECOND, k] * earlier
                - matrix[FIRST, k] * previous
            )
            vectors[a, k] = entry
            earlier = previous
            previous = entry
    for a in range(3):
        inverse[a, 0] = inverse[a, 1] = inverse[a, end] = inverse[a, end + ONE] = 0.0
    s11 = s12 = s22 = 0.0  # Takahashi's recursion: s_ab is the inverse at (k + a, k + b)
    for step in range(ONE, end - ONE):
        k = end - step
        near, far = matrix[FIRST, k], matrix[SECOND, k]
        s01 = -near * s11 - far * s12
        s02 = -near * s12 - far * s22
        s00 = matrix[DIAGONAL, k] - near * s01 - far * s02
        inverse[DIAGONAL, k] = s00
        inverse[FIRST, k] = s01
        inverse[SECOND, k] = s02
        s11, s12, s22 = s00, s01, s11


@inner
def _report_rows(
    i: int, rows: RowDesign, vectors: Floats, inverse: Floats, root: Floats, effects: Floats, signal: Floats
) -> None:
    """Put the MEAN, VARIANCE and DRAW of each row's signal in `signal`: W's share, and then u's."""
    q = len(root)
    span = range(np.uint64(rows.offsets[i]), np.uint64(rows.offsets[i + 1]))
    for j in span:
        k = np.uint64(rows.cells[j])
        left, right = rows.hats[LEFT, j], rows.hats[RIGHT, j]
        mean = left * vectors[q, k] + right * vectors[q, k + ONE]
        signal[MEAN, j] = mean
        signal[DRAW, j] = mean + left * vectors[q + 1, k] + right * vectors[q + 1, k + ONE]
        own = left * (left * inverse[DIAGONAL, k] + 2 * right * inverse[FIRST, k])
        signal[VARIANCE, j] = own + right * right * inverse[DIAGONAL, k + ONE]
    for a in range(q):
        mean = effects[MEAN, i * q + a]
        draw = effects[DRAW, i * q + a]
        for j in span:
            k = np.uint64(rows.cells[j])
            loading = -rows.hats[LEFT, j] * vectors[a, k] - rows.hats[RIGHT, j] * vectors[a, k + ONE]
            for b in range(a + 1):
                loading += root[a, b] * rows.loadings[b, j]
            signal[MEAN, j] += mean * rows.loadings[a, j]
            signal[DRAW, j] += draw * rows.loadings[a, j]
            signal[VARIANCE, j] += loading * loading


@inner
def _report_shocks(
    i: int,
    operator: BandedOperator,
    prior: IndependentNormals,
    vectors: Floats,
    inverse: Floats,
    out: ConditionalMoments,
) -> None:
    """Put the moments and the draw of subject i's shocks K W in `out`, with its `operator_score`.

    For one row of K, b is its three entries, w the mean of W there, and c the covariance of W with b'W.
    """
    q = len(vectors) - 2
    bands = operator.bands
    slopes = operator.slopes
    first, last = np.uint64(operator.starts[i]), np.uint64(operator.starts[i + 1])
    shift = np.uint64(operator.lead) - first
    score = 0.0
    for n in range(first, last):
        k0, k1, k2 = n + shift, n + shift + ONE, n + shift + TWO
        b0, b1, b2 = bands[0, n], bands[1, n], bands[2, n]
        w0, w1, w2 = vectors[q, k0], vectors[q, k1], vectors[q, k2]
        c0 = b0 * inverse[DIAGONAL, k0] + b1 * inverse[FIRST, k0] + b2 * inverse[SECOND, k0]
        c1 = b0 * inverse[FIRST, k0] + b1 * inverse[DIAGONAL, k1] + b2 * inverse[FIRST, k1]
        c2 = b0 * inverse[SECOND, k0] + b1 * inverse[FIRST, k1] + b2 * inverse[DIAGONAL, k2]
        mean = b0 * w0 + b1 * w1 + b2 * w2
        out.shocks[MEAN, n] = mean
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
