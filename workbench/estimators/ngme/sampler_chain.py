"""The Gibbs sampler, which the third method of fitting uses, and prediction under non-normal laws too.

A sweep has two steps. `condition` finds the normal law of the effects U and the process W, given the mixing
variables V and the data, and draws from it. `draw_mixing` then draws V given U and W. In between, that
normal law gives each subject's score.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.mesh import Mesh, MeshPositions
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, PROCESS, NgmeParameters, RandomPart
from workbench.estimators.ngme.sampler_mixing import MixingState, OutlyingShocks, ShockLayout, effects_scores
from workbench.estimators.ngme.scaling import ScaledPanel
from workbench.kernels.ngme.banded import (
    DRAW,
    MEAN,
    VARIANCE,
    BandedOperator,
    ConditionalMoments,
    IndependentNormals,
    RowDesign,
    condition,
    eliminate,
)
from workbench.kernels.ngme.codes import MATERN
from workbench.kernels.ngme.mesh import operator_bands
from workbench.kernels.ngme.mixing import subject_products

NO_PAST = np.empty((0, 0, 0))


@dataclass(frozen=True)
class MeshModel:
    """Data on a mesh under given parameters: all that chains share."""

    data: ScaledPanel
    mesh: Mesh
    positions: MeshPositions
    parameters: NgmeParameters

    @classmethod
    def on(cls, mesh: Mesh, data: ScaledPanel, parameters: NgmeParameters) -> "MeshModel":
        return cls(data, mesh, mesh.positions(data.time, data.offsets), parameters)

    def with_parameters(self, parameters: NgmeParameters) -> "MeshModel":
        return MeshModel(self.data, self.mesh, self.positions, parameters)

    @cached_property
    def residual(self) -> Floats:
        return self.data.residual(self.parameters.beta)

    @cached_property
    def rows(self) -> RowDesign:
        loadings = np.dot(self.parameters.parts[EFFECTS].root.T, self.data.z)
        return RowDesign(self.data.offsets, self.positions.cells, self.positions.hats, loadings)

    @property
    def operator(self) -> BandedOperator:
        """K, which turns W into independent shocks."""
        return self._discretised[0]

    @property
    def determinant_scores(self) -> Floats:
        """(m,) each subject's d log det K / d log κ."""
        return self._discretised[1]

    @cached_property
    def _discretised(self) -> tuple[BandedOperator, Floats]:
        mesh = self.mesh
        scale = float(self.parameters.parts[PROCESS].scale)
        bands, slopes, determinant_scores = operator_bands(
            mesh.operator, *mesh.widths, mesh.starts, self.parameters.kappa, scale
        )
        lead = 1 if mesh.operator == MATERN else 0
        return BandedOperator(mesh.starts, lead, bands, slopes), determinant_scores


