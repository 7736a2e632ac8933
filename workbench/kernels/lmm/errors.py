"""What follows from the maximum of a linear mixed model: its covariance, and what the df of β need.

The variance parameters are k directions of Λ, and log σ². The latter follows its profile along the others,
and has an independent error of variance 2 / n besides. Their *errors* are a (k + 1, q² + 1) matrix: each row
is the effect of an independent standard normal error on Λ, and last on log σ².
"""

import math
from typing import NamedTuple

from workbench.arrays import Floats, Ints
from workbench.kernels.dense import add_multiple, cross, dot, power, product, scaled, spectrum, transposed
from workbench.kernels.linking import helper
from workbench.kernels.lmm.likelihood import Evaluation, by_pair_of_effects
from workbench.kernels.lmm.search import bases, expected_information
from workbench.kernels.semidefinite import ROOT_2, unit_directions
from workbench.kernels.storage import flat, reshaped, zeros

NEGLIGIBLE = 1e-8  # as a share of a subject's variance, or of the information that it could carry
# For each row. A variance that depends on a direction with less information gets almost no df.
_MIN_INFORMATION = 1e-11


class VarianceErrors(NamedTuple):
    """How well a fit knows Λ and σ²."""

    singular: bool  # whether some combination of the random effects has a negligible variance
    identified: bool  # whether the data carry information on every direction of Λ
    errors: Floats  # by the observed information if it was evaluated; it takes a boundary as known
    covariance: Floats  # (k + 1, k + 1) of the user's free entries of Σ and σ², by the expected information


@helper
def variance_errors(
    at: Evaluation, cov: Floats, rows: Ints, columns: Ints, random: Floats, unit: float
) -> VarianceErrors:
    """At a maximum, whose Λ is `cov` (q, q).

    The user's random effects are the internal ones times `random`, and times the response's `unit`.
    """
    # Take the axes on which Λ is diagonal and G is the identity.
    basis, inverse_basis = bases(at.precision, rows, columns)
    variances, rotation = spectrum(product(product(inverse_basis, cov), inverse_basis))
    axes = transposed(product(basis, rotation))
    directions = unit_directions(axes, rows, columns)
    singular = False
    for a in range(len(variances)):
        if variances[a] < NEGLIGIBLE * at.n_subjects:
            variances[a] = 0.0
            singular = True

    least = _MIN_INFORMATION * at.n / (at.n_subjects * at.n_subjects)
    information = expected_information(directions, at.products, at.trace, at.n)
    expected, smallest = _errors(information, least, directions, at.trace, at.n)
    errors = expected
    if len(at.observed):
        explained = scaled(at.n / at.squares, at.outer)
        score = scaled(0.5, explained)
        add_multiple(score, -0.5, at.trace)
        score_on_axes = cross(product(axes, reshaped(score, cov.shape)), axes)
        information = _keep_rank(directions, variances, score_on_axes, rows, columns)
        add_multiple(flat(information), 1.0, flat(cross(product(directions, at.observed), directions)))
        errors, _ = _errors(information, least, directions, explained, at.n)

    noise_variance = at.squares / at.n * unit * unit
    changes = cross(_jacobian(flat(cov), noise_variance, rows, columns, random), expected)
    identified = smallest * at.n_subjects > NEGLIGIBLE
    return VarianceErrors(singular, identified, errors, cross(changes, changes))


@helper
def spread(loadings: Floats, errors: Floats) -> Floats:
    """(k + 1, p, p) the effect of each error on the whitened covariance of β, as `Satterthwaite` takes it."""
    p = len(loadings)
    pairs = by_pair_of_effects(loadings)
    out = zeros((len(errors), p * p))
    for e in range(len(errors)):
        for a in range(len(pairs)):
            add_multiple(out[e], errors[e, a], pairs[a])
        for j in range(p):
            out[e, j * p + j] += errors[e, len(pairs)]
    return reshaped(out, (len(errors), p, p))


@helper
def _errors(
    information: Floats, least: float, directions: Floats, slope: Floats, n: float
) -> tuple[Floats, float]:
    """The errors, and the least eigenvalue of `information`. Along Λ, n log σ² falls by `slope`."""
    k, size = directions.shape
    values, vectors = spectrum(information)
    of_cov = product(power(values, vectors, -0.5, least), directions)
    errors = zeros((k + 1, size + 1))
    smallest = math.inf
    for i in range(k):
        add_multiple(errors[i], 1.0, of_cov[i])
        errors[i, size] = -dot(slope, of_cov[i]) / n
        if not values[i] >= smallest:
            smallest = values[i]
    errors[k, size] = math.sqrt(2 / n)
    return errors, smallest


@helper
def _keep_rank(directions: Floats, variances: Floats, score: Floats, rows: Ints, columns: Ints) -> Floats:
    """Zero the `directions` that would raise Λ's rank, and return the information that the boundary adds.

    Say that Λ has `variances` λ > 0 on some axes, and 0 on the others. To keep the rank, a step B between the
    two sets needs a step B'B / λ among the latter, where the `score` is not zero.
    """
    k = len(rows)
    information = zeros((k, k))
    for i in range(k):
        free, null = (rows[i], columns[i]) if variances[rows[i]] > 0 else (columns[i], rows[i])
        if variances[free] == 0:
            add_multiple(directions[i], -1.0, directions[i])
        elif variances[null] == 0:
            for j in range(k):
                other = rows[j] + columns[j] - free
                if (rows[j] == free or columns[j] == free) and variances[other] == 0:
                    information[i, j] = -score[null, other] / variances[free]
    return information


@helper
def _jacobian(cov: Floats, variance: float, rows: Ints, columns: Ints, random: Floats) -> Floats:
    """(k + 1, q² + 1) the derivatives of the user's free entries of Σ, and σ², in Λ and log σ²."""
    k = len(rows)
    to_coordinates = unit_directions(random, rows, columns)
    jacobian = zeros((k + 1, len(cov) + 1))
    for i in range(k):
        add_multiple(jacobian[i], variance if rows[i] == columns[i] else variance / ROOT_2, to_coordinates[i])
        jacobian[i, len(cov)] = dot(cov, jacobian[i])
    jacobian[k, len(cov)] = variance
    return jacobian
