"""A Source is a numbered set of subjects that can be fetched a few at a time, wherever they are kept.

With it the bag of little bootstraps treats a Panel, a file on disk and simulated data alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from workbench.arrays import Ints
from workbench.data.panel import Panel, offsets_from_counts
from workbench.data.size_limits import require_memory

BATCH_VALUES = 2**22  # numbers in a batch: 32 MB
ROW_ARRAYS = ("y", "x", "z", "w")  # the arrays of a Panel that every Source provides

Item = TypeVar("Item")


class Source(ABC):
    """Iterating gives every subject once, in Panels of bounded size, and can be done again."""

    n_subjects: int
    n_obs: int
    n_dropped: int = 0

    @abstractmethod
    def take(self, positions: Ints) -> Panel:
        """The subjects at these ascending positions. Several threads may call this at once."""

    @property
    def n_values(self) -> int:
        """How many numbers a Panel of all subjects would hold."""
        first = self.take(np.arange(1))
        first_values = sum(getattr(first, name).size for name in ROW_ARRAYS)
        return self.n_obs * first_values // first.n_obs

    def __iter__(self) -> Iterator[Panel]:
        batch_subjects = max(1, BATCH_VALUES * self.n_subjects // self.n_values)
        for start in range(0, self.n_subjects, batch_subjects):
            stop = min(start + batch_subjects, self.n_subjects)
            yield self.take(np.arange(start, stop))

    def take_all(self) -> Panel:
        require_memory(8.0 * self.n_values, f"A table of {self.n_obs:,} rows")
        return self.take(np.arange(self.n_subjects))

    def to_frame(self) -> pd.DataFrame:
        return self.take_all().to_frame()


class PanelSource(Source):
    """A Panel's subjects in the order of their labels, so that the order of its rows changes no draw."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.n_subjects = panel.n_subjects
        self.n_obs = panel.n_obs
        self.n_dropped = panel.n_dropped
        self._order = _label_order(panel.subjects)

    def take(self, positions: Ints) -> Panel:
        chosen = self._order[positions]
        is_whole_panel = len(chosen) == self.n_subjects and (chosen == positions).all()
        return self.panel if is_whole_panel else self.panel.take(chosen)


def _label_order(labels: np.ndarray) -> Ints:
    """Sort by the length of the text and then by the text, as `disk.py` does. So 9 comes before 10."""
    if labels.dtype.kind in "iu" and labels.min() >= 0:  # the same order, without making text
        return np.argsort(labels, kind="stable")
    text = labels.astype(str)
    return np.lexsort((text, np.strings.str_len(text)))


class Passes(Generic[Item]):
    """An iterable that calls a generator function again for each pass, so that no item is kept in memory."""

    def __init__(self, generate: Callable[[], Iterator[Item]]) -> None:
        self._generate = generate

    def __iter__(self) -> Iterator[Item]:
        return self._generate()


def join_panels(panels: Sequence[Panel]) -> Panel:
    """One Panel of the subjects of several that have the same columns."""
    if len(panels) == 1:
        return panels[0]
    joined: dict[str, Any] = {}
    for name in (*ROW_ARRAYS, "subjects"):
        joined[name] = np.concatenate([getattr(panel, name) for panel in panels])
    offsets = offsets_from_counts(np.concatenate([panel.counts for panel in panels]))
    return replace(panels[0], offsets=offsets, rows=None, **joined)
