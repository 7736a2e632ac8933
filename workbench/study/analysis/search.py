"""Find where a rising power curve crosses a target, spending the replicates near the crossing.

First a few replicates narrow the range. Then each round fits a line to the probits of the powers near the
target, and draws at one size on each side of its crossing. The line only has to hold between those two.
The interval inverts the line's confidence band (Fieller's method). The next round depends on nothing but
the counts so far, so a search that is run again asks for the same replicates.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from workbench.arrays import Floats

# Given the replicates wanted in all at some places of the grid, how many of them reject at each.
Oracle = Callable[[Mapping[int, int]], Mapping[int, int]]
Tally = dict[int, tuple[int, int]]  # place -> rejections, replicates

# Each round's share of the budget, and how far from the crossing it draws, in probits.
_ROUNDS = ((0.12, 0.3), (0.23, 0.12), (0.65, 0.05))
_EXTRA_ROUND = (0.35, 0.05)  # for when those missed the crossing
_WINDOW = 0.4  # in probits: places further from the crossing than this are left out of the line
_INNER = 0.15  # those further than this give only its slope, so that a bend hardly moves the crossing
_LEAST_RISE = 1.0  # a curve that levels off is bent, so distances count as if doubling x added this at least
_CERTAIN = 4.0  # standard errors
_RISES = 3.0  # standard errors


class Line(NamedTuple):
    """probit(power) - probit(target) = level + slope (x - centre), in which the two are uncorrelated."""

    centre: float
    level: float
    slope: float
    level_se: float
    slope_se: float
    misfit: float  # the p-value of Pearson's test of the line

    def at(self, x: Floats) -> Floats:
        return self.level + self.slope * (x - self.centre)

    def se(self, x: Floats | float) -> Floats:
        return np.hypot(self.level_se, self.slope_se * (x - self.centre))

    def crossing(self, x: Floats) -> float:
        """Where the line meets the target, within the grid."""
        return float(np.clip(self.centre - self.level / max(self.slope, self.slope_se), x[0], x[-1]))

    def reach(self, x: Floats) -> float:
        """The distance along the grid that counts as one probit."""
        size = self.crossing(x) if x[0] > 0 else x[-1] - x[0]
        return min(1 / max(self.slope, self.slope_se), size / _LEAST_RISE)


class Crossing(NamedTuple):
    """Places on the grid. The grid's length stands for anything beyond its end."""

    place: int
    lower: int
    upper: int
    tally: Tally
    is_smooth: bool = True


def find_crossing(oracle: Oracle, x: Floats, target: float, batch: int, budget: int, most: int) -> Crossing:
    """The first place at which the power reaches `target`, with a 95% interval.

    `x` is the grid, on a scale on which the probit of the power is nearly straight. The first draws are of
    `batch` replicates each, about `budget` more are spent near the crossing, and no place gets over `most`.
    """
    tally: Tally = {}
    last = len(x) - 1

    def draw(places: set[int], more: int) -> None:
        wanted = {place: min(tally.get(place, (0, 0))[1] + more, most) for place in sorted(places)}
        tally.update({place: (count, wanted[place]) for place, count in oracle(wanted).items()})

    def excess(place: int) -> float:
        """How many standard errors the power at a place is above the target."""
        count, n = tally.get(place, (0, 0))
        return (count - n * target) / math.sqrt(max(n, 1) * target * (1 - target))

    low, high = 0, last
    for _ in range(8):
        inner = _quartiles(x, low, high)
        if not inner:
            break
        draw(inner, batch)
        high = min((place for place in inner if excess(place) >= 0), default=high)
        low = max((place for place in inner if place < high), default=low)
        ends = [tally[place] for place in (low, high) if place in tally]
        if len(ends) < 2 or np.ptp([_probit(*each) for each in ends]) < 4 * _WINDOW:
            break
    if untried := {low, high} - tally.keys():
        draw(untried, batch)

    rounds = [*_ROUNDS, *[_EXTRA_ROUND] * 5]
    for number, (share, spread) in enumerate(rounds):
        if excess(last) < -_CERTAIN:
            return Crossing(len(x), len(x), len(x), tally)
        if excess(0) > _CERTAIN:
            return Crossing(0, 0, 0, tally)
        line = _local_line(x, tally, target)
        place, lower, upper = _limits(x, line, _CERTAIN)
        is_settled = lower == upper and {max(place - 1, 0), min(place, last)} <= tally.keys()
        is_precise = line.se(line.crossing(x)) < 1.15 / math.sqrt(budget * _information(ndtri(target)))
        if is_settled or number >= len(_ROUNDS) and is_precise:
            break
        draw(_pair(x, line, spread), math.ceil(share * budget / 2))
    line = _local_line(x, tally, target)
    return Crossing(*_limits(x, line, float(ndtri(0.975))), tally, line.misfit > 1e-3)


