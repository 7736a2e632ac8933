"""Turn uniform draws into normal and t draws, many at a time, and build responses from them."""

import math

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import Lanes, as_lanes, at_least, exp, inlined, log, polynomial, sqrt

_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))
_COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(11))


@inlined
def _direction(uniform: Lanes) -> tuple[Lanes, Lanes]:
    """A uniform point on the unit circle, from half its angle, where the series are short."""
    half = math.pi * (uniform - 0.5)
    sine, cosine = half * polynomial(_SINE_SERIES, half * half), polynomial(_COSINE_SERIES, half * half)
    return (cosine - sine) * (cosine + sine), 2.0 * sine * cosine


@kernel
def uniform_to_normal(pairs: Floats) -> None:
    """Box-Muller, in place, on (n, 2, WIDTH) draws from [0, 1)."""
    draws = as_lanes(pairs)
    for j in range(len(draws)):
        radius = sqrt(-2.0 * log(1.0 - draws[j, 0]))
        across, up = _direction(draws[j, 1])
        draws[j, 0], draws[j, 1] = radius * across, radius * up


@kernel
def uniform_to_t(pairs: Floats, df: float) -> None:
    """The polar method for Student's t. The two coordinates are dependent, so only `pairs[:, 0]` is set."""
    draws = as_lanes(pairs)
    for j in range(len(draws)):
        square = df * (exp(-2.0 / df * log(1.0 - draws[j, 0])) - 1.0)
        draws[j, 0] = sqrt(at_least(square, 0.0)) * _direction(draws[j, 1])[0]


@kernel
def add_random_effects(
    y: Floats, z: Floats, errors: Floats, offsets: Ints, effects: Floats, scales: Floats
) -> None:
    """y_j += z_j'effects_i + scales_i errors_j, for z (q, N) and effects (m, q)."""
    for i in range(len(effects)):
        low, high = offsets[i], offsets[i + 1]
        own, error = y[low:high], errors[low:high]
        for j in range(len(own)):
            own[j] += scales[i] * error[j]
        for a in range(len(z)):
            column, effect = z[a, low:high], effects[i, a]
            for j in range(len(own)):
                own[j] += effect * column[j]
