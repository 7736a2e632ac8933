"""An MMRM without its data: its visits, its covariances, and how to draw responses from it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.errors import InputError
from workbench.estimators.mmrm.structures import CovarianceName, Structure, structure_of
from workbench.estimators.mmrm.visits import Visits, arm_of


@dataclass(frozen=True)
class Law:
    """All that a simulation needs to keep of a fit, besides the estimates."""

    covariance: CovarianceName
    visits: Visits
    arms: tuple[str, ...]  # empty if all subjects share one covariance

    @property
    def structure(self) -> Structure:
        return structure_of(self.covariance, len(self.visits.labels))

    @property
    def terms(self) -> list[Term]:
        """The parameters of the covariances, arm after arm."""
        return [term for arm in self.arms or [None] for term in self.structure.terms(self.visits.labels, arm)]

    def matrices(self, parameters: Mapping[str, float]) -> Floats:
        """(arms, T, T) each Σ, from the parameters by their keys."""
        theta = np.array([parameters[term.key] for term in self.terms]).reshape(-1, self.structure.size)
        return np.array([self.structure.matrix(own) for own in theta])

    def __call__(self, rng: np.random.Generator, cohort: Panel, parameters: Mapping[str, float]) -> Floats:
        """(N,) a response for each row of subjects like the fitted ones."""
        try:
            roots = np.linalg.cholesky(self.matrices(parameters))
        except np.linalg.LinAlgError:
            raise InputError(
                "These parameters give the visits a covariance that is not positive definite. "
                "Raise the variances, or fit a simpler structure."
            ) from None
        noise, arms = rng.standard_normal((cohort.n_subjects, roots.shape[1])), arm_of(cohort, self.arms)
        for arm, root in enumerate(roots):
            noise[arms == arm] = noise[arms == arm] @ root.T
        assert cohort.time is not None
        mean = cohort.x @ np.array([parameters[name] for name in cohort.x_names])
        return mean + noise[cohort.subject_index, self.visits.positions(cohort.time)]
