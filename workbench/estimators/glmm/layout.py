"""How the rows of a GLMM are arranged in memory for its kernel.

The kernel works on `WIDTH` lanes at once. Subjects lie side by side in blocks, one in each lane, and a
slot holds one row of each. They are sorted longest first, so that a block has few empty rows. A long series
is folded instead: it has a block to itself, and its rows fill all the lanes.
"""

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel, offsets_from_counts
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
        is_folded = counts >= _MIN_FOLDED
        self.n_folded = int(is_folded.sum())
        order = np.argsort(-counts, kind="stable")
        sorted_counts = counts[order]
        folded_lengths = (sorted_counts[: self.n_folded] + WIDTH - 1) // WIDTH
        other_lengths = sorted_counts[self.n_folded :: WIDTH]  # each block's longest subject
        self.starts = offsets_from_counts(np.concatenate((folded_lengths, other_lengths)))
        self.n_blocks = len(self.starts) - 1
        self.size = int(self.starts[-1]) * WIDTH

        # A subject's place is block * WIDTH + lane, and a row's is slot * WIDTH + lane.
        ranks = np.argsort(order)
        self._subject_places = ranks + (WIDTH - 1) * np.minimum(ranks, self.n_folded)
        blocks, lanes = np.divmod(self._subject_places, WIDTH)
        strides = np.where(is_folded, 1, WIDTH)  # from one row of a subject to its next
        origins = self.starts[blocks] * WIDTH + lanes - panel.offsets[:-1] * strides
        self._row_places = np.repeat(origins, counts) + np.repeat(strides, counts) * np.arange(panel.n_obs)

    def padded(self, columns: Floats) -> Floats:
        """(k, size) from (k, N) columns, with zeros in the empty places."""
        padded = np.zeros((len(columns), self.size))
        padded[:, self._row_places] = columns
        return padded

    def by_slot(self, columns: Floats) -> Floats:
        """(slots, k, WIDTH) from (k, N) columns."""
        return self.padded(columns).reshape(len(columns), -1, WIDTH).swapaxes(0, 1).copy()

    def by_block(self, values: Floats) -> Floats:
        """(blocks, WIDTH) from a value for each subject. A folded subject's is in all of its lanes."""
        blocked = np.zeros((self.n_blocks, WIDTH))
        blocked.ravel()[self._subject_places] = values
        blocked[: self.n_folded] = blocked[: self.n_folded, :1]
        return blocked

    def by_subject(self, blocked: Floats) -> Floats:
        """(m, ...) in the Panel's order, from the kernel's (blocks, ..., WIDTH)."""
        return np.moveaxis(blocked, -1, 1).reshape(-1, *blocked.shape[1:-1])[self._subject_places]
