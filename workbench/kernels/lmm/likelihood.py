"""The log-likelihood of a linear mixed model, with its score and its information, under ML and REML."""

import math
from typing import NamedTuple

from workbench.arrays import Floats
from workbench.kernels.dense import (
    add_combination,
    add_multiple,
    add_outer,
    apply,
    cross,
    dot,
    inverse_factor,
    lower_gram,
    multiply_by_lower,
    scaled,
)
from workbench.kernels.linking import helper, in_place, long_loop
from workbench.kernels.lmm.subjects import (
    DETAILED,
    N_MATRICES,
    OBSERVED,
    OUTER,
    PRECISION,
    SCORE_ONLY,
    Z_SOLVED,
    G,
    Subjects,
    place_in_g,
    sum_over_subjects,
)
from workbench.kernels.storage import empty, flat, reshaped, zeros


class Workspace(NamedTuple):
    """What the last evaluation has left for each subject."""

    matrices: Floats  # (N_MATRICES, q², m)
    u: Floats  # (q, m)
    loadings: Floats  # (p, q, m) √w X'V⁻¹Z, times the whitener


class Evaluation(NamedTuple):
    """The likelihood at one point. Here V stands for all of a subject's rows, and r is their residual.

    Under ML, the fields up to `beta_information` are weighted sums over subjects. Under REML,
    P = V⁻¹ - V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹ replaces V⁻¹ in `trace` and `products`.
    """

    n_subjects: float
    n: float  # the degrees of freedom of σ²
    log_det: float  # log|V|, and under REML log|X'V⁻¹X| too
    squares: float  # r'V⁻¹r
    beta_score: Floats  # X'V⁻¹r
    outer: Floats  # uu'
    precision: Floats  # G
    trace: Floats  # the derivative of log_det in Λ, which under ML is G again
    products: Floats  # between two directions D and E of Λ, it gives tr(GDGE)
    beta_information: Floats  # X'V⁻¹X
    whitener: Floats  # L⁻¹, for X'V⁻¹X = LL'
    coupling: Floats  # (p, q²) minus the derivative in Λ of the whitened `beta_score`; empty unless OBSERVED
    observed: Floats  # the observed information of Λ, with β and σ² profiled out; empty unless OBSERVED


@helper
def new_workspace(data: Subjects) -> Workspace:
    _, q, m = data.design.shape
    return Workspace(empty((N_MATRICES, q * q, m)), empty((q, m)), empty(data.design.shape))


@in_place
def log_likelihood(at: Evaluation) -> float:
    return -0.5 * (at.log_det + at.n * (math.log(2 * math.pi * at.squares / at.n) + 1))


@helper
def evaluate(
    data: Subjects, point: Floats, reml: bool, wanted: int, whitener: Floats, work: Workspace
) -> Evaluation:
    """The likelihood at `point`. For SCORE_ONLY, which is for ML, the given `whitener` is passed on."""
    p, q, m = data.design.shape
    design = reshaped(data.design, (p, q * m))
    residuals = scaled(1.0, flat(data.responses))
    add_combination(residuals, -1.0, point[:p], design)
    kept = DETAILED if reml and wanted < DETAILED else wanted
    log_det, squares, outer, moments = sum_over_subjects(
        data, point[p:], residuals, work.matrices, work.u, kept
    )
    precision, products = _unpack_moments(moments, q)

    to_residual = scaled(-1.0, point[: p + 1])  # [X y] times this is the residual
    to_residual[p] = 1.0
    within_score = apply(data.within, to_residual)
    squares += dot(within_score, to_residual)
    beta_score = apply(design, residuals)
    add_multiple(beta_score, 1.0, within_score[:p])

    information = coupling = observed = zeros((0, 0))
    loadings = reshaped(work.loadings, (p, q * m))
    if wanted != SCORE_ONLY:
        _multiply_each(work.matrices[PRECISION], data.design, work.loadings)
        information = cross(design, loadings)
        for j in range(p):
            add_multiple(information[j], 1.0, data.within[j, :p])
        whitener = inverse_factor(information)
    if reml or wanted == OBSERVED:
        _multiply_each(work.matrices[Z_SOLVED], data.design, work.loadings)
        multiply_by_lower(whitener, loadings)

    n = data.n_obs
    trace = scaled(1.0, precision)
    g = work.matrices[G]
    if reml:
        n -= p
        for j in range(p):
            log_det -= 2 * math.log(whitener[j, j])
        _restrict(work.loadings, g, trace, products)
    if wanted == OBSERVED:
        coupling = _coupling(work.loadings, work.u, data.weights)
        observed = _observed_information(
            cross(work.matrices[OUTER], g), coupling, products, outer, squares, n, q
        )
    return Evaluation(
        moments[0], n, log_det, squares, beta_score, outer, precision, trace, products,
        information, whitener, coupling, observed,
    )  # fmt: skip


