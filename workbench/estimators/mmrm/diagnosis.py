"""Say which visits keep a covariance from being estimated, and which structure to try instead."""

import numpy as np
from scipy.linalg.lapack import dsyev

from workbench.arrays import Floats
from workbench.errors import InputError
from workbench.estimators.mmrm.law import Law
from workbench.estimators.mmrm.likelihood import Problem, differentiate, evaluate
from workbench.estimators.mmrm.maximise import Solution
from workbench.estimators.mmrm.patterns import Patterns
from workbench.estimators.mmrm.structures import SPECIAL_CASES
from workbench.estimators.mmrm.visits import listed

_EXACT = 1e-10  # a variance, as a share of the mean squared residual of least squares
_NO_INFORMATION = 1e-9  # as a share of the most that there is on any parameter
_NEARLY_SINGULAR = 1e-4
_MOST_UNSTRUCTURED = 60  # visits; a step costs their sixth power


class Diagnosis:
    def __init__(self, law: Law) -> None:
        self.covariance, self.visits, self.arms = law.covariance, law.visits, law.arms

    def require_data(self, arm: int, patterns: Patterns) -> None:
        """Refuse an arm in which some variance or correlation has no data at all."""
        together = patterns.together
        own_variances = self.covariance in ("unstructured", "heterogeneous_ar1")
        if own_variances and not together.diagonal().all():
            raise self._error(arm, f"no subject has {self._named(together.diagonal() == 0)}", pooled=True)
        if not together.all():
            first, second = np.nonzero(np.triu(together == 0, 1))
            if self.covariance != "unstructured":
                lags = np.ptp(np.nonzero(together), axis=0)
                lacking = ~np.isin(second - first, lags) & (self.covariance == "toeplitz" or not lags.any())
                first, second = first[lacking], second[lacking]
            if len(first):
                pair = listed([self.visits.labels[k] for k in (first[0], second[0])])
                others = f" (nor {len(first) - 1} more pairs of visits)" if len(first) > 1 else ""
                raise self._error(arm, f"no subject has both {self.visits.name} = {pair}{others}")
        if self.covariance == "unstructured":
            self._require_size(arm, patterns)
        exact = patterns.moments.diagonal() < _EXACT
        if exact.all():
            raise InputError(
                f"The model fits the response exactly{self._in(arm)}, so there is no covariance to estimate. "
                "Check that the response is not among the predictors."
            )
        if own_variances and exact.any():
            raise self._error(
                arm,
                f"the mean model fits the response exactly at {self._named(exact)}. Either too few subjects "
                "are left there, or it is a baseline, whose rows should be left out",
                pooled=True,
            )

    def require_identified(self, problem: Problem, solution: Solution) -> None:
        """Refuse parameters about which the residuals say nothing, whatever the response is."""
        values = dsyev(solution.slopes.expected, compute_v=0)[0]
        if solution.converged and values[0] > _NO_INFORMATION * values[-1]:
            return
        # A high correlation also makes the information uneven, so look again at a mild one.
        structure, size = problem.structure, len(self.visits.labels)
        theta = structure.start(0.5 + 0.5 * np.eye(size), np.ones((size, size)))
        restricted = problem._replace(reml=True)
        point = evaluate(restricted, np.tile(theta, (len(problem.arms), 1)))
        assert point is not None
        values, vectors = np.linalg.eigh(differentiate(restricted, point).expected)
        if (blind := values < _NO_INFORMATION * max(values[-1], 1)).any():
            shares = (vectors[:, blind] ** 2).sum(axis=1).reshape(point.theta.shape)
            arm = int(shares.sum(axis=1).argmax())
            entries = np.tensordot(shares[arm] > 1e-6, structure.derivatives(theta) != 0, 1)
            involved = entries.diagonal() if entries.diagonal().any() else entries.sum(axis=0)
            raise self._error(
                arm, f"the mean model leaves too few residuals at {self._named(involved)}", pooled=True
            )

    def notes(self, problem: Problem, solution: Solution) -> tuple[str, ...]:
        notes = []
        for arm, (patterns, theta) in enumerate(zip(problem.arms, solution.point.theta, strict=True)):
            sigma = problem.structure.matrix(theta)
            if not solution.converged:
                notes += self._collapse(arm, patterns, sigma)
            elif not patterns.seen.all(axis=1).any() and np.linalg.eigvalsh(sigma)[0] < 0:
                notes.append(
                    f"The fitted covariance{self._in(arm)} is positive definite for the visits of each "
                    f"subject, but not for all of {self._named(np.ones(len(sigma), bool))} together, which "
                    f"no subject has. {self._remedy()}"
                )
        if not solution.converged and not notes:
            notes.append(f"No maximum was found in {solution.iterations} steps. {self._remedy()}")
        if self.visits.doubt and self.covariance not in ("unstructured", "exchangeable"):
            notes.append(self.visits.doubt)
        return tuple(notes)

    def _require_size(self, arm: int, patterns: Patterns) -> None:
        """Refuse at once an unstructured covariance that a long search could not estimate either."""
        size, count = len(patterns.together), patterns.counts.sum()
        if count < size:
            raise self._error(arm, f"{self._named(np.ones(size))} need more than {count:g} subjects")
        if size > _MOST_UNSTRUCTURED:
            raise InputError(
                f"An unstructured covariance of {size} visits has {size * (size + 1) // 2:,} parameters, and "
                f"the limit is {_MOST_UNSTRUCTURED} visits. {self._remedy()}"
            )

    def _collapse(self, arm: int, patterns: Patterns, sigma: Floats) -> list[str]:
        """The visits with a combination whose variance is going to zero."""
        sds = np.sqrt(np.maximum(patterns.moments.diagonal(), sigma.diagonal()))
        pairs = patterns.seen[:, :, None] & patterns.seen[:, None]
        values, vectors = np.linalg.eigh(np.where(pairs, sigma / sds / sds[:, None], np.eye(len(sds))))
        worst = values[:, 0].argmin()
        if values[worst, 0] > _NEARLY_SINGULAR:
            return []
        involved = np.abs(vectors[worst, :, 0]) > 0.01
        count = float(patterns.counts @ patterns.seen[:, involved].all(axis=1))
        if involved.sum() == 1:
            cause = "the variance there goes to zero. If that visit is a baseline, leave its rows out"
        else:
            cause = (
                f"it becomes singular. In the {count:g} subject{'s' * (count != 1)} with all of those "
                "visits, one of them can be predicted almost exactly from the others"
            )
        where = f"{self._in(arm)} at {self._named(involved)}"
        return [
            f"The data cannot identify the {self.covariance} covariance{where}: {cause}. {self._remedy()}"
        ]

    def _error(self, arm: int, cause: str, pooled: bool = False) -> InputError:
        return InputError(
            f"The data cannot identify the {self.covariance} covariance{self._in(arm)}: {cause}. "
            + self._remedy(pooled)
        )

    def _remedy(self, pooled: bool = False) -> str:
        """With `pooled`, only structures that have one variance for all visits will do."""
        simpler = SPECIAL_CASES[self.covariance] or ["exchangeable"] * (self.covariance == "ar1")
        names = [f'"{name}"' for name in simpler if not (pooled and "heterogeneous" in name)]
        remedies = [f"a simpler structure (covariance={listed(names, 'or')})"] if names else []
        remedies += ["one covariance for all arms"] * bool(self.arms)
        return f"Use {', or '.join(remedies or ['fewer terms in the mean', 'lmm with a random intercept'])}."

    def _named(self, chosen: np.ndarray) -> str:
        return f"{self.visits.name} = {listed(np.array(self.visits.labels)[chosen > 0])}"

    def _in(self, arm: int) -> str:
        return f" in arm {self.arms[arm]}" if self.arms else ""
