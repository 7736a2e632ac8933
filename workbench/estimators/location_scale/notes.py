"""The notes of a location-scale fit: why it failed, or what to be careful of."""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.common.few_subjects import few_subjects_notes
from workbench.estimators.common.notes import sandwich_rank_notes, variance_notes
from workbench.estimators.location_scale.solve import MAX_NODES, Solution


def failure_note(panel: Panel, solution: Solution) -> str:
    """Why there is no estimate to trust, or "" if there is one."""
    if solution.converged and solution.quadrature_settled:
        return ""
    constant = _constant_subjects(panel)
    has_random_scale = solution.value.nodes > 1
    if len(constant) and has_random_scale:
        longest = panel.subjects[constant[panel.counts[constant].argmax()]]
        return (
            f"The response never changes in subject {longest} ({len(constant)} such in all), so its variance "
            "tends to zero and the likelihood has no maximum. Leave such subjects out, or use wiser."
        )
    if solution.converged:
        return ""
    return "No regular maximum was found. Try fewer random effects or variance terms."


def fit_notes(
    panel: Panel, solution: Solution, singular: bool, factor: Floats, sandwich: bool
) -> tuple[str, ...]:
    """The notes of a fit that converged. `factor` is K, whose last row is that of the random scale."""
    locations_are_regular = factor[:-1, :-1].diagonal().all()
    scale_is_zero = not factor[-1].any()
    if singular and locations_are_regular and scale_is_zero:
        notes = ["Boundary fit: the variance of the random scale is zero, and has no standard error."]
    else:
        notes = variance_notes(singular=singular)
    if not solution.quadrature_settled:
        notes.append(f"The quadrature had not settled at {MAX_NODES} nodes, so the last digits are unsure.")
    if sandwich:
        notes += sandwich_rank_notes(panel.n_subjects, len(solution.information))
    notes += few_subjects_notes(panel, "sandwich" if sandwich else "model", variance=True)
    return tuple(notes)


def _constant_subjects(panel: Panel) -> Ints:
    """The positions of the subjects that have the same response at all of three or more visits."""
    first_rows = panel.offsets[:-1]
    ranges = np.maximum.reduceat(panel.y, first_rows) - np.minimum.reduceat(panel.y, first_rows)
    return np.flatnonzero((ranges == 0) & (panel.counts > 2))
