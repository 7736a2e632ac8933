"""The log-likelihood of several grouping factors and its exact score, with β and σ² profiled out.

The first factor is absorbed level by level, as in kernels/lmm: with V = I + RΛR' = LL', its part between
levels is divided by L. The other factors are then solved, and the first is corrected for them.
"""

import math
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import inlined, inner
from workbench.kernels.linalg import cholesky, invert_lower
from workbench.kernels.multilevel.layout import (
    FIRST_ROW,
    LEVELS,
    START,
    WIDTH,
    Layout,
    Reduction,
    add_link_products,
    add_multiple,
    dot,
    is_fully_crossed,
)
from workbench.kernels.multilevel.others import solve_others


class Evaluation(NamedTuple):
    """The likelihood at one Λ. Here V is of all rows, and under REML, P replaces V⁻¹ in the traces."""

    loglik: float  # NaN where it cannot be computed
    n: float  # the degrees of freedom of σ²
    whitener: Floats  # (p + 1, p + 1) L⁻¹ for A'V⁻¹A = LL'; its last row is (-β, 1) over the root of nσ²
    loadings: Floats  # (effects, p + 1) Z'V⁻¹A
    g: Floats  # (effects, q) each level's G = Z'V⁻¹Z, for one copy of its subject
    level_traces: Floats  # (effects, q) each level's part of `trace`
    precision: Floats  # (Q, Q) the sum of G over the levels, with a block for each factor
    trace: Floats  # (Q, Q) the derivative of the log-determinant in Λ
    score: Floats  # (Q, Q) the derivative of the log-likelihood in Λ


@kernel
def evaluate(data: Reduction, cov: Floats, reml: bool) -> Evaluation:
    """The likelihood at `cov`, which is Λ = Σ / σ² with a block for each factor."""
    m, q, width = data.between.shape
    roots = np.empty((m, q, q))
    between = data.between.copy()
    links = data.links.copy()
    system = data.within_others.copy()
    spare = np.empty((q, q))
    log_det = data.noise_log_det + _whiten_first(data, cov, roots, between, links, spare)
    add_link_products(data.layout, links, 1.0, system)
    _add_right_sides(data.layout, links, between, system)

    flat = between.reshape(m * q, width)
    gram = np.dot(flat.T, flat)
    for c in range(width):
        add_multiple(gram[c], 1.0, data.within[c])
    loadings = np.zeros((len(data.weights), width))
    g = np.zeros((len(data.weights), _widest(data.layout)))
    inverse, log_det_of_others = solve_others(data.layout, cov, data.weights, system, gram, loadings, g)
    explained = np.zeros((m, q, q))
    if is_fully_crossed(data.layout):
        _explain_by_blas(inverse, links, between, explained)
    else:
        _explain_by_level(data.layout, inverse, links, between, explained)
    _fill_first(roots, between, explained, loadings[len(system) :], g[len(system) :])

    log_det += log_det_of_others if cholesky(gram) else math.nan
    n_restricted = width - 1 if reml else 0
    for j in range(n_restricted):
        log_det += 2 * math.log(gram[j, j])
    n = data.n_obs - n_restricted
    variance = gram[width - 1, width - 1] ** 2 / n
    loglik = -0.5 * (log_det + n * (math.log(2 * math.pi * variance) + 1))
    invert_lower(gram)

    sums = (np.zeros(g.shape), np.zeros(cov.shape), np.zeros(cov.shape), np.zeros(cov.shape))
    evaluation = Evaluation(loglik, n, gram, loadings, g, *sums)
    _sum_over_levels(data, np.dot(loadings, gram.T), n_restricted, evaluation)
    return evaluation


@inlined
def _widest(layout: Layout) -> int:
    widest = 0
    for factor in layout.factors:
        widest = max(widest, factor[WIDTH])
    return widest


@inner
def _whiten_first(
    data: Reduction,
    cov: Floats,
    roots: Floats,
    between: Floats,
    links: Floats,
    factor: Floats,
) -> float:
    """Divide R, Q'A and Q'O by L, and return the sum of log|V|.

    `factor` (q, q) is work space.
    """
    layout = data.layout
    m, q, _ = between.shape
    log_det = 0.0
    for i in range(m):
        for a in range(q):
            for b in range(q):
                roots[i, a, b] = data.roots[a, b, i]
        determinant = _factor_covariance(roots[i], cov, layout.factors[0, START], factor)
        log_det += data.weights[layout.factors[0, FIRST_ROW] + i * q] * math.log(determinant)

        first = layout.pattern_offsets[i]
        last = layout.pattern_offsets[i + 1]
        for a in range(q):
            for b in range(a):
                add_multiple(roots[i, a], -factor[a, b], roots[i, b])
                add_multiple(between[i, a], -factor[a, b], between[i, b])
                add_multiple(links[a, first:last], -factor[a, b], links[b, first:last])
            _divide(roots[i, a], factor[a, a])
            _divide(between[i, a], factor[a, a])
            _divide(links[a, first:last], factor[a, a])
    return log_det


