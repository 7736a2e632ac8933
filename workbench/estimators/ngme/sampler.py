"""The Gibbs sampler, which alternates between (U, W) and the mixing variables, and its scores."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.effects import integrated_scores
from workbench.estimators.ngme.mesh import Mesh, Places
from workbench.estimators.ngme.mixing import Mixing, Shocks
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, PROCESS, Parameters, Part
from workbench.estimators.ngme.scaling import Scaled
from workbench.kernels.ngme.banded import (
    DRAW,
    MEAN,
    VARIANCE,
    Normals,
    Operator,
    Posterior,
    Rows,
    condition,
    eliminate,
)
from workbench.kernels.ngme.codes import MATERN
from workbench.kernels.ngme.mesh import operator_bands
from workbench.kernels.ngme.mixing import subject_products

NO_PAST = np.empty((0, 0, 0))


@dataclass(frozen=True)
class Model:
    """Data on a mesh under given parameters: all that chains share."""

    data: Scaled
    mesh: Mesh
    places: Places
    parameters: Parameters

    @classmethod
    def on(cls, mesh: Mesh, data: Scaled, parameters: Parameters) -> "Model":
        return cls(data, mesh, mesh.place(data.time, data.offsets), parameters)

    @cached_property
    def residual(self) -> Floats:
        return self.data.y - self.parameters.beta @ self.data.x

    @cached_property
    def rows(self) -> Rows:
        loadings = np.dot(self.parameters.parts[EFFECTS].root.T, self.data.z)
        return Rows(self.data.offsets, self.places.cells, self.places.hats, loadings)

    @cached_property
    def operator(self) -> tuple[Operator, Floats]:
        """K, and each subject's d log det K / d log κ."""
        mesh, kappa, scale = self.mesh, self.parameters.kappa, float(self.parameters.parts[PROCESS].scale)
        bands, slopes, determinants = operator_bands(mesh.operator, *mesh.widths, mesh.starts, kappa, scale)
        return Operator(mesh.starts, int(mesh.operator == MATERN), bands, slopes), determinants

    def under(self, parameters: Parameters) -> "Model":
        return Model(self.data, self.mesh, self.places, parameters)


