"""Draw a design of any size from the rows of one Panel, by repeating or leaving out whole levels.

A repeated level counts as a new one, and so does all that lies within it. A factor that is crossed with it
keeps its levels, so that each new item is seen by the same subjects as the item that it repeats.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Ints
from workbench.data.grouping import GroupingFactor, value_at_levels
from workbench.data.panel import Panel
from workbench.data.size_limits import require_memory
from workbench.errors import InputError, require_count

Sizes = Mapping[str, Any]  # by setting: a count, or None to leave that part of the design as it is

_WORKING_COPIES = 4  # of a Panel, while it is resized and given a response


@dataclass(frozen=True)
class _Role:
    """How one of several grouping factors lies among the others, which are given by position."""

    setting: str  # that gives its number of levels; empty if the other factors fix that number
    parent: int | None  # the innermost factor that it lies within
    inner: tuple[int, ...]  # the factors that lie within it, and itself
    column: str  # in which its copies get new labels; empty if its columns also have another use


@dataclass(frozen=True)
class ResizableDesign:
    """A Panel without its responses or its subjects' labels, from which designs are drawn."""

    panel: Panel
    roles: tuple[_Role, ...] = ()  # of each of several grouping factors
    subject: int | None = None  # the position of the subjects' factor among those

    @classmethod
    def of(cls, panel: Panel) -> "ResizableDesign":
        predictors = panel.x_names if panel.design is None else panel.design.model.uses
        no_labels: dict[str, Any] = dict.fromkeys(("rows", "index", "design"))
        blank = replace(panel, y=np.zeros(panel.n_obs), subjects=np.empty(0), **no_labels)
        if not panel.several_factors:
            return cls(blank)
        roles = _roles(panel.several_factors, predictors)
        subject = panel.several_factors.index(panel.subject_factor)
        return cls(_with_new_labels(blank, roles), roles, subject)

    @property
    def default_sizes(self) -> dict[str, int | None]:
        """Each setting of the size. With several factors, the subjects have a name of their own beside m."""
        if not self.roles:
            return {"m": self.panel.n_subjects, "n_i": None}
        return dict.fromkeys(["m", "n_i", *(role.setting for role in self.roles if role.setting)])

    def draw(self, rng: np.random.Generator, sizes: Sizes) -> Panel:
        """A design with these sizes. Outer factors are resized before those within them."""
        cohort = _sample_subjects(rng, self.panel, self._n_subjects(sizes))
        for position in sorted(range(len(self.roles)), key=lambda k: -len(self.roles[k].inner)):
            n_levels = sizes.get(self.roles[position].setting)
            if position != self.subject and n_levels is not None:
                self._require_resizable(position)
                cohort = _sample_levels(rng, cohort, position, self.roles[position], n_levels)
        if sizes["n_i"] is not None:
            cohort = _first_visits(cohort, sizes["n_i"], self.panel)
        return _with_new_labels(cohort, self.roles) if self.roles else cohort

    def without_emptied_columns(self, cohort: Panel, n_i: int) -> Panel:
        """The cohort without the columns of x and w, such as a later visit's, that `n_i` leaves all zero."""
        cut = _first_visits(self.panel, n_i, self.panel)
        kept: dict[str, Any] = {}
        for part in ("x", "w"):
            is_used = getattr(cut, part).any(axis=0)
            kept[part] = getattr(cohort, part)[:, is_used]
            kept[f"{part}_names"] = tuple(compress(getattr(cohort, f"{part}_names"), is_used))
        return replace(cohort, **kept)

    def _n_subjects(self, sizes: Sizes) -> int:
        if self.subject is None:
            return sizes["m"]
        own_setting = self.roles[self.subject].setting
        given = [setting for setting in ("m", own_setting) if sizes.get(setting) is not None]
        if not given:
            return self.panel.n_subjects
        if len(given) > 1:
            raise InputError(f"m and {own_setting} are the same setting here. Give only one of them.")
        require_count(given[0], sizes[given[0]], least=2)
        self._require_resizable(self.subject)
        return sizes[given[0]]

    def _require_resizable(self, position: int) -> None:
        if not self.roles[position].column:
            raise InputError(
                f"The number of levels of {self.panel.several_factors[position].name} cannot be changed, "
                "since the model also uses that column in another way, such as a predictor. "
                "Give formula_dgp a design that has the levels you want."
            )


def _roles(factors: tuple[GroupingFactor, ...], predictors: Collection[str]) -> tuple[_Role, ...]:
    positions = range(len(factors))
    inside = [{k for k in positions if _holds(outer, factors[k])} for outer in factors]
    roles: list[_Role] = []
    for position, factor in enumerate(factors):
        holders = [k for k in positions if position in inside[k]]
        parents = [k for k in holders if not inside[k].intersection(holders)]
        inner = sorted({position, *inside[position]})
        other_columns = {column for k in positions if k not in inner for column in factors[k].labels}
        own_columns = [column for column in factor.labels if column not in other_columns]
        free_columns = [column for column in own_columns if column not in predictors]
        has_own_size = own_columns and len(parents) < 2
        taken = ["n_i", *(role.setting for role in roles)]
        role = _Role(
            setting=_setting_name(own_columns, taken) if has_own_size else "",
            parent=parents[0] if parents else None,
            inner=tuple(inner),
            column=free_columns[0] if free_columns else "",
        )
        roles.append(role)
    return tuple(roles)


