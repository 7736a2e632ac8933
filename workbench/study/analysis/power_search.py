"""Find where a rising power curve crosses a target, spending the replicates near the crossing.

The candidates, such as sample sizes, form a grid `x`, and a *place* is an index into it. First a few
replicates narrow the range. Then each round fits a line to the probits of the powers near the target, and
draws at one place on each side of its crossing. The line only has to hold between those two. The interval
inverts the line's confidence band (Fieller's method). The next round depends on nothing but the counts so
far, so a search that is run again asks for the same replicates.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from workbench.arrays import Floats

# Given the replicates wanted in all at some places of the grid, how many of them reject at each.
CountRejections = Callable[[Mapping[int, int]], Mapping[int, int]]
Tally = dict[int, tuple[int, int]]  # by place: rejections, replicates


class _SearchRound(NamedTuple):
    budget_share: float
    distance: float  # how far from the crossing it draws, in probits


_PLANNED_ROUNDS = [_SearchRound(0.12, 0.3), _SearchRound(0.23, 0.12), _SearchRound(0.65, 0.05)]
_EXTRA_ROUNDS = [_SearchRound(0.35, 0.05)] * 5  # for when the planned ones missed the crossing
_MAX_NARROWINGS = 8

# Distances from the crossing, in probits.
_WINDOW = 0.4  # places beyond this are left out of the line
_INNER_WINDOW = 0.15  # places beyond this give only its slope, so that a bend hardly moves the crossing
_MIN_RISE = 1.0  # a curve that levels off is bent, so distances count as if doubling x added this at least

_CERTAIN_Z = 4.0  # standard errors at which the search takes a difference as settled
_RISING_Z = 3.0  # standard errors at which a slope counts as positive
_SE_ALLOWANCE = 1.15  # the search may stop at this multiple of the SE that its budget could give at best
_ROUGH_P_VALUE = 1e-3  # a line that fits worse than this shows a curve that is not smooth
_MAX_SCORING_STEPS = 25
_MAX_PROBIT = 4.5


class ProbitLine(NamedTuple):
    """probit(power) - probit(target) = level + slope (x - centre). Level and slope are uncorrelated."""

    centre: float
    level: float
    slope: float
    level_se: float
    slope_se: float
    fit_p_value: float  # of Pearson's test of the line

    def at(self, x: Floats) -> Floats:
        return self.level + self.slope * (x - self.centre)

    def se(self, x: Floats | float) -> Floats:
        return np.hypot(self.level_se, self.slope_se * (x - self.centre))

    @property
    def positive_slope(self) -> float:
        """A slope that is safe to divide by."""
        return max(self.slope, self.slope_se)

    def crossing(self, x: Floats) -> float:
        """Where the line meets the target, within the grid."""
        return float(np.clip(self.centre - self.level / self.positive_slope, x[0], x[-1]))

    def probit_length(self, x: Floats) -> float:
        """The distance along the grid that counts as one probit."""
        scale = self.crossing(x) if x[0] > 0 else x[-1] - x[0]
        return min(1 / self.positive_slope, scale / _MIN_RISE)


class Crossing(NamedTuple):
    """The answer and its interval, as places. The grid's length stands for anything beyond its end."""

    place: int
    lower: int
    upper: int
    tally: Tally
    is_smooth: bool = True


class _Draws:
    """The replicates that a search has drawn so far."""

    def __init__(self, count_rejections: CountRejections, target: float, max_replicates: int) -> None:
        self.count_rejections = count_rejections
        self.target = target
        self.max_replicates = max_replicates
        self.tally: Tally = {}

    def add(self, places: set[int], more: int) -> None:
        """Draw `more` replicates at each of these places."""
        wanted = {}
        for place in sorted(places):
            _, replicates = self.tally.get(place, (0, 0))
            wanted[place] = min(replicates + more, self.max_replicates)
        for place, rejections in self.count_rejections(wanted).items():
            self.tally[place] = (rejections, wanted[place])

    def z(self, place: int) -> float:
        """How many standard errors the power at a place is above the target. Zero if it is untried."""
        rejections, replicates = self.tally.get(place, (0, 0))
        sd = math.sqrt(max(replicates, 1) * self.target * (1 - self.target))
        return (rejections - replicates * self.target) / sd


