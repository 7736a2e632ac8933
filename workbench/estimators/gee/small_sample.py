"""Satterthwaite's degrees of freedom for a sandwich, found as by Bell and McCaffrey (2002)."""

from dataclasses import dataclass

import numpy as np

from workbench.arrays import Floats
from workbench.data.memory import require_memory
from workbench.estimators.degrees import Degrees
from workbench.estimators.gee.problem import Problem
from workbench.estimators.gee.solve import Solution
from workbench.kernels.gee.blocks import WEIGHT


@dataclass(frozen=True)
class SandwichDegrees(Degrees):
    """A contrast's estimated variance is Σ (v'score)² over subjects, a quadratic form in the residuals.

    Its mean and variance under the working model give the degrees of freedom, which therefore depend on the
    subjects' leverages and not on their residuals. In the units used here the total information is I.
    """

    root: Floats  # (p, p) from those units to the user's
    shares: Floats  # (m, p, p) the information S of one copy of each subject
    copies: Floats  # (m,)
    corrected: bool  # whether v is Mancl and DeRouen's (I - S)⁻¹c, or the contrast c itself

    def df(self, contrasts: Floats) -> Floats:
        v = (contrasts @ self.root).T[None]
        if self.corrected:
            left_out = np.minimum(self.copies, 1)[:, None, None] * self.shares
            v = np.asarray(np.linalg.solve(np.eye(len(self.root)) - left_out, v), float)
        # The covariance of v'score is v'Sv - t't within a subject, and -t't between two, where t = Sv.
        t = self.shares @ v
        own, overlap = (v * t).sum(axis=1), (t * t).sum(axis=1)
        between = np.einsum("m,mar,mbr->abr", self.copies, t, t)
        squares = self.copies @ (own * (own - 2 * overlap)) + (between**2).sum(axis=(0, 1))
        with np.errstate(all="ignore"):
            return np.fmax((self.copies @ (own - overlap)) ** 2 / squares, 1.0)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """Hotelling's law for a covariance with this many degrees of freedom."""
        count = len(contrasts)
        df = max(self._pooled(contrasts, self.root), count)
        return (df - count + 1) / df, df - count + 1


def sandwich_degrees(problem: Problem, solution: Solution, corrected: bool) -> SandwichDegrees:
    layout, m, p = problem.layout, problem.layout.n_subjects, problem.layout.n_terms
    require_memory(48 * m * (p + 1) ** 2, "Degrees of freedom", "So many subjects do not need them.")
    products = layout.subject_products(problem.model, solution.correlation.alpha, solution.coefficients)
    copies = layout.table[WEIGHT][layout.firsts]
    lower, copies = products[copies > 0, :p, :p], copies[copies > 0]
    information = lower + np.tril(lower, -1).mT
    white = np.linalg.inv(np.linalg.cholesky(information.sum(axis=0)))
    shares = white @ information @ white.T / copies[:, None, None]
    return SandwichDegrees(problem.transform @ white.T, shares, copies, corrected)
