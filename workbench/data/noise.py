"""The structure of a model's noise: strata that each have a variance, and series within which it is AR(1)."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.grouping import GroupingFactor
from workbench.data.panel import Panel
from workbench.data.terms import Term, terms
from workbench.errors import InputError
from workbench.wording import shortened

RHO = Term("correlation", "rho")
_NUMBER = r"((?:(?<!\w)-)?\d+(?:\.\d+)?)"  # a hyphen after a letter, as in Week-2, is no minus sign
_MAX_VISITS_SHOWN = 12


def noise_terms(strata: Sequence[str] = (), is_serial: bool = False) -> tuple[Term, ...]:
    """The noise's variance, or one for each stratum; and then its autocorrelation if it has one."""
    variances = terms("noise", [f"var({label})" for label in strata] or ["variance"])
    return (*variances, RHO) if is_serial else variances


def strata_formula(by: str) -> str:
    """The variance formula whose design, a Panel's `w`, has an indicator of each value of a column."""
    return f"~ 0 + factor(`{by}`)"


def with_strata(panel: Panel, by: str) -> tuple[Panel, tuple[str, ...]]:
    """The Panel whose `w` has an indicator of each value of its column `by`, and those values as text."""
    prefix = f"factor({by})["
    has_indicators = panel.w_names and all(name.startswith(prefix) for name in panel.w_names)
    if not has_indicators:
        names = (*panel.x_names, *panel.w_names)
        if by not in names:
            raise InputError(
                f"This Panel has no column {by!r}. Give variance='~ 0 + factor({by})' to make_panel."
            )
        column = np.hstack((panel.x, panel.w))[:, names.index(by)]
        values = np.unique(column)
        w_names = tuple(f"{prefix}{value:.15g}]" for value in values)
        panel = replace(panel, w=column[:, None] == values, w_names=w_names)
    return panel, tuple(name[len(prefix) : -1] for name in panel.w_names)


def numbers_in(labels: Sequence[str]) -> Floats | None:
    """The number in each label, if each has one and the labels differ in nothing else."""
    numbers = []
    surroundings = set()
    for label in labels:
        parts = re.split(_NUMBER, label)
        if len(parts) != 3:
            return None
        before, number, after = parts
        numbers.append(float(number))
        surroundings.add((before, after))
    return np.array(numbers) if len(surroundings) == 1 else None


def visit_order_notes(panel: Panel) -> list[str]:
    """How AR(1) noise reads times that are labels, unless their numbers are in order and equally spaced."""
    if len(panel.visits) < 3:
        return []
    numbers = numbers_in(panel.visits)
    if numbers is not None and np.allclose(np.diff(numbers, 2), 0):
        return []
    return [
        f"The times are labels, so they are taken to be one unit apart, in this order: "
        f"{shortened(panel.visits, _MAX_VISITS_SHOWN)}. If that is wrong, give the times as numbers."
    ]


class Series(NamedTuple):
    """A Panel's rows as one series in time for each level of the innermost grouping factor."""

    factor: GroupingFactor
    order: Ints  # (N,) the rows, series by series
    gaps: Floats  # (N,) in that order, the time since the row before; infinite at the start of a series

    @classmethod
    def of(cls, panel: Panel) -> "Series":
        if panel.time is None:
            raise InputError('correlation="ar1" needs the time of each row. Name its column with time=.')
        factor = _innermost(panel.factors)
        order = np.lexsort((panel.time, factor.codes))
        codes = factor.codes[order]
        gaps = np.diff(panel.time[order], prepend=-np.inf)
        gaps[1:][codes[1:] != codes[:-1]] = np.inf
        if not gaps.all():
            second = int(np.argmin(gaps))
            pair = order[second - 1 : second + 1]
            rows = "" if panel.rows is None else " (rows {} and {})".format(*np.sort(panel.rows[pair]) + 1)
            label = ":".join(str(labels[codes[second]]) for labels in factor.labels.values())
            raise InputError(
                f"{factor.name} {label} has two rows at time {panel.time[pair[0]]:g}{rows}. AR(1) noise "
                "needs distinct times within the innermost group. Add the level at which the times start "
                "again, as in (1 | person/day), or remove repeated rows."
            )
        return cls(factor, order, gaps)

    @property
    def has_whole_gaps(self) -> bool:
        """Only then is a negative correlation, raised to the power of a gap, a real number."""
        return bool((self.gaps == np.round(self.gaps)).all())


def _innermost(factors: Sequence[GroupingFactor]) -> GroupingFactor:
    finest = max(factors, key=lambda factor: factor.n_levels)
    for other in factors:
        if other is not finest and not finest.is_within(other):
            raise InputError(
                f"AR(1) noise runs within the innermost group, but {finest.name} and {other.name} are "
                "crossed, so there is none. Drop correlation=, or nest the factors."
            )
    return finest
