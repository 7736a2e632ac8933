"""Algorithm 1 of Ito and Sugasawa (2023), with guards against divergence, empty groups and cycles.

It repeats three steps: solve each group's equations, assign each subject to its best group, and estimate the
working correlation.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.gee.blocks import BlockLayout
from workbench.estimators.gee.correlation import MomentRules, estimate_correlation, no_correlation
from workbench.estimators.gee.schedule import Schedule
from workbench.estimators.grouped_gee.likelihood import Copula, WorkingLikelihood, group_means, misfits
from workbench.kernels.gee.blocks import INDEPENDENCE, UNSTRUCTURED, WorkingModel
from workbench.kernels.gee.residuals import LOG_DETERMINANT, distances, normal_parts, pearson_residuals
from workbench.kernels.gee.scoring import solve_groups
from workbench.kernels.links import BINOMIAL, GAUSSIAN

_MAX_ALPHA = 0.95
_LOOSE_TOLERANCE = 1e-2  # of the scoring while subjects may still move
DIVERGED = 10.0  # a group has diverged when its linear predictor is this far (RMS) from the pooled one
FIRST_PENALTY = 0.25  # a normal prior with SD 2 on that distance, in each direction
_MAX_PENALTY_RISES = 10
_MAX_REFILLS = 5
_PATIENCE = 12  # iterations with the same groups, after which slow scoring is taken for divergence
_VISITS_IN_A_CYCLE = 3  # a partition that comes back this often is part of a cycle


@dataclass(eq=False)
class Grouping:
    """The state of the algorithm."""

    labels: Ints  # (m,) from 0
    coefficients: Floats  # (groups, p), in the Problem's units
    alpha: Floats  # (1 or groups, k, k)
    penalties: Floats  # (groups,) zero unless the group's equations have no finite root
    latent_alpha: Floats  # as `alpha`, for the copula that assigns binary responses by likelihood
    dispersion: float = 1.0
    constrained: bool = False  # the correlation is at the edge of its range
    refills: int = 0  # times that an empty group was given new subjects
    cycled: bool = False
    iterations: int = 0
    converged: bool = False
    visited: Counter[bytes] = field(default_factory=Counter)  # how often each partition has been reached
    shares: Floats | None = (
        None  # (groups,) of a mixture, whose `alpha` and `dispersion` are its likelihood's
    )

    def reordered(self, order: Ints) -> "Grouping":
        """The same fit, in which group `order[g]` has become group g."""
        by_group = len(self.alpha) > 1
        return replace(
            self,
            labels=np.argsort(order)[self.labels],
            coefficients=self.coefficients[order],
            alpha=self.alpha[order] if by_group else self.alpha,
            penalties=self.penalties[order],
            latent_alpha=self.latent_alpha[order] if by_group else self.latent_alpha,
            shares=None if self.shares is None else self.shares[order],
        )


class GroupSolver:
    """Fits groups. Subjects are assigned by `likelihood` if there is one, and else by raw residuals."""

    def __init__(
        self,
        model: WorkingModel,
        schedule: Schedule,
        correlation_by_group: bool,
        likelihood: WorkingLikelihood | None = None,
    ) -> None:
        binary = model.family == BINOMIAL
        # The authors' code floors the binomial variance at 1e-4, and adds as much to the diagonal of V.
        self.model = model._replace(min_sd=1e-2, ridge=1e-4) if binary else model
        self.rules = MomentRules(0.0, _MAX_ALPHA, dispersion=1.0 if binary else None, unit_diagonal=True)
        self.schedule = schedule
        self.correlation_by_group = correlation_by_group
        self.likelihood = likelihood

    def run(
        self, blocks: BlockLayout, labels: Ints, n_groups: int, tolerance: float, max_iterations: int
    ) -> Grouping:
        """From first `labels`, until no subject moves and no linear predictor moves by `tolerance`."""
        n_correlations = n_groups if self.correlation_by_group else 1
        alpha = np.repeat(no_correlation(self.schedule)[None], n_correlations, axis=0)
        state = Grouping(
            labels, np.zeros((n_groups, blocks.n_terms)), alpha, np.zeros(n_groups), alpha.copy()
        )
        unchanged = 0  # iterations since a subject moved
        penalties_lifted = False
        while state.iterations < max_iterations:
            state.iterations += 1
            scoring_tolerance = tolerance if unchanged >= _PATIENCE else _LOOSE_TOLERANCE
            step = self._update_coefficients(blocks, state, scoring_tolerance)
            subjects_moved = self._update_groups(blocks, state)
            unchanged = 0 if subjects_moved else unchanged + 1
            self._update_correlation(blocks, state)
            if unchanged < 2 or step >= tolerance:
                continue
            if penalties_lifted or not state.penalties.any():
                state.converged = state.refills <= _MAX_REFILLS
                break
            # A group that diverged on the way may need no penalty now that it has its final members.
            state.penalties[:] = 0.0
            penalties_lifted = True
            unchanged = _PATIENCE
        return state

    def distances(self, blocks: BlockLayout, state: Grouping) -> Floats:
        """(m, groups) from each subject to each group: equation (3), or minus twice a log-likelihood."""
        if self.likelihood is not None:
            alpha = state.latent_alpha if isinstance(self.likelihood, Copula) else state.alpha
            correlation = self.schedule.correlation
            return misfits(self.likelihood, blocks, state.coefficients, correlation, alpha, state.dispersion)
        by_block = distances(blocks.data, blocks.starts, self.model, state.alpha, state.coefficients)
        return by_block.swapaxes(1, 2).reshape(-1, len(state.coefficients))[: blocks.n_subjects]

    def criteria(self, blocks: BlockLayout, fits: Sequence[Grouping]) -> Floats:
        """How badly each grouping fits: the mean of (3) for each row, times the geometric mean of det R.

        The second factor makes fits with different R comparable, as in a normal likelihood. It would reward
        an unstructured R that is all but singular, so such a fit is judged under the mean R of all the fits.
        Under assignment by likelihood, the criterion is minus twice its logarithm, for each row.
        """
        mean_alpha = np.concatenate([fit.alpha for fit in fits]).mean(axis=0, keepdims=True)
        subjects = np.arange(blocks.n_subjects)
        n_rows = blocks.counts.sum()
        structure = self.model.structure
        criteria = []
        for fit in fits:
            if fit.constrained and structure == UNSTRUCTURED:
                fit = replace(fit, alpha=mean_alpha)
            criterion = self.distances(blocks, fit)[subjects, fit.labels].sum() / n_rows
            if self.likelihood is None:
                parts = normal_parts(
                    blocks.data, blocks.starts, structure, fit.alpha, fit.labels, blocks.weights
                )
                criterion *= np.exp(parts[LOG_DETERMINANT].sum() / n_rows)
            criteria.append(criterion)
        return np.array(criteria)

    def _update_coefficients(self, blocks: BlockLayout, state: Grouping, tolerance: float) -> float:
        """Equation (2). Returns the length of the longest first step.

        A group that diverges starts again from the pooled fit, with a stronger penalty.
        """
        bound = np.inf if self.model.family == GAUSSIAN else DIVERGED
        for attempt in range(_MAX_PENALTY_RISES):
            failed = np.zeros(len(state.penalties), np.int64)
            step = solve_groups(
                blocks.data,
                blocks.starts,
                self.model,
                state.alpha,
                state.coefficients,
                state.labels,
                state.penalties,
                tolerance,
                bound,
                failed,
            )
            if not np.count_nonzero(failed):
                return step if attempt == 0 else np.inf
            diverged = failed > 0
            state.coefficients[diverged] = 0.0
            state.penalties[diverged] = np.maximum(4 * state.penalties[diverged], FIRST_PENALTY)
        return np.inf

    def _update_groups(self, blocks: BlockLayout, state: Grouping) -> bool:
        """Equation (3). Returns whether any subject moved."""
        if state.cycled or state.refills > _MAX_REFILLS:
            return False
        to_groups = self.distances(blocks, state)
        labels = to_groups.argmin(axis=1)
        n_groups = len(state.coefficients)
        if np.count_nonzero(np.bincount(labels)) < n_groups:
            state.refills += 1
            misfit = to_groups.min(axis=1) / blocks.counts
            if self.likelihood is not None:  # a log-likelihood has no natural zero, and `_refill` adds up
                misfit -= misfit.min()
            _refill(labels, misfit, n_groups)
        partition = labels.tobytes()
        if partition == state.labels.tobytes():
            return False
        state.labels = labels
        state.visited[partition] += 1
        state.cycled = state.visited[partition] == _VISITS_IN_A_CYCLE
        return True

    def _update_correlation(self, blocks: BlockLayout, state: Grouping) -> None:
        """Equation (4), over all subjects or in each group."""
        if self.model.structure == INDEPENDENCE and self.rules.dispersion:
            return
        residuals = pearson_residuals(
            blocks.data, blocks.starts, self.model, state.coefficients, state.labels
        )
        copula = self.likelihood if isinstance(self.likelihood, Copula) else None
        if copula is not None:
            means = group_means(copula.family, blocks, state.coefficients, state.labels)
            limits = copula.scores(blocks, means, 1.0)
        state.dispersion = 0.0
        state.constrained = False
        for g, last in enumerate(state.alpha):
            weights = blocks.weights
            proportion = 1.0  # of the rows, that this correlation is for
            if self.correlation_by_group:
                weights = weights * blocks.at_each_visit(state.labels == g)
                proportion = weights.sum() / blocks.counts.sum()
            correlation = estimate_correlation(blocks, self.schedule, self.rules, residuals, weights, last)
            state.alpha[g] = correlation.alpha
            state.dispersion += proportion * correlation.dispersion
            state.constrained |= correlation.constrained
            if copula is not None:
                last_latent = state.latent_alpha[g]
                state.latent_alpha[g] = copula.correlation(
                    blocks, limits, self.schedule, weights, last_latent
                )


def _refill(labels: Ints, misfit: Floats, n_groups: int) -> None:
    """Give each empty group the worse-fitted half of the group that fits worst in all."""
    for empty in np.flatnonzero(np.bincount(labels, minlength=n_groups) == 0):
        can_split = np.bincount(labels) > 1
        totals = np.where(can_split, np.bincount(labels, misfit), -1.0)
        members = np.flatnonzero(labels == totals.argmax())
        worst_first = members[np.argsort(-misfit[members], kind="stable")]
        labels[worst_first[: len(members) // 2]] = empty