def find_crossing(
    oracle: CountRejections, x: Floats, target: float, batch: int, budget: int, max_replicates: int
) -> Crossing:
    """The first place at which the power reaches `target`, with a 95% interval.

    `x` is the grid, on a scale on which the probit of the power is nearly straight. The first draws are of
    `batch` replicates each, and about `budget` more are spent near the crossing. No place gets more than
    `max_replicates`.
    """
    draws = _Draws(oracle, target, max_replicates)
    _narrow_range(draws, x, batch)
    tally = draws.tally
    wanted_se = _SE_ALLOWANCE / math.sqrt(budget * _information(ndtri(target)))
    for number, search_round in enumerate(_PLANNED_ROUNDS + _EXTRA_ROUNDS):
        if draws.z(len(x) - 1) < -_CERTAIN_Z:
            return Crossing(len(x), len(x), len(x), tally)
        if draws.z(0) > _CERTAIN_Z:
            return Crossing(0, 0, 0, tally)
        line = _local_line(x, tally, target)
        is_extra = number >= len(_PLANNED_ROUNDS)
        is_precise = line.se(line.crossing(x)) < wanted_se
        if _is_settled(x, line, tally) or (is_extra and is_precise):
            break
        places = _places_around(x, line, search_round.distance)
        draws.add(places, math.ceil(search_round.budget_share * budget / 2))
    line = _local_line(x, tally, target)
    place, lower, upper = _place_and_limits(x, line, float(ndtri(0.975)))
    return Crossing(place, lower, upper, tally, is_smooth=line.fit_p_value > _ROUGH_P_VALUE)


def _narrow_range(draws: _Draws, x: Floats, batch: int) -> None:
    """Cut the range in four, again and again, until the powers at its two ends are near the target."""
    tally = draws.tally
    low = 0
    high = len(x) - 1
    for _ in range(_MAX_NARROWINGS):
        inner = _quartiles(x, low, high)
        if not inner:
            break
        draws.add(inner, batch)
        high = min((place for place in inner if draws.z(place) >= 0), default=high)
        low = max((place for place in inner if place < high), default=low)
        if low not in tally or high not in tally:
            break
        if abs(_probit(*tally[high]) - _probit(*tally[low])) < 4 * _WINDOW:
            break
    untried = {low, high} - tally.keys()
    if untried:
        draws.add(untried, batch)


def _quartiles(x: Floats, low: int, high: int) -> set[int]:
    """Places that cut a range in four: by ratios where they can, since small sizes are cheap."""
    spaced = np.geomspace if x[0] >= 1 else np.linspace
    cuts = spaced(x[low], x[high], 5)[1:-1]
    return set(np.searchsorted(x, cuts).tolist()) - {low, high}


def _is_settled(x: Floats, line: ProbitLine, tally: Tally) -> bool:
    """Whether only one place can be the answer, and both it and the place before it have been tried."""
    place, lower, upper = _place_and_limits(x, line, _CERTAIN_Z)
    neighbours = {max(place - 1, 0), min(place, len(x) - 1)}
    return lower == upper and neighbours <= tally.keys()


def _places_around(x: Floats, line: ProbitLine, probits: float) -> set[int]:
    """A place on each side of the crossing, at least so many probits from it."""
    crossing = line.crossing(x)
    distance = probits * line.probit_length(x)
    below = np.searchsorted(x, crossing - distance, side="right") - 1
    above = np.searchsorted(x, crossing + distance)
    return {int(np.clip(below, 0, len(x) - 2)), int(np.clip(above, 1, len(x) - 1))}


def _place_and_limits(x: Floats, line: ProbitLine, z: float) -> tuple[int, int, int]:
    """The crossing, the first place that is not surely too small, and the first that is surely enough."""
    height = line.at(x)
    margin = z * line.se(x)
    too_small = np.flatnonzero(height + margin < 0)
    lower = int(too_small[-1]) + 1 if len(too_small) else 0
    upper = _first_true(height - margin >= 0)
    if lower > upper:  # the line falls
        lower = 0
        upper = len(x)
    place = int(np.clip(_first_true(height >= 0), lower, upper))
    return place, lower, upper


def _first_true(flags: Any) -> int:
    """The length of the array, if none is true."""
    return int(np.argmax(flags)) if flags.any() else len(flags)


