"""The visits and the arms of an MMRM: at which visit each row is, and which covariance its subject has.

`CovarianceModel` joins them with a structure. It is the model without its data, and can draw responses.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from workbench.arrays import Floats, Ints
from workbench.data.noise import numbers_in, with_strata
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.errors import InputError
from workbench.estimators.mmrm.structures import CovarianceName, Structure, structure_of
from workbench.wording import shortened

_MAX_SPARSE = 100  # visits, if each subject has only a small part of them
_MAX_LISTED = 8
_SECONDS_A_DAY = 86_400


@dataclass(frozen=True)
class Visits:
    """The T visits that occur in the data, in their order."""

    name: str  # of the column
    labels: tuple[str, ...]
    times: Floats  # (T,) each visit's value of `Panel.time`
    lag_note: str  # why a structure that counts lags may not be what the user means, if there is a reason

    @classmethod
    def of(cls, panel: Panel) -> "Visits":
        if panel.time is None:
            raise InputError("An MMRM needs the visit of each row. Name its column with time=.")
        name = panel.design.model.time.label if panel.design and panel.design.model.time else "time"
        ordered = np.sort(panel.time)
        times = ordered[np.concatenate(([True], ordered[1:] != ordered[:-1]))]
        if len(times) > _MAX_SPARSE and len(times) > 4 * panel.counts.max():
            raise InputError(
                f"{name} has {len(times):,} different values, but no subject has more than "
                f"{panel.counts.max()} rows. An MMRM needs visits that subjects share: give the scheduled "
                "visit as time=, or fit lmm, which takes any times."
            )
        if panel.visits:
            return cls._of_labels(name, [panel.visits[int(time) - 1] for time in times], times)
        labels = _format_times(times, panel.design, name)
        return cls(name, tuple(labels), times, _spacing_note(name, times, labels))

    @classmethod
    def _of_labels(cls, name: str, labels: list[str], times: Floats) -> "Visits":
        """Visits that are named by text. Labels such as `Week 2` are put in the order of their numbers."""
        numbers = numbers_in(labels)
        if numbers is None:
            return cls(name, tuple(labels), times, _order_note(name, labels))
        if labels == sorted(labels) or numbers.min() < 0:  # as text, Week 12 sorts before Week 2
            order = np.argsort(numbers)
            labels = [labels[k] for k in order]
            times = times[order]
            numbers = numbers[order]
        return cls(name, tuple(labels), times, _spacing_note(name, numbers, labels))

    def positions(self, time: Floats) -> Ints:
        """(N,) each row's visit, from 0."""
        order = self.times.argsort()
        return order.take(self.times[order].searchsorted(time))

    def places(self, panel: Panel) -> Ints:
        """(m, T) the row of each subject at each visit, or -1."""
        assert panel.time is not None
        subjects = panel.subject_index
        positions = self.positions(panel.time)
        rows = np.arange(panel.n_obs)
        places = np.full((panel.n_subjects, len(self.times)), -1)
        places[subjects, positions] = rows

        if np.count_nonzero(places >= 0) < len(rows):
            row = (places[subjects, positions] != rows).argmax()  # the first that was overwritten
            subject = subjects[row]
            visit = positions[row]
            pair = [row, places[subject, visit]]
            where = "" if panel.rows is None else f" (rows {listed(np.sort(panel.rows[pair]) + 1)})"
            raise InputError(
                f"Subject {panel.subjects[subject]} has two rows at {self.name} = {self.labels[visit]}"
                f"{where}. Remove or average repeated visits."
            )
        return places


