"""Notes for a fit whose intervals rest on too few subjects, in all or for one term."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from workbench.arrays import Floats, Ints, read_only
from workbench.data.orthonormal import orthonormal
from workbench.data.panel import Panel
from workbench.data.width import WIDE, show_step
from workbench.kernels.leverage import count_subjects, effective_subjects, sample_rows

Inference = Literal["sandwich", "model", "corrected"]


class _Needs(NamedTuple):
    """The numbers of subjects below which a 95% interval covers less than about 92% of the time."""

    in_all: int
    for_term: int


SANDWICH_SUBJECTS = 30
_NEEDS = {"sandwich": _Needs(SANDWICH_SUBJECTS, 15), "model": _Needs(16, 4), "corrected": _Needs(0, 4)}
_FIRST_SAMPLE = 256  # rows; on healthy data these are enough to clear every term
_ROWS_FOR_TERM = 8
_MOST_NAMED = 4
_UNWEIGHTED = read_only(np.empty(0))


def few_subjects_notes(
    panel: Panel, inference: Inference, remedy: str = "", *, variance: bool = False
) -> tuple[str, ...]:
    """What a fit must say if it has too few subjects, or a term rests on too few. Mostly nothing.

    Parameters
    ----------
    panel
        The data that were fitted. Subject weights count as copies.
    inference
        How the intervals are made. `sandwich`: from the spread between subjects, as a bootstrap's are too.
        `model`: Wald's, from a likelihood. `corrected`: either, with a small-sample correction.
    remedy
        The model's own cure for few subjects, as a sentence: `Use errors="mancl_derouen".`
    variance
        Whether to look at the terms of the within-subject variance, `panel.w`, as well.
    """
    subjects = _subjects(panel)
    if subjects >= _NEEDS[inference].in_all:
        return rare_term_notes(panel, inference, remedy, variance=variance)
    note = (
        f"With only {subjects:.3g} subjects, the standard errors are unreliable: the intervals are too "
        f"narrow and the p-values too small. {remedy or 'Treat them as rough.'}"
    )
    return note, *rare_term_notes(panel, inference, variance=variance)


def rare_term_notes(
    panel: Panel, inference: Inference, remedy: str = "", *, variance: bool = False
) -> tuple[str, ...]:
    """The part of `few_subjects_notes` that names terms."""
    # Where all terms rest on few subjects, only those that rest on far fewer are worth naming.
    least = min(_NEEDS[inference].for_term, _subjects(panel) / 4)
    designs = {"": (panel.x, panel.x_names), "within.": (panel.w, panel.w_names if variance else ())}
    rare = {
        prefix + name: count
        for prefix, (columns, names) in designs.items()
        if names
        for name, count in zip(names, _counts(panel, columns, least, inference).tolist(), strict=True)
        if count < least - 1e-6
    }
    if not rare:
        return ()
    # No correction makes up for a term that hardly anyone carries.
    curable = inference == "sandwich" and max(rare.values()) >= _NEEDS["corrected"].for_term
    return (_rare_note(rare, remedy if curable else ""),)


def _subjects(panel: Panel) -> float:
    return panel.n_subjects if panel.weights is None else float(panel.weights.sum())


def _counts(panel: Panel, columns: Floats, least: float, inference: Inference) -> Floats:
    """Each column's effective number of subjects, from no more rows than show that it is `least` or more."""
    weights = _UNWEIGHTED if panel.weights is None else panel.weights
    size, rows = max(_FIRST_SAMPLE, _ROWS_FOR_TERM * columns.shape[1]), panel.n_obs
    count_from = _count_by_blas if columns.shape[1] >= WIDE else effective_subjects
    while True:
        size = size if 2 * size <= rows else rows
        counts = count_from(columns.T, panel.offsets, weights, size, inference == "sandwich")
        if size == rows or all(count >= 1.5 * least for count in counts.tolist()):
            return counts
        size *= 8


def _count_by_blas(x: Floats, offsets: Ints, weights: Floats, size: int, by_row: bool) -> Floats:
    """`effective_subjects` for a wide design."""
    show_step("counting the subjects behind each term")
    sample, owners, typical = sample_rows(x, offsets, weights, size, by_row)
    if not (typical and sample.any(axis=1).all()):
        return np.full(len(x), np.nan)
    design = orthonormal(sample.T)
    if not design.clears(1e-10):
        return np.full(len(x), np.nan)
    to_dual = solve_triangular(design.triangle, design.mix.T)
    step = max(len(x) // 4, 1)  # some terms at a time, to save memory
    parts = (to_dual[first : first + step] @ design.columns.T for first in range(0, len(x), step))
    return np.concatenate([count_subjects(part, owners, weights) for part in parts])


def _rare_note(rare: dict[str, float], remedy: str) -> str:
    worst = sorted(rare, key=lambda name: round(rare[name]))
    listed = ", ".join(f"{name} (about {max(round(rare[name]), 1)})" for name in worst[:_MOST_NAMED])
    others = f" and {len(worst) - _MOST_NAMED} more" if len(worst) > _MOST_NAMED else ""
    what = "its interval and p-value" if len(worst) == 1 else "their intervals and p-values"
    advice = "merge rare levels, look for outlying values of the covariate, or drop the term."
    return f"Too few subjects determine {listed}{others}, so {what} may be far off. " + (
        f"{remedy} Or {advice}" if remedy else advice.capitalize()
    )
