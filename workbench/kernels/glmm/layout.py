"""The loops that arrange the rows of a GLMM as estimators/glmm/layout.py describes."""

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH


@kernel
def place_rows(
    offsets: Ints, order: Ints, n_folded: int,
    starts: Ints, blocks: Ints, lanes: Ints, row_slots: Ints, row_lanes: Ints,
) -> None:  # fmt: skip
    """Fill in each block's first slot, each subject's block and lane, and each row's slot and lane.

    `order` lists the subjects, longest first. `starts` begins as zeros.
    """
    for rank in range(len(order)):
        subject = order[rank]
        folded = rank < n_folded
        block = rank if folded else n_folded + (rank - n_folded) // WIDTH
        lane = 0 if folded else (rank - n_folded) % WIDTH
        blocks[subject] = block
        lanes[subject] = lane
        for row in range(offsets[subject], offsets[subject + 1]):
            t = row - offsets[subject]
            row_slots[row] = starts[block] + (t // WIDTH if folded else t)
            row_lanes[row] = t % WIDTH if folded else lane
            if lane == 0:  # the block's longest subject
                starts[block + 1] = row_slots[row] + 1


@kernel
def fill_slots(columns: Floats, row_slots: Ints, row_lanes: Ints, slots: Floats) -> None:
    """Copy (k, N) `columns` to their places in `slots` (slots, k, WIDTH)."""
    for row in range(len(row_slots)):
        for k in range(len(columns)):
            slots[row_slots[row], k, row_lanes[row]] = columns[k, row]


@kernel
def fill_blocks(values: Floats, blocks: Ints, lanes: Ints, n_folded: int, blocked: Floats) -> None:
    """Copy each subject's value to its lane of `blocked` (blocks, WIDTH), or to all if it is folded."""
    for subject in range(len(values)):
        for lane in range(WIDTH):
            if lane == lanes[subject] or blocks[subject] < n_folded:
                blocked[blocks[subject], lane] = values[subject]
