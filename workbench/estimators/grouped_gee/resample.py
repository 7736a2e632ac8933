"""Refits on subsets of the subjects: the choice of the number of groups, and the cluster bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.gee.correlation import values
from workbench.estimators.gee.problem import Blocks, Problem
from workbench.estimators.grouped_gee.alternate import Algorithm, Grouping
from workbench.estimators.grouped_gee.labels import disagreement, match
from workbench.estimators.grouped_gee.starts import Start, first_labels
from workbench.estimators.threads import map_blocks

_SPLIT_ITERATIONS = 30  # as in the authors' code
_SPLIT_TOLERANCE = 1e-2  # only the test subjects' groups are needed
_BOOTSTRAP_ITERATIONS = 200
_BOOTSTRAP_TOLERANCE = 1e-4
_THREADED_ROWS = 10_000  # below this, threads would spend their time waiting for the interpreter


@dataclass(frozen=True, eq=False)
class Refitter:
    problem: Problem
    algorithm: Algorithm
    points: Floats
    start: Start
    jobs: int | None

    def instability(self, counts: Sequence[int], splits: int, rng: np.random.Generator) -> Floats:
        """(splits, counts): cross-validation with averaging (Wang 2010; Section 2.3 of the paper).

        Two thirds of the subjects are fitted apart, and both fits assign the last third.
        """
        blocks = self.problem.blocks
        third = blocks.n_subjects // 3

        def split(rng: np.random.Generator) -> list[float]:
            parts = np.split(rng.permutation(blocks.n_subjects), [third, 2 * third])
            *training, (test, _) = (self._subset(np.sort(part)) for part in parts)

            def assign(part: tuple[Blocks, Floats], count: int) -> Ints:
                state = self._fit(*part, count, rng, _SPLIT_TOLERANCE, _SPLIT_ITERATIONS)
                return self.algorithm.distances(test, state).argmin(axis=1)

            return [disagreement(*(assign(part, count) for part in training)) for count in counts]

        return np.array(map_blocks(split, rng.spawn(splits), self._threads))

    def bootstrap(self, fitted: Grouping, resamples: int, rng: np.random.Generator) -> Floats:
        """(resamples that converged, parameters), each from a fresh start and with the labels of `fitted`."""
        m, count = self.problem.blocks.n_subjects, len(fitted.coefficients)

        def resample(rng: np.random.Generator) -> Floats | None:
            chosen = np.sort(rng.integers(m, size=m))
            state = self._fit(*self._subset(chosen), count, rng, _BOOTSTRAP_TOLERANCE, _BOOTSTRAP_ITERATIONS)
            if not state.converged:
                return None
            return estimates(self.problem, state.reordered(match(fitted.labels[chosen], state.labels, count)))

        draws = map_blocks(resample, rng.spawn(resamples), self._threads)
        return np.array([draw for draw in draws if draw is not None])

    @property
    def _threads(self) -> int | None:
        return 1 if self.jobs is None and self.problem.panel.n_obs < _THREADED_ROWS else self.jobs

    def _subset(self, positions: Ints) -> tuple[Blocks, Floats]:
        return self.problem.blocks.take(positions), self.points[positions]

    def _fit(
        self,
        blocks: Blocks,
        points: Floats,
        count: int,
        rng: np.random.Generator,
        tolerance: float,
        most: int,
    ) -> Grouping:
        labels = first_labels(self.start, self.problem.family, blocks, points, count, rng)
        return self.algorithm.run(blocks, labels, count, tolerance, most)


def estimates(problem: Problem, state: Grouping) -> Floats:
    """The coefficients of each group in the user's units, and then the correlations."""
    correlations = [values(problem.schedule, alpha) for alpha in state.alpha]
    return np.concatenate([problem.original(state.coefficients).ravel(), *correlations])
