"""The notes of situations that several models meet, so that each is told in the same words everywhere.

Notes on too few subjects take some computing, and are in `few_subjects`.
"""

from collections.abc import Sequence

from workbench.estimators.common.families import FAMILIES

SINGULAR = (
    "The fit is singular: a variance is zero, or random effects are perfectly correlated. The fixed effects "
    "stand, but the intervals of the variances are missing or unreliable."
)
NOT_IDENTIFIED = (
    "The data cannot tell all of the variance parameters apart, so they have no standard errors. "
    "Use fewer random effects."
)
NO_OVERDISPERSION = (
    "The counts vary no more than Poisson counts do, so theta is infinite, and the fit is that of "
    'family="poisson".'
)


def variance_notes(*, singular: bool, identified: bool = True, remedy: str = "") -> list[str]:
    """On a covariance of random effects that is singular, or that the data do not determine.

    `remedy` is the model's own way to intervals on the variances of a singular fit, as a sentence.
    """
    notes = []
    if singular:
        notes.append(f"{SINGULAR} {remedy}".rstrip())
    if not identified:
        notes.append(NOT_IDENTIFIED)
    return notes


def sandwich_rank_notes(n_subjects: int, n_parameters: int) -> list[str]:
    """On a sandwich that is singular, because its meat has too few terms."""
    if n_subjects > n_parameters:
        return []
    return ["With no more subjects than parameters, the sandwich standard errors are unreliable."]


def separation_note(family: str, terms: Sequence[str]) -> str:
    """On terms whose coefficients have no finite estimate."""
    culprits = " and ".join(terms) or "the intercept"
    return (
        f"Separation: {culprits} can predict {FAMILIES[family].separated} perfectly in some or all rows, so "
        "no finite estimate exists. Drop the term, or merge its sparse levels."
    )
