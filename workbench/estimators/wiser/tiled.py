"""A Panel as WiSER's kernels take it: in tiles, with orthonormal columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_full_rank
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.threads import map_blocks
from workbench.estimators.wiser import wide
from workbench.estimators.wiser.layout import Block, Plan, empty_lanes, in_lanes, plan_blocks
from workbench.kernels.wiser.tiles import pack, transform

_BLOCK_ROWS = 2**17  # enough to hide the cost of a call, and of handing it to a thread
_WIDE = 64  # columns of x or w, from which BLAS is faster than the kernels
_COLLINEAR = 1e-13  # the least share of a column's sum of squares that those before it must leave
_PARTS = {"x": "mean", "z": "random-effects", "w": "variance"}


@dataclass(frozen=True)
class Tiled:
    """Each of (x, y), z and w times a triangular matrix that gives it unit second moments.

    So y becomes the standardised OLS residual, and no unit or origin of measurement reaches the fit.
    """

    blocks: Sequence[Block]
    members: Sequence[Ints]  # for each block, (tiles, WIDTH) positions in the Panel; -1 in an unused lane
    maps: Sequence[Floats]  # the three triangular matrices
    counts: Ints  # (m,) rows of each subject
    jobs: int | None
    mean_weight: float  # the blocks' weights are divided by this, so that tolerances keep their meaning
    n_rows: float  # under the blocks' weights

    @property
    def sizes(self) -> tuple[int, int, int]:
        """p, q and l."""
        return len(self.maps[0]) - 1, len(self.maps[1]), len(self.maps[2])

    @property
    def is_wide(self) -> bool:
        return max(map(len, self.maps)) >= _WIDE

    def add_up(self, kernel: Callable[..., Any], *arguments: Any, blocks: Sequence[Any] = ()) -> Any:
        """The sums that `kernel` returns, added over the blocks in a fixed order."""
        blocks = blocks or self.blocks
        if len(blocks) == 1:
            return kernel(*blocks[0], *arguments)
        parts = map_blocks(lambda block: kernel(*block, *arguments), blocks, self.jobs)
        return tuple(map(sum, zip(*parts, strict=True)))

    def reweighted(self, weights: Floats) -> "Tiled":
        """The same rows, with subject i counted `weights[i]` times."""
        mean = float(weights.mean())
        blocks = [
            block._replace(weights=in_lanes(weights, members) / mean)
            for block, members in zip(self.blocks, self.members, strict=True)
        ]
        return replace(self, blocks=blocks, mean_weight=mean, n_rows=float(weights @ self.counts) / mean)


def tile(panel: Panel, jobs: int | None, maps: Sequence[Floats] = ()) -> Tiled:
    """Tile a Panel. Given the `maps` of other data, its columns are put on their scale."""
    counts = panel.counts
    weights = np.ones(len(counts)) if panel.weights is None else panel.weights
    mean_weight = float(weights.mean())
    n_rows = float(weights @ counts) / mean_weight
    shifts = [_shift(panel, part) * (not maps) for part in _PARTS]
    width = max(map(len, shifts))
    is_wide = width >= _WIDE

    def pack_block(plan: Plan) -> tuple[Block, list[Floats]]:
        members, first_rows, lengths, folded = plan
        starts = np.concatenate(([0], np.cumsum(lengths[:, 0])))
        shares = in_lanes(weights, members) / mean_weight
        x, z, w = empty_lanes(*((starts[-1], len(shift)) for shift in shifts))
        grams = [
            pack(out, columns.T, panel.y, first_rows, lengths, starts, shift, shares, not is_wide)
            for out, columns, shift in zip((x, z, w), (panel.x, panel.z, panel.w), shifts, strict=True)
        ]
        block = Block(x, z, w, starts, shares, folded)
        return block, [wide.gram(each, wide.row_weights(block)) for each in (x, z, w)] if is_wide else grams

    # A wide block is copied for BLAS and returns large matrices, so it is neither long nor very short.
    plans = plan_blocks(panel.offsets, max(_BLOCK_ROWS // 32, 16 * width) if is_wide else _BLOCK_ROWS)
    blocks, grams = zip(*map_blocks(pack_block, plans, jobs), strict=True)
    moments = [sum(each) / n_rows for each in zip(*grams, strict=True)]
    maps = maps or [_whitener(each, panel, part) for each, part in zip(moments, _PARTS, strict=True)]  # type: ignore[arg-type]
    map_blocks(lambda block: list(map(wide.transform if is_wide else transform, block, maps)), blocks, jobs)
    maps = [lower.copy() for lower in maps]
    for lower, shift in zip(maps, shifts, strict=True):
        lower[:, 0] -= lower @ shift
    return Tiled(blocks, [plan.members for plan in plans], maps, counts, jobs, mean_weight, n_rows)


def _shift(panel: Panel, part: str) -> Floats:
    """What to take from each column, in intercepts: its first value, which is near enough to its mean."""
    first = getattr(panel, part)[0]
    shift = np.append(first, panel.y[0]) if part == "x" else first.copy()
    shift[:1] = 0
    return shift * (getattr(panel, f"{part}_names")[:1] == ("Intercept",))


def _whitener(moments: Floats, panel: Panel, part: str) -> Floats:
    """The inverse of the Cholesky factor of `moments`, or the InputError that says why there is none."""
    if not np.isfinite(moments).all():
        raise InputError(
            f"The {_PARTS[part]} model has values that are not finite, or too large. Rescale them."
        )
    lower, failed_at = dpotrf(moments, lower=True)
    sound = lower.diagonal() ** 2 > _COLLINEAR * moments.diagonal()
    if not failed_at and sound.all():
        return np.ascontiguousarray(dtrtri(lower, lower=True)[0])
    if failed_at:
        sound[failed_at - 1] = False
    names, column = getattr(panel, f"{part}_names"), int(np.argmin(sound))
    if column == len(names):
        raise InputError("The mean fits the response exactly, which leaves no variance to model.")
    require_full_rank(getattr(panel, part), names, _PARTS[part])
    raise InputError(
        f"In the {_PARTS[part]} model, {names[column]} is all but collinear with the columns before it, "
        "among the subjects that have weight. Drop it."
    )
