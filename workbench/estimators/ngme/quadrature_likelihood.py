"""The likelihood with no process and at most one random effect u, as an integral over u for each subject.

With its mixing variable integrated out, a part of one dimension has a density in closed form, a Bessel
function. The first half of this file gives those densities, and the second integrates their product.

Heavy tails give that product narrow peaks and long shoulders. So the range of u is cut into intervals, each
with Lobatto's rule, and an interval is halved until a polynomial fits the integrand on it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import gammaln, k1e, kve

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, NgmeParameters, RandomPart
from workbench.estimators.ngme.scaling import ScaledPanel, subject_of_rows
from workbench.kernels.ngme.codes import ABSENT
from workbench.kernels.ngme.density_table import STEP, DensityTable, RowErrors, table_sums

_TABLE_GRID = np.sinh(STEP * np.arange(-900, 901))

# Lobatto's rule on [−1, 1]
_N_POINTS = 12
_POINTS = np.concatenate([[-1.0], legendre.Legendre.basis(_N_POINTS - 1).deriv().roots(), [1.0]])
_TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(_POINTS, _N_POINTS - 1))  # from values at the points
_WEIGHTS = 2 * _TO_COEFFICIENTS[0]

# The polynomial's last two terms may be this share of the integral, whose error is then near its square.
_TOLERANCE = 3e-4
_MAX_HALVINGS = 40
_NEGLIGIBLE_WEIGHT = 1e-11


def has_quadrature(operator: int, n_effects: int) -> bool:
    """Whether a model's likelihood is an integral of one dimension."""
    return operator == ABSENT and n_effects <= 1


def location(part: RandomPart) -> float:
    """The value of a part of one dimension where V is 0."""
    return float(-part.scale * part.skew[0] * part.unit_mean()[0])


def log_density(part: RandomPart, x: Floats) -> Floats:
    standardised = (x - location(part)) / part.scale
    return _joint_log_density(part, 1, standardised, standardised**2)


def _joint_log_density(part: RandomPart, n: Floats | int, sums: Floats, squares: Floats) -> Floats:
    """The log density of n values x with one V, from sums and sums of squares of (x − location) / scale."""
    constant = -n * math.log(part.scale * math.sqrt(2 * math.pi))
    if not part.law.non_normal:
        return constant - squares / 2
    p, a, b = part.unit_gig()
    skew = part.skew[0]
    # Given the values, V is GIG(p − n / 2, given_a, given_b).
    given_a = a + n * skew**2
    given_b = b + squares
    omega = np.sqrt(given_a * given_b)
    # The exponent is linear − ω. These nearly cancel in the long tail of a very skewed law, so there it is
    # found from gap = ω² − linear².
    linear = skew * sums
    gap = a * given_b + skew**2 * (n * b + (n * squares - sums**2))
    exponent = np.where(linear > 0, -gap / (omega + np.abs(linear) + 1e-300), linear - omega)
    prior_integral = _log_gig_integral(p, np.sqrt(a * b * np.ones(1)), b) - np.sqrt(a * b)
    return constant + exponent + _log_gig_integral(p - n / 2, omega, given_b) - prior_integral


def _log_gig_integral(p: Floats | float, omega: Floats, b: Floats | float) -> Floats:
    """ω + log ∫ v^(p − 1) exp(−(a v + b / v) / 2) dv, for p < 0 and ω = √(a b)."""
    order = -p
    with np.errstate(all="ignore"):
        log_bessel = np.log(k1e(omega) if np.all(order == 1) else kve(order, omega))
        if not np.isfinite(log_bessel).all():
            log_bessel = np.where(np.isfinite(log_bessel), log_bessel, _debye_expansion(order, omega))
        general = math.log(2) + order * np.log(omega / b) + log_bessel
        inverse_gamma = gammaln(order) + order * np.log(2 / b)  # the limit as ω tends to 0
        return np.where(omega > 1e-12, general, inverse_gamma)


def _debye_expansion(order: Floats | float, omega: Floats) -> Floats:
    """log kve(order, ω), for an order or an ω so large that SciPy's function overflows."""
    radius = np.hypot(order, omega)
    t = (order / radius) ** 2
    series = 1 - (3 - 5 * t) / (24 * radius) + (81 - 462 * t + 385 * t * t) / (1152 * radius**2)
    return (
        np.log(series * np.sqrt(math.pi / 2 / radius))
        - order**2 / (radius + omega)
        + order * np.arcsinh(order / omega)
    )


def _tabulate(part: RandomPart) -> DensityTable:
    """The log density, on a grid that is fine in its core and reaches far into its tails."""
    width = part.scale
    if part.law.non_normal:
        _, _, b = part.unit_gig()
        width *= math.sqrt(np.sum(b))
    centre = location(part)
    return DensityTable(log_density(part, centre + width * _TABLE_GRID), centre, width)


def abscissas(table: DensityTable) -> Floats:
    """The x of each of a table's values."""
    return table.centre + table.width * _TABLE_GRID


