"""An arm with AR(1) noise, in work that is linear in its rows.

A row that is d visits after its subject's previous one has the correlation φ = ρ^d with it. The bidiagonal L
replaces it by (row - φ previous) / √(v (1 - φ²)), so that LVL' = I. With M_i = L V_i L', all that the
likelihood needs follows from E = L[XR r] and M_i E. Here M_v = I / v, and M_ρ = -(L_ρ L⁻¹ + its transpose).
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.mmrm.arms import Arm, ArmSums, Weighted
from workbench.estimators.mmrm.patterns import Patterns
from workbench.kernels.autoregressive import add_backward, multiply


class Ar1Arm(Arm):
    """The parameters are the variance v and ρ. The state is the bands of L, with a column for each gap."""

    def __init__(self, patterns: Patterns) -> None:
        seen = patterns.seen.repeat(np.diff(patterns.bounds), axis=0)
        rows = patterns.rows.reshape(seen.size, -1).compress(seen.ravel(), axis=0)
        self._columns = np.ascontiguousarray(rows.T)  # (p + 1, n)
        self._gaps = _gaps(seen)
        row_counts = patterns.counts.repeat(patterns.seen.sum(axis=1))
        self._gap_counts = np.bincount(_gaps(patterns.seen), row_counts)  # weighted rows with each gap
        self._n_obs = float(row_counts.sum())
        self._lags = np.arange(len(self._gap_counts), dtype=float)

    def weigh(self, theta: Floats) -> Weighted | None:
        variance, rho = theta.tolist()
        if not (0 < variance < math.inf and abs(rho) < 1):
            return None
        phi = self._correlations(rho)
        innovation_variances = variance * (1 - phi * phi)
        own = innovation_variances**-0.5
        bands = np.array([own, -phi * own])
        whitened = self._times(bands, self._columns)
        log_det = float(self._gap_counts.dot(np.log(innovation_variances)))
        return Weighted(theta, log_det, whitened.dot(whitened.T), bands)

    def sums(self, weighted: Weighted, transform: Floats, reml: bool) -> ArmSums:
        variance = weighted.theta[0]
        slopes, bends, (trace, square_trace, bend_trace) = self._in_rho(weighted.theta)
        columns = transform.T.dot(self._columns)
        whitened = self._times(weighted.state, columns)
        moved = self._times(slopes, columns)
        counted = slice(None) if reml else slice(-1, None)  # ML has no terms in X
        bent = self._times(bends, columns[counted])
        half_gram_bend = np.vdot(moved[counted], moved[counted]) + np.vdot(whitened[counted], bent)
        add_backward(weighted.state, slopes, self._gaps, whitened, moved)  # which makes it -M_ρ E

        products = np.array([whitened.dot(whitened.T) / variance, -whitened.dot(moved.T)])
        by_variance, by_rho = products.diagonal(axis1=1, axis2=2)
        rho_squares = np.einsum("cn,cn->c", moved, moved)
        # (2, 2, p + 1) the diagonals of E'M_i M_j E
        squares = np.array([[by_variance / variance, by_rho / variance], [by_rho / variance, rho_squares]])

        score = (
            np.array([by_variance[counted].sum() - self._n_obs / variance, by_rho[counted].sum() - trace]) / 2
        )
        traces = np.array([[self._n_obs / variance**2, trace / variance], [trace / variance, square_trace]])
        if reml:
            traces -= 2 * squares[:, :, :-1].sum(axis=2)
        # The scores along V's second derivatives. V⁻¹V_ρρV⁻¹ is 2 V⁻¹V_ρV⁻¹V_ρV⁻¹ less that of V⁻¹ itself.
        along_both = score[1] / variance
        along_rho = rho_squares[counted].sum() - half_gram_bend - bend_trace / 2
        curvature = np.array([[0, along_both], [along_both, along_rho]])
        return ArmSums(score, traces, squares[:, :, -1] - curvature, products)

    def second_order(self, weighted: Weighted, transform: Floats, theta_cov: Floats) -> Floats:
        slopes, _, _ = self._in_rho(weighted.theta)
        design = transform[:, :-1].T.dot(self._columns)
        whitened = self._times(weighted.state, design)
        moved = self._times(slopes, design)
        add_backward(weighted.state, slopes, self._gaps, whitened, moved)
        parts = whitened / weighted.theta[0], -moved  # each M_i LXR
        return np.sum([theta_cov[i, j] * parts[i].dot(parts[j].T) for i, j in np.ndindex(2, 2)], axis=0)

    def _correlations(self, rho: float) -> Floats:
        """φ for each gap."""
        phi = rho**self._lags
        phi[0] = 0
        return phi

    def _in_rho(self, theta: Floats) -> tuple[Floats, Floats, list[float]]:
        """The bands of L_ρ and of L_ρρ; and the traces of M_ρ, of its square, and of V⁻¹V_ρρ."""
        variance, rho = theta.tolist()
        lags = self._lags
        phi = self._correlations(rho)
        slope = lags * rho ** np.maximum(lags - 1, 0)  # of φ
        bend = lags * (lags - 1) * rho ** np.maximum(lags - 2, 0)
        inflation = 1 / (1 - phi * phi)
        squared_slope = slope * slope * inflation

        size = inflation**1.5 / math.sqrt(variance)
        in_phi = np.array([phi * size, -size])
        twice_in_phi = np.array([1 + 2 * phi * phi, -3 * phi]) * size
        # The first trace is the derivative of log|V|, and the third less the second is its next derivative.
        by_row = np.array([-phi * slope, (1 + phi * phi) * squared_slope, -phi * bend]) * inflation
        traces = 2 * by_row.dot(self._gap_counts)
        return in_phi * slope, twice_in_phi * squared_slope + in_phi * bend, traces.tolist()

    def _times(self, bands: Floats, columns: Floats) -> Floats:
        product = np.empty(columns.shape)
        multiply(bands, self._gaps, columns, product)
        return product


def _gaps(seen: np.ndarray) -> Ints:
    """For each true entry of (m, T) `seen`, the visits since the one before, or 0 for a subject's first."""
    subjects, visits = np.divmod(np.flatnonzero(seen), seen.shape[1])
    gaps = np.zeros(len(visits), np.int64)
    gaps[1:] = (visits[1:] - visits[:-1]) * (subjects[1:] == subjects[:-1])
    return gaps