def _local_line(x: Floats, tally: Tally, target: float) -> ProbitLine:
    """The line through the places near the crossing."""
    places = np.array(sorted(tally))
    tried = x[places]
    rejections, sizes = np.array([tally[place] for place in places], dtype=float).T
    target_probit = float(ndtri(target))
    # The nearest place on each side of the crossing is always used.
    first_above = np.searchsorted(_isotonic_probits(rejections, sizes), target_probit)
    first_above = np.clip(first_above, 1, len(places) - 1)
    is_bracket = np.isin(np.arange(len(places)), [first_above - 1, first_above])

    def line_around(middle: float, probit_length: float) -> ProbitLine:
        """Further places are added, nearest first, until the line clearly rises."""
        distance = np.abs(tried - middle)
        used = is_bracket | (distance <= _WINDOW * probit_length)
        is_inner = is_bracket | (distance <= _INNER_WINDOW * probit_length)
        while True:
            line = _fit_line(tried[used], rejections[used], sizes[used], is_inner[used], target_probit)
            if line.slope > _RISING_Z * line.slope_se or used.all():
                return line
            used[np.argmin(np.where(used, np.inf, distance))] = True

    rough = line_around(tried[is_bracket].mean(), 0)
    return line_around(rough.crossing(x), rough.probit_length(x))


class _PooledPlaces(NamedTuple):
    rejections: float
    size: float
    n_places: int

    @property
    def probit(self) -> float:
        return _probit(self.rejections, self.size)


def _isotonic_probits(rejections: Floats, sizes: Floats) -> Floats:
    """The probits of the powers, with neighbours pooled wherever the power would fall."""
    blocks: list[_PooledPlaces] = []
    for count, size in zip(rejections, sizes, strict=True):
        block = _PooledPlaces(count, size, 1)
        while blocks and blocks[-1].probit > block.probit:
            last = blocks.pop()
            block = _PooledPlaces(
                block.rejections + last.rejections, block.size + last.size, block.n_places + last.n_places
            )
        blocks.append(block)
    return np.repeat([block.probit for block in blocks], [block.n_places for block in blocks])


def _fit_line(
    x: Floats, rejections: Floats, sizes: Floats, is_inner: Any, target_probit: float
) -> ProbitLine:
    """A probit regression, by Fisher scoring. All places give the slope, and the inner ones the level."""
    # An outcome that never occurred counts as half a replicate, so that the probits are finite.
    powers = np.clip(rejections, 0.5, sizes - 0.5) / sizes
    fitted = ndtri(powers)
    for _ in range(_MAX_SCORING_STEPS):
        weights = sizes * _information(fitted)
        working = fitted + (powers - ndtr(fitted)) / _normal_density(fitted)
        centre = np.average(x, weights=weights)
        level = np.average(working, weights=weights)
        sum_of_squares = weights @ (x - centre) ** 2
        slope = weights @ ((x - centre) * working) / sum_of_squares
        previous = fitted
        fitted = np.clip(level + slope * (x - centre), -_MAX_PROBIT, _MAX_PROBIT)
        if np.abs(fitted - previous).max() < 1e-8:
            break

    pearson = weights @ (working - fitted) ** 2
    df = len(x) - 2
    fit_p_value = float(chdtrc(df, pearson)) if df else 1.0
    inflation = math.sqrt(pearson / df) if fit_p_value < 0.05 else 1.0  # a rough curve gets a wider interval
    inner_weights = weights * is_inner
    return ProbitLine(
        centre=np.average(x, weights=inner_weights),
        level=np.average(working, weights=inner_weights) - target_probit,
        slope=slope,
        level_se=inflation / math.sqrt(inner_weights.sum()),
        slope_se=inflation / math.sqrt(sum_of_squares),
        fit_p_value=fit_p_value,
    )


def _probit(rejections: float, size: float) -> float:
    """The empirical probit, which is finite even if none or all reject."""
    return float(ndtri((rejections + 0.5) / (size + 1)))


def _normal_density(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _information(probit: Floats) -> Floats:
    """The Fisher information that one replicate gives about the probit of the power."""
    return _normal_density(probit) ** 2 / (ndtr(probit) * ndtr(-probit))