@dataclass(frozen=True)
class CovarianceModel:
    """An MMRM without its data. With the estimates, it is all that a simulation needs to keep of a fit."""

    covariance: CovarianceName
    visits: Visits
    arms: tuple[str, ...]  # empty if all subjects share one covariance

    @property
    def structure(self) -> Structure:
        return structure_of(self.covariance, len(self.visits.labels))

    @property
    def terms(self) -> tuple[Term, ...]:
        """The parameters of the covariances, arm after arm."""
        return _terms(self.structure, self.visits.labels, self.arms)

    def matrices(self, parameters: Mapping[str, float]) -> Floats:
        """(arms, T, T) each Σ, from the parameters by their keys."""
        thetas = np.array([parameters[term.key] for term in self.terms]).reshape(-1, self.structure.size)
        return np.array([self.structure.matrix(theta) for theta in thetas])

    def __call__(self, rng: np.random.Generator, cohort: Panel, parameters: Mapping[str, float]) -> Floats:
        """(N,) draw a response for each row of subjects like the fitted ones."""
        try:
            roots = np.linalg.cholesky(self.matrices(parameters))
        except np.linalg.LinAlgError:
            raise InputError(
                "These parameters give the visits a covariance that is not positive definite. "
                "Raise the variances, or fit a simpler structure."
            ) from None
        noise = rng.standard_normal((cohort.n_subjects, roots.shape[1]))
        arms = arm_of(cohort, self.arms)
        for arm, root in enumerate(roots):
            noise[arms == arm] = noise[arms == arm] @ root.T
        assert cohort.time is not None
        mean = cohort.x @ np.array([parameters[name] for name in cohort.x_names])
        return mean + noise[cohort.subject_index, self.visits.positions(cohort.time)]


@lru_cache(maxsize=8)
def _terms(structure: Structure, visits: tuple[str, ...], arms: tuple[str, ...]) -> tuple[Term, ...]:
    return tuple(term for arm in arms or [None] for term in structure.terms(visits, arm))


def with_arms(panel: Panel, by: str | None) -> tuple[Panel, tuple[str, ...]]:
    """The Panel whose `w` has an indicator of each arm with a covariance of its own, and their labels."""
    if by is None:
        return panel, ()
    panel, labels = with_strata(panel, by)

    row_arms = panel.w.argmax(axis=1)
    subject_arms = row_arms[panel.offsets[:-1]]
    differs = row_arms != np.repeat(subject_arms, panel.counts)
    if differs.any():
        raise InputError(
            f"{by} varies within subject {panel.subjects[panel.subject_index[differs.argmax()]]}. "
            "covariance_by needs a column with one value for each subject, such as the arm."
        )
    sizes = np.bincount(subject_arms, panel.weights, len(labels))
    if not sizes.all():
        raise InputError(f"No subject counts in arm {labels[sizes.argmin()]}. Leave its rows out.")
    return panel, labels


def arm_of(panel: Panel, arms: tuple[str, ...]) -> Ints:
    """(m,) the covariance that each subject has, from 0."""
    return panel.w[panel.offsets[:-1]].argmax(axis=1) if arms else np.zeros(panel.n_subjects, np.int64)


def listed(items: ArrayLike, last: str = "and") -> str:
    """Such as `1, 2 and 3`."""
    words = [str(item) for item in np.atleast_1d(np.asarray(items))]
    if len(words) == 1 or len(words) > _MAX_LISTED:
        return shortened(words, _MAX_LISTED)
    return f"{', '.join(words[:-1])} {last} {words[-1]}"


def _format_times(times: Floats, design: Any, name: str) -> list[str]:
    """The labels of visits that are given as numbers or as dates."""
    if design is None or design.kinds.get(f"time={name}") != "dates":
        return [f"{time:.15g}" for time in times.tolist()]
    seconds = np.rint((times + design.first_day) * _SECONDS_A_DAY).astype("datetime64[s]")
    return list(np.datetime_as_string(seconds, "auto").tolist())


def _order_note(name: str, labels: list[str]) -> str:
    """A note if the visits are in alphabetical order. Any other order was chosen by someone."""
    words = [re.split(r"\d", label.casefold())[0] for label in labels]
    alphabetical = words == sorted(words) or labels == sorted(labels)
    if len(labels) < 3 or not alphabetical:
        return ""
    return (
        f"The visits are taken in this order: {listed(labels)}. If that is not their order in time, "
        f"give {name} as numbers, or as a Categorical with its levels in order."
    )


def _spacing_note(name: str, times: Floats, labels: list[str]) -> str:
    """A note if the gaps between visits differ by more than a tenth."""
    gaps = np.abs(times[1:] - times[:-1]).tolist()
    if not gaps or max(gaps) < 1.1 * min(gaps):
        return ""
    return (
        f"The visits ({name} = {listed(labels)}) are not equally spaced, but this covariance counts each "
        'step from one visit to the next as a lag of 1. covariance="unstructured" does not.'
    )
