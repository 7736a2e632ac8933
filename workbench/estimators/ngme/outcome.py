"""How a fit ended, in the user's terms: its covariance, and what the user must know."""

import math
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.gaussian import GaussianFit
from workbench.estimators.ngme.parameters import EFFECTS, PARTS, Parameters
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.reporting import Reporter
from workbench.estimators.ngme.stochastic import StochasticFit

_VANISHED = 1e-4  # an entry of the effects' root that is this small, also beside its SE, is 0
_VAGUE = 20.0  # a positive parameter whose SE is this many times its estimate has no useful interval


class Outcome(NamedTuple):
    parameters: Parameters
    covariance: Floats
    monte_carlo_se: Floats
    converged: bool
    loglik: float | None
    notes: tuple[str, ...]


def exact_outcome(fit: GaussianFit, reporter: Reporter) -> Outcome:
    vector, roots = fit.vector.copy(), len(reporter.panel.x_names) + np.arange(fit.likelihood.n_roots)
    vector[roots] *= ~(
        np.abs(vector[roots]) < np.minimum(_VANISHED * np.sqrt(fit.covariance[roots, roots]), _VANISHED)
    )
    parameters, jacobian = fit.parameters(vector), reporter.jacobian(fit.parameters, vector)
    covariance, notes = _determined(reporter, parameters, jacobian @ fit.covariance @ jacobian.T)
    if not parameters.parts[EFFECTS].root.diagonal().all() and not notes:
        notes.append("The covariance of the random effects is singular. Consider dropping one of them.")
    if not fit.converged:
        notes.insert(0, "Newton's method found no maximum. Try fewer random effects, or another process.")
    loglik = fit.loglik - reporter.panel.n_obs * math.log(reporter.units.spread)
    return Outcome(parameters, covariance, np.zeros(len(jacobian)), fit.converged, loglik, tuple(notes))


def stochastic_outcome(fit: StochasticFit, reporter: Reporter, progress: Progress) -> Outcome:
    estimate, coordinates = fit.estimate, fit.coordinates
    jacobian = reporter.jacobian(coordinates.parameters, estimate.vector)
    covariance, notes = _determined(reporter, fit.parameters, jacobian @ estimate.covariance @ jacobian.T)
    keys = coordinates.keys
    if np.isnan(estimate.covariance).all():
        notes = [
            "The sampler broke down, as it can when a variance tends to 0. Try a model with fewer parts."
        ]
    elif estimate.unsettled.any():
        moving = ", ".join(dict.fromkeys(keys[k] for k in np.flatnonzero(estimate.unsettled)))
        mend = "Raise max_sweeps, or give a normal law to a part of which the data show little."
        notes.insert(0, f"After {progress.sweeps:,} sweeps these had not settled: {moving}. {mend}")
    if held := dict.fromkeys(keys[k] for k in np.flatnonzero(estimate.covariance.diagonal() == 0)):
        notes.append(f"At a bound of the search, and held there for the standard errors: {', '.join(held)}.")
    errors = np.sqrt(np.abs(np.diag(jacobian @ estimate.monte_carlo @ jacobian.T)))
    errors[np.isnan(covariance.diagonal())] = np.nan
    return Outcome(fit.parameters, covariance, errors, not estimate.unsettled.any(), None, tuple(notes))


def _determined(reporter: Reporter, parameters: Parameters, covariance: Floats) -> tuple[Floats, list[str]]:
    """The covariance with NaN for each term that is at a limit or all but unknown, and notes that say so."""
    notes = [
        f"{component}.nu is at its limit, or too near it to estimate, so that part's law is {part.law.name}."
        for component, asked, part in zip(PARTS, reporter.laws, parameters.parts, strict=True)
        if asked != part.law.name
    ]
    values, se = reporter.values(parameters), np.sqrt(np.abs(covariance.diagonal()))
    positive = np.array([term.positive for term in reporter.terms])
    vague = positive & (se / _VAGUE >= values) & ([term.name != "nu" for term in reporter.terms] | (se > 0))
    if vague.any():
        named = ", ".join(term.key for term, each in zip(reporter.terms, vague, strict=True) if each)
        notes.append(
            f"On a boundary, or not determined by the data, and so without a standard error: {named}."
        )
    lacking = vague | ~(se > 0)
    return np.where(lacking | lacking[:, None], np.nan, covariance), notes
