"""What a grouped GEE must tell its reader."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.common.few_subjects import SANDWICH_SUBJECTS, rare_term_notes
from workbench.estimators.grouped_gee.mixture_fit import MixtureFit
from workbench.estimators.grouped_gee.solve import Grouping


def fitting_notes(state: Grouping) -> list[str]:
    """On the guards that the algorithm needed, and on a fit that did not converge."""
    notes = []
    if state.penalties.any():
        notes.append(
            f"The equations of {_named(state.penalties > 0)} have no finite root (separation, or a covariate "
            "that does not vary there), so a weak penalty holds the coefficients toward the pooled fit."
        )
    if state.refills:
        times = "once" if state.refills == 1 else f"{state.refills} times"
        notes.append(f"A group fell empty {times}, and was refilled with badly fitted subjects.")
    if state.cycled:
        notes.append(
            "Some subjects moved between groups in a cycle, so the groups were fixed at one point of it."
        )
    if state.constrained:
        notes.append("The working correlation is held at the edge of its range.")
    if not state.converged:
        notes.append("Try fewer groups, random starts or a simpler correlation.")
    return notes


def choice_notes(count: int, candidates: Sequence[int], bics: Floats | None) -> list[str]:
    """On a number of groups that was chosen at the edge of the range, or among fits of which some failed."""
    if len(candidates) == 1:
        return []
    notes = []
    if count == candidates[-1]:
        other = "" if bics is not None else ", or use criterion='bic'"
        notes.append(
            f"The choice of {count} groups is at the top edge of the range, so more may fit better. Widen "
            f"the range{other}. If the choice keeps rising, subjects differ by degree and not in groups."
        )
    elif count == 1:
        notes.append("The choice of one group is at the edge of the range: there is no evidence of groups.")
    elif count == candidates[0]:
        notes.append(
            f"The choice of {count} groups is at the bottom edge of the range, so fewer may fit better. "
            "Use criterion='bic' with a range that starts from 1."
        )
    if bics is not None and np.isnan(bics).any():
        failed = ", ".join(str(candidate) for candidate in np.compress(np.isnan(bics), candidates))
        notes.append(f"With {failed} groups the fit did not converge, so BIC could not choose that number.")
    return notes


def mixture_notes(mixture: MixtureFit | None) -> list[str]:
    """On a mixture with more groups than the data can show."""
    if mixture is None or mixture.distinct:
        return []
    return ["The data do not determine the shares: two groups are alike, or one is empty. Use fewer groups."]


def small_group_notes(panel: Panel, sizes: Ints, sandwich: bool) -> list[str]:
    """On groups with too few subjects for their errors, and terms that are rare in all of the data."""
    notes = []
    if (sizes == 0).any():
        notes.append(f"No subject is most likely to be in {_named(sizes == 0)}. Use fewer groups.")
    if (sizes == 1).any():
        where = _named(sizes == 1) if (sizes == 1).sum() == 1 else f"each of {_named(sizes == 1)}"
        notes.append(
            f"There is only one subject in {where}, so the coefficients there describe that subject and no "
            "group. It may be an outlier, or the start was poor: try random_starts, or fewer groups."
        )
    no_errors = sandwich & (sizes <= len(panel.x_names))
    if no_errors.any():
        notes.append(
            f"No sandwich errors for {_named(no_errors)}: that takes more subjects than coefficients."
        )
    small = ~no_errors & (sizes < SANDWICH_SUBJECTS)
    if small.any():
        notes.append(
            f"With under {SANDWICH_SUBJECTS} subjects in {_named(small)}, intervals there are too narrow. "
            "Treat them as rough, or use fewer groups."
        )
    return notes + list(rare_term_notes(panel, "sandwich"))


def _named(chosen: ArrayLike) -> str:
    numbers = [str(g + 1) for g in np.flatnonzero(chosen)]
    noun = "groups" if len(numbers) > 1 else "group"
    return f"{noun} {', '.join(numbers)}"
