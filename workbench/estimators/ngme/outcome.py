"""How a fit ended, in the user's terms: its covariance, and what the user must know."""

import math
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.estimate import Estimate
from workbench.estimators.ngme.gaussian import GaussianFit
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, PARTS, Parameters
from workbench.estimators.ngme.reporting import Reporter

_VANISHED = 1e-4  # an entry of the effects' root that is this small, also beside its SE, is 0
# A positive parameter whose SE is this many times its estimate has no useful interval.
_VAGUE, _VAGUE_IF_SAMPLED = 20.0, 3.0
_BOUNDS = {
    "mu": "{0}.mu is at the bound on skewness, where the normal term holds {1:.2g}% of that part's variance: "
    "the data ask for a law with a sharp edge on one side.",
    "nu": "{0}.nu is at a bound of its range: the data ask for tails that this law cannot give.",
    "variance": "The variance of the {0} part is on its boundary of zero.",
}


class Outcome(NamedTuple):
    parameters: Parameters
    covariance: Floats
    monte_carlo_se: Floats
    converged: bool
    singular: bool
    notes: tuple[str, ...]
    loglik: float | None = None


def exact_outcome(fit: GaussianFit, reporter: Reporter) -> Outcome:
    vector, roots = fit.vector.copy(), len(reporter.panel.x_names) + np.arange(fit.likelihood.n_roots)
    vector[roots] *= ~(
        np.abs(vector[roots]) < np.minimum(_VANISHED * np.sqrt(fit.covariance[roots, roots]), _VANISHED)
    )
    parameters, jacobian = fit.parameters(vector), reporter.jacobian(fit.parameters, vector)
    covariance, notes = _determined(reporter, parameters, jacobian @ fit.covariance @ jacobian.T, _VAGUE)
    singular = not parameters.parts[EFFECTS].root.diagonal().all()
    if singular and not notes:
        notes.append("The covariance of the random effects is singular. Consider dropping one of them.")
    if not fit.converged:
        notes.insert(0, "Newton's method found no maximum. Try fewer random effects, or another process.")
    return Outcome(parameters, covariance, np.zeros(len(jacobian)), fit.converged, singular, tuple(notes))


def non_normal_outcome(estimate: Estimate, reporter: Reporter, sweeps: int | None) -> Outcome:
    """`sweeps` is None for a fit that did not sample."""
    parameters, keys = estimate.parameters, np.array(estimate.coordinates.keys)
    jacobian = reporter.jacobian(estimate.coordinates.parameters, estimate.vector)
    held = dict.fromkeys(keys[estimate.covariance.diagonal() == 0].tolist())
    bound = np.isin([term.component for term in reporter.terms], [key.partition(".")[0] for key in held])
    covariance = np.where(bound | bound[:, None], np.nan, jacobian @ estimate.covariance @ jacobian.T)
    covariance, notes = _determined(reporter, parameters, covariance, _VAGUE_IF_SAMPLED if sweeps else _VAGUE)
    notes += [_bound_note(key, parameters) for key in held]
    if np.isnan(estimate.covariance).all():
        notes = ["The fit broke down, as it can when a variance tends to 0. Try a model with fewer parts."]
    elif estimate.unsettled.any() and sweeps:
        moving = ", ".join(dict.fromkeys(keys[estimate.unsettled]))
        remedy = "Raise max_sweeps, or give a normal law to a part of which the data show little."
        notes.insert(0, f"After {sweeps:,} sweeps these had not settled: {moving}. {remedy}")
    elif estimate.unsettled.any():
        notes.insert(
            0,
            "No maximum was found. There may be none if many responses are equal. Try a normal law.",
        )
    errors = np.sqrt(np.abs(np.diag(jacobian @ estimate.monte_carlo @ jacobian.T)))
    errors[np.isnan(covariance.diagonal())] = np.nan
    effects = parameters.parts[EFFECTS]
    singular = "random.variance" in held or bool(effects.size and _nearly_singular(parameters))
    return Outcome(parameters, covariance, errors, not estimate.unsettled.any(), singular, tuple(notes))


def _nearly_singular(parameters: Parameters) -> bool:
    """Logarithms approach a boundary and never reach it."""
    effects, noise = parameters.parts[EFFECTS], parameters.parts[NOISE]
    least = effects.root.diagonal().min() * math.sqrt(1 + effects.tilt @ effects.tilt)
    return bool(least < 0.01 * noise.scale * math.sqrt(min(1.0, noise.nu)))


def _bound_note(key: str, parameters: Parameters) -> str:
    component, _, name = key.partition(".")
    tilt = parameters.parts[PARTS.index(component)].tilt
    return (
        f"{_BOUNDS[name].format(component, 100 / (1 + tilt @ tilt))} That part's terms have no "
        "standard errors, and the other terms' take the bound as known."
    )


def _determined(
    reporter: Reporter, parameters: Parameters, covariance: Floats, vagueness: float
) -> tuple[Floats, list[str]]:
    """The covariance with NaN for each term that is at a limit or all but unknown, and notes that say so."""
    notes = [
        f"{component}.nu is at its limit, or too near it to estimate, so that part's law is {part.law.name}."
        for component, asked, part in zip(PARTS, reporter.laws, parameters.parts, strict=True)
        if asked != part.law.name
    ]
    values, se = reporter.values(parameters), np.sqrt(np.abs(covariance.diagonal()))
    positive = np.array([term.positive for term in reporter.terms])
    vague = (
        positive & (se / vagueness >= values) & ([term.name != "nu" for term in reporter.terms] | (se > 0))
    )
    if vague.any():
        named = ", ".join(term.key for term, each in zip(reporter.terms, vague, strict=True) if each)
        notes.append(
            f"On a boundary, or not determined by the data, and so without a standard error: {named}."
        )
    # The skewness of a part that has all but vanished means nothing.
    vanished = {
        term.component
        for term, each in zip(reporter.terms, vague, strict=True)
        if each and term.name == "variance"
    }
    lacking = (
        vague | ~(se > 0) | [term.name == "mu" and term.component in vanished for term in reporter.terms]
    )
    return np.where(lacking | lacking[:, None], np.nan, covariance), notes
