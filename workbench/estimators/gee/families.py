"""The families of responses, with their links and ranges."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit, ndtr, ndtri

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError, require_choice
from workbench.kernels.gee.blocks import BINOMIAL, GAMMA, GAUSSIAN, POISSON
from workbench.kernels.links import CLOGLOG, LOG, LOGIT, PROBIT

FamilyName = Literal["gaussian", "binomial", "poisson", "gamma"]
LinkName = Literal["identity", "logit", "probit", "cloglog", "log"]


class Family(NamedTuple):
    code: int
    link: str  # the default
    mean: Callable[[Floats], Floats]  # of the linear predictor, under that link
    linked: Callable[[Floats], Floats]  # a finite stand-in for the link of a response
    allowed: Callable[[Floats], NDArray[np.bool]]
    range: str


class Link(NamedTuple):
    code: int  # in `kernels.links`, for a binomial response
    apply: Callable[[Floats], Floats]  # η of the mean
    mean: Callable[[Floats], Floats]  # of η
    slope: Callable[[Floats], Floats]  # dμ/dη, of η


def logistic(eta: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * eta)


FAMILIES = {
    "gaussian": Family(GAUSSIAN, "identity", np.asarray, np.asarray, np.isfinite, "a finite number"),
    "binomial": Family(
        BINOMIAL, "logit", logistic, lambda y: 4 * y - 2, lambda y: (y >= 0) & (y <= 1), "between 0 and 1"
    ),
    "poisson": Family(POISSON, "log", np.exp, lambda y: np.log(y + 0.5), lambda y: y >= 0, "zero or more"),
    "gamma": Family(GAMMA, "log", np.exp, np.log, lambda y: y > 0, "above zero"),
}

LINKS = {
    "identity": Link(-1, np.asarray, np.asarray, np.ones_like),
    "logit": Link(LOGIT, logit, logistic, lambda eta: logistic(eta) * logistic(-eta)),
    "probit": Link(PROBIT, ndtri, ndtr, lambda eta: np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi)),
    "cloglog": Link(
        CLOGLOG,
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: -np.expm1(-np.exp(np.minimum(eta, 30))),
        lambda eta: np.exp(eta - np.exp(np.minimum(eta, 30))),
    ),
    "log": Link(LOG, np.log, np.exp, np.exp),
}


def choose_link(family: str, link: str | None) -> str:
    """The name of the link, which is the family's usual one unless another is asked for."""
    usual = FAMILIES[family].link
    if link is None:
        return usual
    require_choice("link", link, LINKS)
    offered = ("logit", "probit", "cloglog", "log") if family == "binomial" else (usual,)
    if link not in offered:
        raise InputError(f"The {family} family has no {link} link. Choose from: {', '.join(offered)}.")
    return link


def per_trial(panel: Panel) -> Floats:
    """The response, with a binomial count as a proportion."""
    return panel.y if panel.trials is None else panel.y / panel.trials


def variance(panel: Panel, family: str, means: Floats) -> Floats:
    """Of `per_trial`, for a dispersion of 1. It is never exactly zero."""
    if family == "binomial":
        return np.maximum(means * (1 - means), 1e-30) / (1.0 if panel.trials is None else panel.trials)
    return np.maximum(means ** {"gaussian": 0, "poisson": 1, "gamma": 2}[family], 1e-300)


def require_trials(panel: Panel, family: str) -> None:
    if panel.trials is None:
        return
    if family != "binomial":
        raise InputError(f'cbind(successes, failures) needs family="binomial", not "{family}".')
    allowed = (panel.y >= 0) & (panel.y <= panel.trials) & (panel.trials > 0)
    rule = "A row needs at least one trial, and successes between zero and its trials"
    require_response(panel, allowed, rule, "Check the trials.")


def require_range(panel: Panel, family: str) -> None:
    require_trials(panel, family)
    allowed = FAMILIES[family].allowed(per_trial(panel))
    rule = f"In the {family} family the response must be {FAMILIES[family].range}"
    require_response(panel, allowed, rule, "Recode it, or choose another family.")


def require_response(panel: Panel, allowed: NDArray[np.bool], rule: str, remedy: str) -> None:
    """Refuse a response that breaks a rule, and name the first such row of the user's table."""
    if allowed.all():
        return
    outside = np.flatnonzero(np.logical_not(allowed))
    rows = outside if panel.rows is None else panel.rows[outside]
    name = "" if panel.design is None else f" {panel.design.model.response.label}"
    others = f" (and out of range in {len(rows) - 1:,} more)" if len(rows) > 1 else ""
    raise InputError(
        f"{rule}, but the response{name} is {panel.y[outside[rows.argmin()]]:g} in row {rows.min() + 1}"
        f"{others}. {remedy}"
    )
