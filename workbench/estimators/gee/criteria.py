"""The parts of Pan's (2001) criterion QIC, with the conventions of R's geepack."""

import numpy as np
from scipy.special import xlog1py, xlogy

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.estimators.gee.families import LINKS, per_trial, variance
from workbench.estimators.gee.problem import prepare
from workbench.estimators.gee.solve import fit_glm


def quasi_likelihood(panel: Panel, family: str, means: Floats) -> float:
    """Under independence, and for a dispersion of 1."""
    y = per_trial(panel)
    if family == "gaussian":
        rows = -0.5 * (y - means) ** 2
    elif family == "binomial":
        rows = xlogy(y, means) + xlog1py(1 - y, -means)
    else:
        rows = xlogy(y, means) - means if family == "poisson" else -y / means - np.log(means)
    return float(_copies(panel) * (1.0 if panel.trials is None else panel.trials) @ rows)


def correlation_criterion(panel: Panel, family: str, link: str, covariance: Floats) -> float:
    """CIC: the trace of `covariance` times the information of the fit under independence."""
    problem = prepare(panel, family, "independence", grouped=False, link=link)
    eta = panel.x @ problem.original(fit_glm(problem)[0])
    eta += 0.0 if panel.linear_offset is None else panel.linear_offset
    means, copies = LINKS[link].mean(eta), _copies(panel)
    weights = copies / variance(panel, family, means)
    dispersion = weights @ (per_trial(panel) - means) ** 2 / copies.sum()
    predicted = ((panel.x @ covariance) * panel.x).sum(axis=1)  # the variance of each row's η
    return float(weights * LINKS[link].slope(eta) ** 2 @ predicted / dispersion)


def _copies(panel: Panel) -> Floats:
    return np.ones(panel.n_obs) if panel.weights is None else np.repeat(panel.weights, panel.counts)
