"""Prediction by the Gibbs sampler (Asar et al. 2020, Section 4.5).

Rows that may know the same responses form a case, which the sampler takes as a subject of its own. Given the
mixing variables the posterior is normal, so each sweep gives a mean and a variance, not just a draw.
"""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.data.panel import offsets_from_counts
from workbench.estimators.ngme.fitted import Fitted
from workbench.estimators.ngme.mesh import Mesh, build_mesh
from workbench.estimators.ngme.parameters import EFFECTS
from workbench.estimators.ngme.scaling import Scaled, runs
from workbench.estimators.ngme.targets import Question
from workbench.kernels.ngme.banded import MEAN, VARIANCE, Rows

_BURN_IN = 40
_BATCH_ROWS = 15_000  # known and asked about, at a time: few enough to stay in the cache
_SLOPE_CELL = 0.1  # of the spacing: the cell after a row, over which its slope is taken


def sampled_posteriors(
    rng: Generator, fitted: Fitted, data: Scaled, question: Question, draws: int
) -> Iterator[tuple[Floats, Floats]]:
    """Means and variances of d U + W(t), and perhaps of its slope, as (1 or 2, draws, n), by batches."""
    seen = np.flatnonzero(~np.isnan(data.y))
    subjects = np.searchsorted(data.offsets, question.rows, side="right") - 1
    firsts, ends = np.searchsorted(seen, [data.offsets[subjects], question.ends])
    edges = np.flatnonzero(np.diff(subjects, prepend=-1, append=-1) | np.diff(ends, prepend=-1, append=-1))
    firsts, known, asked = firsts[edges[:-1]], (ends - firsts)[edges[:-1]], np.diff(edges)
    batches = np.cumsum(known + asked) // _BATCH_ROWS
    for cases in np.split(np.arange(len(known)), np.flatnonzero(np.diff(batches)) + 1):
        span = slice(edges[cases[0]], edges[cases[-1] + 1])
        history = data.take(seen[runs(firsts[cases], known[cases])], known[cases])
        z_slopes = None if question.z_slopes is None else question.z_slopes[:, span]
        yield _sample(rng, fitted, history, data.take(question.rows[span], asked[cases]), z_slopes, draws)


def _sample(
    rng: Generator, fitted: Fitted, history: Scaled, asked: Scaled, z_slopes: Floats | None, draws: int
) -> tuple[Floats, Floats]:
    times = [(history.time, history.offsets), (asked.time, asked.offsets)]
    if z_slopes is not None:
        times.append((asked.time + 1.01 * _SLOPE_CELL * fitted.spacing, asked.offsets))
    mesh = _mesh_through(fitted, times)
    chain = fitted.chain(rng, history, mesh, _BURN_IN)

    places, width = mesh.place(asked.time, asked.offsets), 1 if z_slopes is None else 2
    hats = np.stack([places.hats, places.slopes][:width], axis=-1).reshape(2, -1)
    z = (
        asked.z
        if z_slopes is None
        else np.stack([asked.z, z_slopes], axis=-1).reshape(len(asked.z), hats.shape[1])
    )
    loadings = np.dot(fitted.parameters.parts[EFFECTS].root.T, z)
    chain.watch(Rows(width * asked.offsets, np.repeat(places.cells, width), hats, loadings))
    moments = np.empty((2, width, draws, len(asked.y)))
    for draw in range(draws):
        chain.condition()
        moments[:, :, draw] = chain.probed[[MEAN, VARIANCE]].reshape(2, -1, width).mT
        chain.mix()
    return moments[0], moments[1]


def _mesh_through(fitted: Fitted, times: list[tuple[Floats, Ints]]) -> Mesh:
    """One mesh for several sets of times, each with its offsets."""
    time = np.concatenate([each for each, _ in times])
    owners = np.concatenate(
        [np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)) for _, offsets in times]
    )
    time, offsets = time[np.lexsort((time, owners))], offsets_from_counts(np.bincount(owners))
    return build_mesh(time, offsets, fitted.operator, fitted.spacing, fitted.parameters.kappa, _SLOPE_CELL)