def _holds(outer: GroupingFactor, inner: GroupingFactor) -> bool:
    """Whether `inner` parts the levels of `outer`. A factor `b:a` does so even with one b in each a."""
    if set(outer.labels) < set(inner.labels):
        return True
    return inner.n_levels > outer.n_levels and inner.is_within(outer)


def _setting_name(columns: list[str], taken: Collection[str]) -> str:
    """Such as `n_item`. A name that is taken, as `n_i` is, gets an underscore at its end."""
    name = re.sub(r"\W", "_", "_".join(["n", *columns]))
    while name in taken:
        name += "_"
    return name


def _sample_subjects(rng: np.random.Generator, design: Panel, m: int) -> Panel:
    """m subjects by systematic sampling: each is used as nearly in proportion to its weight as can be."""
    require_count("m", m, least=2)
    require_memory(_WORKING_COPIES * design.nbytes * m / design.n_subjects, f"Simulating {m:,} subjects")
    order = rng.permutation(design.n_subjects)
    weights = np.ones(len(order)) if design.weights is None else design.weights[order]
    cumulative = np.cumsum(weights)
    points = (rng.random() + np.arange(m)) * cumulative[-1] / m  # evenly spaced, from a random start
    chosen = np.sort(order[np.searchsorted(cumulative[:-1], points, side="right")])
    return replace(design.take(chosen), subjects=np.empty(0), weights=None, n_dropped=0)


def _sample_levels(rng: np.random.Generator, cohort: Panel, position: int, role: _Role, n: int) -> Panel:
    """The cohort with n levels of a factor in each level of its parent, or in all if it has no parent.

    Each level is used equally often as far as n allows, and the remainder is drawn at random.
    """
    factors = cohort.several_factors
    factor = factors[position]
    require_count(role.setting, n, least=2 if role.parent is None else 1)
    if role.parent is None:
        parents = np.zeros(factor.n_levels, dtype=np.int64)
    else:
        parents = value_at_levels(factor.codes, factors[role.parent].codes)
    n_siblings = np.bincount(parents)[parents]
    growth = n * float(np.mean(1 / n_siblings[factor.codes]))
    require_memory(_WORKING_COPIES * cohort.nbytes * growth, f"Simulating {role.setting} = {n:,}")

    shuffled = rng.permutation(factor.n_levels)
    ranks = np.empty_like(shuffled)
    ranks[shuffled] = _occurrence_numbers(parents[shuffled])
    uses = n // n_siblings + (ranks < n % n_siblings)
    rows = np.repeat(np.arange(cohort.n_obs), uses[factor.codes])
    copy_numbers = _occurrence_numbers(rows)
    resized = [other.take(rows, copy_numbers if k in role.inner else None) for k, other in enumerate(factors)]
    return replace(cohort.at_rows(rows, resized), subjects=np.empty(0))


def _first_visits(cohort: Panel, n_i: int, design: Panel) -> Panel:
    """The cohort with at most `n_i` rows in each innermost group."""
    require_count("n_i", n_i)
    max_visits = np.bincount(_innermost_groups(design)).max()
    if n_i > max_visits:
        groups = "innermost groups" if design.several_factors else "fitted subjects"
        raise InputError(f"n_i can only cut visits, and the {groups} have at most {max_visits}.")
    return cohort.at_rows(np.flatnonzero(_occurrence_numbers(_innermost_groups(cohort)) < n_i))


def _innermost_groups(panel: Panel) -> Ints:
    """(N,) a code that rows share if they have the same level of every factor."""
    return reduce(_combined, [factor.codes for factor in panel.several_factors], panel.subject_index)


def _combined(first: Ints, second: Ints) -> Ints:
    """A code for each pair of codes that occurs."""
    return pd.factorize(first * (second.max() + 1) + second)[0]


def _occurrence_numbers(codes: Ints) -> Ints:
    """For each entry, how many earlier entries have the same code."""
    order = np.argsort(codes, kind="stable")
    counts = np.bincount(codes)
    numbers = np.empty_like(order)
    numbers[order] = np.arange(len(codes)) - np.repeat(np.cumsum(counts) - counts, counts)
    return numbers


def _with_new_labels(panel: Panel, roles: tuple[_Role, ...]) -> Panel:
    """Number the levels from 1, so that the columns of `to_frame` give the same factors again.

    The `period` of `period:cluster` keeps its values as long as they tell the levels apart.
    """
    factors = panel.several_factors
    columns = {name: labels[factor.codes] for factor in factors for name, labels in factor.labels.items()}

    def labels_of(factor: GroupingFactor) -> dict[str, Any]:
        one_row_each = value_at_levels(factor.codes, np.arange(panel.n_obs))
        return {name: columns[name][one_row_each] for name in factor.labels}

    for factor, role in sorted(zip(factors, roles, strict=True), key=lambda pair: len(pair[0].labels)):
        if role.column and (len(factor.labels) == 1 or _has_repeats(labels_of(factor))):
            columns[role.column] = factor.codes + 1
    relabelled = tuple(replace(factor, labels=labels_of(factor)) for factor in factors)
    return replace(panel, several_factors=relabelled)


def _has_repeats(labels: Mapping[str, Any]) -> bool:
    codes = reduce(_combined, [pd.factorize(values)[0] for values in labels.values()])
    return bool(codes.max() + 1 < len(codes))
