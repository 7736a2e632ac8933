"""The posterior of the signal, as a mixture of normal laws (Asar et al. 2020, Section 4.5).

Rows that may know the same responses form a case, which the sampler takes as a subject of its own. Given the
mixing variables the posterior is normal, so each sweep gives a mean and a variance, not just a draw.
"""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats
from workbench.estimators.ngme.fitted import BURN_IN, SLOPE_CELL, Fitted, batches
from workbench.estimators.ngme.mesh import build_mesh
from workbench.estimators.ngme.mixing import Mixing, Shocks
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, Part
from workbench.estimators.ngme.past import Pasts, cut_histories
from workbench.estimators.ngme.quadrature import effect_moments, effect_quantiles
from workbench.estimators.ngme.scaling import Scaled, runs
from workbench.estimators.ngme.smoother import exact_posterior, exact_states
from workbench.estimators.ngme.targets import Question
from workbench.kernels.ngme.banded import MEAN, VARIANCE, Rows

_EFFECT_DRAWS = 500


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
    responses = data.take(seen, np.diff(np.searchsorted(seen, data.offsets)))
    skipped, pasts, places = cut_histories(rng, fitted, responses, subjects[edges[:-1]], known)
    firsts, known = firsts + skipped, known - skipped
    for cases in batches(known + asked):
        span = slice(edges[cases[0]], edges[cases[-1] + 1])
        history = responses.take(runs(firsts[cases], known[cases]), known[cases])
        z_slopes = None if question.z_slopes is None else question.z_slopes[:, span]
        targets = data.take(question.rows[span], asked[cases])
        means, variances, shared = (
            _integrate(fitted, history, targets, z_slopes, draws)
            if fitted.by_quadrature
            else _sample(rng, fitted, history, pasts.take(places[cases]), targets, z_slopes, draws)
        )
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
    fitted: Fitted, history: Scaled, asked: Scaled, z_slopes: Floats | None, draws: int
) -> tuple[Floats, Floats, None]:
    """With no process: a narrow normal law for each of `draws` equally likely slices of the one effect."""
    u = np.repeat(effect_quantiles(history, fitted.parameters, draws), np.diff(asked.offsets), axis=1)
    z = np.array([each.sum(axis=0) for each in (asked.z, z_slopes) if each is not None])[:, None]
    slices = np.diff(u, axis=0, prepend=u[:1])
    return z * u, (z * slices) ** 2 / 12, None


def _sample(
    rng: Generator,
    fitted: Fitted,
    history: Scaled,
    pasts: Pasts,
    asked: Scaled,
    z_slopes: Floats | None,
    draws: int,
) -> tuple[Floats, Floats, Floats | None]:
    times = [(history.time, history.offsets), (asked.time, asked.offsets)]
    if z_slopes is not None:
        times.append((asked.time + 1.01 * SLOPE_CELL * fitted.spacing, asked.offsets))
    mesh = fitted.mesh_through(times, pasts.heads)
    chain = fitted.chain(rng, history, mesh, BURN_IN, pasts.factor(0, draws))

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
        chain.past = pasts.factor(draw, draws)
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
            fitted.chain(np.random.default_rng(1), data, mesh, BURN_IN),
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