def _quartiles(x: Floats, low: int, high: int) -> set[int]:
    """Places that cut a range in four: by ratios where they can, since small sizes are cheap."""
    spaced = np.geomspace if x[0] >= 1 else np.linspace
    return set(np.searchsorted(x, spaced(x[low], x[high], 5)[1:-1]).tolist()) - {low, high}


def _pair(x: Floats, line: Line, spread: float) -> set[int]:
    """A place on each side of the crossing."""
    middle, distance = line.crossing(x), spread * line.reach(x)
    below = np.searchsorted(x, middle - distance, side="right") - 1
    above = np.searchsorted(x, middle + distance)
    return {int(np.clip(below, 0, len(x) - 2)), int(np.clip(above, 1, len(x) - 1))}


def _limits(x: Floats, line: Line, z: float) -> tuple[int, int, int]:
    """The crossing, the first place that is not too small, and the first that is large enough."""
    height, margin = line.at(x), z * line.se(x)
    too_small, enough = np.flatnonzero(height + margin < 0), np.flatnonzero(height - margin >= 0)
    lower = int(too_small[-1]) + 1 if len(too_small) else 0
    upper = int(enough[0]) if len(enough) else len(x)
    if lower > upper:  # the line falls
        lower, upper = 0, len(x)
    reached = np.flatnonzero(height >= 0)
    return int(np.clip(reached[0] if len(reached) else len(x), lower, upper)), lower, upper


def _local_line(x: Floats, tally: Tally, target: float) -> Line:
    """The line through the places near the crossing: the nearest on each side, and enough to rise."""
    places = np.array(sorted(tally))
    counts, sizes = np.array([tally[place] for place in places], dtype=float).T
    goal = float(ndtri(target))
    first = int(np.clip(np.searchsorted(_monotone(counts, sizes), goal), 1, len(places) - 1))

    bracket = np.isin(np.arange(len(places)), [first - 1, first])

    def around(middle: float, reach: float) -> Line:
        distance = np.abs(x[places] - middle)
        near, inner = bracket | (distance <= _WINDOW * reach), bracket | (distance <= _INNER * reach)
        while True:
            line = _probit_line(x[places[near]], counts[near], sizes[near], inner[near], goal)
            if line.slope > _RISES * line.slope_se or near.all():
                return line
            near[np.argmin(np.where(near, np.inf, distance))] = True

    rough = around(x[places[bracket]].mean(), 0)
    return around(rough.crossing(x), rough.reach(x))


def _monotone(counts: Floats, sizes: Floats) -> Floats:
    """The probits of the powers, with neighbours pooled wherever the power would fall."""
    blocks: list[Floats] = []
    for block in np.column_stack([counts, sizes, np.ones(len(sizes))]):
        while blocks and _probit(*blocks[-1][:2]) > _probit(*block[:2]):
            block = block + blocks.pop()
        blocks.append(block)
    return np.repeat([_probit(*each[:2]) for each in blocks], [int(each[2]) for each in blocks])


def _probit_line(x: Floats, counts: Floats, sizes: Floats, inner: Any, goal: float) -> Line:
    """By Fisher scoring. An outcome that never occurred counts as half a replicate, so probits are finite."""
    shares = np.clip(counts, 0.5, sizes - 0.5) / sizes
    fitted = ndtri(shares)
    for _ in range(25):
        weights = sizes * _information(fitted)
        working = fitted + (shares - ndtr(fitted)) / _density(fitted)
        centre, level = np.average(x, weights=weights), np.average(working, weights=weights)
        spread = weights @ (x - centre) ** 2
        slope = weights @ ((x - centre) * working) / spread
        before, fitted = fitted, np.clip(level + slope * (x - centre), -4.5, 4.5)
        if np.abs(fitted - before).max() < 1e-8:
            break
    pearson, spare = weights @ (working - fitted) ** 2, len(x) - 2
    misfit = float(chdtrc(spare, pearson)) if spare else 1.0
    scale = math.sqrt(pearson / spare) if misfit < 0.05 else 1.0  # a rough curve gets a wider interval
    weights = weights * inner
    centre, level = np.average(x, weights=weights), np.average(working, weights=weights)
    return Line(
        centre, level - goal, slope, scale / math.sqrt(weights.sum()), scale / math.sqrt(spread), misfit
    )


def _probit(count: float, size: float) -> float:
    return float(ndtri((count + 0.5) / (size + 1)))


def _density(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _information(z: Floats) -> Floats:
    """That one replicate gives about the probit of the power."""
    return _density(z) ** 2 / (ndtr(z) * ndtr(-z))
