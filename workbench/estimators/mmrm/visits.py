"""Where each row stands: at which visit, and in which arm's covariance."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.errors import InputError

_NUMBER = r"((?:(?<!\w)-)?\d+(?:\.\d+)?)"
_MOST_SPARSE = 100  # visits, if each subject has only a small part of them
_MOST_LISTED = 8


@dataclass(frozen=True)
class Visits:
    """The T visits that occur in the data, in their order."""

    name: str  # of the column
    labels: tuple[str, ...]
    times: Floats  # (T,) each visit's value of `Panel.time`
    doubt: str  # why a structure that counts lags may not be what the user means, if there is a reason

    @classmethod
    def of(cls, panel: Panel) -> "Visits":
        if panel.time is None:
            raise InputError("An MMRM needs the visit of each row. Name its column with time=.")
        name = panel.design.model.time.label if panel.design and panel.design.model.time else "time"
        times = np.unique(panel.time)
        if len(times) > max(_MOST_SPARSE, 4 * panel.counts.max()):
            raise InputError(
                f"{name} has {len(times):,} different values, but no subject has more than "
                f"{panel.counts.max()} rows. An MMRM needs visits that subjects share: give the scheduled "
                "visit as time=, or fit lmm, which takes any times."
            )
        if not panel.visits:
            labels = _written(times, panel.design, name)
            return cls(name, tuple(labels), times, _uneven(name, times, labels))
        labels = [panel.visits[int(time) - 1] for time in times]
        if (numbers := _numbers_in(labels)) is None:
            return cls(name, tuple(labels), times, _alphabetical(name, labels))
        if labels == sorted(labels) or numbers.min() < 0:  # as text, Week 12 sorts before Week 2
            order = np.argsort(numbers)
            labels, times, numbers = [labels[k] for k in order], times[order], numbers[order]
        return cls(name, tuple(labels), times, _uneven(name, numbers, labels))

    def positions(self, time: Floats) -> Ints:
        """(N,) each row's visit, from 0."""
        order = np.argsort(self.times)
        return order[np.searchsorted(self.times[order], time)]

    def places(self, panel: Panel) -> Ints:
        """(m, T) the row of each subject at each visit, or -1."""
        assert panel.time is not None
        subjects, positions, rows = panel.subject_index, self.positions(panel.time), np.arange(panel.n_obs)
        places = np.full((panel.n_subjects, len(self.times)), -1)
        places[subjects, positions] = rows
        if len(twice := np.flatnonzero(places[subjects, positions] != rows)):
            subject, visit = subjects[twice[0]], positions[twice[0]]
            pair = [twice[0], places[subject, visit]]
            where = "" if panel.rows is None else f" (rows {listed(np.sort(panel.rows[pair]) + 1)})"
            raise InputError(
                f"Subject {panel.subjects[subject]} has two rows at {self.name} = {self.labels[visit]}"
                f"{where}. Remove or average repeated visits."
            )
        return places


def listed(items: ArrayLike, last: str = "and") -> str:
    """Such as `1, 2 and 3`."""
    words = [str(each) for each in np.atleast_1d(np.asarray(items))]
    if len(words) > _MOST_LISTED:
        words = [*words[:_MOST_LISTED], f"{len(words) - _MOST_LISTED} more"]
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _written(times: Floats, design: Any, name: str) -> list[str]:
    if design is None or design.kinds.get(f"time={name}") != "dates":
        return [f"{time:.15g}" for time in times.tolist()]
    seconds = np.rint((times + design.first_day) * 86_400).astype("datetime64[s]")
    return list(np.datetime_as_string(seconds, "auto").tolist())


def _numbers_in(labels: list[str]) -> Floats | None:
    """The number in each label, if the labels differ in nothing else."""
    parts = [re.split(_NUMBER, label) for label in labels]
    if any(len(each) != 3 or each[::2] != parts[0][::2] for each in parts):
        return None
    return np.array([float(each[1]) for each in parts])


def _alphabetical(name: str, labels: list[str]) -> str:
    words = [re.split(r"\d", label.casefold())[0] for label in labels]
    if len(labels) < 3 or words != sorted(words) and labels != sorted(labels):  # someone chose this order
        return ""
    return (
        f"The visits are taken in this order: {listed(labels)}. If that is not their order in time, "
        f"give {name} as numbers, or as a Categorical with its levels in order."
    )


def _uneven(name: str, times: Floats, labels: list[str]) -> str:
    gaps = np.abs(times[1:] - times[:-1])
    if not len(gaps) or gaps.max() < 1.1 * gaps.min():
        return ""
    return (
        f"The visits ({name} = {listed(labels)}) are not equally spaced, but this covariance counts each "
        'step from one visit to the next as a lag of 1. covariance="unstructured" does not.'
    )


def with_arms(panel: Panel, by: str | None) -> tuple[Panel, tuple[str, ...]]:
    """The Panel whose `w` has an indicator of each arm with a covariance of its own, and their labels."""
    if by is None:
        return panel, ()
    prefix = f"factor({by})["
    if not (panel.w_names and all(name.startswith(prefix) for name in panel.w_names)):
        if by not in (names := (*panel.x_names, *panel.w_names)):
            raise InputError(
                f"This Panel has no column {by!r}. Give variance='~ 0 + factor({by})' to make_panel."
            )
        column = np.hstack((panel.x, panel.w))[:, names.index(by)]
        values = np.unique(column)
        w_names = tuple(f"{prefix}{value:.15g}]" for value in values)
        panel = replace(panel, w=column[:, None] == values, w_names=w_names)
    arms = panel.w.argmax(axis=1)
    if (changes := arms != np.repeat(arms[panel.offsets[:-1]], panel.counts)).any():
        raise InputError(
            f"{by} varies within subject {panel.subjects[panel.subject_index[changes.argmax()]]}. "
            "covariance_by needs a column with one value for each subject, such as the arm."
        )
    labels = tuple(name[len(prefix) : -1] for name in panel.w_names)
    if not (sizes := np.bincount(arms[panel.offsets[:-1]], panel.weights, len(labels))).all():
        raise InputError(f"No subject counts in arm {labels[sizes.argmin()]}. Leave its rows out.")
    return panel, labels


def arm_of(panel: Panel, arms: tuple[str, ...]) -> Ints:
    """(m,) the covariance that each subject has, from 0."""
    return panel.w[panel.offsets[:-1]].argmax(axis=1) if arms else np.zeros(panel.n_subjects, np.int64)
