"""Notes for a fit whose intervals rest on too few subjects, in all or for one term."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from workbench.arrays import Floats, Ints, read_only
from workbench.data.grouping import is_within
from workbench.data.orthonormal import orthonormal
from workbench.data.panel import Panel, offsets_from_counts
from workbench.data.size_limits import WIDE, show_step
from workbench.estimators.common.weights import weighted_subject_count
from workbench.kernels.leverage import count_subjects, effective_subjects, sample_rows
from workbench.kernels.linking import for_python
from workbench.wording import shortened

Inference = Literal["sandwich", "model", "corrected"]


class _Minimum(NamedTuple):
    """The numbers of subjects below which a 95% interval covers less than about 92% of the time."""

    in_all: int
    for_term: int


SANDWICH_SUBJECTS = 30
_MINIMUM = {
    "sandwich": _Minimum(in_all=SANDWICH_SUBJECTS, for_term=15),
    "model": _Minimum(in_all=16, for_term=4),
    "corrected": _Minimum(in_all=0, for_term=4),
}
_FIRST_SAMPLE = 256  # rows; on healthy data these are enough to clear every term
_ROWS_FOR_TERM = 8  # in the first sample of a wide design
_MAX_NAMED = 4
_UNWEIGHTED = read_only(np.empty(0))

_sample_rows = for_python(sample_rows)
_count_subjects = for_python(count_subjects)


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
    subjects, noun = _fewest_levels(panel)
    if subjects >= _MINIMUM[inference].in_all:
        return rare_term_notes(panel, inference, remedy, variance=variance)
    note = (
        f"With only {subjects:.3g} {noun}, the standard errors are unreliable: the intervals are too "
        f"narrow and the p-values too small. {remedy or 'Treat them as rough.'}"
    )
    return note, *rare_term_notes(panel, inference, variance=variance)


def _fewest_levels(panel: Panel) -> tuple[float, str]:
    """The size of the smallest sample that the fit rests on, and what it is a sample of."""
    if panel.several_factors and panel.weights is None:
        smallest = min(panel.several_factors, key=lambda factor: factor.n_levels)
        return smallest.n_levels, f"levels of {smallest.name}"
    return weighted_subject_count(panel), _subjects_in_words(panel)


def _subjects_in_words(panel: Panel) -> str:
    return f"levels of {panel.subject_factor.name}" if panel.several_factors else "subjects"


def likelihood_notes(panel: Panel, reml: bool, df: str | float | None) -> tuple[str, ...]:
    """`few_subjects_notes` for the model-based errors of a normal model that has the options reml and df.

    Degrees of freedom do not make up for the bias of the variances that maximum likelihood gives.
    """
    if reml and df:
        return few_subjects_notes(panel, "corrected")
    missing = [] if reml else ["reml=True"]
    if not df:
        missing.append('df="satterthwaite"')
    return few_subjects_notes(panel, "model", f"Use {' and '.join(missing)}.")


def rare_term_notes(
    panel: Panel, inference: Inference, remedy: str = "", *, variance: bool = False
) -> tuple[str, ...]:
    """The part of `few_subjects_notes` that names terms."""
    # Where all terms rest on few subjects, only those that rest on far fewer are worth naming.
    minimum = min(_MINIMUM[inference].for_term, weighted_subject_count(panel) / 4)
    rare = _rare_terms(panel, panel.x, panel.x_names, minimum, inference)
    if variance:
        names = tuple(f"within.{name}" for name in panel.w_names)
        rare |= _rare_terms(panel, panel.w, names, minimum, inference)
    noun = _subjects_in_words(panel) if rare else ""
    if not rare and panel.several_factors:
        rare, noun = _rare_in_crossed_factor(panel, inference)
    if not rare:
        return ()
    # No correction makes up for a term that hardly anyone carries.
    curable = inference == "sandwich" and max(rare.values()) >= _MINIMUM["corrected"].for_term
    return (_rare_note(rare, noun, remedy if curable else ""),)


def _rare_in_crossed_factor(panel: Panel, inference: Inference) -> tuple[dict[str, float], str]:
    """The terms that rest on few levels of a factor that is crossed with the subjects, such as items."""
    subject_index = panel.subject_index
    for factor in panel.several_factors:
        if is_within(factor.codes, subject_index):
            continue
        order = np.argsort(factor.codes, kind="stable")
        offsets = offsets_from_counts(np.bincount(factor.codes))
        by_level = Panel(y=panel.y, x=panel.x[order], offsets=offsets, x_names=panel.x_names)
        minimum = min(_MINIMUM[inference].for_term, factor.n_levels / 4)
        rare = _rare_terms(by_level, by_level.x, panel.x_names, minimum, inference)
        if rare:
            return rare, f"levels of {factor.name}"
    return {}, ""


def _rare_terms(
    panel: Panel, columns: Floats, names: tuple[str, ...], minimum: float, inference: Inference
) -> dict[str, float]:
    """The effective number of subjects of each term that has fewer than `minimum`."""
    if not names:
        return {}
    counts = _effective_counts(panel, columns, minimum, inference)
    return {name: count for name, count in zip(names, counts, strict=True) if count < minimum - 1e-6}


def _effective_counts(panel: Panel, columns: Floats, minimum: float, inference: Inference) -> list[float]:
    """Each column's effective number of subjects, from no more rows than show that it is above `minimum`."""
    weights = _UNWEIGHTED if panel.weights is None else panel.weights
    count_from = _count_by_blas if columns.shape[1] >= WIDE else effective_subjects
    sample_size = max(_FIRST_SAMPLE, _ROWS_FOR_TERM * columns.shape[1])
    while True:
        if 2 * sample_size > panel.n_obs:
            sample_size = panel.n_obs
        counts = count_from(columns.T, panel.offsets, weights, sample_size, inference == "sandwich").tolist()
        if sample_size == panel.n_obs or all(count >= 1.5 * minimum for count in counts):
            return counts
        sample_size *= 8


def _count_by_blas(x: Floats, offsets: Ints, weights: Floats, size: int, by_row: bool) -> Floats:
    """`effective_subjects` for a wide design."""
    show_step("counting the subjects behind each term")
    sample, owners, typical = _sample_rows(x, offsets, weights, size, by_row)
    if not (typical and sample.any(axis=1).all()):
        return np.full(len(x), np.nan)
    design = orthonormal(sample.T)
    if not design.clears(1e-10):
        return np.full(len(x), np.nan)
    to_dual = solve_triangular(design.triangle, design.mix.T)
    step = max(len(x) // 4, 1)  # some terms at a time, to save memory
    parts = (to_dual[first : first + step] @ design.columns.T for first in range(0, len(x), step))
    return np.concatenate([_count_subjects(part, owners, weights) for part in parts])


def _rare_note(rare: dict[str, float], noun: str, remedy: str) -> str:
    worst = sorted(rare, key=lambda name: round(rare[name]))
    listed = shortened((f"{name} (about {max(round(rare[name]), 1)})" for name in worst), _MAX_NAMED)
    what = "its interval and p-value" if len(worst) == 1 else "their intervals and p-values"
    general = "merge rare levels, look for outlying values of the covariate, or drop the term."
    advice = f"{remedy} Or {general}" if remedy else general.capitalize()
    return f"Too few {noun} determine {listed}, so {what} may be far off. {advice}"
