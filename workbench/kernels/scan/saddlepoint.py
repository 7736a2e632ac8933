"""A saddlepoint approximation to the tails of a score test, where the normal approximation fails.

It fails for a rare covariate with skewed scores. The statistic is a studentised sum, T = S / sqrt(Q), with
S = sum(g_i a_i) and Q = sum(g_i² a_i²). The scores a_i are fixed: `counts[j]` subjects have `scores[j]`.
Each g_i is drawn independently, and is `levels[h]` with the probability `probabilities[h]`. K(s, t) is the
cumulant generating function of (S, Q).

The event T >= z is the union over v > 0 of the half-planes S - zQ / 2v >= zv / 2. The most likely
of them touches its boundary at Q = v², and gives Barndorff-Nielsen's r* = r + log(u / r) / r.
"""

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.jit import kernel

_TAIL_START = 1.5  # nearer to 0, no half-plane is much more likely than the others, and r* is erratic
_MIN_CURVATURE = 0.05  # the same happens further out, at the z where an outlier changes sides
_MAX_STEPS = 40
_MAX_LOG_STEP = 0.5  # in log v
_TOLERANCE = 1e-5


@kernel
def normal_deviates(
    z: Floats, levels: Floats, probabilities: Floats, scores: Floats, counts: Floats
) -> Floats:
    """For each candidate, the standard normal deviate with the same tail as its z.

    `levels` and `probabilities` have a row for each candidate, and the mean of Q must be 1. A z that is NaN,
    or that T cannot reach, gives NaN.
    """
    deviates = np.full(len(z), np.nan)
    for c in range(len(z)):
        if abs(z[c]) >= _TAIL_START:
            deviate, _ = _tail_deviate(z[c], levels[c], probabilities[c], scores, counts)
            deviates[c] = deviate
        elif abs(z[c]) < _TAIL_START:
            # Hermite's cubic joins the two tails. Slopes of at most three times the rise keep it increasing.
            low, low_slope = _tail_deviate(-_TAIL_START, levels[c], probabilities[c], scores, counts)
            high, high_slope = _tail_deviate(_TAIL_START, levels[c], probabilities[c], scores, counts)
            rise = high - low
            x = (z[c] + _TAIL_START) / (2 * _TAIL_START)
            slope_0 = min(2 * _TAIL_START * low_slope, 3 * rise)
            slope_1 = min(2 * _TAIL_START * high_slope, 3 * rise)
            deviates[c] = low + x * x * (3 - 2 * x) * rise + x * (1 - x) * ((1 - x) * slope_0 - x * slope_1)
    return deviates


@kernel
def _tail_deviate(
    signed_z: float, levels: Floats, probabilities: Floats, scores: Floats, counts: Floats
) -> tuple[float, float]:
    """r*, and the derivative of r in z; or NaN if the search fails.

    The inner loop finds the saddlepoint s of one half-plane, and the outer loop finds the v of the most
    likely half-plane. Both take Newton steps, and bisect when a step leaves the bracket.
    """
    z, sign = abs(signed_z), np.sign(signed_z)
    levels = sign * levels  # the lower tail of T is the upper tail of -T
    exponents = np.empty(len(levels))
    s = z
    log_v = 0.0
    log_v_low, log_v_high = -np.inf, np.inf
    for _ in range(_MAX_STEPS):
        v = np.exp(log_v)
        slope = z / (2 * v)  # of the half-plane's edge
        s_low, s_high = 0.0, np.inf
        for _ in range(_MAX_STEPS):
            K, S, Q, SS, SQ, QQ = _cumulants(s, -s * slope, levels, probabilities, scores, counts, exponents)
            gap = S - slope * Q - z * v / 2  # from the tilted mean to the edge
            variance = SS - 2 * slope * SQ + slope**2 * QQ
            if gap**2 < _TOLERANCE**2 * variance:
                break
            if gap < 0:
                s_low = s
            else:
                s_high = s
            newton = s - gap / variance
            s = newton if s_low < newton < min(s_high, 4 * s) else min((s_low + s_high) / 2, 4 * s)

        # The factor by which the curved boundary of T >= z corrects the half-plane's variance.
        curvature = 1 - s * z * (QQ - (SQ - slope * QQ) ** 2 / variance) / (4 * v**3)
        log_v_error = np.log(Q) / 2 - log_v
        found_s = gap**2 < _TOLERANCE**2 * variance
        if abs(log_v_error) < _TOLERANCE:
            if not found_s:
                break
            r = np.sqrt(s * z * v - 2 * K)
            u = s * np.sqrt(variance * max(curvature, _MIN_CURVATURE))
            return sign * (r + np.log(u / r) / r), s * v / r

        if log_v_error > 0:
            log_v_low = log_v
        else:
            log_v_high = log_v
        step = log_v_error / max(curvature, _MIN_CURVATURE) if found_s else log_v_error
        log_v += min(max(step, -_MAX_LOG_STEP), _MAX_LOG_STEP)
        if not log_v_low < log_v < log_v_high:
            log_v = (log_v_low + log_v_high) / 2
        s = s * v / np.exp(log_v) if found_s else z / np.exp(log_v)
    return np.nan, np.nan


@kernel
def _cumulants(
    s: float, t: float, levels: Floats, probabilities: Floats, scores: Floats, counts: Floats,
    exponents: Floats,
) -> tuple[float, float, float, float, float, float]:  # fmt: skip
    """K(s, t), its two first derivatives, and its three second ones. `exponents` is room to work in.

    The derivatives are the means and covariances of S and Q under the tilted distribution.
    """
    K = S = Q = SS = SQ = QQ = 0.0
    for j in range(len(scores)):
        largest = -np.inf  # it is taken out of the exponents, so that none overflows
        for h in range(len(levels)):
            x = levels[h] * scores[j]
            exponents[h] = s * x + t * x * x if probabilities[h] > 0 else -np.inf
            largest = max(largest, exponents[h])

        total = first = second = third = fourth = 0.0  # the tilted moments of x, times `total`
        for h in range(len(levels)):
            if probabilities[h] > 0:
                x = levels[h] * scores[j]
                if exponents[h] == largest:  # this saves an exp
                    tilted = probabilities[h]
                else:
                    tilted = probabilities[h] * np.exp(exponents[h] - largest)
                total += tilted
                first += tilted * x
                second += tilted * x**2
                third += tilted * x**3
                fourth += tilted * x**4
        first, second = first / total, second / total
        K += counts[j] * (largest + np.log(total))
        S += counts[j] * first
        Q += counts[j] * second
        SS += counts[j] * (second - first**2)
        SQ += counts[j] * (third / total - first * second)
        QQ += counts[j] * (fourth / total - second**2)
    return K, S, Q, SS, SQ, QQ
