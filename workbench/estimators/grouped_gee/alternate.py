"""Algorithm 1 of Ito and Sugasawa (2023), with guards against divergence, empty groups and cycles."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.gee.correlation import Rules, estimate_correlation, independent
from workbench.estimators.gee.problem import Blocks
from workbench.estimators.gee.schedule import Schedule
from workbench.estimators.grouped_gee.likelihood import Copula, Likelihood, group_means, misfits
from workbench.kernels.gee.blocks import BINOMIAL, GAUSSIAN, INDEPENDENCE, UNSTRUCTURED, Model
from workbench.kernels.gee.residuals import distances, normal_parts, pearson_residuals
from workbench.kernels.gee.scoring import solve_groups

_HIGHEST_ALPHA = 0.95
_BOUND = 10.0  # a group has diverged when its linear predictor is this far (RMS) from the pooled one
_PENALTY = 0.25  # a normal prior with SD 2 on that distance, in each direction
_MOST_PENALTIES = 10
_MOST_REFILLS = 5
_PATIENCE = 12  # iterations with the same groups, after which slow scoring is taken for divergence


@dataclass(eq=False)
class Grouping:
    """The state of the algorithm."""

    labels: Ints  # (m,) from 0
    coefficients: Floats  # (groups, p), in the Problem's units
    alpha: Floats  # (1 or groups, k, k)
    penalties: Floats  # (groups,) zero unless the group's equations have no finite root
    latent: Floats  # as `alpha`, for the copula that assigns binary responses by likelihood
    dispersion: float = 1.0
    constrained: bool = False  # the correlation is at the edge of its range
    refills: int = 0  # times that an empty group was given new subjects
    cycled: bool = False
    iterations: int = 0
    converged: bool = False
    visited: Counter[bytes] = field(default_factory=Counter)

    def reordered(self, order: Ints) -> "Grouping":
        """The same fit, in which group `order[g]` has become group g."""
        return replace(
            self,
            labels=np.argsort(order)[self.labels],
            coefficients=self.coefficients[order],
            alpha=self.alpha[order] if len(self.alpha) > 1 else self.alpha,
            penalties=self.penalties[order],
            latent=self.latent[order] if len(self.latent) > 1 else self.latent,
        )


class Algorithm:
    """Fits groups. Subjects are assigned by `likelihood` if there is one, and else by raw residuals."""

    def __init__(
        self, model: Model, schedule: Schedule, by_group: bool, likelihood: Likelihood | None = None
    ) -> None:
        binary = model.family == BINOMIAL
        # The authors' code floors the binomial variance at 1e-4, and adds as much to the diagonal of V.
        self.model = model._replace(least_sd=1e-2, ridge=1e-4) if binary else model
        self.rules = Rules(0.0, _HIGHEST_ALPHA, 1.0 if binary else None, unit_diagonal=True)
        self.schedule, self.by_group, self.likelihood = schedule, by_group, likelihood

    def run(self, blocks: Blocks, labels: Ints, count: int, tolerance: float, most: int) -> Grouping:
        """From first `labels`, until no subject moves and no linear predictor moves by `tolerance`."""
        alpha = np.repeat(independent(self.schedule)[None], count if self.by_group else 1, axis=0)
        state = Grouping(labels, np.zeros((count, blocks.n_terms)), alpha, np.zeros(count), alpha.copy())
        calm, released = 0, False
        for state.iterations in range(1, most + 1):
            moved = self._score(blocks, state, tolerance if calm >= _PATIENCE else 1e-2)
            calm = 0 if self._regroup(blocks, state) else calm + 1
            self._update_correlation(blocks, state)
            if calm < 2 or moved >= tolerance:
                continue
            if released or not state.penalties.any():
                state.converged = state.refills <= _MOST_REFILLS
                break
            # A group that diverged on the way may need no penalty now that it has its final members.
            state.penalties[:], calm, released = 0.0, _PATIENCE, True
        return state

    def distances(self, blocks: Blocks, state: Grouping) -> Floats:
        """(m, groups) from each subject to each group: equation (3), or minus twice a log-likelihood."""
        if self.likelihood is not None:
            alpha = state.latent if isinstance(self.likelihood, Copula) else state.alpha
            given = state.coefficients, self.schedule.correlation, alpha, state.dispersion
            return misfits(self.likelihood, blocks, *given)
        found = distances(blocks.data, blocks.starts, self.model, state.alpha, state.coefficients)
        return found.swapaxes(1, 2).reshape(-1, len(state.coefficients))[: blocks.n_subjects]

    def criteria(self, blocks: Blocks, fits: Sequence[Grouping]) -> Floats:
        """How badly each grouping fits: the mean of (3) for each row, times the geometric mean of det R.

        The second factor makes fits with different R comparable, as in a normal likelihood. It would reward
        an unstructured R that is all but singular, so such a fit is judged under the mean R of all the fits.
        Under assignment by likelihood, the criterion is minus twice its logarithm, for each row.
        """
        common = np.concatenate([fit.alpha for fit in fits]).mean(axis=0, keepdims=True)
        subjects, n, criteria = np.arange(blocks.n_subjects), blocks.counts.sum(), []
        for fit in fits:
            if fit.constrained and self.model.structure == UNSTRUCTURED:
                fit = replace(fit, alpha=common)
            mean = self.distances(blocks, fit)[subjects, fit.labels].sum() / n
            if self.likelihood is None:
                given = blocks.data, blocks.starts, self.model.structure, fit.alpha, fit.labels
                mean *= np.exp(normal_parts(*given, blocks.weights)[1].sum() / n)
            criteria.append(mean)
        return np.array(criteria)

    def _score(self, blocks: Blocks, state: Grouping, tolerance: float) -> float:
        """Equation (2). A group that diverges starts again from the pooled fit, with a stronger penalty."""
        bound = np.inf if self.model.family == GAUSSIAN else _BOUND
        given = blocks.data, blocks.starts, self.model, state.alpha, state.coefficients, state.labels
        for attempt in range(_MOST_PENALTIES):
            failed = np.zeros(len(state.penalties), np.int64)
            moved = solve_groups(*given, state.penalties, tolerance, bound, failed)
            if not np.count_nonzero(failed):
                return np.inf if attempt else moved
            lost = failed > 0
            state.coefficients[lost] = 0.0
            state.penalties[lost] = np.maximum(4 * state.penalties[lost], _PENALTY)
        return np.inf

    def _regroup(self, blocks: Blocks, state: Grouping) -> bool:
        """Equation (3). Returns whether any subject moved."""
        if state.cycled or state.refills > _MOST_REFILLS:
            return False
        found = self.distances(blocks, state)
        labels, count = found.argmin(axis=1), len(state.coefficients)
        if np.count_nonzero(np.bincount(labels)) < count:
            state.refills += 1
            _refill(labels, self._badness(found.min(axis=1) / blocks.counts), count)
        key = labels.tobytes()
        if key == state.labels.tobytes():
            return False
        state.labels = labels
        state.visited[key] += 1
        state.cycled = state.visited[key] == 3
        return True

    def _badness(self, misfit: Floats) -> Floats:
        """A log-likelihood has no natural zero, and `_refill` adds up sizes."""
        return misfit if self.likelihood is None else misfit - misfit.min()

    def _update_correlation(self, blocks: Blocks, state: Grouping) -> None:
        """Equation (4), over all subjects or in each group."""
        if self.model.structure == INDEPENDENCE and self.rules.dispersion:
            return
        residuals = pearson_residuals(
            blocks.data, blocks.starts, self.model, state.coefficients, state.labels
        )
        if copula := self.likelihood if isinstance(self.likelihood, Copula) else None:
            means = group_means(copula.family, blocks, state.coefficients, state.labels)
            limits = copula.scores(blocks, means, 1.0)
        state.dispersion, state.constrained = 0.0, False
        for g, last in enumerate(state.alpha):
            weights, share = blocks.weights, 1.0
            if self.by_group:
                weights = weights * blocks.spread(state.labels == g)
                share = weights.sum() / blocks.counts.sum()
            found = estimate_correlation(blocks, self.schedule, self.rules, residuals, weights, last)
            state.alpha[g] = found.alpha
            state.dispersion += share * found.dispersion
            state.constrained |= found.constrained
            if copula:
                state.latent[g] = copula.correlate(blocks, limits, self.schedule, weights, state.latent[g])


def _refill(labels: Ints, badness: Floats, count: int) -> None:
    """Give each empty group the worse-fitted half of the group that fits worst in all."""
    for empty in np.flatnonzero(np.bincount(labels, minlength=count) == 0):
        totals = np.where(np.bincount(labels) > 1, np.bincount(labels, badness), -1.0)
        members = np.flatnonzero(labels == totals.argmax())
        labels[members[np.argsort(-badness[members], kind="stable")[: len(members) // 2]]] = empty
