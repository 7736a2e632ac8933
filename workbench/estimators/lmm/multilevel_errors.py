"""The errors of a `Multilevel` fit: of its variances, and through them the degrees of freedom of β.

The variance parameters are some directions D of Λ, then the noise's φ, and last log σ², which follows its
profile along the others and has an independent error of variance 2 / n besides. Their information comes from
differences of the exact score. The expected one, tr(P V_i P V_j), is minus the derivative of tr(P V_i).
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dsyev, dtrtri

from workbench.arrays import Floats
from workbench.estimators.common.degrees import KenwardRoger, Satterthwaite, kenward_roger_covariance
from workbench.estimators.lmm.block_diagonal import BlockDiagonal
from workbench.estimators.lmm.multilevel import Multilevel
from workbench.estimators.lmm.multilevel_solve import MultilevelSolution
from workbench.kernels.lmm.errors import NEGLIGIBLE
from workbench.kernels.multilevel.likelihood import Evaluation, evaluate

_COV_DIFFERENCE = 1e-6  # as a share of a level's variance
_NOISE_DIFFERENCE = 1e-3
_MIN_INFORMATION = 1e-7  # a variance that depends on a direction with less gets almost no df
_MIN_NOISE_INFORMATION = 1e-4  # an entry of φ with less has run off to a boundary, and counts as known


class _Errors(NamedTuple):
    """The effects of e independent standard normal errors, of which the last is σ²'s own."""

    cov: Floats  # (e, Q, Q) on Λ
    phi: Floats  # (e, len(φ))
    log_variance: Floats  # (e,) on log σ²
    identified: bool