@inlined
def _factor_covariance(root: Floats, cov: Floats, start: int, factor: Floats) -> float:
    """Put L in the lower triangle of `factor`, and return |V|. The factor's Λ begins at `start` in `cov`."""
    q = len(root)
    determinant = 1.0
    for a in range(q):
        for b in range(a + 1):
            entry = 1.0 if a == b else 0.0
            for c in range(a, q):  # R is upper triangular
                for d in range(b, q):
                    entry += root[a, c] * cov[start + c, start + d] * root[b, d]
            for c in range(b):
                entry -= factor[a, c] * factor[b, c]
            if a == b:
                determinant *= entry
                factor[a, a] = math.sqrt(entry)
            else:
                factor[a, b] = entry / factor[b, b]
    return determinant


@inlined
def _divide(values: Floats, divisor: float) -> None:
    reciprocal = 1 / divisor
    for k in range(len(values)):
        values[k] *= reciprocal


@kernel
def _add_right_sides(layout: Layout, links: Floats, between: Floats, system: Floats) -> None:
    """Add T'C to the last columns of `system`, for each level's links T and its C = Q'A."""
    m, q, width = between.shape
    first_of_a = system.shape[1] - width
    for a in range(q):
        if is_fully_crossed(layout):
            product = np.dot(links[a].reshape(m, len(system)).T, between[:, a].copy())
            for row in range(len(system)):
                for c in range(width):
                    system[row, first_of_a + c] += product[row, c]
            continue
        for i in range(m):
            for slot in range(layout.pattern_offsets[i], layout.pattern_offsets[i + 1]):
                for c in range(width):
                    system[layout.pattern_rows[slot], first_of_a + c] += links[a, slot] * between[i, a, c]


@inner
def _explain_by_level(
    layout: Layout, inverse: Floats, links: Floats, between: Floats, explained: Floats
) -> None:
    """For each level, take T Kh from C, and add TKT' to `explained`. Only K's upper triangle is known."""
    m, q, width = between.shape
    first_of_a = inverse.shape[1] - width
    for i in range(m):
        last = layout.pattern_offsets[i + 1]
        for slot in range(layout.pattern_offsets[i], last):
            entries = inverse[layout.pattern_rows[slot]]
            columns = layout.pattern_columns[slot:last]
            for b in range(q):
                values = links[b, slot:last]
                add_multiple(between[i, b], -values[0], entries[first_of_a:])
                half = -0.5 * entries[columns[0]] * values[0]
                for k in range(len(columns)):
                    half += entries[np.uint64(columns[k])] * values[k]
                for a in range(q):
                    explained[i, a, b] += links[a, slot] * half
                    explained[i, b, a] += links[a, slot] * half


@kernel
def _explain_by_blas(inverse: Floats, links: Floats, between: Floats, explained: Floats) -> None:
    """`_explain_by_level` for fully crossed factors."""
    m, q, _ = between.shape
    n_others = len(inverse)
    for row in range(n_others):
        for column in range(row):
            inverse[row, column] = inverse[column, row]
    stacked = links.reshape(q * m, n_others)
    product = np.dot(stacked, inverse)
    for i in range(m):
        for a in range(q):
            add_multiple(between[i, a], -1.0, product[a * m + i, n_others:])
            for b in range(q):
                explained[i, a, b] = dot(stacked[b * m + i], product[a * m + i])


@inner
def _fill_first(roots: Floats, between: Floats, explained: Floats, loadings: Floats, g: Floats) -> None:
    """Add the first factor's rows: R'(C - T Kh) to `loadings`, and R'(I - TKT')R to `g`."""
    m, q, _ = between.shape
    for i in range(m):
        for c in range(q):
            for a in range(q):
                add_multiple(loadings[i * q + a], roots[i, c, a], between[i, c])
                for d in range(q):
                    kept = (1.0 if c == d else 0.0) - explained[i, c, d]
                    for b in range(q):
                        g[i * q + a, b] += roots[i, c, a] * kept * roots[i, d, b]


@inner
def _sum_over_levels(data: Reduction, whitened: Floats, n_restricted: int, out: Evaluation) -> None:
    """Fill in the last four arrays of `out`, from the loadings times the whitener."""
    last = whitened.shape[1] - 1
    for factor in data.layout.factors:
        q = factor[WIDTH]
        start = factor[START]
        for level in range(factor[LEVELS]):
            row = factor[FIRST_ROW] + level * q
            for a in range(q):
                for b in range(q):
                    precision = data.weights[row] * out.g[row + a, b]
                    trace = precision - dot(whitened[row + a, :n_restricted], whitened[row + b])
                    explained = out.n * whitened[row + a, last] * whitened[row + b, last]
                    out.level_traces[row + a, b] = trace
                    out.precision[start + a, start + b] += precision
                    out.trace[start + a, start + b] += trace
                    out.score[start + a, start + b] += (explained - trace) / 2
