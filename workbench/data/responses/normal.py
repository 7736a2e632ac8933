"""Draw from a mixed model with normal random effects."""

from collections.abc import Callable

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.terms import Term, random_terms, terms
from workbench.errors import InputError

Parameters = dict[str, float]  # by `Term.key`
Law = Callable[[np.random.Generator, Panel, Parameters], Floats]  # draws y


def normal_response(rng: np.random.Generator, cohort: Panel, parameters: Parameters) -> Floats:
    """The location-scale model, of which the linear mixed model and WiSER's are special cases."""
    mean, scale = linear_predictor(rng, cohort, parameters)
    if "noise.variance" in parameters:
        log_variance = np.log(parameters["noise.variance"])
    else:
        log_variance = cohort.w @ _values(parameters, terms("within", cohort.w_names)) + scale
    return mean + np.exp(log_variance / 2) * rng.standard_normal(cohort.n_obs)


def linear_predictor(
    rng: np.random.Generator, cohort: Panel, parameters: Parameters
) -> tuple[Floats, Floats]:
    """(N,) xβ + zγ for newly drawn random effects, and (N,) the random scale, which may be zero."""
    names, q = cohort.z_names, len(cohort.z_names)
    joint = np.zeros((q + 1, q + 1))
    joint[np.triu_indices(q)] = [parameters.get(term.key, 0.0) for term in random_terms(names)]
    scale = terms("scale", [*(f"cov({name},scale)" for name in names), "variance"])
    joint[:, q] = [parameters.get(term.key, 0.0) for term in scale]
    effects = (rng.standard_normal((cohort.n_subjects, q + 1)) @ _root(joint).T)[cohort.subject_index]
    mean = cohort.x @ _values(parameters, terms("mean", cohort.x_names))
    return mean + (cohort.z * effects[:, :q]).sum(axis=1), effects[:, q]


def _root(upper: Floats) -> Floats:
    """R with RR' equal to a covariance, which may be singular, from its upper triangle."""
    sd = np.sqrt(np.abs(upper.diagonal()))
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(upper / np.outer(unit, unit), "U")
    if not values[0] > -1e-8:
        raise InputError(
            "These effects give the random effects an impossible covariance. Raise the variances."
        )
    return sd[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _values(parameters: Parameters, wanted: tuple[Term, ...]) -> Floats:
    return np.array([parameters[term.key] for term in wanted])
