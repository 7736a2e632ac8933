"""The notes of the bootstraps: too few subjects, subsets that are too small, and sites that differ."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.estimators.common.few_subjects import SANDWICH_SUBJECTS, Inference, few_subjects_notes
from workbench.estimators.resampling.refitters import Estimator
from workbench.estimators.resampling.subsets import SUBJECTS_FOR_VARIANCES
from workbench.wording import shortened

FULL_FIT_FAILED = "The fit to all of the data did not converge."
CROSSED_IS_PARAMETRIC = (
    "Crossed grouping factors leave no independent clusters to resample, so the responses were drawn from "
    "the fitted model. The intervals assume normal effects and noise."
)

_REMEDIES = {
    "lmm": 'For the coefficients, use lmm with reml=True and df="satterthwaite".',
    "wiser": 'Use wiser with errors="mancl_derouen" and df="satterthwaite".',
}
_MIN_SUBSET_SIZE = 50
_MIN_SUBJECTS_PER_TERM = 3
_MAX_SE_RATIO = 1.5  # of the root mean square of the subsets' standard errors to their median
_SITE_TEST_LEVEL = 0.001  # the chance that like sites are said to differ in any term
_MAX_NAMED = 4


def sample_size_notes(panel: Panel, estimator: Estimator, parametric: bool) -> tuple[str, ...]:
    """The cluster bootstrap needs as many subjects as a sandwich, and the parametric one as the model."""
    inference: Inference = "model" if parametric else "sandwich"
    return few_subjects_notes(panel, inference, _REMEDIES[estimator], variance=estimator == "wiser")


def subset_size_notes(size: int, n_subjects: int, terms: Sequence[Term], draws: Floats) -> list[str]:
    """Subsets are too small by their count, or if they disagree widely on a standard error."""
    if size >= n_subjects:
        return []
    remedy = "Raise subset_size, or use bootstrap if the data fit in memory."
    if size < max(_MIN_SUBSET_SIZE, _MIN_SUBJECTS_PER_TERM * len(terms)):
        return [
            f"Subsets of {size:,} subjects are too small for {len(terms)} parameters, so the intervals may "
            f"be far too wide or too narrow. {remedy}"
        ]
    variances = _subset_variances(draws)
    limits = _MAX_SE_RATIO**2 * np.ma.median(variances, axis=0)
    disagree = np.ma.filled(variances.mean(axis=0) > limits, False)
    if not disagree.any():
        return []
    return [f"The subsets disagree widely on the standard error of {_names(terms, disagree)}. {remedy}"]


def default_size_notes(size: int, n_subjects: int) -> list[str]:
    """Long series keep the default subset below the size that variances need."""
    wanted = min(SUBJECTS_FOR_VARIANCES, n_subjects)
    if size >= wanted:
        return []
    return [
        f"To save memory, a subset has only {size:,} subjects, so the intervals of variances may be too "
        f"short. If memory allows, raise subset_size to {wanted}."
    ]


def blb_notes(*, redraws: int, converged: bool, centred_on_subsets: bool) -> list[str]:
    """On how the bag of little bootstraps went."""
    notes = []
    if redraws:
        notes.append(f"{redraws} subsets could not be fitted and were drawn again. Raise subset_size.")
    if not converged:
        notes.append(FULL_FIT_FAILED)
    if centred_on_subsets:
        notes.append(
            "Centred on the subsets' estimates: the widths are right, but the intervals under-cover."
        )
    return notes


def site_notes(
    terms: Sequence[Term], sizes: Sequence[int], estimates: Floats, draws: list[Floats]
) -> list[str]:
    """On small sites, and on terms in which the sites differ. The last three arguments are by site."""
    notes = []
    n_small = sum(size < SANDWICH_SUBJECTS for size in sizes)
    if n_small:
        notes.append(
            f"{n_small} of the sites have under {SANDWICH_SUBJECTS} subjects. Their variances are too low "
            "and their intervals too narrow, and combining does not cure that. Merge small sites if you can."
        )
    if len(sizes) > 1:
        differ = _heterogeneity_p(estimates, draws) < _SITE_TEST_LEVEL / len(terms)
        if differ.any():
            notes.append(
                f"The sites differ in {_names(terms, differ)}. The intervals are for the weighted mean of "
                "these sites, and are too narrow for a population of sites."
            )
    return notes


@np.errstate(all="ignore")
def _heterogeneity_p(estimates: Floats, draws: list[Floats]) -> Floats:
    """For each term, the p-value of Cochran's Q test that all sites have the same true value."""
    variances = np.array([_subset_variances(of_site).mean(axis=0).filled(np.nan) for of_site in draws])
    precisions = 1 / variances
    pooled = (precisions * estimates).sum(axis=0) / precisions.sum(axis=0)
    q = (precisions * (estimates - pooled) ** 2).sum(axis=0)
    return chdtrc(len(estimates) - 1, q)


def _subset_variances(draws: Floats) -> np.ma.MaskedArray:
    """(subsets, k), masked where too few resamples succeeded."""
    return np.ma.masked_invalid(draws).var(axis=1, ddof=1)


def _names(terms: Sequence[Term], chosen: np.ndarray) -> str:
    keys = [term.key for term, is_chosen in zip(terms, chosen, strict=True) if is_chosen]
    return shortened(keys, _MAX_NAMED)
