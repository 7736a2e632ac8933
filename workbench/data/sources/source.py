"""Sources: numbered subjects that can be fetched a few at a time, wherever they are kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from workbench.arrays import Ints
from workbench.data.memory import require_memory
from workbench.data.panel import Panel, offsets_from_counts

BATCH_VALUES = 2**22  # cells in a batch: 32 MB
COLUMNS = ("y", "x", "z", "w")

Item = TypeVar("Item")


class Source(ABC):
    """Iterating gives every subject once, in Panels of bounded size, and can be done again."""

    n_subjects: int
    n_obs: int
    n_dropped: int = 0

    @abstractmethod
    def take(self, positions: Ints) -> Panel:
        """The subjects at these ascending positions. Threads may call this at once."""

    @property
    def n_values(self) -> int:
        """The cells of a Panel of all subjects."""
        first = self.take(np.arange(1))
        return self.n_obs * sum(getattr(first, name).size for name in COLUMNS) // first.n_obs

    def __iter__(self) -> Iterator[Panel]:
        size = max(1, BATCH_VALUES * self.n_subjects // self.n_values)
        for start in range(0, self.n_subjects, size):
            yield self.take(np.arange(start, min(start + size, self.n_subjects)))

    def take_all(self) -> Panel:
        require_memory(8.0 * self.n_values, f"A table of {self.n_obs:,} rows")
        return self.take(np.arange(self.n_subjects))

    def to_frame(self) -> pd.DataFrame:
        return self.take_all().to_frame()


class PanelSource(Source):
    """A Panel's subjects in order of their labels, so that the order of its rows changes no draw."""

    def __init__(self, panel: Panel) -> None:
        self.panel, self._order = panel, _label_order(panel.subjects)
        self.n_subjects, self.n_obs, self.n_dropped = panel.n_subjects, panel.n_obs, panel.n_dropped

    def take(self, positions: Ints) -> Panel:
        chosen = self._order[positions]
        whole = len(chosen) == self.n_subjects and (chosen == positions).all()
        return self.panel if whole else self.panel.take(chosen)


def _label_order(labels: np.ndarray) -> Ints:
    """By the length of the text and then the text, as files are sorted; 9 comes before 10 either way."""
    if labels.dtype.kind in "iu" and labels.min() >= 0:
        return np.argsort(labels, kind="stable")
    text = labels.astype(str)
    return np.lexsort((text, np.strings.str_len(text)))


class Passes(Generic[Item]):
    """What a generator function yields, made afresh for each pass so that none of it is kept."""

    def __init__(self, generate: Callable[[], Iterator[Item]]) -> None:
        self._generate = generate

    def __iter__(self) -> Iterator[Item]:
        return self._generate()


def join(panels: Sequence[Panel]) -> Panel:
    """One Panel of the subjects of several with the same columns."""
    if len(panels) == 1:
        return panels[0]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(each, name) for each in panels]) for name in (*COLUMNS, "subjects")
    }
    offsets = offsets_from_counts(np.concatenate([each.counts for each in panels]))
    return replace(panels[0], offsets=offsets, rows=None, **joined)