class MultilevelErrors:
    """The curvature of the likelihood at one fit, and all that follows from it."""

    def __init__(self, model: Multilevel, fit: MultilevelSolution, reml: bool) -> None:
        self._model = model
        self._fit = fit
        self._reml = reml
        self._structure = model.scaling.structure
        at = fit.at

        # Λ = BSB', where a unit of S is the variance of a level's estimated effects.
        n_levels = np.array([factor.n_levels for factor in model.factors for _ in factor.z_names])
        self._dual, _ = dpotrf(at.precision * self._structure.in_blocks / n_levels)  # B⁻¹
        self._basis, _ = dtrtri(self._dual)
        self._units = np.sqrt(n_levels[self._structure.rows])  # per standard error, roughly
        self.singular = bool(_eigh(self._dual.dot(fit.cov).dot(self._dual.T))[0][0] < NEGLIGIBLE)

        # Each probe is vv', which keeps Λ semi-definite. Rounding grows with the ratio of the variances.
        self._step = _COV_DIFFERENCE * max(1.0, max(fit.cov.diagonal().tolist()) ** 0.5 / 10)
        probes_in_s, self._to_probes = _probes(self._structure)
        self._probes = self._basis @ probes_in_s @ self._basis.T
        self._directions = self._basis @ self._structure.unit_matrices @ self._basis.T
        self._directions /= self._units[:, None, None]
        self._directions_in_probes = self._to_probes / self._units[:, None]
        self._probed = [evaluate(fit.data, fit.cov + self._step * probe, reml) for probe in self._probes]
        self._root = model.scaling.beta_map.dot(at.whitener[:-1, :-1].T) * fit.variance**0.5

        self.noise_on_boundary = False
        self._gram_slopes = np.empty((0, *at.whitener.shape))  # of the whitened [X y]'V⁻¹[X y], in φ
        self._errors = self._observed_errors() if len(fit.phi) else self._expected_errors()
        self.identified = self._errors.identified

    def covariance(self) -> Floats:
        """Of β, the free entries of Σ, and the noise's terms. It is NaN where it is not valid."""
        effect_map = self._model.scaling.effect_map
        errors = self._errors
        changes = errors.cov + errors.log_variance[:, None, None] * self._fit.cov
        changes = self._fit.variance * (effect_map @ changes @ effect_map.T)
        jacobian = np.concatenate(
            (changes[:, self._structure.rows, self._structure.columns], self._noise_changes()), axis=1
        )

        p = len(self._root)
        end_of_sigma = p + len(self._probes)
        covariance = np.zeros((p + jacobian.shape[1],) * 2)
        covariance[:p, :p] = self._root.dot(self._root.T)
        covariance[p:, p:] = jacobian.T.dot(jacobian) if self.identified else np.nan
        if self.singular:  # Wald's theory does not hold for Σ on the boundary
            covariance[p:end_of_sigma, p:] = covariance[p:, p:end_of_sigma] = np.nan
        if self.noise_on_boundary:
            covariance[end_of_sigma:, p:] = covariance[p:, end_of_sigma:] = np.nan
        return covariance

    def satterthwaite(self) -> Satterthwaite:
        """With the observed information, as lmerTest has it."""
        errors = self._errors if len(self._fit.phi) else self._observed_errors()
        return Satterthwaite(self._root, self._spread(errors))

    def kenward_roger(self) -> tuple[Floats, KenwardRoger]:
        """The inflated covariance of β, and its degrees of freedom, with the expected information."""
        errors = self._errors
        p = len(self._root)
        spread = self._spread(errors)

        # The second derivative of X'V⁻¹X along two directions is Q + Q', in Kenward and Roger's letters.
        in_probes = self._in_probes(errors.cov)
        paired = np.tensordot(in_probes.T, errors.cov, 1)
        second_order = np.zeros((p, p))
        for direction, probed in zip(paired[:, None], self._probed, strict=True):
            change = self._gram_drops(self._fit.at, direction) - self._gram_drops(probed, direction)
            second_order += change[0] / (2 * self._step)

        # Along σ² the weights of the rows do not change, so that part adds nothing.
        along_cov = spread - errors.log_variance[:, None, None] * np.eye(p)
        return kenward_roger_covariance(self._root, along_cov, second_order), KenwardRoger(self._root, spread)

    def _expected_errors(self) -> _Errors:
        at = self._fit.at
        directions = self._directions
        traces = _along(directions, at.trace)
        products = -self._derivatives(directions, at.trace, [probed.trace for probed in self._probed])
        information = (products - traces[:, None] * traces / at.n) / 2
        return self._independent(information, directions, np.empty((0, 0)), -traces / at.n)

    def _observed_errors(self) -> _Errors:
        """A variance on the boundary counts as known."""
        at = self._fit.at
        directions = self._directions
        on_boundary: Floats | float = 0.0
        if self.singular:
            directions, on_boundary = _tangent_directions(
                self._fit.cov, at.score, self._basis, self._structure
            )
            units = self._units[np.abs(self._in_probes(directions)).argmax(axis=1)]
            directions = directions / units[:, None, None]
            on_boundary = on_boundary / np.outer(units, units)
        information = on_boundary - self._derivatives(
            directions, at.score, [probed.score for probed in self._probed]
        )
        log_variance = -_along(directions, 2 * at.score + at.trace) / at.n
        if not len(self._fit.phi):
            return self._independent(information, directions, np.empty((0, 0)), log_variance)

        own, with_cov = self._differences_in_phi(directions)
        is_free = own.diagonal() > _MIN_NOISE_INFORMATION
        self.noise_on_boundary = not is_free.all()
        steps = np.eye(len(own))[is_free] / np.sqrt(own.diagonal()[is_free])[:, None]
        information = np.block(
            [[information, (steps @ with_cov).T], [steps @ with_cov, steps @ own @ steps.T]]
        )
        log_variance = np.append(log_variance, steps @ self._gram_slopes[:, -1, -1])
        return self._independent(information, directions, steps, log_variance)

    def _differences_in_phi(self, directions: Floats) -> tuple[Floats, Floats]:
        """The information of φ with itself, and with the directions of Λ. It also sets `_gram_slopes`."""
        fit = self._fit
        steps = _NOISE_DIFFERENCE * np.eye(len(fit.phi))

        def moved(step: Floats) -> Evaluation:
            return evaluate(
                self._model.reduce(fit.phi + step, self._model.panel.weights), fit.cov, self._reml
            )

        def whitened_gram(other: Evaluation) -> Floats:
            factor = fit.at.whitener @ np.linalg.inv(other.whitener)
            return factor @ factor.T

        def curvature(up: Evaluation, down: Evaluation) -> float:
            return (2 * fit.at.loglik - up.loglik - down.loglik) / _NOISE_DIFFERENCE**2

        own = np.empty(steps.shape)
        score_drops = []
        gram_changes = []
        for j, step in enumerate(steps):
            up = moved(step)
            down = moved(-step)
            own[j, j] = curvature(up, down)
            score_drops.append(_along(directions, down.score - up.score))
            gram_changes.append(whitened_gram(up) - whitened_gram(down))
        for j, k in combinations(range(len(steps)), 2):
            along_both = curvature(moved(steps[j] + steps[k]), moved(-steps[j] - steps[k]))
            own[j, k] = own[k, j] = (along_both - own[j, j] - own[k, k]) / 2
        self._gram_slopes = np.array(gram_changes) / (2 * _NOISE_DIFFERENCE)
        return own, np.array(score_drops) / (2 * _NOISE_DIFFERENCE)

    def _independent(
        self, information: Floats, directions: Floats, phi_steps: Floats, log_variance: Floats
    ) -> _Errors:
        """The errors, from the information along the directions of Λ and then the steps of φ."""
        values, vectors = _eigh((information + information.T) / 2)
        root = np.zeros((len(values) + 1, len(values)))
        root[:-1] = (vectors / np.sqrt(np.maximum(values, _MIN_INFORMATION))).T
        of_log_variance = root.dot(log_variance)
        of_log_variance[-1] = (2 / self._fit.at.n) ** 0.5
        k = len(directions)
        of_cov = root[:, :k].dot(_flat(directions)).reshape(len(root), *self._fit.cov.shape)
        identified = all(value > 10 * self._step for value in values.tolist())
        return _Errors(of_cov, root[:, k:].dot(phi_steps), of_log_variance, identified)

    def _derivatives(self, directions: Floats, here: Floats, probed: list[Floats]) -> Floats:
        """(k, k) how a derivative in Λ, taken along each direction, changes along each other one."""
        changes = _flat(np.array(probed) - here).dot(_flat(directions).T) / self._step
        return self._in_probes(directions).dot(changes)

    def _in_probes(self, directions: Floats) -> Floats:
        """(k, probes) each direction as a combination of the probes."""
        if directions is self._directions:
            return self._directions_in_probes
        in_s = self._dual @ directions @ self._dual.T
        return in_s[:, self._structure.rows, self._structure.columns] @ self._to_probes

    def _gram_drops(self, at: Evaluation, directions: Floats) -> Floats:
        """(k, p, p) minus the derivative of X'V⁻¹X along each direction, whitened as it is at the fit."""
        whitener = self._fit.at.whitener[:-1]
        p = len(whitener)
        loadings = at.loadings.dot(whitener.T)
        drops = np.zeros((len(directions), p * p))
        for k, part in enumerate(self._model.in_cov):
            own = self._model.by_level(k, loadings)
            m, q, _ = own.shape
            flat = own.reshape(m, q * p)
            pairs = flat.T.dot(flat).reshape(q, p, q, p).swapaxes(1, 2).reshape(q * q, p * p)
            drops += _flat(directions[:, part, part]).dot(pairs)
        return drops.reshape(-1, p, p)

    def _spread(self, errors: _Errors) -> Floats:
        """(e, p, p) the independent errors of the covariance of β, as `Satterthwaite` takes them."""
        spread = self._gram_drops(self._fit.at, errors.cov)
        if len(self._fit.phi):
            spread -= np.tensordot(errors.phi, self._gram_slopes[:, :-1, :-1], 1)
        diagonals = _flat(spread)[:, :: len(self._root) + 1]
        diagonals += errors.log_variance[:, None]
        return spread

    def _noise_changes(self) -> Floats:
        """(e, terms) what each error does to the noise's terms."""
        errors = self._errors
        noise = self._model.noise
        phi = self._fit.phi
        variance = self._fit.variance * self._model.scaling.unit**2
        if not len(phi):
            return variance * errors.log_variance[:, None]
        steps = 1e-5 * np.eye(len(phi))
        slopes = [
            noise.estimates(phi + step, variance) - noise.estimates(phi - step, variance) for step in steps
        ]
        changes = errors.phi @ np.array(slopes) / 2e-5
        changes[:, : noise.n_variances] += np.outer(
            errors.log_variance, variance * noise.relative_variances(phi)
        )
        return changes


