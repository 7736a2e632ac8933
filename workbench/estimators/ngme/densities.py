"""The density of a part of one dimension, with its mixing variable integrated out: a Bessel function."""

import math

import numpy as np
from scipy.special import gammaln, k1e, kve

from workbench.arrays import Floats
from workbench.estimators.ngme.parameters import Part
from workbench.kernels.ngme.tables import STEP, Table

_SINH = np.sinh(STEP * np.arange(-900, 901))


def location(part: Part) -> float:
    """The value of the part where V is 0."""
    return float(-part.scale * part.skew[0] * part.law.centre(np.ones(1), part.nu)[0])


def log_density(part: Part, x: Floats) -> Floats:
    shifted = (x - location(part)) / part.scale
    return shared_log_density(part, 1, shifted, shifted**2)


def shared_log_density(part: Part, n: Floats | int, sums: Floats, squares: Floats) -> Floats:
    """Of n values with one V, from the sum and the sum of squares of (value − location) / scale."""
    constant = -n * math.log(part.scale * math.sqrt(2 * math.pi))
    if not part.law.mixed:
        return constant - squares / 2
    (p, a, b), skew = part.law.gig(np.ones(1), part.nu), part.skew[0]
    given_a, given_b, tilt = a + n * skew**2, b + squares, skew * sums
    omega = np.sqrt(given_a * given_b)
    # tilt − ω, which all but cancel in the long tail of a very skewed law.
    gap = a * given_b + skew**2 * (n * b + (n * squares - sums**2))
    exponent = np.where(tilt > 0, -gap / (omega + np.abs(tilt) + 1e-300), tilt - omega)
    whole = _log_gig_integral(p, np.sqrt(a * b * np.ones(1)), b) - np.sqrt(a * b)
    return constant + exponent + _log_gig_integral(p - n / 2, omega, given_b) - whole


def tabulate(part: Part) -> Table:
    """The log density, on a scale that follows both its core and its tails."""
    core = math.sqrt(np.sum(part.law.gig(np.ones(1), part.nu)[2])) if part.law.mixed else 1.0
    empty = Table(_SINH, location(part), part.scale * core)
    return empty._replace(values=log_density(part, abscissas(empty)))


def abscissas(table: Table) -> Floats:
    return table.centre + table.width * _SINH


def peak(table: Table, drop: float) -> Floats:
    """The mode, between the two places where the log density has fallen by `drop`."""
    high = np.flatnonzero(table.values > table.values.max() - drop)
    return abscissas(table).take([high[0] - 1, table.values.argmax(), high[-1] + 1], mode="clip")


def _log_gig_integral(p: Floats | float, omega: Floats, b: Floats | float) -> Floats:
    """ω + log ∫ v^(p − 1) exp(−(a v + b / v) / 2) dv, for p < 0 and ω = √(a b)."""
    order = -p
    with np.errstate(all="ignore"):
        bessel = np.log(k1e(omega) if np.all(order == 1) else kve(order, omega))
        if not np.isfinite(bessel).all():  # then the order or ω is large, and Debye's expansion holds
            radius = np.hypot(order, omega)
            t = (order / radius) ** 2
            series = 1 - (3 - 5 * t) / (24 * radius) + (81 - 462 * t + 385 * t * t) / (1152 * radius**2)
            debye = (
                np.log(series * np.sqrt(math.pi / 2 / radius))
                - order**2 / (radius + omega)
                + order * np.arcsinh(order / omega)
            )
            bessel = np.where(np.isfinite(bessel), bessel, debye)
        general = math.log(2) + order * np.log(omega / b) + bessel
        return np.where(omega > 1e-12, general, gammaln(order) + order * np.log(2 / b))
