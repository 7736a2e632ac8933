"""Draw the subsets of the bag of little bootstraps, so that none lacks a rare level.

Redrawing until a rare level turns up may never end, and when it does end, one or two subjects stand
for the level and its interval is far too narrow. So each rare level is a stratum: every subset takes
enough of its subjects, and weights them by how many of the data they stand for.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.data.sources.source import Source
from workbench.errors import InputError, require_count
from workbench.estimators.leverage import SANDWICH_SUBJECTS
from workbench.estimators.resampling.draws import Stratum

_ENOUGH = 20  # subjects of a level in a subset; the level's interval is then within 3% of its true width
_PROBE = 101  # subjects that show each column's usual value

Level = Callable[[Panel], np.ndarray]  # (N,) whether each row is of the level


def choose_size(subset_size: int | None, n_subjects: int) -> int:
    if n_subjects < 2:
        raise InputError(
            "Resampling needs two or more subjects, and the data have one. Check the subject column."
        )
    if subset_size is None:
        size = round(n_subjects**0.6)
        return size if size >= SANDWICH_SUBJECTS else n_subjects
    require_count("subset_size", subset_size, least=2)
    if subset_size > n_subjects:
        raise InputError(
            f"subset_size is {subset_size:,}, but there are only {n_subjects:,} subjects. Lower it."
        )
    return int(subset_size)


@dataclass(frozen=True)
class Sampler:
    source: Source
    size: int  # of a subset, not counting the subjects of rare levels
    rare: dict[str, Ints]  # the positions of each rare level's subjects; a subject is in its rarest only

    @classmethod
    def of(cls, source: Source, size: int) -> "Sampler":
        threshold = min(_ENOUGH, size / 4) * source.n_subjects / size
        found = _subjects_of_levels(source, threshold) if size < source.n_subjects else {}
        rare, placed = {}, np.empty(0, dtype=np.int64)
        for name, members in sorted(found.items(), key=lambda level: len(level[1])):
            if len(new := np.setdiff1d(members, placed)):
                rare[name], placed = new, np.concatenate((placed, new))
        return cls(source, size, rare)

    def draw(self, rng: np.random.Generator) -> tuple[Panel, list[Stratum]]:
        """A subset, without replacement, with its strata: line 2 of Algorithm 1."""
        rare = np.sort(np.concatenate([np.empty(0, dtype=np.int64), *self.rare.values()]))
        groups = [
            (rng.choice(each, min(_ENOUGH, len(each)), replace=False), len(each))
            for each in self.rare.values()
        ]
        if common := self.source.n_subjects - len(rare):
            ranks = rng.choice(common, min(self.size, common), replace=False)
            groups.append((ranks + np.searchsorted(rare - np.arange(len(rare)), ranks, side="right"), common))
        positions = np.sort(np.concatenate([chosen for chosen, _ in groups]))
        strata = [Stratum(np.searchsorted(positions, np.sort(chosen)), size) for chosen, size in groups]
        panel = self.source.take(positions)
        if self.rare:
            weights = np.empty(len(positions))
            for members, size in strata:
                weights[members] = size / len(members)
            panel = replace(panel, weights=weights)
        return panel, strata

    @property
    def notes(self) -> list[str]:
        if not self.rare:
            return []
        listed = [f"{name} ({len(members):,})" for name, members in self.rare.items()]
        return [
            f"Rare levels, with their subjects: {', '.join(listed[:5])}{', ...' * (len(listed) > 5)}. "
            f"Each subset has up to {_ENOUGH} more subjects for each. A level with only a handful has too "
            "narrow an interval."
        ]


def _subjects_of_levels(source: Source, threshold: float) -> dict[str, Ints]:
    """The subjects of each level that has fewer than `threshold`."""
    spread = np.unique(np.linspace(0, source.n_subjects - 1, _PROBE).astype(np.int64))
    levels = _levels(source.take(spread))
    found: dict[str, list[Ints]] = {name: [] for name in levels}
    start, batches = 0, iter(source)
    while found and (batch := next(batches, None)) is not None:
        for name in list(found):
            found[name].append(start + np.flatnonzero(_any_row(levels[name](batch), batch)))
            if sum(map(len, found[name])) >= threshold:
                del found[name]
        start += batch.n_subjects
    return {name: np.concatenate(parts) for name, parts in found.items()}


def _levels(probe: Panel) -> dict[str, Level]:
    """What may be rare: leaving a column's usual value, and the reference level of a factor."""
    levels: dict[str, Level] = {}
    for part in ("x", "z", "w"):
        factors = defaultdict(list)
        for k, name in enumerate(getattr(probe, f"{part}_names")):
            usual = np.sort(getattr(probe, part)[:, k])[probe.n_obs // 2]
            if name != "Intercept":
                levels[name] = _rows_where(part, [k], usual, equal=False)
            if "[T." in name and ":" not in name.partition("[T.")[0] and name.count("[T.") == 1:
                factors[name.partition("[T.")[0]].append(k)
        for name, columns in factors.items():
            levels[f"the reference level of {name}"] = _rows_where(part, columns, 0, equal=True)
    return {name: level for name, level in levels.items() if _any_row(level(probe), probe).mean() < 0.75}


def _rows_where(part: str, columns: list[int], value: float, equal: bool) -> Level:
    return lambda panel: (getattr(panel, part)[:, columns] == value).all(axis=1) == equal


def _any_row(rows: np.ndarray, panel: Panel) -> Floats:
    return np.logical_or.reduceat(rows, panel.offsets[:-1])
