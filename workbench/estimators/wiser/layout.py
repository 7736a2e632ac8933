"""Which rows go to which lane of which tile. `kernels/wiser/tiles.py` describes the result."""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.lanes import WIDTH

_LONG = 256  # rows; a shorter subject is not worth the fixed cost of a tile of its own


class Block(NamedTuple):
    """The arguments that every kernel starts with."""

    x: Floats
    z: Floats
    w: Floats
    starts: Ints
    weights: Floats
    folded: bool


class Plan(NamedTuple):
    """A block before it is filled. The arrays have the shape (tiles, WIDTH)."""

    members: Ints  # positions in the Panel; -1 in an unused lane
    first_rows: Ints
    lengths: Ints
    folded: bool


def plan_blocks(offsets: Ints, block_rows: int) -> list[Plan]:
    """Subjects in tiles, longest first so that little is padded, and tiles in blocks of like size."""
    counts = np.diff(offsets)
    order = np.argsort(-counts, kind="stable")
    if not (alone := _outsized(counts[order])):
        return _cut(_side_by_side(order, offsets, counts), block_rows)
    plans = _folded(order[alone], offsets, counts), _side_by_side(np.delete(order, alone), offsets, counts)
    return [block for plan in plans if len(plan.members) for block in _cut(plan, block_rows)]


def in_lanes(values: Any, members: Ints) -> Any:
    return values[members] * (members >= 0)


def empty_lanes(*shapes: tuple[int, ...]) -> list[Floats]:
    """Arrays of the given shapes by `WIDTH`, which start on cache lines.

    They share one allocation: a large one gets huge pages, which are much cheaper to touch first.
    """
    sizes = [WIDTH * prod(shape) for shape in shapes]
    memory = np.empty(sum(sizes) + 8)
    first = -memory.ctypes.data % 64 // 8
    arrays = []
    for shape, size in zip(shapes, sizes, strict=True):
        arrays.append(memory[first : first + size].reshape(*shape, WIDTH))
        first += size
    return arrays


def _outsized(counts: Ints) -> list[int]:
    """The places, among falling counts, of the long subjects that would head a tile less than half full."""
    found, first = [], 0
    while first < len(counts) and counts[first] >= _LONG:
        if 2 * counts[first : first + WIDTH].sum() < WIDTH * counts[first]:
            found.append(first)
            first += 1
        else:
            first += WIDTH
    return found


def _side_by_side(subjects: Ints, offsets: Ints, counts: Ints) -> Plan:
    members = np.full((-(-len(subjects) // WIDTH), WIDTH), -1)
    members.ravel()[: len(subjects)] = subjects
    return Plan(members, in_lanes(offsets, members), in_lanes(counts, members), False)


def _folded(subjects: Ints, offsets: Ints, counts: Ints) -> Plan:
    members = np.repeat(subjects[:, None], WIDTH, axis=1)
    lengths = (counts[members] + np.arange(WIDTH)[::-1]) // WIDTH
    return Plan(members, offsets[members] + lengths.cumsum(axis=1) - lengths, lengths, True)


def _cut(plan: Plan, block_rows: int) -> list[Plan]:
    ends = WIDTH * np.cumsum(plan.lengths[:, 0])
    n_blocks = ends[-1] // block_rows
    if n_blocks < 2:
        return [plan]
    cuts = np.unique(np.searchsorted(ends, np.linspace(0, ends[-1], n_blocks + 1)[1:-1], "right"))
    parts = (np.split(each, cuts[cuts > 0]) for each in plan[:3])
    return [Plan(members, rows, lengths, plan.folded) for members, rows, lengths in zip(*parts, strict=True)]
