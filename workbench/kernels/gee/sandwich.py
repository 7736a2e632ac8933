"""The sum of squared influences that is a sandwich covariance."""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.linalg import cholesky, cholesky_solve


@kernel
def add_influences(
    groups: Floats, subjects: Floats, labels: Ints, weights: Floats, penalties: Floats, out: Floats
) -> int:
    """Add u u' to `out` (groups, p, p) for each subject, where u = B⁻¹ score and B its group's information.

    `groups` and `subjects` are sums from `add_products`. If `subjects` has their information too, each one's
    is left out of B. A penalty counts as a prior, in the meat as in the bread. Returns -1, or else a subject
    without whom B is singular.
    """
    p, corrected = out.shape[1], subjects.shape[1] > 1
    factor, influence = np.zeros((p, p)), np.zeros(p)
    for g in range(len(groups)):
        ready = False
        # Below zero are p imaginary subjects, whose scores make up the prior.
        for i in range(-p if penalties[g] else 0, len(labels)):
            weight = penalties[g] if i < 0 else weights[i] if labels[i] == g else 0.0
            if weight == 0:
                continue
            if corrected or not ready:
                for a in range(p):
                    for b in range(a + 1):
                        factor[a, b] = groups[g, a, b]
                        if corrected and i >= 0:
                            factor[a, b] -= subjects[i, a, b] / max(weight, 1.0)
                    factor[a, a] += penalties[g]
                ready = cholesky(factor)
                for a in range(p):
                    if not ready or (corrected and factor[a, a] ** 2 < 1e-9 * groups[g, a, a]):
                        return max(i, 0)
            for a in range(p):
                influence[a] = (1.0 if a == i + p else 0.0) if i < 0 else subjects[i, -1, a] / weight
            cholesky_solve(factor, influence)
            for a in range(p):
                for b in range(p):
                    out[g, a, b] += weight * influence[a] * influence[b]
    return -1
