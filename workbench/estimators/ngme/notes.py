"""How a fit ended, in the user's terms: which terms have a standard error, and the notes that say why not."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats
from workbench.estimators.common.notes import variance_notes
from workbench.estimators.ngme.coordinates import SearchResult
from workbench.estimators.ngme.kalman_fit import KalmanFit
from workbench.estimators.ngme.parameters import (
    EFFECTS,
    KEYWORD_PARTS,
    PARTS,
    MixingLaw,
    NgmeParameters,
    variance_inflation,
)
from workbench.estimators.ngme.scaling import TermReporter

_VANISHED = 1e-4  # an entry of the effects' root that is this small, also beside its SE, is 0
# A positive parameter whose SE is this many times its estimate has no useful interval.
_MAX_RELATIVE_SE = 20.0
_MAX_RELATIVE_SE_IF_SAMPLED = 3.0

_BOUND_NOTES = {
    "mu": "{part}.mu is at the bound on skewness, where the normal term holds {percent:.2g}% of that part's "
    "variance: the data ask for a law with a sharp edge on one side.",
    "nu": "{part}.nu is at a bound of its range: the data ask for tails that this law cannot give.",
    "variance": "The variance of the {part} part is on its boundary of zero.",
}
_BROKE_DOWN = "The fit broke down, as it can when a variance tends to 0. Try a model with fewer parts."


@dataclass(frozen=True)
class ReportedFit:
    """The final parameters, with the uncertainty of the table's terms in the user's units."""

    parameters: NgmeParameters
    covariance: Floats  # NaN for a term that has no standard error
    monte_carlo_se: Floats
    converged: bool
    singular: bool
    notes: tuple[str, ...]


def report_normal_fit(fit: KalmanFit, reporter: TermReporter) -> ReportedFit:
    vector = fit.vector.copy()
    roots = len(reporter.panel.x_names) + np.arange(fit.likelihood.n_roots)
    root_ses = np.sqrt(fit.covariance[roots, roots])
    vanished = np.abs(vector[roots]) < _VANISHED * np.minimum(root_ses, 1.0)
    vector[roots[vanished]] *= 0.0

    parameters = fit.parameters(vector)
    jacobian = reporter.jacobian(fit.parameters, vector)
    covariance = jacobian @ fit.covariance @ jacobian.T
    covariance, vague_notes = _without_vague_terms(reporter, parameters, covariance, _MAX_RELATIVE_SE)
    singular = not parameters.parts[EFFECTS].root.diagonal().all()

    notes = _limit_notes(reporter, parameters) + vague_notes
    notes += variance_notes(singular=singular)
    if not fit.converged:
        notes.insert(0, "Newton's method found no maximum. Try fewer random effects, or another process.")
    return ReportedFit(parameters, covariance, np.zeros(len(jacobian)), fit.converged, singular, tuple(notes))


def report_search(result: SearchResult, reporter: TermReporter, sweeps: int | None) -> ReportedFit:
    """The report of a fit by the sampler, or of one by quadrature, for which `sweeps` is None."""
    parameters = result.parameters
    keys_at_bounds = _distinct_keys(result, result.covariance.diagonal() == 0)
    parts_at_bounds = [key.partition(".")[0] for key in keys_at_bounds]
    at_bound = np.isin([term.component for term in reporter.terms], parts_at_bounds)

    jacobian = reporter.jacobian(result.coordinates.parameters, result.vector)
    covariance = _without_terms(jacobian @ result.covariance @ jacobian.T, at_bound)
    max_relative_se = _MAX_RELATIVE_SE_IF_SAMPLED if sweeps else _MAX_RELATIVE_SE
    covariance, vague_notes = _without_vague_terms(reporter, parameters, covariance, max_relative_se)
    monte_carlo_se = np.sqrt(np.abs(np.diag(jacobian @ result.monte_carlo @ jacobian.T)))
    monte_carlo_se[np.isnan(covariance.diagonal())] = np.nan

    notes = _limit_notes(reporter, parameters) + vague_notes
    notes += [_bound_note(key, parameters) for key in keys_at_bounds]
    singular = "random.variance" in keys_at_bounds or _nearly_singular(parameters)
    notes += variance_notes(singular=singular)
    if np.isnan(result.covariance).all():
        notes = [_BROKE_DOWN]
    elif not result.converged:
        notes.insert(0, _convergence_note(result, sweeps))
    return ReportedFit(parameters, covariance, monte_carlo_se, result.converged, singular, tuple(notes))


def _distinct_keys(result: SearchResult, chosen: NDArray[np.bool_]) -> list[str]:
    """What the chosen coordinates move, each named once."""
    keys = np.array(result.coordinates.keys)[chosen]
    return list(dict.fromkeys(keys.tolist()))


def _nearly_singular(parameters: NgmeParameters) -> bool:
    """Whether an effect is tiny beside the noise. A search in logarithms never reaches 0 itself."""
    effects, _, noise = parameters.parts
    if not effects.size:
        return False
    smallest = effects.root.diagonal().min() * math.sqrt(variance_inflation(effects.relative_skew))
    noise_core = noise.scale * math.sqrt(min(1.0, noise.nu))
    return bool(smallest < 0.01 * noise_core)


def _convergence_note(result: SearchResult, sweeps: int | None) -> str:
    if not sweeps:
        return "No maximum was found. There may be none if many responses are equal. Try a normal law."
    moving = ", ".join(_distinct_keys(result, result.unsettled))
    remedy = "Raise max_sweeps, or give a normal law to a part of which the data show little."
    return f"After {sweeps:,} sweeps these had not settled: {moving}. {remedy}"


def _bound_note(key: str, parameters: NgmeParameters) -> str:
    component, _, name = key.partition(".")
    part = parameters.parts[PARTS.index(component)]
    cause = _BOUND_NOTES[name].format(part=component, percent=100 / variance_inflation(part.relative_skew))
    note = f"{cause} That part's terms have no standard errors, and the other terms' take the bound as known."
    if name == "mu":
        keyword = KEYWORD_PARTS[PARTS.index(component)]
        note += f' An outlier or a wrong mean can cause this. Try symmetric=["{keyword}"].'
    return note


def already_symmetric_notes(laws: list[MixingLaw]) -> tuple[str, ...]:
    """A note for each part that was held symmetric to no effect."""
    return tuple(
        f"symmetric= changes nothing for the {part}, whose {law.name} law is never skewed. Choose another "
        f"with {part}_law=."
        for part, law in zip(KEYWORD_PARTS, laws, strict=True)
        if law.symmetric and not law.has_shape
    )


def _limit_notes(reporter: TermReporter, parameters: NgmeParameters) -> list[str]:
    """A note for each part that ended with another law than was asked for."""
    return [
        f"{component}.nu is at its limit, or too near it to estimate, so that part's law is {part.law.name}."
        for component, asked, part in zip(PARTS, reporter.laws, parameters.parts, strict=True)
        if asked.name != part.law.name
    ]


def _without_vague_terms(
    reporter: TermReporter, parameters: NgmeParameters, covariance: Floats, max_relative_se: float
) -> tuple[Floats, list[str]]:
    """The covariance with NaN for each term that is at a limit or nearly unknown, and a note on these."""
    terms = reporter.terms
    se = np.sqrt(np.abs(covariance.diagonal()))
    has_se = se > 0
    is_positive = np.array([term.positive for term in terms])
    is_limiting_nu = np.array([term.name == "nu" for term in terms]) & ~has_se  # it has a note of its own
    is_vague = is_positive & ~is_limiting_nu & (se / max_relative_se >= reporter.values(parameters))
    vague_terms = [terms[position] for position in np.flatnonzero(is_vague)]

    # The skewness of a part that has nearly vanished means nothing.
    vanished_parts = {term.component for term in vague_terms if term.name == "variance"}
    is_meaningless = np.array([term.name == "mu" and term.component in vanished_parts for term in terms])
    covariance = _without_terms(covariance, is_vague | is_meaningless | ~has_se)
    if not vague_terms:
        return covariance, []
    names = ", ".join(term.key for term in vague_terms)
    return covariance, [
        f"On a boundary, or not determined by the data, and so without a standard error: {names}."
    ]


def _without_terms(covariance: Floats, dropped: NDArray[np.bool_]) -> Floats:
    return np.where(dropped | dropped[:, None], np.nan, covariance)
