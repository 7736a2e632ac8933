"""A Panel as WiSER's kernels take it: in tiles (`layout.py`), with orthonormal columns (`scaling.py`).

The copy is made once, and every pass of a fit or a refit then runs over its blocks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.common.threads import map_blocks
from workbench.estimators.common.weights import subject_weights
from workbench.estimators.wiser import wide
from workbench.estimators.wiser.layout import BlockPlan, TileBlock, empty_lanes, in_lanes, plan_blocks
from workbench.estimators.wiser.scaling import DESIGNS, centring_shift, whitener
from workbench.kernels.wiser.tiles import pack, transform

_BLOCK_ROWS = 2**17  # enough to hide the cost of a call, and of handing it to a thread
_WIDE = 64  # columns of x or w, from which BLAS is faster than the kernels


@dataclass(frozen=True)
class TiledPanel:
    """The blocks of one Panel, and what is needed to sum over them."""

    blocks: Sequence[TileBlock]
    members: Sequence[Ints]  # for each block, (tiles, WIDTH) positions in the Panel; -1 in an unused lane
    whiteners: Sequence[Floats]  # the triangular matrices that made (x, y), z and w orthonormal
    counts: Ints  # (m,) rows of each subject
    jobs: int | None
    mean_weight: float  # the blocks' weights are divided by this, so that tolerances keep their meaning
    n_rows: float  # under the blocks' weights

    @property
    def sizes(self) -> tuple[int, int, int]:
        """p, q and l: the columns of x, z and w."""
        x_whitener, z_whitener, w_whitener = self.whiteners
        return len(x_whitener) - 1, len(z_whitener), len(w_whitener)

    @property
    def is_wide(self) -> bool:
        """Whether the matrices must come from `wide.py`, and not from the kernels."""
        return max(map(len, self.whiteners)) >= _WIDE

    def add_up(self, kernel: Callable[..., Any], *arguments: Any, blocks: Sequence[Any] = ()) -> Any:
        """Call `kernel(*block, *arguments)` for each block, and add the results in a fixed order.

        Other `blocks` stand in for ours where a kernel takes other arrays.
        """
        blocks = blocks or self.blocks
        if len(blocks) == 1:
            return kernel(*blocks[0], *arguments)
        results = map_blocks(lambda block: kernel(*block, *arguments), blocks, self.jobs)
        return tuple(map(sum, zip(*results, strict=True)))

    def reweighted(self, weights: Floats) -> "TiledPanel":
        """The same rows, with subject i counted `weights[i]` times."""
        mean_weight = float(weights.mean())
        blocks = [
            block._replace(weights=in_lanes(weights, members) / mean_weight)
            for block, members in zip(self.blocks, self.members, strict=True)
        ]
        n_rows = float(weights @ self.counts) / mean_weight
        return replace(self, blocks=blocks, mean_weight=mean_weight, n_rows=n_rows)


def tile(panel: Panel, jobs: int | None, whiteners: Sequence[Floats] = ()) -> TiledPanel:
    """Tile a Panel. Given the `whiteners` of other data, its columns are put on their scale."""
    counts = panel.counts
    weights = subject_weights(panel)
    mean_weight = float(weights.mean())
    n_rows = float(weights @ counts) / mean_weight
    if whiteners:  # they include the shifts of their own data
        shifts = [np.zeros(len(matrix)) for matrix in whiteners]
    else:
        shifts = [centring_shift(panel, design) for design in DESIGNS]

    # A wide block is copied for BLAS and returns large matrices, so it is neither long nor very short.
    width = max(map(len, shifts))
    is_wide = width >= _WIDE
    block_rows = max(_BLOCK_ROWS // 32, 16 * width) if is_wide else _BLOCK_ROWS
    plans = plan_blocks(panel.offsets, block_rows)

    def pack_block(plan: BlockPlan) -> tuple[TileBlock, list[Floats]]:
        return _pack_block(panel, plan, in_lanes(weights, plan.members) / mean_weight, shifts, is_wide)

    blocks, grams_by_block = zip(*map_blocks(pack_block, plans, jobs), strict=True)
    if not whiteners:
        moments: list[Any] = [sum(grams) / n_rows for grams in zip(*grams_by_block, strict=True)]
        whiteners = [whitener(matrix, panel, design) for matrix, design in zip(moments, DESIGNS, strict=True)]

    def whiten_block(block: TileBlock) -> None:
        multiply = wide.transform if is_wide else transform
        for tiles, matrix in zip((block.x, block.z, block.w), whiteners, strict=True):
            multiply(tiles, matrix)

    map_blocks(whiten_block, blocks, jobs)
    with_shifts = [matrix.copy() for matrix in whiteners]
    for matrix, shift in zip(with_shifts, shifts, strict=True):
        matrix[:, 0] -= matrix @ shift
    members = [plan.members for plan in plans]
    return TiledPanel(blocks, members, with_shifts, counts, jobs, mean_weight, n_rows)


def _pack_block(
    panel: Panel, plan: BlockPlan, weights: Floats, shifts: list[Floats], is_wide: bool
) -> tuple[TileBlock, list[Floats]]:
    """Copy a block's rows into tiles, and return it with the cross-products of its three designs."""
    starts = np.concatenate(([0], np.cumsum(plan.lengths[:, 0])))
    x, z, w = empty_lanes(*((starts[-1], len(shift)) for shift in shifts))
    grams = [
        pack(tiles, columns.T, panel.y, plan.first_rows, plan.lengths, starts, shift, weights, not is_wide)
        for tiles, columns, shift in zip((x, z, w), (panel.x, panel.z, panel.w), shifts, strict=True)
    ]
    block = TileBlock(x, z, w, starts, weights, plan.folded)
    if is_wide:
        grams = [wide.gram(tiles, wide.row_weights(block)) for tiles in (x, z, w)]
    return block, grams
