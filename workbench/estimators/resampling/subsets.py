"""Draw the subsets of the bag of little bootstraps, so that none lacks a rare level.

Redrawing until a rare level turns up may never end, and when it does end, one or two subjects stand
for the level and its interval is far too narrow. So each rare level is a stratum: every subset takes
enough of its subjects, and weights them by how many of the data they stand for.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from workbench.arrays import Ints
from workbench.data.panel import Panel
from workbench.data.sources.source import Source
from workbench.errors import InputError, require_count
from workbench.estimators.common.few_subjects import SANDWICH_SUBJECTS
from workbench.estimators.resampling.draws import Stratum
from workbench.wording import shortened

# A subset seldom holds the extreme subjects on which the SE of a variance depends. Under exponential effects
# that SE is 15% too small from 63 subjects, and 1% from 2,000. N^0.6 reaches 2,000 at N = 317,000.
SUBJECTS_FOR_VARIANCES = 2000
_MAX_SUBSET_VALUES = 2**24  # a default subset grows beyond N^0.6 only while it holds no more numbers
_RARE_SUBJECTS = 20  # of each rare level in a subset; its interval is then within 3% of its true width
_PROBE_SUBJECTS = 101  # a first look at this many shows each column's usual value
_SURELY_COMMON = 0.75  # a level that this share of them has is not counted in the rest of the data
_MAX_NAMED = 5

LevelTest = Callable[[Panel], np.ndarray]  # (N,) whether each row is of the level


def choose_subset_size(subset_size: int | None, source: Source) -> int:
    """The user's size, once checked, or else the default."""
    n_subjects = source.n_subjects
    if n_subjects < 2:
        raise InputError(
            "Resampling needs two or more subjects, and the data have one. Check the subject column."
        )
    if subset_size is None:
        return _default_subset_size(n_subjects, source.n_values)
    require_count("subset_size", subset_size, least=2)
    if subset_size > n_subjects:
        raise InputError(
            f"subset_size is {subset_size:,}, but there are only {n_subjects:,} subjects. Lower it."
        )
    return int(subset_size)


def _default_subset_size(n_subjects: int, n_values: int) -> int:
    """The paper's N^0.6, raised to what variances need as far as the data and the memory allow."""
    affordable = _MAX_SUBSET_VALUES * n_subjects // n_values
    size = max(round(n_subjects**0.6), min(SUBJECTS_FOR_VARIANCES, n_subjects, affordable))
    return size if size >= SANDWICH_SUBJECTS else n_subjects


@dataclass(frozen=True)
class SubsetSampler:
    """Draws stratified subsets of one source's subjects."""

    source: Source
    size: int  # of a subset, not counting the subjects of rare levels
    rare: dict[str, Ints]  # the positions of each rare level's subjects; a subject is in its rarest only

    @classmethod
    def of(cls, source: Source, size: int) -> "SubsetSampler":
        """A level is rare if a simple random subset would be expected to have too few of its subjects."""
        if size >= source.n_subjects:
            return cls(source, size, {})
        enough_in_subset = min(_RARE_SUBJECTS, size / 4)
        levels = _subjects_of_rare_levels(source, enough_in_subset * source.n_subjects / size)
        rare = {}
        placed = np.empty(0, dtype=np.int64)
        for name in sorted(levels, key=lambda name: len(levels[name])):
            members = np.setdiff1d(levels[name], placed)
            if len(members):
                rare[name] = members
                placed = np.concatenate((placed, members))
        return cls(source, size, rare)

    def draw(self, rng: np.random.Generator) -> tuple[Panel, list[Stratum]]:
        """A subset, without replacement, with its strata: line 2 of Algorithm 1."""
        in_source = self._draw_strata(rng)
        positions = np.sort(np.concatenate([stratum.members for stratum in in_source]))
        strata = [Stratum(np.searchsorted(positions, np.sort(members)), size) for members, size in in_source]
        panel = self.source.take(positions)
        if self.rare:
            weights = np.empty(len(positions))
            for members, size in strata:
                weights[members] = size / len(members)
            panel = replace(panel, weights=weights)
        return panel, strata

    def _draw_strata(self, rng: np.random.Generator) -> list[Stratum]:
        """A sample of each rare level, and last of the other subjects, as positions in the source."""
        strata = []
        for members in self.rare.values():
            chosen = rng.choice(members, min(_RARE_SUBJECTS, len(members)), replace=False)
            strata.append(Stratum(chosen, len(members)))

        rare = np.sort(np.concatenate([np.empty(0, dtype=np.int64), *self.rare.values()]))
        n_common = self.source.n_subjects - len(rare)
        if n_common:
            # Draw ranks among the common subjects, which are too many to list, and skip over the rare ones.
            ranks = rng.choice(n_common, min(self.size, n_common), replace=False)
            common_before_rare = rare - np.arange(len(rare))
            n_skipped = np.searchsorted(common_before_rare, ranks, side="right")
            strata.append(Stratum(ranks + n_skipped, n_common))
        return strata

    @property
    def notes(self) -> list[str]:
        if not self.rare:
            return []
        listed = [f"{name} ({len(members):,})" for name, members in self.rare.items()]
        return [
            f"Rare levels, with their subjects: {shortened(listed, _MAX_NAMED)}. Each subset has up to "
            f"{_RARE_SUBJECTS} more subjects for each. A level with only a handful has too narrow an "
            "interval."
        ]


def _subjects_of_rare_levels(source: Source, threshold: float) -> dict[str, Ints]:
    """The subjects of each level that has fewer than `threshold`. The pass ends once no level is left."""
    evenly_spaced = np.unique(np.linspace(0, source.n_subjects - 1, _PROBE_SUBJECTS).astype(np.int64))
    tests = _possibly_rare_levels(source.take(evenly_spaced))
    if not tests:
        return {}
    found: dict[str, list[Ints]] = {name: [] for name in tests}
    first_subject = 0
    for batch in source:
        for name in list(found):
            found[name].append(first_subject + np.flatnonzero(_has_level(batch, tests[name])))
            if sum(map(len, found[name])) >= threshold:
                del found[name]
        if not found:
            break
        first_subject += batch.n_subjects
    return {name: np.concatenate(parts) for name, parts in found.items()}


def _possibly_rare_levels(probe: Panel) -> dict[str, LevelTest]:
    """What may be rare: leaving a column's usual value, and the reference level of a factor."""
    tests: dict[str, LevelTest] = {}
    for design in ("x", "z", "w"):
        columns_of_factor = defaultdict(list)
        for k, name in enumerate(getattr(probe, f"{design}_names")):
            if name != "Intercept":
                median = np.sort(getattr(probe, design)[:, k])[probe.n_obs // 2]
                tests[name] = _differs_from(design, k, median)
            factor, _, _ = name.partition("[T.")  # the column of a level is called `factor[T.level]`
            if name.count("[T.") == 1 and ":" not in factor:
                columns_of_factor[factor].append(k)
        for factor, columns in columns_of_factor.items():
            tests[f"the reference level of {factor}"] = _all_zero(design, columns)
    return {name: test for name, test in tests.items() if _has_level(probe, test).mean() < _SURELY_COMMON}


def _differs_from(design: str, column: int, value: float) -> LevelTest:
    return lambda panel: getattr(panel, design)[:, column] != value


def _all_zero(design: str, columns: list[int]) -> LevelTest:
    return lambda panel: (getattr(panel, design)[:, columns] == 0).all(axis=1)


def _has_level(panel: Panel, test: LevelTest) -> np.ndarray:
    """(m,) whether any row of each subject is of the level."""
    return np.logical_or.reduceat(test(panel), panel.offsets[:-1])
