"""What the Fisher scoring of a GLM and of a GEE share: where it starts, and why it found no solution."""

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.common.families import FAMILIES, LINKS
from workbench.estimators.common.notes import separation_note

BOUNDED_LINKS = ("log", "identity")  # of a binomial response: they can give a probability outside (0, 1)

_NEAR_ONE = 1e-4  # of a fitted probability
_NEAR_ZERO = 1e-5


def has_bounded_link(family: str, link: str) -> bool:
    return family == "binomial" and link in BOUNDED_LINKS


def has_usual_link(panel: Panel, family: str, link: str) -> bool:
    """Whether the link is the family's usual one, and a binomial response has one trial."""
    return link == FAMILIES[family].link and panel.trials is None


def starting_predictor(panel: Panel, family: str, link: str) -> Floats:
    """(N,) a finite stand-in for the link of each response, whose least-squares fit is in range."""
    if has_usual_link(panel, family, link):
        return FAMILIES[family].starting_predictor(panel.y)
    trials = np.ones(panel.n_obs) if panel.trials is None else panel.trials
    overall = (panel.y.sum() + 0.5) / (trials.sum() + 1)
    if link in BOUNDED_LINKS:
        return LINKS[link].apply(np.full(panel.n_obs, overall))
    return LINKS[link].apply((panel.y + overall) / (trials + 1))


def require_probabilities(link: str, eta: Floats) -> None:
    """Refuse a fit under one of `BOUNDED_LINKS` whose linear predictor has met the edge of its range."""
    if link == "log" and eta.max() > -_NEAR_ONE:
        raise InputError(
            'Under the log link some fitted probabilities reach 1. For risk ratios, use family="poisson", '
            "whose sandwich errors also hold for a response of 0 or 1."
        )
    if link == "identity" and (eta.min() < _NEAR_ZERO or eta.max() > 1 - _NEAR_ZERO):
        raise InputError(
            "Under the identity link some fitted probabilities reach 0 or 1. For risk differences, use "
            'family="gaussian", whose sandwich errors also hold for a response of 0 or 1.'
        )


def no_solution(panel: Panel, family: str, change: Floats) -> InputError:
    """The error that names the cause, judged from the `change` (p,) of the coefficients since the start."""
    moved = change.any()
    if moved and FAMILIES[family].separated:
        effects = np.abs(change) * np.ptp(panel.x, axis=0)
        diverged = [panel.x_names[k] for k in np.flatnonzero(effects > effects.max() / 4)]
        return InputError(separation_note(family, diverged))
    if moved and family == "gamma":
        return InputError(
            "The response is too skewed for the gamma family: a few rows decide the fit, which does not "
            "settle. Fit its logarithm with family='gaussian'."
        )
    return InputError(
        "The rows that carry weight do not determine every coefficient. Check the weights and the "
        "offset, or take a term out of the formula."
    )
