"""Repeated fits of the groups: from several starts, on splits to choose their number, and on resamples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.common.threads import map_blocks
from workbench.estimators.gee.blocks import BlockLayout
from workbench.estimators.gee.correlation import correlation_estimates
from workbench.estimators.gee.problem import Problem
from workbench.estimators.grouped_gee.labels import adjusted_rand, disagreement, match
from workbench.estimators.grouped_gee.mixture_fit import MixtureFit, maximise_mixture
from workbench.estimators.grouped_gee.mixture_likelihood import SeriesLikelihood
from workbench.estimators.grouped_gee.solve import Grouping, GroupSolver
from workbench.estimators.grouped_gee.starts import Start, first_labels, random_labels

_TOLERANCE = 1e-6
_MAX_ITERATIONS = 300
_SPLIT_TOLERANCE = 1e-2  # only the test subjects' groups are needed
_SPLIT_ITERATIONS = 30  # as in the authors' code
_BOOTSTRAP_TOLERANCE = 1e-4
_BOOTSTRAP_ITERATIONS = 200
_THREADED_ROWS = 10_000  # below this, threads would spend their time waiting for the interpreter


class StartRecord(NamedTuple):
    """How one start fared: a row of `fit.starts`."""

    start: str
    converged: bool
    iterations: int
    criterion: float
    agreement: float  # the adjusted Rand index with the groups that were kept
    kept: bool


class _Subset(NamedTuple):
    blocks: BlockLayout
    points: Floats


@dataclass(frozen=True, eq=False)
class GroupRefitter:
    """All that a fit of the groups needs, so that it can be repeated."""

    problem: Problem
    solver: GroupSolver
    points: Floats  # (m, p) each subject's own coefficients, from which the first groups are made
    start: Start
    jobs: int | None

    def multistart(
        self, n_groups: int, random_starts: int, rng: np.random.Generator
    ) -> tuple[Grouping, tuple[StartRecord, ...]]:
        """The best fit to all subjects, and a record of each. A penalty does not count against a fit."""
        blocks = self.problem.blocks
        starts = [first_labels(self.start, self.problem.family, blocks, self.points, n_groups, rng)]
        starts += [random_labels(self.points, n_groups, rng) for _ in range(random_starts)]
        fits = [self.solver.run(blocks, labels, n_groups, _TOLERANCE, _MAX_ITERATIONS) for labels in starts]
        criteria = self._criteria(fits)
        # The first of several starts that reach one solution is kept, whatever their rounding errors.
        best = min(range(len(fits)), key=lambda k: (not fits[k].converged, float(f"{criteria[k]:.6g}")))
        records = tuple(
            StartRecord(
                start=self.start if k == 0 else "random",
                converged=fit.converged,
                iterations=fit.iterations,
                criterion=float(criteria[k]),
                agreement=1.0 if k == best else adjusted_rand(fit.labels, fits[best].labels),
                kept=k == best,
            )
            for k, fit in enumerate(fits)
        )
        return fits[best], records

    def instability(self, candidates: Sequence[int], splits: int, rng: np.random.Generator) -> Floats:
        """(splits, candidates): cross-validation with averaging (Wang 2010; Section 2.3 of the paper).

        Two thirds of the subjects are fitted apart, and both fits assign the last third.
        """
        n_subjects = self.problem.blocks.n_subjects
        third = n_subjects // 3

        def one_split(rng: np.random.Generator) -> list[float]:
            parts = np.split(rng.permutation(n_subjects), [third, 2 * third])
            first, second, test = (self._subset(np.sort(part)) for part in parts)

            def assign_test(training: _Subset, n_groups: int) -> Ints:
                state = self._fit(training, n_groups, rng, _SPLIT_TOLERANCE, _SPLIT_ITERATIONS)
                return self.solver.distances(test.blocks, state).argmin(axis=1)

            return [
                disagreement(assign_test(first, count), assign_test(second, count)) for count in candidates
            ]

        return np.array(map_blocks(one_split, rng.spawn(splits), self._threads))

    def bootstrap(self, fitted: Grouping, resamples: int, rng: np.random.Generator) -> Floats:
        """(resamples that converged, parameters), each from a fresh start and with the labels of `fitted`."""
        n_subjects = self.problem.blocks.n_subjects
        n_groups = len(fitted.coefficients)

        def one_resample(rng: np.random.Generator) -> Floats | None:
            chosen = np.sort(rng.integers(n_subjects, size=n_subjects))
            subset = self._subset(chosen)
            state = self._fit(subset, n_groups, rng, _BOOTSTRAP_TOLERANCE, _BOOTSTRAP_ITERATIONS)
            if fitted.shares is not None:
                state = self.mixture(subset.blocks, state).state
            if not state.converged:
                return None
            partners = match(fitted.labels[chosen], state.labels, n_groups)
            return estimates(self.problem, state.reordered(partners))

        draws = map_blocks(one_resample, rng.spawn(resamples), self._threads)
        return np.array([draw for draw in draws if draw is not None])

    def mixture(self, blocks: BlockLayout, grouped: Grouping) -> MixtureFit:
        """Go on from a grouped fit of these subjects to the maximum of the mixture's likelihood."""
        problem = self.problem
        return maximise_mixture(
            SeriesLikelihood(problem.family, problem.schedule.correlation, blocks), grouped
        )

    @property
    def _threads(self) -> int | None:
        return 1 if self.jobs is None and self.problem.panel.n_obs < _THREADED_ROWS else self.jobs

    def _criteria(self, fits: list[Grouping]) -> Floats:
        """In the user's units. A single fit needs none."""
        if len(fits) == 1:
            return np.full(1, np.nan)
        criteria = self.solver.criteria(self.problem.blocks, fits)
        if self.solver.likelihood is None:
            return criteria * self.problem.unit**2
        return criteria + 2 * np.log(self.problem.unit)

    def _subset(self, positions: Ints) -> _Subset:
        return _Subset(self.problem.blocks.take(positions), self.points[positions])

    def _fit(
        self, subset: _Subset, n_groups: int, rng: np.random.Generator, tolerance: float, max_iterations: int
    ) -> Grouping:
        labels = first_labels(self.start, self.problem.family, subset.blocks, subset.points, n_groups, rng)
        return self.solver.run(subset.blocks, labels, n_groups, tolerance, max_iterations)


def estimates(problem: Problem, state: Grouping) -> Floats:
    """The coefficients of each group in the user's units, then the correlations, and a mixture's shares."""
    correlations = [correlation_estimates(problem.schedule, alpha) for alpha in state.alpha]
    shares = np.empty(0) if state.shares is None else state.shares
    return np.concatenate([problem.to_user_units(state.coefficients).ravel(), *correlations, shares])