@helper
def by_pair_of_effects(loadings: Floats) -> Floats:
    """(q², p²) minus the derivative in Λ of the whitened X'V⁻¹X."""
    p, q, m = loadings.shape
    pairs = zeros((q * q, p * p))
    _add_regrouped(pairs, 1.0, lower_gram(reshaped(loadings, (p * q, m))), p, q)
    for a in range(q):  # the Gram matrix had only its lower triangle
        for b in range(q):
            for j in range(p):
                for k in range(j + (b < a)):
                    pairs[b * q + a, k * p + j] = pairs[a * q + b, j * p + k]
    return pairs


@helper
def _unpack_moments(moments: Floats, q: int) -> tuple[Floats, Floats]:
    """`precision` and `products`, from Σ w gg'."""
    size = 1 + q * (q + 1) // 2
    precision = zeros(q * q)
    products = zeros((q * q, q * q))
    for a in range(q):
        for b in range(q):
            row = size * place_in_g(a, b)
            precision[a * q + b] = moments[row]
            for c in range(q):
                for d in range(q):
                    products[a * q + c, b * q + d] = moments[row + place_in_g(c, d)]
    return precision, products


@helper
def _restrict(loadings: Floats, g: Floats, trace: Floats, products: Floats) -> None:
    """Turn the `trace` and the `products` of ML into those of REML."""
    p, q, m = loadings.shape
    lost = zeros((q * q, m))  # each subject's Z'V⁻¹Z - Z'PZ
    pairs = by_pair_of_effects(loadings)
    for j in range(p):
        for a in range(q):
            for b in range(q):
                _add_product(lost[a * q + b], j > 0, loadings[j, a], loadings[j, b])
                trace[a * q + b] -= pairs[a * q + b, j * p + j]
    _add_regrouped(products, -2.0, cross(lost, g), q, q)
    add_multiple(flat(products), 1.0, flat(cross(pairs, pairs)))  # unlike V⁻¹, P joins different subjects


@helper
def _coupling(loadings: Floats, u: Floats, weights: Floats) -> Floats:
    p, q, m = loadings.shape
    weighted_u = zeros((q, m))
    for a in range(q):
        for i in range(m):
            weighted_u[a, i] = math.sqrt(weights[i]) * u[a, i]
    return reshaped(cross(reshaped(loadings, (p * q, m)), weighted_u), (p, q * q))


@helper
def _observed_information(
    outer_times_g: Floats, coupling: Floats, products: Floats, outer: Floats,
    squares: float, n: float, q: int,
) -> Floats:  # fmt: skip
    """r'V⁻¹V_i P V_jV⁻¹r / σ², less half the `products`, and less what estimating σ² takes."""
    variance = squares / n
    observed = zeros((q * q, q * q))
    _add_regrouped(observed, 1 / variance, outer_times_g, q, q)
    for j in range(len(coupling)):
        add_outer(observed, -1 / variance, coupling[j])
    add_multiple(flat(observed), -0.5, flat(products))
    add_outer(observed, -0.5 / (squares * variance), outer)
    return observed


@in_place
def _add_regrouped(out: Floats, factor: float, matrix: Floats, p: int, q: int) -> None:
    """Add to `out[(a, b), (j, k)]` a multiple of `matrix[(j, a), (k, b)]`, for j, k < p and a, b < q."""
    for j in range(p):
        for a in range(q):
            for k in range(p):
                for b in range(q):
                    out[a * q + b, j * p + k] += factor * matrix[j * q + a, k * q + b]


@in_place
def _multiply_each(matrices: Floats, vectors: Floats, out: Floats) -> None:
    """Put in `out` each subject's matrix (q², m) times its vectors (p, q, m)."""
    p, q, _ = vectors.shape
    for j in range(p):
        for a in range(q):
            for b in range(q):
                _add_product(out[j, a], b > 0, matrices[a * q + b], vectors[j, b])


@long_loop
def _add_product(out: Floats, keeps_old: bool, first: Floats, second: Floats) -> None:
    for i in range(len(out)):
        out[i] = first[i] * second[i] + (out[i] if keeps_old else 0.0)