def _peak(table: DensityTable, drop: float) -> Floats:
    """The mode, between the two values of x at which the log density has fallen by `drop`."""
    high = np.flatnonzero(table.values > table.values.max() - drop)
    return abscissas(table).take([high[0] - 1, table.values.argmax(), high[-1] + 1], mode="clip")


class QuadratureNodes(NamedTuple):
    """The nodes of all subjects' integrals, in one list."""

    subjects: Ints
    u: Floats
    log_widths: Floats  # the log of each node's weight in the rule


class Integral(NamedTuple):
    loglik: float
    nodes: QuadratureNodes  # without those of negligible weight
    weights: Floats  # the posterior probability of each node, within its subject


@dataclass(frozen=True)
class Integrand:
    """The joint density p(y, u) of each subject's responses and random effect."""

    data: ScaledPanel
    parameters: NgmeParameters
    shared_noise: bool = False  # whether a subject's rows share one mixing variable

    @cached_property
    def factors(self) -> dict[int, tuple[DensityTable, RowErrors]]:
        """For each part, its log density and the errors at which that is taken."""
        data = self.data
        parts = self.parameters.parts
        row_errors = RowErrors(data.residual(self.parameters.beta), data.z.sum(axis=0), data.offsets)
        factors = {NOISE: (_tabulate(parts[NOISE]), row_errors)}
        if parts[EFFECTS].size:
            # The effect counts as one more row of each subject, whose error is u.
            m = data.n_subjects
            own_errors = RowErrors(np.zeros(m), -np.ones(m), np.arange(m + 1))
            factors[EFFECTS] = _tabulate(parts[EFFECTS]), own_errors
        return factors

    def log_values(self, subjects: Ints, u: Floats) -> Floats:
        """log p(y, u) for each pair of a subject and a u."""
        total = np.zeros(len(u))
        for index, (table, errors) in self.factors.items():
            if index == NOISE and self.shared_noise:
                total += self._shared_noise_log_density(subjects, u)
            else:
                total += table_sums(table, errors, subjects, u)
        return total

    def integrate(self, nodes: QuadratureNodes | None = None, tolerance: float = _TOLERANCE) -> Integral:
        """Integrate on the given nodes, which must come from nearby parameters, or else on new ones."""
        m = self.data.n_subjects
        if EFFECTS not in self.factors:
            nodes = QuadratureNodes(np.arange(m), np.zeros(m), np.zeros(m))
        if nodes is None:
            nodes, log_terms = self._adaptive_nodes(tolerance)
        else:
            log_terms = self.log_values(nodes.subjects, nodes.u) + nodes.log_widths
        logliks = _log_sums(nodes.subjects, log_terms, m)
        weights = np.exp(log_terms - logliks[nodes.subjects])
        kept = weights > _NEGLIGIBLE_WEIGHT
        kept_nodes = QuadratureNodes(nodes.subjects[kept], nodes.u[kept], nodes.log_widths[kept])
        return Integral(float(logliks.sum()), kept_nodes, weights[kept])

    def _adaptive_nodes(self, tolerance: float) -> tuple[QuadratureNodes, Floats]:
        """New nodes, and the log of each one's term. Intervals are in s, where u = centre + width sinh(s)."""
        m = self.data.n_subjects
        centres, widths, edges = self._first_intervals()
        interval_subjects = np.repeat(np.arange(m), edges.shape[1] - 1)
        low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        accepted_nodes = []
        accepted_terms = []
        accepted_sums = np.full(m, -np.inf)
        for halving in range(1, _MAX_HALVINGS + 1):
            # These arrays have a row for each open interval, and a column for each point of the rule.
            half_length = np.maximum(high - low, 1e-300)[:, None] / 2
            s = low[:, None] + half_length * (1 + _POINTS)
            subjects = np.repeat(interval_subjects, _N_POINTS).reshape(-1, _N_POINTS)
            u = centres[subjects] + widths[subjects] * np.sinh(s)
            log_widths = np.log(half_length * _WEIGHTS) + np.log(widths[subjects] * np.cosh(s))
            log_terms = self.log_values(subjects.ravel(), u.ravel()).reshape(s.shape) + log_widths

            logliks = np.logaddexp(accepted_sums, _log_sums(subjects.ravel(), log_terms.ravel(), m))
            shares = np.exp(log_terms - logliks[subjects])
            last_coefficients = shares / _WEIGHTS @ _TO_COEFFICIENTS[-2:].T
            rough = np.abs(last_coefficients).sum(axis=1) > tolerance
            if halving == _MAX_HALVINGS:
                rough[:] = False
            nodes = QuadratureNodes(subjects[~rough].ravel(), u[~rough].ravel(), log_widths[~rough].ravel())
            terms = log_terms[~rough].ravel()
            accepted_nodes.append(nodes)
            accepted_terms.append(terms)
            if not rough.any():
                break

            accepted_sums = np.logaddexp(accepted_sums, _log_sums(nodes.subjects, terms, m))
            middle = (low + high)[rough] / 2
            low = np.concatenate([low[rough], middle])
            high = np.concatenate([middle, high[rough]])
            interval_subjects = np.tile(interval_subjects[rough], 2)
        columns = [np.concatenate(column) for column in zip(*accepted_nodes, strict=True)]
        return QuadratureNodes(*columns), np.concatenate(accepted_terms)

    def _first_intervals(self) -> tuple[Floats, Floats, Floats]:
        """Each subject's centre and width in u, and the edges in s of its first intervals.

        The integrand can peak where the subject's rows put u, and where the prior does. Edges lie at both.
        """
        m = self.data.n_subjects
        noise_table, (residual, z, _) = self.factors[NOISE]
        prior_table, _ = self.factors[EFFECTS]
        noise_left, noise_mode, noise_right = _peak(noise_table, 0.5)  # ± 1 SD of a normal law
        prior_peak = _peak(prior_table, 8.0)  # ± 4 SDs
        prior_left, prior_mode, prior_right = prior_peak

        # The centre is the median of the values of u that the subject's rows suggest.
        rows = np.flatnonzero(z)
        subjects = self._row_subjects[rows]
        suggested = (residual[rows] - noise_mode) / z[rows]
        counts = np.bincount(subjects, minlength=m)
        in_order = np.append(suggested[np.lexsort((suggested, subjects))], 0.0)
        medians = in_order[np.cumsum(counts) - (counts + 1) // 2]
        centres = np.where(counts > 0, medians, prior_mode)

        noise_precision = (2 / (noise_right - noise_left)) ** 2
        prior_precision = (8 / (prior_right - prior_left)) ** 2
        widths = 1 / np.sqrt(self._subject_sums(z * z) * noise_precision + prior_precision)

        prior_edges = np.arcsinh((prior_peak - centres[:, None]) / widths[:, None])
        own_edges = np.tile([-2.3, 0, 2.3], (m, 1))
        far = np.abs(prior_edges).max(axis=1, keepdims=True) + 14
        return centres, widths, np.sort(np.hstack([-far, far, prior_edges, own_edges]))

    @cached_property
    def _row_subjects(self) -> Ints:
        return subject_of_rows(self.data.offsets)

    def _subject_sums(self, values: Floats) -> Floats:
        return np.bincount(self._row_subjects, values, self.data.n_subjects).astype(float)

    def _shared_noise_log_density(self, subjects: Ints, u: Floats) -> Floats:
        """log p(y | u) if a subject's rows share one V. It needs only their sum and sum of squares."""
        part = self.parameters.parts[NOISE]
        _, errors = self.factors[NOISE]
        r = (errors.residual - location(part)) / part.scale
        z = errors.z / part.scale
        # Squares are taken about each subject's least-squares u, so that no large terms cancel.
        zz = self._subject_sums(z * z)
        best_u = self._subject_sums(r * z) / np.where(zz > 0, zz, 1)
        least_squares = self._subject_sums((r - z * best_u[self._row_subjects]) ** 2)
        squares = least_squares[subjects] + zz[subjects] * (u - best_u[subjects]) ** 2
        sums = self._subject_sums(r)[subjects] - u * self._subject_sums(z)[subjects]
        return _joint_log_density(part, self.data.counts[subjects].astype(float), sums, squares)


def _log_sums(subjects: Ints, logs: Floats, m: int) -> Floats:
    """(m,) log Σ exp(logs) within each subject, without overflow."""
    highest = np.full(m, -np.inf)
    np.maximum.at(highest, subjects, logs)
    with np.errstate(divide="ignore"):
        return highest + np.log(np.bincount(subjects, np.exp(logs - highest[subjects]), m))


def effect_moments(data: ScaledPanel, parameters: NgmeParameters) -> tuple[Floats, Floats]:
    """(m,) the posterior mean and variance of each subject's effect."""
    _, nodes, weights = Integrand(data, parameters).integrate()
    means = np.bincount(nodes.subjects, weights * nodes.u).astype(float)
    deviations = nodes.u - means[nodes.subjects]
    return means, np.bincount(nodes.subjects, weights * deviations**2).astype(float)


def effect_slice_means(data: ScaledPanel, parameters: NgmeParameters, count: int) -> Floats:
    """(count, m) the mean of each subject's effect in `count` equally likely slices of its posterior."""
    _, nodes, weights = Integrand(data, parameters).integrate(tolerance=1e-9)
    order = np.lexsort((nodes.u, nodes.subjects))
    u = nodes.u[order]
    weights = weights[order]
    # A subject's weights add up to 1, so subject i takes up the cumulative weight from i to i + 1.
    edges = np.arange(data.n_subjects * count + 1) / count
    areas = np.interp(edges, np.append(0, np.cumsum(weights)), np.append(0, np.cumsum(weights * u)))
    return count * np.diff(areas).reshape(-1, count).T
