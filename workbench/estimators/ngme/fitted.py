"""A fitted model in the form that prediction and diagnostics need, and the questions that they ask of it."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.data.panel import offsets_from_counts
from workbench.estimators.ngme.mesh import Mesh, build_mesh
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, NgmeParameters
from workbench.estimators.ngme.quadrature_likelihood import has_quadrature
from workbench.estimators.ngme.sampler_chain import NO_PAST, GibbsChain, MeshModel
from workbench.estimators.ngme.scaling import ScaledPanel, Scaling, subject_of_rows

SLOPE_CELL = 0.1  # as a share of the spacing: the cell after a row, over which its slope is taken


@dataclass(frozen=True)
class FittedModel:
    units: Scaling
    parameters: NgmeParameters
    operator: int  # the position of the process in OPERATORS
    shared_noise: bool  # whether a subject's rows share one mixing variable
    spacing: float  # the longest cell of a mesh

    @property
    def mixes_noise_by_subject(self) -> bool:
        return self.shared_noise and self.parameters.parts[NOISE].law.non_normal

    @property
    def by_quadrature(self) -> bool:
        """Whether one integral gives the posterior. The sampler would mix badly under a very skewed law."""
        n_effects = self.parameters.parts[EFFECTS].size
        return has_quadrature(self.operator, n_effects) and not self.mixes_noise_by_subject

    def chain(
        self, rng: Generator, data: ScaledPanel, mesh: Mesh, burn_in: int, past: Floats = NO_PAST
    ) -> GibbsChain:
        """A Gibbs sampler for these data, after its burn-in."""
        chain = GibbsChain.start(rng, MeshModel.on(mesh, data, self.parameters), self.shared_noise, past)
        if self.parameters.non_normal:
            chain.advance(burn_in)
        return chain

    def mesh(self, data: ScaledPanel) -> Mesh:
        """The mesh that the fit would use for these data."""
        return build_mesh(data.time, data.offsets, self.operator, self.spacing, self.parameters.kappa)

    def mesh_through(self, time_sets: list[tuple[Floats, Ints]], heads: Floats) -> Mesh:
        """One mesh for several sets of times of the same subjects. Each set comes with its offsets."""
        time = np.concatenate([times for times, _ in time_sets])
        subjects = np.concatenate([subject_of_rows(offsets) for _, offsets in time_sets])
        time = time[np.lexsort((time, subjects))]
        offsets = offsets_from_counts(np.bincount(subjects))
        return build_mesh(
            time, offsets, self.operator, self.spacing, self.parameters.kappa, SLOPE_CELL, heads
        )


@dataclass(frozen=True)
class PosteriorQuery:
    """Which rows of a `ScaledPanel` are to be predicted, and which responses each of them may use."""

    rows: Ints  # (n,) in rising order
    ends: Ints  # (n,) a row may use its subject's responses before this position
    z_slopes: Floats | None = None  # (q, n) dz / dt, if the slope is wanted
    with_noise: bool = False  # whether the response is wanted, and not the signal
