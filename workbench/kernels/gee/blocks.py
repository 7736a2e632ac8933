"""The layout that GEE kernels read: blocks of `WIDTH` subjects, side by side.

`data[slot, column, lane]` holds one visit of each subject in a block, and block b owns the slots
`starts[b]:starts[b + 1]`. A series shorter than its block ends in rows of no weight.
"""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    at_least,
    at_most,
    exp,
    inlined,
    inner,
    repeat,
    sqrt,
)
from workbench.kernels.links import BINOMIAL, GAUSSIAN, IDENTITY, POISSON, in_range, inverse_link

# The columns of the data.
Y = 0  # the response; a proportion if it is binomial
OFFSET = 1
WEIGHT = 2
MORE_TRIALS = 3  # a binomial row's trials less one, so that a row of zeros has one trial
GAP = 4  # the time since the last visit, in steps
OCCASION = 5  # the number of the visit's time among the distinct times
ODD = OCCASION  # AR(1) has no occasions, and keeps 1 there where the gap is odd
X = 6  # the first column of the design

INDEPENDENCE, EXCHANGEABLE, AR1, UNSTRUCTURED = range(4)
MIN_RISK = 1e-6  # under the identity link, the variance is that of a probability this far from 0 and 1


class WorkingModel(NamedTuple):
    """The working covariance V = A^½ R A^½ + ridge I, where A holds the family's variances."""

    family: int
    structure: int
    min_sd: float = 1e-30  # the floor of A^½
    ridge: float = 0.0
    # Of a binomial response, unless that is one trial under the logit link. None is a type of its own, so
    # the usual models are compiled without the other links, and lose no speed to them.
    link: int | None = None


@kernel
def pack(table: Floats, firsts: Ints, counts: Ints) -> tuple[Floats, Ints]:
    """`data` and `starts` for subjects whose rows of `table` (columns, N) begin at `firsts`.

    `counts` must not rise, so that the first subject of a block is its longest.
    """
    m = len(counts)
    starts = np.zeros((m + WIDTH - 1) // WIDTH + 1, np.int64)
    for block in range(len(starts) - 1):
        starts[block + 1] = starts[block] + counts[block * WIDTH]
    data = np.zeros((starts[-1], len(table), WIDTH))
    for slot in range(len(data)):
        for lane in range(WIDTH):
            data[slot, GAP, lane] = 1.0  # two rows at one time would make an AR(1) matrix singular
    for i in range(m):
        top = np.uint64(starts[i // WIDTH])
        own_lane = np.uint64(i % WIDTH)
        first = np.uint64(firsts[i])
        for t in range(np.uint64(counts[i])):
            for column in range(len(table)):
                data[top + t, column, own_lane] = table[column, first + t]
    return data, starts


@inner
def block_labels(labels: Ints, block: int, out: Ints) -> None:
    """The groups of a block's subjects. Spare lanes repeat the last subject's."""
    for lane in range(WIDTH):
        out[lane] = labels[min(block * WIDTH + lane, len(labels) - 1)]


@inner
def gather(coefficients: Floats, groups: Ints, out: Floats) -> None:
    """Put the coefficients of each lane's group in `out` (p, WIDTH)."""
    for j in range(len(out)):
        for lane in range(WIDTH):
            out[j, lane] = coefficients[np.uint64(groups[lane]), j]


@inlined
def residual_and_sd(model: WorkingModel, row: LaneArray, beta: LaneArray) -> tuple[Lanes, Lanes]:
    """y - μ and A^½ at one visit."""
    residual, sd, _ = visit_moments(model, row, beta)
    return residual, sd


@inlined
def visit_moments(model: WorkingModel, row: LaneArray, beta: LaneArray) -> tuple[Lanes, Lanes, Lanes]:
    """y - μ, A^½, and dμ/dη over A^½. The families' usual links are identity, logit, log and log."""
    eta = row[OFFSET]
    for j in range(len(beta)):
        eta += row[X + j] * beta[j]
    return moments_at(model, model.link, row, eta)


@inlined
def moments_at(
    model: WorkingModel, link: int | None, row: LaneArray, eta: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """`visit_moments` for a known η. `link` is the model's."""
    if link is not None:  # Numba drops this branch only if `link` is an argument
        return _linked_moments(link, eta, row[Y], row[MORE_TRIALS] + 1.0)
    if model.family == GAUSSIAN:
        return row[Y] - eta, repeat(1.0), repeat(1.0)
    root = exp(0.5 * at_most(at_least(eta, -300.0), 300.0))  # of the odds, or of the mean
    if model.family == BINOMIAL:
        sd = root / (1.0 + root * root)
        floored = at_least(sd, model.min_sd)
        return row[Y] - root * sd, floored, floored
    mean = root * root
    if model.family == POISSON:
        return row[Y] - mean, root, root
    return row[Y] - mean, mean, repeat(1.0)


@inner
def _linked_moments(link: int, eta: Lanes, y: Lanes, trials: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Beyond the range of the link the mean goes on as a line, which draws a step that went too far back."""
    if link == IDENTITY:
        risk = at_most(at_least(eta, MIN_RISK), 1.0 - MIN_RISK)
        risk_sd = sqrt(risk * (1.0 - risk) / trials)
        return y - eta, risk_sd, 1.0 / risk_sd
    near = in_range(link, eta)
    p, q, slope, _, _ = inverse_link(link, near)
    sd = sqrt(p * q / trials)
    residual = y * q - (1.0 - y) * p - slope * (eta - near)
    return residual, sd, slope / sd


@inlined
def lag_power(row: LaneArray, log_size: Lanes, negative: Lanes) -> Lanes:
    """α^gap, from log|α| and a flag that is 1 where α < 0."""
    return exp(row[GAP] * log_size) * (1.0 - 2.0 * negative * row[ODD])
