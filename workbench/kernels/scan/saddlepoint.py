"""The tails of a studentised sum, T = S / sqrt(Q), with S = sum(g_i a_i) and Q = sum(g_i² a_i²).

The scores a_i are fixed: `counts[j]` subjects have `scores[j]`. Each g_i is drawn independently, and is
`levels[h]` with the chance `shares[h]`. K(s, t) is the cumulant generating function of (S, Q).

The event T >= z is the union over v > 0 of the half-planes S - zQ / 2v >= zv / 2. The most likely
of them touches its boundary at Q = v², and gives Barndorff-Nielsen's r* = r + log(u / r) / r.
"""

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.jit import kernel

_CENTRE = 1.5  # nearer to 0, no half-plane is much more likely than the others, and r* is erratic
_LEAST_BEND = 0.05  # the same happens further out, at the z where an outlier changes sides
_STEPS = 40
_TOLERANCE = 1e-5


@kernel
def normal_deviates(z: Floats, levels: Floats, shares: Floats, scores: Floats, counts: Floats) -> Floats:
    """For each candidate, the standard normal deviate with the same tail as its z.

    `levels` and `shares` have a row for each candidate, and the mean of Q must be 1. A rising cubic joins
    the two tails. A z that T cannot reach gives NaN.
    """
    found = np.full(len(z), np.nan)
    for c in range(len(z)):
        if abs(z[c]) >= _CENTRE:
            found[c] = _deviate(z[c], levels[c], shares[c], scores, counts)[0]
        elif abs(z[c]) < _CENTRE:
            low, low_slope = _deviate(-_CENTRE, levels[c], shares[c], scores, counts)
            high, high_slope = _deviate(_CENTRE, levels[c], shares[c], scores, counts)
            rise, x = high - low, (z[c] + _CENTRE) / (2 * _CENTRE)
            first, last = min(2 * _CENTRE * low_slope, 3 * rise), min(2 * _CENTRE * high_slope, 3 * rise)
            found[c] = low + x * x * (3 - 2 * x) * rise + x * (1 - x) * ((1 - x) * first - x * last)
    return found


@kernel
def _deviate(
    signed: float, levels: Floats, shares: Floats, scores: Floats, counts: Floats
) -> tuple[float, float]:
    """r*, and the derivative of r in z. Newton's method finds s for each v, and v, each within a bracket."""
    z, sign = abs(signed), np.sign(signed)
    levels, tilted = sign * levels, np.empty(len(levels))
    s, log_v, low, high = z, 0.0, -np.inf, np.inf
    for _ in range(_STEPS):
        v = np.exp(log_v)
        slope, least, most = z / (2 * v), 0.0, np.inf
        for _ in range(_STEPS):
            K, S, Q, SS, SQ, QQ = _cumulants(s, -s * slope, levels, shares, scores, counts, tilted)
            gap, variance = S - slope * Q - z * v / 2, SS - 2 * slope * SQ + slope**2 * QQ
            if gap**2 < _TOLERANCE**2 * variance:
                break
            least, most = (s, most) if gap < 0 else (least, s)
            step = s - gap / variance
            s = step if least < step < min(most, 4 * s) else min((least + most) / 2, 4 * s)
        bend = 1 - s * z * (QQ - (SQ - slope * QQ) ** 2 / variance) / (4 * v**3)  # of the boundary
        miss = np.log(Q) / 2 - log_v
        reached = gap**2 < _TOLERANCE**2 * variance
        if abs(miss) < _TOLERANCE:
            if not reached:
                break
            r, u = np.sqrt(s * z * v - 2 * K), s * np.sqrt(variance * max(bend, _LEAST_BEND))
            return sign * (r + np.log(u / r) / r), s * v / r
        low, high = (log_v, high) if miss > 0 else (low, log_v)
        log_v += min(max(miss / max(bend, _LEAST_BEND) if reached else miss, -0.5), 0.5)
        if not low < log_v < high:
            log_v = (low + high) / 2
        s = s * v / np.exp(log_v) if reached else z / np.exp(log_v)
    return np.nan, np.nan


@kernel
def _cumulants(
    s: float, t: float, levels: Floats, shares: Floats, scores: Floats, counts: Floats, tilted: Floats
) -> tuple[float, float, float, float, float, float]:
    """K(s, t), its two first derivatives, and its three second ones."""
    K = S = Q = SS = SQ = QQ = 0.0
    for j in range(len(scores)):
        top = -np.inf
        for h in range(len(levels)):
            x = levels[h] * scores[j]
            tilted[h] = s * x + t * x * x if shares[h] > 0 else -np.inf
            top = max(top, tilted[h])
        total = first = second = third = fourth = 0.0
        for h in range(len(levels)):
            if shares[h] > 0:
                x = levels[h] * scores[j]
                chance = shares[h] if tilted[h] == top else shares[h] * np.exp(tilted[h] - top)
                total += chance
                first += chance * x
                second += chance * x**2
                third += chance * x**3
                fourth += chance * x**4
        first, second = first / total, second / total
        K += counts[j] * (top + np.log(total))
        S += counts[j] * first
        Q += counts[j] * second
        SS += counts[j] * (second - first**2)
        SQ += counts[j] * (third / total - first * second)
        QQ += counts[j] * (fourth / total - second**2)
    return K, S, Q, SS, SQ, QQ
