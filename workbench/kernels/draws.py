"""Turn uniform draws into normal and t draws, many at a time, and build responses from them."""

import math

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import Lanes, as_lanes, at_least, exp, inlined, log, polynomial, sqrt

_RADIUS, _ANGLE = 0, 1  # what each uniform draw of a pair decides
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))
_COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(11))


@inlined
def _direction(uniform: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and sine of a uniform angle. They come from half the angle, whose series are short."""
    half = math.pi * (uniform - 0.5)
    sine = half * polynomial(_SINE_SERIES, half * half)
    cosine = polynomial(_COSINE_SERIES, half * half)
    return (cosine - sine) * (cosine + sine), 2.0 * sine * cosine


@kernel
def uniform_to_normal(pairs: Floats) -> None:
    """Box-Muller, in place, on (n, 2, WIDTH) draws from [0, 1)."""
    draws = as_lanes(pairs)
    for j in range(len(draws)):
        radius = sqrt(-2.0 * log(1.0 - draws[j, _RADIUS]))
        cosine, sine = _direction(draws[j, _ANGLE])
        draws[j, _RADIUS] = radius * cosine
        draws[j, _ANGLE] = radius * sine


@kernel
def uniform_to_t(pairs: Floats, df: float) -> None:
    """The polar method for Student's t. The two coordinates are dependent, so only `pairs[:, 0]` is set."""
    draws = as_lanes(pairs)
    for j in range(len(draws)):
        squared_radius = df * (exp(-2.0 / df * log(1.0 - draws[j, _RADIUS])) - 1.0)
        cosine, _ = _direction(draws[j, _ANGLE])
        draws[j, _RADIUS] = sqrt(at_least(squared_radius, 0.0)) * cosine


@kernel
def add_random_effects(
    y: Floats, z: Floats, errors: Floats, offsets: Ints, effects: Floats, scales: Floats
) -> None:
    """y_j += z_j'effects_i + scales_i errors_j, for z (q, N) and effects (m, q)."""
    for i in range(len(effects)):
        start, stop = offsets[i], offsets[i + 1]
        y_i = y[start:stop]
        errors_i = errors[start:stop]
        for j in range(len(y_i)):
            y_i[j] += scales[i] * errors_i[j]
        for a in range(len(z)):
            column = z[a, start:stop]
            effect = effects[i, a]
            for j in range(len(y_i)):
                y_i[j] += effect * column[j]
