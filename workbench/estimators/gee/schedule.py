"""Where visits lie in time, as a working correlation needs to know it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from workbench.arrays import Floats, all_true
from workbench.data.checks import require_distinct_times
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.kernels.gee.blocks import GAP, OCCASION, ODD

_MAX_TIMES = 100
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Schedule:
    """For AR(1), the `step` over which the correlation is α. For unstructured, the distinct `times`."""

    correlation: str
    step: float = 1.0
    regular: bool = True  # all gaps are whole steps, so that α may be negative
    times: Floats = field(default_factory=lambda: np.zeros(1))
    labels: tuple[str, ...] = ()  # of the times

    def fill(self, panel: Panel, table: Floats) -> None:
        """Write the rows GAP, ODD and OCCASION of a table of zeros."""
        if self.correlation == "ar1":
            gaps = _gaps(panel) / self.step
            whole = np.rint(gaps)
            table[GAP] = np.where((np.abs(gaps - whole) < _ROUNDING) & (whole > 0), whole, gaps)
            table[ODD] = whole.astype(np.int64) & 1
        elif self.correlation == "unstructured":
            time = _times(panel)
            occasions = self.times[:-1].searchsorted(time)
            table[OCCASION] = occasions
            unseen = self.times.take(occasions) != time
            if np.count_nonzero(unseen):
                raise InputError(
                    f"The unstructured correlation has no entry for time {time[unseen.argmax()]:g}, which "
                    "the fitted data lack. Leave those rows out, or fit with correlation='ar1'."
                )


def find_schedule(panel: Panel, correlation: str) -> Schedule:
    """Read from the Panel's times what the working correlation needs."""
    if correlation == "ar1":
        step, regular = _step(_gaps(panel))
        return Schedule(correlation, step, regular)
    if correlation != "unstructured":
        return Schedule(correlation)
    times = np.sort(pd.unique(_times(panel)))
    counts = panel.counts
    pairs_seen = counts @ (counts - 1)
    pairs_needed = 2 * len(times) * (len(times) - 1)  # on average, two subjects for each correlation
    if len(times) > _MAX_TIMES or pairs_seen < pairs_needed:
        raise InputError(
            f"An unstructured correlation needs a few times (at most {_MAX_TIMES}) that subjects share, but "
            f"{panel.n_subjects:,} subjects have {len(times):,} distinct times. Use a column of visit "
            "numbers as time, or correlation='ar1'."
        )
    labels = (panel.visits[int(time) - 1] if panel.visits else f"{time:.12g}" for time in times.tolist())
    return Schedule(correlation, times=times, labels=tuple(labels))


def is_uneven(panel: Panel, schedule: Schedule) -> bool:
    """Whether the distinct times are not equally spaced, so that AR(1) in their ranks is another model."""
    if not schedule.regular:
        return True
    assert panel.time is not None
    times = np.sort(pd.unique(panel.time))
    return bool(np.abs((times[1:] - times[:-1]) / schedule.step - 1).max() > _ROUNDING)


def _step(gaps: Floats) -> tuple[float, bool]:
    """The shortest gap if visits lie on a grid of that spacing, with few missed; else the median gap."""
    gaps = gaps[gaps > 0]
    shortest = gaps.item(gaps.argmin())
    if all_true(gaps == shortest):
        return shortest, True
    median = np.partition(gaps, len(gaps) // 2)[len(gaps) // 2]
    multiples = gaps / shortest
    if median <= 4 * shortest and np.abs(multiples - np.rint(multiples)).max() < _ROUNDING:
        return shortest, True
    return float(median), False


def _gaps(panel: Panel) -> Floats:
    """Each row's time since the subject's last visit; zero at the first."""
    time = _times(panel)
    gaps = np.empty_like(time)
    gaps[1:] = time[1:] - time[:-1]
    gaps[panel.offsets[:-1]] = 0
    return gaps


def _times(panel: Panel) -> Floats:
    require_distinct_times(panel)
    assert panel.time is not None
    return panel.time
