"""Which rows of a Panel go to which lane of which tile, and which tiles make a block.

The kernels work on `WIDTH` subjects at once, so subjects of like length must lie side by side in memory.
`kernels/wiser/tiles.py` explains tiles, blocks and folding. This file only plans; `tiled.py` copies the data.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.lanes import WIDTH

_MIN_FOLDED_ROWS = 256  # a shorter subject is not worth the fixed cost of a tile of its own
_CACHE_LINE = 64  # bytes
_FLOAT_BYTES = 8


class TileBlock(NamedTuple):
    """A block of tiles: the arguments that every kernel starts with."""

    x: Floats
    z: Floats
    w: Floats
    starts: Ints
    weights: Floats
    folded: bool


class BlockPlan(NamedTuple):
    """A block before it is filled. The arrays have the shape (tiles, WIDTH)."""

    members: Ints  # the subjects' positions in the Panel; -1 in an unused lane
    first_rows: Ints  # of each lane, in the Panel
    lengths: Ints  # the first lane of a tile is its longest
    folded: bool


def plan_blocks(offsets: Ints, block_rows: int) -> list[BlockPlan]:
    """Put subjects in tiles, longest first so that little is padded, and tiles in blocks of like size."""
    counts = np.diff(offsets)
    order = np.argsort(-counts, kind="stable")
    to_fold = _ranks_to_fold(counts[order])
    if not to_fold:
        return _cut_into_blocks(_side_by_side(order, offsets, counts), block_rows)
    blocks = _cut_into_blocks(_folded(order[to_fold], offsets, counts), block_rows)
    others = np.delete(order, to_fold)
    if len(others):
        blocks += _cut_into_blocks(_side_by_side(others, offsets, counts), block_rows)
    return blocks


def in_lanes(values: Any, members: Ints) -> Any:
    """The value of each lane's subject, and 0 in an unused lane."""
    return values[members] * (members >= 0)


def empty_lanes(*shapes: tuple[int, ...]) -> list[Floats]:
    """Arrays of the given shapes by `WIDTH`, which start on cache lines.

    They share one allocation: a large one gets huge pages, which are much cheaper to touch first.
    """
    sizes = [WIDTH * prod(shape) for shape in shapes]
    memory = np.empty(sum(sizes) + _CACHE_LINE // _FLOAT_BYTES)
    bytes_to_next_line = -memory.ctypes.data % _CACHE_LINE
    first = bytes_to_next_line // _FLOAT_BYTES
    arrays = []
    for shape, size in zip(shapes, sizes, strict=True):
        arrays.append(memory[first : first + size].reshape(*shape, WIDTH))
        first += size
    return arrays


def _ranks_to_fold(sorted_counts: Ints) -> list[int]:
    """The places, among falling counts, of the long subjects that would head a tile less than half full."""
    ranks = []
    first = 0
    while first < len(sorted_counts) and sorted_counts[first] >= _MIN_FOLDED_ROWS:
        used = sorted_counts[first : first + WIDTH].sum()
        capacity = WIDTH * sorted_counts[first]
        if 2 * used < capacity:
            ranks.append(first)
            first += 1
        else:
            first += WIDTH
    return ranks


def _side_by_side(subjects: Ints, offsets: Ints, counts: Ints) -> BlockPlan:
    """One subject in each lane."""
    n_tiles = (len(subjects) + WIDTH - 1) // WIDTH
    members = np.full((n_tiles, WIDTH), -1)
    members.ravel()[: len(subjects)] = subjects
    return BlockPlan(members, in_lanes(offsets, members), in_lanes(counts, members), folded=False)


def _folded(subjects: Ints, offsets: Ints, counts: Ints) -> BlockPlan:
    """One subject in each tile. Its rows are shared out evenly, and the first lanes get the remainder."""
    members = np.repeat(subjects[:, None], WIDTH, axis=1)
    lengths = (counts[members] + np.arange(WIDTH)[::-1]) // WIDTH
    first_rows = offsets[members] + lengths.cumsum(axis=1) - lengths
    return BlockPlan(members, first_rows, lengths, folded=True)


def _cut_into_blocks(plan: BlockPlan, block_rows: int) -> list[BlockPlan]:
    """Cut between tiles, so that each block has about `block_rows` rows or more, with its padding."""
    tile_ends = WIDTH * np.cumsum(plan.lengths[:, 0])
    n_blocks = tile_ends[-1] // block_rows
    if n_blocks < 2:
        return [plan]
    even_ends = np.linspace(0, tile_ends[-1], n_blocks + 1)[1:-1]
    cuts = np.unique(np.searchsorted(tile_ends, even_ends, "right"))
    cuts = cuts[cuts > 0]
    parts = (np.split(array, cuts) for array in (plan.members, plan.first_rows, plan.lengths))
    return [
        BlockPlan(members, first_rows, lengths, plan.folded)
        for members, first_rows, lengths in zip(*parts, strict=True)
    ]
