"""Apply the inverse of a working correlation, by way of R + diag(extra) = L F L' with L unit triangular.

`columns` (n, c) becomes L⁻¹ columns and `extra` (n,) becomes the diagonal of F⁻¹, so that
u'(R + diag(extra))⁻¹v is a weighted sum over visits.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.gee.blocks import (
    AR1,
    EXCHANGEABLE,
    OCCASION,
    UNSTRUCTURED,
    WEIGHT,
    lag_power,
)
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH, LaneArray, as_lanes, at_most, inner, repeat

_SIGNAL, _LOG_SIZE, _NEGATIVE, _STATE = range(4)  # rows of the filter's work space


@kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def make_scratch(structure: int, longest: int, columns: int) -> Floats:
    """The work space of `whiten`."""
    if structure == UNSTRUCTURED:
        return np.zeros((longest, longest, WIDTH))
    return np.zeros((1, _STATE + columns, WIDTH))


@inner
def whiten(
    structure: int,
    rows: Floats,
    alpha: Floats,
    groups: Ints,
    columns: LaneArray,
    extra: LaneArray,
    scratch: Floats,
) -> None:
    """Whiten one block. `alpha` has a matrix for each group or one for all: R if unstructured, else [[α]]."""
    if structure == UNSTRUCTURED:
        _by_elimination(rows, alpha, groups, columns, extra, scratch)
    else:
        _by_filter(structure, rows, alpha, groups, columns, extra, scratch[0])


@inner
def _by_filter(
    structure: int,
    rows: Floats,
    alpha: Floats,
    groups: Ints,
    columns: LaneArray,
    extra: LaneArray,
    scratch: Floats,
) -> None:
    """A Kalman filter, linear in visits.

    Exchangeable errors are a constant signal of variance α plus noise, and AR(1) errors are all signal.
    The recursion is an identity of matrices, so it also holds for α < 0.
    """
    for lane in range(WIDTH):
        own_alpha = alpha[min(groups[lane], len(alpha) - 1), 0, 0]
        if structure == AR1:
            scratch[_SIGNAL, lane] = 1.0
            scratch[_LOG_SIZE, lane] = math.log(max(abs(own_alpha), 1e-300))
            scratch[_NEGATIVE, lane] = own_alpha < 0
        else:
            scratch[_SIGNAL, lane] = own_alpha if structure == EXCHANGEABLE else 0.0
    work = as_lanes(scratch)
    visits = as_lanes(rows)
    signal = work[_SIGNAL]  # its variance
    state = work[_STATE:]  # the estimate of each column's signal
    for c in range(len(state)):
        state[c] = repeat(0.0)
    uncertainty = signal
    rho = repeat(1.0)
    for t in range(len(visits)):
        if structure == AR1:
            rho = lag_power(visits[t], work[_LOG_SIZE], work[_NEGATIVE])
            uncertainty = 1.0 + rho * rho * (uncertainty - 1.0)
        precision = 1.0 / (uncertainty + (1.0 - signal) + extra[t])
        gain = uncertainty * precision
        uncertainty -= gain * uncertainty
        extra[t] = precision
        for c in range(len(state)):
            forecast = rho * state[c]
            columns[t, c] -= forecast
            state[c] = forecast + gain * columns[t, c]


@inner
def _by_elimination(
    rows: Floats, alpha: Floats, groups: Ints, columns: LaneArray, extra: LaneArray, scratch: Floats
) -> None:
    """Gaussian elimination on the entries of R for the times at which each subject was seen."""
    _look_up(rows, alpha, groups, scratch)
    lower = as_lanes(scratch)  # L F below the diagonal, and L' above it
    for t in range(np.uint64(len(rows))):
        pivot = 1.0 + extra[t]
        for s in range(t):
            entry = lower[t, s]
            for k in range(s):
                entry -= lower[t, k] * lower[k, s]
            lower[t, s] = entry
            multiplier = entry * extra[s]
            lower[s, t] = multiplier
            pivot -= multiplier * entry
            for c in range(columns.shape[1]):
                columns[t, c] -= multiplier * columns[s, c]
        extra[t] = 1.0 / pivot


@inner
def _look_up(rows: Floats, alpha: Floats, groups: Ints, out: Floats) -> None:
    """Put each subject's entries of R below the diagonal of `out`, with zeros in rows of no weight.

    Most subjects share the first one's entries, so those go to all lanes at once.
    """
    n = len(rows)
    shared = as_lanes(out)
    visits = as_lanes(rows)
    for t in range(n):
        seen = at_most(visits[t, WEIGHT] * 1e300, 1.0)  # 1 or 0
        entries = alpha[0, np.uint32(rows[t, OCCASION, 0])]
        for s in range(t):
            shared[t, s] = seen * entries[np.uint32(rows[s, OCCASION, 0])]
    for lane in range(WIDTH):
        own_matrix = min(groups[lane], len(alpha) - 1)
        differs = own_matrix > 0
        for t in range(n):
            if rows[t, WEIGHT, lane] == 0:
                break
            differs |= rows[t, OCCASION, lane] != rows[t, OCCASION, 0]
            if differs:
                entries = alpha[own_matrix, np.uint32(rows[t, OCCASION, lane])]
                for s in range(t):
                    out[t, s, lane] = entries[np.uint32(rows[s, OCCASION, lane])]
