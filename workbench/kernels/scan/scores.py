"""Each subject's scores and information under a WiSER fit.

With D = diag(exp(w'tau)) and G = Z'D⁻¹Z, the precision is P = D⁻¹ - D⁻¹ Z M Z'D⁻¹, where
M = (Sigma⁻¹ + G)⁻¹. A variance parameter a has the score tr(P dV_a P (rr' - V)), and the information
tr(P dV_a P dV_b). Both are twice those of the Gaussian likelihood, which changes no test.
"""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import inlined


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
    level: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The (m, k) scores, each subject's information times `level` (m, k), and the (k, k) weighted total.

    Only the total's lower triangle is filled.
    The designs are row-major, `precisions` is the diagonal of D⁻¹, and Sigma is `root @ root.T`.
    The parameters are beta, tau, and the entries of Sigma's upper triangle.
    """
    m, p, q, l, k = len(weights), x.shape[1], z.shape[1], w.shape[1], len(level)
    scores, cross, total, own = np.zeros((m, k)), np.zeros((m, k)), np.zeros((k, k)), np.zeros((k, k))
    G, M, A, H, spare = np.zeros((5, q, q))
    G_by_w, MG_by_w = np.zeros((2, l, q, q))  # G with each row times a column of w, and M times that
    xz, zr, effects, ze = np.zeros((p, q)), np.zeros(q), np.zeros(q), np.zeros(q)
    for i in range(m):
        G[:], G_by_w[:], xz[:], zr[:], effects[:], ze[:], own[:] = 0, 0, 0, 0, 0, 0, 0
        for j in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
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
        _posterior(G, root, M, A, spare)
        for a in range(q):
            for b in range(q):
                effects[a] += M[a, b] * zr[b]

        for j in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
            within, leverage = residuals[j], 0.0
            for a in range(q):
                within -= z[j, a] * effects[a]
                for b in range(q):
                    leverage += z[j, a] * M[a, b] * z[j, b] * precisions[j]
            e = within * precisions[j]  # an entry of Pr
            for a in range(q):
                ze[a] += z[j, a] * e
            for c in range(p):
                scores[i, c] += x[j, c] * e
                for d in range(c + 1):
                    own[c, d] += x[j, c] * x[j, d] * precisions[j]
            for c in range(l):
                scores[i, p + c] += w[j, c] * (e * within - 1 + leverage)
                for d in range(c + 1):
                    own[p + c, p + d] += w[j, c] * w[j, d] * (1 - 2 * leverage)

        for c in range(p):
            for a in range(q):
                product = 0.0
                for b in range(q):
                    product += M[a, b] * xz[c, b]
                for d in range(c + 1):
                    own[c, d] -= product * xz[d, a]
        _multiply(M, G, A)
        for a in range(q):
            for b in range(q):
                A[a, b] = (a == b) - A[a, b]  # PZ = D⁻¹ZA
        for c in range(l):
            _multiply(M, G_by_w[c], MG_by_w[c])
            for d in range(c + 1):
                for a in range(q):
                    for b in range(q):
                        own[p + c, p + d] += MG_by_w[c, a, b] * MG_by_w[d, b, a]
            _multiply(G_by_w[c], A, spare)
            row = p + l
            for a in range(q):
                for b in range(a, q):
                    for d in range(q):
                        own[row, p + c] += A[d, a] * spare[d, b]
                    row += 1
        _multiply(G, A, H)  # Z'PZ
        row = p + l
        for a in range(q):
            for b in range(a, q):
                scores[i, row], column = ze[a] * ze[b] - H[a, b], p + l
                for c in range(q):
                    for d in range(c, q):
                        own[row, column] = (H[a, c] * H[b, d] + H[a, d] * H[b, c]) / 2
                        column += 1
                row += 1

        for c in range(k):
            for d in range(0 if c < p else p, c + 1):  # the mean and the variance share no information
                total[c, d] += weights[i] * own[c, d]
                cross[i, c] += own[c, d] * level[d]
                cross[i, d] += own[c, d] * level[c] * (d < c)
    return scores, cross, total


@inlined
def _multiply(left: Floats, right: Floats, out: Floats) -> None:
    q = len(out)
    for a in range(q):
        for b in range(q):
            entry = 0.0
            for c in range(q):
                entry += left[a, c] * right[c, b]
            out[a, b] = entry


@inlined
def _posterior(G: Floats, root: Floats, M: Floats, inner: Floats, spare: Floats) -> None:
    """M = L (I + L'GL)⁻¹ L' for L = `root`, which exists for a singular Sigma too."""
    q = len(G)
    _multiply(G, root, spare)
    for a in range(q):
        for b in range(q):
            inner[a, b], M[a, b] = a == b, 0.0
            for c in range(q):
                inner[a, b] += root[c, a] * spare[c, b]
    for a in range(q):
        for b in range(q):
            spare[a, b] = root[a, b]
    for a in range(q):  # Gaussian elimination gives M one term of rank 1 at a time
        for b in range(q):
            for c in range(q):
                M[b, c] += spare[b, a] * spare[c, a] / inner[a, a]
        for b in range(a + 1, q):
            factor = inner[b, a] / inner[a, a]
            for c in range(q):
                inner[b, c] -= factor * inner[a, c]
                spare[c, b] -= factor * spare[c, a]
