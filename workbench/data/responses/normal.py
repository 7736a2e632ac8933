"""Draw a response from a mixed model with normal random effects."""

from collections.abc import Callable

import numpy as np

from workbench.arrays import Floats
from workbench.data.grouping import GroupingFactor
from workbench.data.panel import Panel
from workbench.data.terms import Term, random_terms, terms
from workbench.errors import InputError
from workbench.vech import vech_indices

ParameterValues = dict[str, float]  # by `Term.key`
ResponseSampler = Callable[[np.random.Generator, Panel, ParameterValues], Floats]  # draws y for a Panel

_MIN_EIGENVALUE = -1e-8  # of a correlation matrix: zero, less rounding error


def normal_response(rng: np.random.Generator, cohort: Panel, parameters: ParameterValues) -> Floats:
    """(N,) y from the location-scale model. The linear mixed model and WiSER's are special cases."""
    mean, random_scale = linear_predictor(rng, cohort, parameters)
    if "noise.variance" in parameters:
        log_variance = np.log(parameters["noise.variance"])
    else:
        log_variance = cohort.w @ _values_of(terms("within", cohort.w_names), parameters) + random_scale
    return mean + np.exp(log_variance / 2) * rng.standard_normal(cohort.n_obs)


def linear_predictor(
    rng: np.random.Generator, cohort: Panel, parameters: ParameterValues
) -> tuple[Floats, Floats]:
    """(N,) xβ + zγ for newly drawn random effects, and (N,) the random scale, which may be zero."""
    fixed_part = cohort.x @ _values_of(terms("mean", cohort.x_names), parameters)
    if cohort.several_factors:
        random_parts = [_random_part(rng, factor, parameters) for factor in cohort.several_factors]
        return fixed_part + np.sum(random_parts, axis=0), np.zeros(cohort.n_obs)
    q = len(cohort.z_names)
    covariance = _joint_covariance(cohort.z_names, parameters)
    by_subject = rng.standard_normal((cohort.n_subjects, q + 1)) @ _square_root(covariance).T
    by_row = by_subject[cohort.subject_index]
    effects = by_row[:, :q]
    random_scale = by_row[:, q]
    return fixed_part + (cohort.z * effects).sum(axis=1), random_scale


def _random_part(rng: np.random.Generator, factor: GroupingFactor, parameters: ParameterValues) -> Floats:
    """(N,) zγ of one among several grouping factors, with new effects for each of its levels."""
    q = len(factor.z_names)
    upper = np.zeros((q, q))
    entries = random_terms(factor.z_names, factor.z_blocks, factor.name)
    upper[vech_indices(q, factor.z_blocks)] = _values_of(entries, parameters)
    effects = rng.standard_normal((factor.n_levels, q)) @ _square_root(upper).T
    return (factor.z * effects[factor.codes]).sum(axis=1)


def _joint_covariance(names: tuple[str, ...], parameters: ParameterValues) -> Floats:
    """The upper triangle of the covariance of the q random effects and, last, the random scale.

    An entry that is not among the parameters is zero.
    """
    q = len(names)
    upper = np.zeros((q + 1, q + 1))
    upper[vech_indices(q)] = [parameters.get(term.key, 0.0) for term in random_terms(names)]
    scale_terms = terms("scale", [*(f"cov({name},scale)" for name in names), "variance"])
    upper[:, q] = [parameters.get(term.key, 0.0) for term in scale_terms]
    return upper


def _square_root(upper: Floats) -> Floats:
    """R with RR' equal to a covariance, which may be singular, from its upper triangle."""
    sd = np.sqrt(np.abs(upper.diagonal()))
    divisor = np.where(sd > 0, sd, 1)
    correlation = upper / np.outer(divisor, divisor)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation, "U")
    if not eigenvalues[0] > _MIN_EIGENVALUE:
        raise InputError(
            "These values give the random effects an impossible covariance. Raise the variances."
        )
    return sd[:, None] * (eigenvectors * np.sqrt(eigenvalues.clip(0))) @ eigenvectors.T


def _values_of(wanted: tuple[Term, ...], parameters: ParameterValues) -> Floats:
    return np.array([parameters[term.key] for term in wanted])