class GibbsChain:
    """A state of the mixing variables of all three parts, with its own random stream.

    `past` stands for earlier rows of each subject, as `kernels.ngme.banded` explains.
    """

    def __init__(
        self, rng: Generator, model: MeshModel, mixings: list[MixingState], past: Floats = NO_PAST
    ) -> None:
        self.rng = rng
        self.model = model
        self.mixings = mixings
        self.past = past
        q, n = model.data.z.shape
        m = model.data.n_subjects
        self.posterior = ConditionalMoments(
            signal=np.empty((3, n)),
            shocks=np.empty((3, len(model.mesh.lengths))),
            effects=np.empty((3, m * q)),
            effects_covariance=np.empty((m, q, q)),
            operator_score=np.empty(m),
        )
        no_rows = RowDesign(
            np.zeros(m + 1, np.int64), np.empty(0, np.int64), np.empty((2, 0)), np.empty((q, 0))
        )
        self.set_probes(no_rows)

    @classmethod
    def start(
        cls, rng: Generator, model: MeshModel, shared_noise: bool, past: Floats = NO_PAST
    ) -> "GibbsChain":
        """A chain that starts from V = h, which is the normal model."""
        data = model.data
        m = data.n_subjects
        layouts = [
            ShockLayout(np.arange(m + 1), np.ones(m)),
            ShockLayout(model.mesh.starts, model.mesh.lengths),
            ShockLayout(data.offsets, np.ones(m if shared_noise else len(data.y)), shared_noise),
        ]
        parts = model.parameters.parts
        normal_parts = tuple(RandomPart.normal(part.root) for part in parts)
        chain = cls(rng, model, _states_at_h(layouts, normal_parts), past)
        chain.condition(draw=False)
        if shared_noise:
            _, variances = chain.moments()[NOISE]
            shown = 1 - variances.ravel()  # the share of a shock's variance that the data remove
            counts = layouts[NOISE].sum_by_variable(shown**2)
            layouts[NOISE] = replace(layouts[NOISE], effective_counts=counts)
        chain.mixings = _states_at_h(layouts, parts)
        return chain

    def set_probes(self, probes: RowDesign) -> None:
        """Have `condition` put the signal's posterior at these rows, which have no data, in `probed`."""
        self.probes = probes
        self.probed = np.empty((3, len(probes.cells)))

    def mark_outliers(self, excess: Floats) -> None:
        """Take the rows to be off by about `excess` (N,), so that outliers do not spoil the first draw."""
        noise = self.mixings[NOISE]
        layout = noise.layout
        squares = layout.sum_by_variable((excess / noise.part.scale) ** 2) / layout.counts
        if excess.any() and not layout.shared:
            layout = replace(layout, outliers=OutlyingShocks(np.flatnonzero(excess), excess[excess != 0]))
        self.mixings[NOISE] = MixingState(layout, noise.part, noise.v + squares)

    def fork(self, rng: Generator) -> "GibbsChain":
        """Another chain in the same state."""
        return GibbsChain(rng, self.model, self.mixings, self.past)

    def move_to(self, model: MeshModel) -> None:
        """Go on under other parameters."""
        self.model = model
        parts = model.parameters.parts
        self.mixings = [mixing.moved_to(part) for mixing, part in zip(self.mixings, parts, strict=True)]

    def condition(self, draw: bool = True) -> None:
        """Put the law of (U, W) given V and the data in `posterior`, perhaps with a draw from it."""
        effects = self.mixings[EFFECTS]
        effects_prior = IndependentNormals(
            effects.mean.ravel(), np.repeat(effects.precision, effects.part.size)
        )
        condition(
            self.rng,
            draw,
            self.model.rows,
            self.model.operator,
            self._observed_signals(),
            self._shocks_prior(),
            effects_prior,
            self.past,
            self.posterior,
            self.probes,
            self.probed,
        )

    def draw_mixing(self) -> None:
        """Draw the mixing variables, after `condition`."""
        drawn = self.shocks(DRAW)
        self.mixings = [
            mixing.given(self.rng, shocks) for mixing, shocks in zip(self.mixings, drawn, strict=True)
        ]

    def advance(self, sweeps: int) -> None:
        """Run some sweeps without their scores."""
        for _ in range(sweeps):
            self.condition()
            self.draw_mixing()

    def sweep(self) -> Floats:
        """Run one sweep, and return its scores."""
        self.condition()
        scores = self.scores()
        self.draw_mixing()
        return scores

    def shocks(self, statistic: int) -> list[Floats]:
        """The MEAN or the DRAW of each part's shocks, as (n, d)."""
        posterior = self.posterior
        parts = self.model.parameters.parts
        effects = posterior.effects[statistic].reshape(posterior.effects_covariance.shape[:2])
        process = posterior.shocks[statistic]
        noise = (self.model.residual - posterior.signal[statistic]) / parts[NOISE].scale
        return [effects, process.reshape(len(process), parts[PROCESS].size), noise[:, None]]

    def moments(self) -> list[tuple[Floats, Floats]]:
        """The posterior mean (n, d) and covariance (n, d, d) of each part's shocks."""
        posterior = self.posterior
        process = posterior.shocks[VARIANCE]
        noise = posterior.signal[VARIANCE] / self.model.parameters.parts[NOISE].scale ** 2
        covariances = [posterior.effects_covariance, process[:, None, None], noise[:, None, None]]
        return list(zip(self.shocks(MEAN), covariances, strict=True))

    def scores(self) -> Floats:
        """(m, k) each subject's score in the order of `SearchCoordinates`, after `condition`."""
        model = self.model
        moments = self.moments()
        noise = self.mixings[NOISE]
        noise_mean, _ = moments[NOISE]
        weighted_residual = (noise_mean - noise.mean)[:, 0] * noise.precision
        by_beta = subject_products(model.data.x, weighted_residual, model.data.offsets) / noise.part.scale
        columns = [by_beta]
        for index, mixing in enumerate(self.mixings):
            if index == EFFECTS and mixing.part.law.non_normal:
                columns.append(effects_scores(mixing, *moments[index]))
            elif mixing.part.size:
                columns.append(mixing.scores(*moments[index]))
        if model.parameters.kappa:
            by_kappa = self.posterior.operator_score + model.determinant_scores
            columns.append(by_kappa[:, None])
        return np.hstack(columns)

    def past_before(self, cuts: Ints, cells: Ints) -> Floats:
        """The `past` that stands for each subject's rows before its cut, which lies in the given cell."""
        rows = self.model.rows
        operator = self.model.operator
        signals = self._observed_signals()
        shocks = self._shocks_prior()
        is_early_row = np.arange(rows.offsets[-1]) < np.repeat(cuts, np.diff(rows.offsets))
        first_late_shocks = operator.starts[:-1] + cells + 2 - operator.lead
        is_early_shock = np.arange(operator.starts[-1]) < np.repeat(
            first_late_shocks, np.diff(operator.starts)
        )
        # A precision of 0 leaves a row or a shock out.
        early_signals = IndependentNormals(signals.mean, signals.precision * is_early_row)
        early_shocks = IndependentNormals(shocks.mean, shocks.precision * is_early_shock)
        return eliminate(rows, operator, early_signals, early_shocks, cells)

    def _observed_signals(self) -> IndependentNormals:
        """What each row's response says of its signal d U + W(t), given V."""
        noise = self.mixings[NOISE]
        sigma = noise.part.scale
        return IndependentNormals(self.model.residual - sigma * noise.mean[:, 0], noise.precision / sigma**2)

    def _shocks_prior(self) -> IndependentNormals:
        """The prior of the process's shocks, given V."""
        process = self.mixings[PROCESS]
        precision = process.precision
        if len(self.past):
            precision = precision * self.model.mesh.own_shocks
        return IndependentNormals(process.mean.ravel(), precision)


def _states_at_h(layouts: list[ShockLayout], parts: tuple[RandomPart, ...]) -> list[MixingState]:
    return [MixingState(layout, part, layout.h) for layout, part in zip(layouts, parts, strict=True)]


def move_chains(chains: list[GibbsChain], parameters: NgmeParameters) -> None:
    """Let chains that share a model go on under other parameters."""
    model = chains[0].model.with_parameters(parameters)
    for chain in chains:
        chain.move_to(model)
