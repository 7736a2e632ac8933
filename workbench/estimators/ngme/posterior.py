"""The posterior of the signal, as a mixture of normal laws (Asar et al. 2020, Section 4.5).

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
from workbench.estimators.ngme.mixing import Mixing, Shocks
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, Part
from workbench.estimators.ngme.quadrature import effect_moments, effect_quantiles
from workbench.estimators.ngme.scaling import Scaled, runs
from workbench.estimators.ngme.smoother import exact_posterior, exact_states
from workbench.estimators.ngme.targets import Question
from workbench.kernels.ngme.banded import MEAN, VARIANCE, Rows

_BURN_IN, _EFFECT_DRAWS = 40, 500
_BATCH_ROWS = 15_000  # known and asked about, at a time: few enough to stay in the cache
_SLOPE_CELL = 0.1  # of the spacing: the cell after a row, over which its slope is taken


def posteriors(
    rng: Generator, fitted: Fitted, data: Scaled, question: Question, draws: int
) -> Iterator[tuple[Floats, Floats]]:
    """Means and variances of d U + W(t), and perhaps of its slope, as (1 or 2, draws, n), by batches."""
    if not fitted.parameters.mixed:
        yield exact_posterior(fitted, data, question)
        return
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
        posterior = _integrate if fitted.by_quadrature else _sample
        targets = data.take(question.rows[span], asked[cases])
        means, variances, shared = posterior(rng, fitted, history, targets, z_slopes, draws)
        if question.with_noise:
            _add_noise(rng, fitted.parameters.parts[NOISE], means[0], variances[0], shared)
        yield means, variances


def _add_noise(rng: Generator, noise: Part, means: Floats, variances: Floats, v: Floats | None) -> None:
    """`v` holds draws of the subject's own V, if its rows share one. Otherwise each row has a fresh one."""
    ones = np.ones(means.shape)
    if v is None:
        fresh = Shocks(np.array([0, ones.size]), ones.ravel())
        v = Mixing.from_prior(rng, fresh, noise).v.reshape(means.shape)
    means += noise.scale * noise.skew[0] * (v - noise.law.centre(ones, noise.nu))
    variances += noise.scale**2 * v


def _integrate(
    rng: Generator, fitted: Fitted, history: Scaled, asked: Scaled, z_slopes: Floats | None, draws: int
) -> tuple[Floats, Floats, None]:
    """With no process: a narrow normal law for each of `draws` equally likely slices of the one effect."""
    u = np.repeat(effect_quantiles(history, fitted.parameters, draws), np.diff(asked.offsets), axis=1)
    z = np.array([each.sum(axis=0) for each in (asked.z, z_slopes) if each is not None])[:, None]
    slices = np.diff(u, axis=0, prepend=u[:1])
    return z * u, (z * slices) ** 2 / 12, None


def _sample(
    rng: Generator, fitted: Fitted, history: Scaled, asked: Scaled, z_slopes: Floats | None, draws: int
) -> tuple[Floats, Floats, Floats | None]:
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
    shared = np.empty(moments.shape[2:]) if fitted.shared_noise else None
    for draw in range(draws):
        chain.condition()
        if shared is not None:
            shared[draw] = np.repeat(chain.mixings[NOISE].v, np.diff(asked.offsets))
        moments[:, :, draw] = chain.probed[[MEAN, VARIANCE]].reshape(2, -1, width).mT
        chain.mix()
    return moments[0], moments[1], shared


def predicted_effects(fitted: Fitted, data: Scaled) -> tuple[Floats, Floats]:
    """(m, q) the posterior means and SDs of the random effects, in the user's units."""
    to_user = fitted.units.spread * fitted.units.z_map
    if not fitted.parameters.mixed:
        mean, covariance = exact_states(fitted, data, Question(data.offsets[1:] - 1, data.offsets[1:], None))
        mean, covariance = mean[:, 2:, 0], covariance[:, 2:, 2:]
    elif fitted.by_quadrature:
        mean, variance = effect_moments(data, fitted.parameters)
        mean, covariance = (
            mean[:, None][:, : len(to_user)],
            variance[:, None, None][:, : len(to_user), : len(to_user)],
        )
    else:
        mesh = build_mesh(data.time, data.offsets, fitted.operator, fitted.spacing, fitted.parameters.kappa)
        chain, to_user = (
            fitted.chain(np.random.default_rng(1), data, mesh, _BURN_IN),
            to_user @ fitted.parameters.parts[EFFECTS].root,
        )
        mean, covariance = (
            np.zeros((data.n_subjects, len(to_user))),
            np.zeros((data.n_subjects, *to_user.shape)),
        )
        for _ in range(_EFFECT_DRAWS):
            chain.condition()
            centre, spread = chain.moments()[EFFECTS]
            mean += centre / _EFFECT_DRAWS
            covariance += (spread + centre[:, None] * centre[..., None]) / _EFFECT_DRAWS
            chain.mix()
        covariance -= mean[:, None] * mean[..., None]
    return mean @ to_user.T, np.sqrt(np.abs(np.einsum("ab,ibc,ac->ia", to_user, covariance, to_user)))


def _mesh_through(fitted: Fitted, times: list[tuple[Floats, Ints]]) -> Mesh:
    """One mesh for several sets of times, each with its offsets."""
    time = np.concatenate([each for each, _ in times])
    owners = np.concatenate(
        [np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)) for _, offsets in times]
    )
    time, offsets = time[np.lexsort((time, owners))], offsets_from_counts(np.bincount(owners))
    return build_mesh(time, offsets, fitted.operator, fitted.spacing, fitted.parameters.kappa, _SLOPE_CELL)