def _tangent_directions(
    cov: Floats, cov_score: Floats, basis: Floats, structure: BlockDiagonal
) -> tuple[Floats, Floats]:
    """The directions in which Λ keeps its rank, and the information that the boundary's curvature adds.

    So a variance on the boundary counts as known. Say that Λ has eigenvalues λ > 0 on some axes, and 0 on
    the others. To keep the rank, a step B between the two sets needs a step B'B / λ among the latter,
    where the score is not zero.
    """
    inverse = np.linalg.inv(basis)
    scaled_cov = inverse @ cov @ inverse.T
    values = np.empty(len(cov))
    axes = np.zeros_like(cov)
    for block in structure.blocks:
        values[block], axes[block, block] = np.linalg.eigh(scaled_cov[block, block])
    axes = basis @ axes
    positive = values >= NEGLIGIBLE

    steps = structure.unit_matrices[positive[structure.rows] | positive[structure.columns]]
    boundary_score = axes.T @ cov_score @ axes * np.outer(~positive, ~positive)
    reciprocals = np.where(positive, 1 / np.maximum(values, NEGLIGIBLE), 0)
    information = -2 * np.einsum("iab,jac,bc->ij", steps * reciprocals[:, None], steps, boundary_score)
    return axes @ steps @ axes.T, information


@cache
def _probes(structure: BlockDiagonal) -> tuple[Floats, Floats]:
    """(k, Q, Q) semi-definite matrices that span the structure, and the map from free entries to them."""
    vectors = structure.unit_matrices.sum(axis=2)
    probes = vectors[:, :, None] * vectors[:, None, :]
    return probes, np.linalg.inv(probes[:, structure.rows, structure.columns])


def _eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """NumPy's own wrapper would cost more than the work, but only it takes an empty matrix."""
    return dsyev(matrix)[:2] if len(matrix) else np.linalg.eigh(matrix)


def _flat(matrices: Floats) -> Floats:
    k, rows, columns = matrices.shape
    return matrices.reshape(k, rows * columns)


def _along(directions: Floats, derivative: Floats) -> Floats:
    return _flat(directions).dot(derivative.ravel())
