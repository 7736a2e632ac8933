"""What a bootstrap must say when too little data stand behind its intervals, or its sites differ."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.estimators.leverage import SANDWICH_SUBJECTS, Inference, few_subjects_notes
from workbench.estimators.resampling.refitters import Estimator

_REMEDIES = {
    "lmm": 'For the coefficients, use lmm with reml=True and df="satterthwaite".',
    "wiser": 'Use wiser with errors="mancl_derouen" and df="satterthwaite".',
}
_LEAST_SUBSET = 50
_SUBJECTS_PER_TERM = 3
_UNSTEADY = 1.5  # the ratio of the root mean square of the subsets' standard errors to their median
_FALSE_ALARMS = 0.001  # the chance that like sites are said to differ
_MOST_NAMED = 4


def few_subjects(panel: Panel, estimator: Estimator, parametric: bool) -> tuple[str, ...]:
    inference: Inference = "model" if parametric else "sandwich"
    return few_subjects_notes(panel, inference, _REMEDIES[estimator], variance=estimator == "wiser")


def small_subsets(size: int, n_subjects: int, terms: Sequence[Term], draws: Floats) -> list[str]:
    """Subsets are too small by their count, or if they disagree widely on a standard error."""
    if size >= n_subjects:
        return []
    remedy = "Raise subset_size, or use bootstrap if the data fit in memory."
    if size < max(_LEAST_SUBSET, _SUBJECTS_PER_TERM * len(terms)):
        return [
            f"Subsets of {size:,} subjects are too small for {len(terms)} parameters, so the intervals may "
            f"be far too wide or too narrow. {remedy}"
        ]
    variances = _variances(draws)
    unsteady = np.ma.filled(variances.mean(axis=0) > _UNSTEADY**2 * np.ma.median(variances, axis=0), False)
    if not unsteady.any():
        return []
    return [f"The subsets disagree widely on the standard error of {_named(terms, unsteady)}. {remedy}"]


def site_notes(
    terms: Sequence[Term], sizes: Sequence[int], estimates: Floats, draws: list[Floats]
) -> list[str]:
    """On small sites, and on terms in which the sites differ by Cochran's Q. Each argument is by site."""
    notes = []
    if small := sum(size < SANDWICH_SUBJECTS for size in sizes):
        notes.append(
            f"{small} of the sites have under {SANDWICH_SUBJECTS} subjects. Their variances are too low and "
            "their intervals too narrow, and combining does not cure that. Merge small sites if you can."
        )
    if len(sizes) > 1:
        with np.errstate(all="ignore"):
            precision = 1 / np.array([_variances(each).mean(axis=0).filled(np.nan) for each in draws])
            common = (precision * estimates).sum(axis=0) / precision.sum(axis=0)
            p = chdtrc(len(sizes) - 1, (precision * (estimates - common) ** 2).sum(axis=0))
        if (unlike := p < _FALSE_ALARMS / len(terms)).any():
            notes.append(
                f"The sites differ in {_named(terms, unlike)}. The intervals are for the weighted mean of "
                "these sites, and are too narrow for a population of sites."
            )
    return notes


def _variances(draws: Floats) -> np.ma.MaskedArray:
    """(subsets, k), masked where too few resamples succeeded."""
    return np.ma.masked_invalid(draws).var(axis=1, ddof=1)


def _named(terms: Sequence[Term], chosen: np.ndarray) -> str:
    keys = [term.key for term, named in zip(terms, chosen, strict=True) if named]
    others = f" and {len(keys) - _MOST_NAMED} more" if len(keys) > _MOST_NAMED else ""
    return ", ".join(keys[:_MOST_NAMED]) + others
