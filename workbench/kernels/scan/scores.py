"""Each subject's scores and information under a WiSER fit. A scan computes them once, for all its tests.

With D = diag(exp(w'tau)) and G = Z'D⁻¹Z, the precision is P = D⁻¹ - D⁻¹ Z M Z'D⁻¹, where
M = (Sigma⁻¹ + G)⁻¹. With N = I - MG, PZ = D⁻¹ZN, and C = Z'PZ = GN. G_c is G with each row of the data
weighted by column c of w.

A variance parameter a has the score tr(P dV_a P (rr' - V)), and the information tr(P dV_a P dV_b). Both are
twice those of the Gaussian likelihood, which changes no test.
"""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import inlined

# Numba pastes such a function into its caller before LLVM sees it, so the steps compile as one loop.
_step = kernel(inline="always")


@kernel
def subject_scores(
    x: Floats,
    z: Floats,
    w: Floats,
    residuals: Floats,
    precisions: Floats,
    offsets: Ints,
    weights: Floats,
    root: Floats,
    intercept: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The (m, k) scores, each subject's information times `intercept` (m, k), and the total information.

    The k parameters are beta, tau, and the entries of Sigma's upper triangle. The (k, k) total is weighted,
    and only its lower triangle is filled. The designs are row-major, `precisions` is the diagonal of D⁻¹,
    and Sigma is `root @ root.T`.
    """
    p, q, l = x.shape[1], z.shape[1], w.shape[1]
    m = len(weights)
    k = len(intercept)
    scores = np.zeros((m, k))
    cross = np.zeros((m, k))
    total = np.zeros((k, k))

    # Room for one subject at a time
    information = np.zeros((k, k))
    G, M, N, C, spare = np.zeros((5, q, q))
    G_by_w, MG_by_w = np.zeros((2, l, q, q))  # each G_c, and M times it
    xz = np.zeros((p, q))  # X'D⁻¹Z
    zr = np.zeros(q)  # Z'D⁻¹r
    effects = np.zeros(q)  # the predicted random effects, M Z'D⁻¹r
    u = np.zeros(q)  # Z'Pr

    for i in range(m):
        first, end = np.uint64(offsets[i]), np.uint64(offsets[i + 1])
        G[:], G_by_w[:], xz[:], zr[:], effects[:], u[:], information[:] = 0, 0, 0, 0, 0, 0, 0
        _add_cross_products(x, z, w, residuals, precisions, first, end, G, G_by_w, xz, zr)
        _set_m(G, root, M, N, spare)  # N is not needed yet, and serves as room
        for a in range(q):
            for b in range(q):
                effects[a] += M[a, b] * zr[b]
        _add_row_terms(x, z, w, residuals, precisions, first, end, M, effects, u, scores[i], information)
        _finish_beta_information(M, xz, information)

        _multiply(M, G, N)
        for a in range(q):
            for b in range(q):
                N[a, b] = (a == b) - N[a, b]
        _finish_tau_information(p, M, N, G_by_w, MG_by_w, spare, information)
        _multiply(G, N, C)
        _set_sigma_terms(p + l, C, u, scores[i], information)

        for c in range(k):
            first_column = 0 if c < p else p  # the mean and the variance share no information
            for d in range(first_column, c + 1):
                total[c, d] += weights[i] * information[c, d]
                cross[i, c] += information[c, d] * intercept[d]
                cross[i, d] += information[c, d] * intercept[c] * (d < c)  # from the upper triangle
    return scores, cross, total


@_step
def _add_cross_products(
    x: Floats, z: Floats, w: Floats, residuals: Floats, precisions: Floats, first: np.uint64, end: np.uint64,
    G: Floats, G_by_w: Floats, xz: Floats, zr: Floats,
) -> None:  # fmt: skip
    """The first pass over a subject's rows: G, each G_c, X'D⁻¹Z and Z'D⁻¹r."""
    p, q, l = x.shape[1], z.shape[1], w.shape[1]
    for j in range(first, end):
        for a in range(q):
            scaled = z[j, a] * precisions[j]
            zr[a] += scaled * residuals[j]
            for c in range(p):
                xz[c, a] += scaled * x[j, c]
            for b in range(a + 1):
                product = scaled * z[j, b]
                G[a, b] += product
                for c in range(l):
                    G_by_w[c, a, b] += product * w[j, c]
    for a in range(q):
        for b in range(a):
            G[b, a] = G[a, b]
            for c in range(l):
                G_by_w[c, b, a] = G_by_w[c, a, b]


@_step
def _add_row_terms(
    x: Floats, z: Floats, w: Floats, residuals: Floats, precisions: Floats, first: np.uint64, end: np.uint64,
    M: Floats, effects: Floats, u: Floats, score: Floats, information: Floats,
) -> None:  # fmt: skip
    """The second pass: u, the scores of beta and tau, and the part of their information from single rows."""
    p, q, l = x.shape[1], z.shape[1], w.shape[1]
    for j in range(first, end):
        within = residuals[j]  # the residual, less the predicted random effects
        leverage = 0.0
        for a in range(q):
            within -= z[j, a] * effects[a]
            for b in range(q):
                leverage += z[j, a] * M[a, b] * z[j, b] * precisions[j]
        weighted = within * precisions[j]  # an entry of Pr
        for a in range(q):
            u[a] += z[j, a] * weighted
        for c in range(p):
            score[c] += x[j, c] * weighted
            for d in range(c + 1):
                information[c, d] += x[j, c] * x[j, d] * precisions[j]
        for c in range(l):
            score[p + c] += w[j, c] * (weighted * within - 1 + leverage)
            for d in range(c + 1):
                information[p + c, p + d] += w[j, c] * w[j, d] * (1 - 2 * leverage)


@_step
def _finish_beta_information(M: Floats, xz: Floats, information: Floats) -> None:
    """Subtract X'D⁻¹Z M Z'D⁻¹X, which leaves X'PX."""
    p, q = xz.shape
    for c in range(p):
        for a in range(q):
            product = 0.0
            for b in range(q):
                product += M[a, b] * xz[c, b]
            for d in range(c + 1):
                information[c, d] -= product * xz[d, a]


@_step
def _finish_tau_information(
    p: int, M: Floats, N: Floats, G_by_w: Floats, MG_by_w: Floats, spare: Floats, information: Floats
) -> None:
    """Add tr(M G_c M G_d) for tau_c with tau_d, and N'G_c N for tau_c with Sigma."""
    l, q, _ = G_by_w.shape
    for c in range(l):
        _multiply(M, G_by_w[c], MG_by_w[c])
        for d in range(c + 1):
            for a in range(q):
                for b in range(q):
                    information[p + c, p + d] += MG_by_w[c, a, b] * MG_by_w[d, b, a]
        _multiply(G_by_w[c], N, spare)
        row = p + l
        for a in range(q):
            for b in range(a, q):
                for d in range(q):
                    information[row, p + c] += N[d, a] * spare[d, b]
                row += 1


@_step
def _set_sigma_terms(first_entry: int, C: Floats, u: Floats, score: Floats, information: Floats) -> None:
    """Sigma's score, uu' - C, and its information, which is the Kronecker product of C with itself."""
    q = len(C)
    row = first_entry
    for a in range(q):
        for b in range(a, q):
            score[row] = u[a] * u[b] - C[a, b]
            column = first_entry
            for c in range(q):
                for d in range(c, q):
                    information[row, column] = (C[a, c] * C[b, d] + C[a, d] * C[b, c]) / 2
                    column += 1
            row += 1


@inlined
def _set_m(G: Floats, root: Floats, M: Floats, middle: Floats, spare: Floats) -> None:
    """M = L (I + L'GL)⁻¹ L' for L = `root`, which exists for a singular Sigma too.

    `middle` is room for I + L'GL.
    """
    q = len(G)
    _multiply(G, root, spare)
    for a in range(q):
        for b in range(q):
            middle[a, b] = a == b
            M[a, b] = 0.0
            for c in range(q):
                middle[a, b] += root[c, a] * spare[c, b]
    for a in range(q):
        for b in range(q):
            spare[a, b] = root[a, b]
    for a in range(q):  # Gaussian elimination gives M one term of rank 1 at a time
        for b in range(q):
            for c in range(q):
                M[b, c] += spare[b, a] * spare[c, a] / middle[a, a]
        for b in range(a + 1, q):
            factor = middle[b, a] / middle[a, a]
            for c in range(q):
                middle[b, c] -= factor * middle[a, c]
                spare[c, b] -= factor * spare[c, a]


@inlined
def _multiply(left: Floats, right: Floats, out: Floats) -> None:
    q = len(out)
    for a in range(q):
        for b in range(q):
            entry = 0.0
            for c in range(q):
                entry += left[a, c] * right[c, b]
            out[a, b] = entry