class Chain:
    """A state of the mixing variables, with its own random stream."""

    def __init__(self, rng: Generator, model: Model, mixings: list[Mixing], past: Floats = NO_PAST) -> None:
        self.rng, self.model, self.mixings, self.past = rng, model, mixings, past
        (q, n), m, nodes = model.data.z.shape, model.data.n_subjects, len(model.mesh.lengths)
        shapes = (3, n), (3, nodes), (3, m * q), (m, q, q), (m,)
        self.posterior = Posterior(*(np.empty(shape) for shape in shapes))
        self.watch(Rows(np.zeros(m + 1, np.int64), np.empty(0, np.int64), np.empty((2, 0)), np.empty((q, 0))))

    def watch(self, probes: Rows) -> None:
        """Have `condition` put the signal's posterior at these further rows in `probed`."""
        self.probes, self.probed = probes, np.empty((3, len(probes.cells)))

    @classmethod
    def start(cls, rng: Generator, model: Model, shared_noise: bool, past: Floats = NO_PAST) -> "Chain":
        """From V = h, which is the Gaussian model."""
        data, mesh, m = model.data, model.mesh, model.data.n_subjects
        layouts = [
            Shocks(np.arange(m + 1), np.ones(m)),
            Shocks(mesh.starts, mesh.lengths),
            Shocks(data.offsets, np.ones(m if shared_noise else len(data.y)), shared_noise),
        ]
        parts = model.parameters.parts
        chain = cls(
            rng,
            model,
            [Mixing(each, Part.normal(part.root), each.h) for each, part in zip(layouts, parts, strict=True)],
            past,
        )
        chain.condition(draw=False)
        if shared_noise:
            shown = 1 - chain.moments()[NOISE][1].ravel()
            layouts[NOISE] = replace(layouts[NOISE], seen=layouts[NOISE].gather(shown**2))
        chain.mixings = [Mixing(each, part, each.h) for each, part in zip(layouts, parts, strict=True)]
        return chain

    def doubt(self, excess: Floats) -> None:
        """Take the rows to be off by about `excess` (N,), so that outliers do not spoil the first draw."""
        noise = self.mixings[NOISE]
        squares = noise.shocks.gather((excess / noise.part.scale) ** 2) / noise.shocks.counts
        outliers = (
            (np.flatnonzero(excess), excess[excess != 0])
            if excess.any() and not noise.shocks.shared
            else None
        )
        self.mixings[NOISE] = Mixing(replace(noise.shocks, outliers=outliers), noise.part, noise.v + squares)

    def fork(self, rng: Generator) -> "Chain":
        return Chain(rng, self.model, self.mixings, self.past)

    def move(self, model: Model) -> None:
        """Go on under other parameters."""
        self.model = model
        self.mixings = [
            each.under(part) for each, part in zip(self.mixings, model.parameters.parts, strict=True)
        ]

    def condition(self, draw: bool = True) -> None:
        """Find the law of (U, W) given V and the data, and perhaps draw from it."""
        model, effects = self.model, self.mixings[EFFECTS]
        prior = Normals(effects.mean.ravel(), np.repeat(effects.precision, effects.part.size))
        given = model.rows, model.operator[0], *self._normals(), prior, self.past
        condition(self.rng, draw, *given, self.posterior, self.probes, self.probed)

    def factor_before(self, cuts: Ints, cells: Ints) -> Floats:
        """The `past` of each subject's rows from `cuts` on, which lie in or after its cell."""
        (data, shocks), rows, operator = self._normals(), self.model.rows, self.model.operator[0]
        early_rows = np.arange(rows.offsets[-1]) < np.repeat(cuts, np.diff(rows.offsets))
        ends = operator.starts[:-1] + cells + 2 - operator.lead
        early_shocks = np.arange(operator.starts[-1]) < np.repeat(ends, np.diff(operator.starts))
        data = Normals(data.mean, data.precision * early_rows)
        return eliminate(rows, operator, data, Normals(shocks.mean, shocks.precision * early_shocks), cells)

    def _normals(self) -> tuple[Normals, Normals]:
        """Given V: the rows' signals as the data tell them, and the prior of the process's shocks."""
        model, (_, process, noise) = self.model, self.mixings
        sigma, precision = noise.part.scale, process.precision
        data = Normals(model.residual - sigma * noise.mean[:, 0], noise.precision / sigma**2)
        return data, Normals(
            process.mean.ravel(), precision * model.mesh.own_shocks if len(self.past) else precision
        )

    def shocks(self, row: int) -> list[Floats]:
        """The MEAN or the DRAW of each part's shocks, as (n, d)."""
        posterior, parts = self.posterior, self.model.parameters.parts
        return [
            posterior.effects[row].reshape(posterior.effects_covariance.shape[:2]),
            posterior.shocks[row].reshape(len(posterior.shocks[row]), parts[PROCESS].size),
            ((self.model.residual - posterior.signal[row]) / parts[NOISE].scale)[:, None],
        ]

    def moments(self) -> list[tuple[Floats, Floats]]:
        """The posterior mean (n, d) and covariance (n, d, d) of each part's shocks."""
        posterior, sigma = self.posterior, self.model.parameters.parts[NOISE].scale
        variances = posterior.shocks[VARIANCE], posterior.signal[VARIANCE] / sigma**2
        covariances = [posterior.effects_covariance, *(each[:, None, None] for each in variances)]
        return list(zip(self.shocks(MEAN), covariances, strict=True))

    def scores(self) -> Floats:
        """(m, k) each subject's score in the order of `Coordinates`, after `condition`."""
        model, moments, noise = self.model, self.moments(), self.mixings[NOISE]
        pull = (moments[NOISE][0] - noise.mean)[:, 0] * noise.precision
        columns = [subject_products(model.data.x, pull, model.data.offsets) / noise.part.scale]
        for index, mixing in enumerate(self.mixings):
            if index == EFFECTS and mixing.part.law.mixed:
                columns.append(integrated_scores(mixing, *moments[index]))
            elif mixing.part.size:
                columns.append(mixing.scores(*moments[index]))
        if model.parameters.kappa:
            columns.append((self.posterior.operator_score + model.operator[1])[:, None])
        return np.hstack(columns)

    def mix(self) -> None:
        """Draw the mixing variables, after `condition`."""
        self.mixings = [
            each.given(self.rng, drawn) for each, drawn in zip(self.mixings, self.shocks(DRAW), strict=True)
        ]

    def sweep(self) -> Floats:
        """One turn of the sampler, and its scores."""
        self.condition()
        scores = self.scores()
        self.mix()
        return scores
