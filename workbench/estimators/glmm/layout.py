"""How the rows of a GLMM are arranged in memory for its kernel.

The kernel works on `WIDTH` lanes at once. Subjects lie side by side in blocks, one in each lane, and a
slot holds one row of each. They are sorted longest first, so that a block has few empty rows. A long series
is folded instead: it has a block to itself, and its rows fill all the lanes.
"""

import math

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.kernels.glmm.layout import fill_blocks, fill_slots, place_rows
from workbench.kernels.lanes import WIDTH

_MIN_FOLDED = 512  # rows of one subject


class BlockLayout:
    """The place of each subject and each row of a Panel.

    Attributes
    ----------
    n_folded
        The number of folded blocks, which come first.
    starts
        (blocks + 1,) each block's first slot, and then the number of slots.
    size
        The number of places for rows, the empty ones included.
    """

    def __init__(self, panel: Panel) -> None:
        counts = panel.counts
        order = (-counts).argsort(kind="stable")
        self.n_folded = int(np.count_nonzero(counts >= _MIN_FOLDED))
        self.n_blocks = self.n_folded + math.ceil((len(counts) - self.n_folded) / WIDTH)
        self.starts = np.zeros(self.n_blocks + 1, np.int64)
        self._blocks = np.empty(len(counts), np.int64)  # of each subject
        self._lanes = np.empty(len(counts), np.int64)
        self._row_slots = np.empty(panel.n_obs, np.int64)
        self._row_lanes = np.empty(panel.n_obs, np.int64)
        place_rows(
            panel.offsets, order, self.n_folded,
            self.starts, self._blocks, self._lanes, self._row_slots, self._row_lanes,
        )  # fmt: skip
        self._n_slots = int(self.starts[-1])
        self.size = self._n_slots * WIDTH

    def by_slot(self, columns: Floats) -> Floats:
        """(slots, k, WIDTH) from (k, N) columns, with zeros in the empty places."""
        slots = np.zeros((self._n_slots, len(columns), WIDTH))
        fill_slots(columns, self._row_slots, self._row_lanes, slots)
        return slots

    def by_block(self, values: Floats) -> Floats:
        """(blocks, WIDTH) from a value for each subject. A folded subject's is in all of its lanes."""
        blocked = np.zeros((self.n_blocks, WIDTH))
        fill_blocks(values, self._blocks, self._lanes, self.n_folded, blocked)
        return blocked

    def by_subject(self, blocked: Floats) -> Floats:
        """(m, ...) in the Panel's order, from the kernel's (blocks, ..., WIDTH)."""
        return blocked[self._blocks, ..., self._lanes]
