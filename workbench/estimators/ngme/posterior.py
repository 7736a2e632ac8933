"""The posterior of the signal and of the random effects, by whichever of the three methods suits the model.

Given the mixing variables the posterior is normal, so each sweep of the sampler gives a mean and a variance,
not just a draw. The answer is an even mixture of those normal laws (Asar et al. 2020, Section 4.5).

Rows that may use the same responses form a case, which the sampler takes as a subject of its own. Nowcasts
make a case of every visit, so the work would grow as the square of a long history. But given the mixing
variables, early rows tell only a normal factor about the effects and about W at two neighbouring nodes: the
`past` of `kernels.ngme.banded`. One short chain on the whole history draws that factor several times, and
each of the next few cases samples its recent rows alone. The price is that an early row's mixing variable
ignores up to the last 3% of the responses.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.fitted import SLOPE_CELL, FittedModel, PosteriorQuery
from workbench.estimators.ngme.kalman_smoother import exact_effects, exact_posterior
from workbench.estimators.ngme.mesh import Mesh
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, RandomPart
from workbench.estimators.ngme.quadrature_likelihood import effect_moments, effect_slice_means
from workbench.estimators.ngme.sampler_mixing import MixingState, ShockLayout
from workbench.estimators.ngme.scaling import ScaledPanel, joined_ranges
from workbench.kernels.ngme.banded import MEAN, PAD, VARIANCE, RowDesign
from workbench.kernels.ngme.codes import ABSENT, MATERN

SIGNAL, SLOPE = range(2)  # the first axis of what `posteriors` yields

_BURN_IN = 40
_EFFECT_DRAWS = 500
_BATCH_ROWS = 15_000  # at a time: few enough to stay in the cache

# Cutting long histories
_MAX_UNCUT_CASES = 100  # of one subject; with no more, cutting saves little
_RECENT_ROWS = 40  # a case samples at least this many rows afresh
_CUTS = 32  # for each doubling of the history; also the most rows between two cuts
_PAST_DRAWS = 25
_PAST_THINNING = 4


def posteriors(
    rng: Generator, fitted: FittedModel, data: ScaledPanel, query: PosteriorQuery, draws: int
) -> Iterator[tuple[Floats, Floats]]:
    """Means and variances of d U + W(t), and perhaps of its slope, as (1 or 2, draws, n), in batches."""
    if not fitted.parameters.non_normal:
        yield exact_posterior(fitted, data, query)
        return
    seen = np.flatnonzero(~np.isnan(data.y))
    responses = data.take(seen, np.diff(np.searchsorted(seen, data.offsets)))
    cases = _Cases.of(data, seen, query)
    n_skipped, pasts, past_of_case = _cut_histories(rng, fitted, responses, cases)
    firsts = cases.firsts + n_skipped
    n_known = cases.n_known - n_skipped
    n_asked = np.diff(cases.offsets)

    for batch in _batches(n_known + n_asked):
        history = responses.take(joined_ranges(firsts[batch], n_known[batch]), n_known[batch])
        span = slice(cases.offsets[batch[0]], cases.offsets[batch[-1] + 1])
        asked = data.take(query.rows[span], n_asked[batch])
        z_slopes = None if query.z_slopes is None else query.z_slopes[:, span]
        if fitted.by_quadrature:
            means, variances = _by_quadrature(fitted, history, asked, z_slopes, draws)
            shared_v = None
        else:
            own_pasts = pasts.take(past_of_case[batch])
            means, variances, shared_v = _by_sampler(rng, fitted, history, own_pasts, asked, z_slopes, draws)
        if query.with_noise:
            _add_noise(rng, fitted.parameters.parts[NOISE], means[SIGNAL], variances[SIGNAL], shared_v)
        yield means, variances


class _Cases(NamedTuple):
    """Runs of a query's rows that belong to one subject and may use the same responses."""

    offsets: Ints  # (c + 1,) where each case begins among the query's rows
    subjects: Ints  # (c,)
    firsts: Ints  # (c,) its subject's first response, counted among the responses that are not missing
    n_known: Ints  # (c,) how many responses it may use

    @classmethod
    def of(cls, data: ScaledPanel, seen: Ints, query: PosteriorQuery) -> "_Cases":
        subjects = np.searchsorted(data.offsets, query.rows, side="right") - 1
        firsts = np.searchsorted(seen, data.offsets[subjects])
        ends = np.searchsorted(seen, query.ends)
        new_subject = np.diff(subjects, prepend=-1, append=-1) != 0
        new_end = np.diff(ends, prepend=-1, append=-1) != 0
        offsets = np.flatnonzero(new_subject | new_end)
        starts = offsets[:-1]
        return cls(offsets, subjects[starts], firsts[starts], (ends - firsts)[starts])


def _batches(n_rows: Ints) -> list[Ints]:
    """Split cases with so many rows into runs, for one chain each."""
    batch_numbers = np.cumsum(n_rows) // _BATCH_ROWS
    return np.split(np.arange(len(n_rows)), np.flatnonzero(np.diff(batch_numbers)) + 1)


def _add_noise(rng: Generator, noise: RandomPart, means: Floats, variances: Floats, v: Floats | None) -> None:
    """Add the noise in place. `v` holds draws of a shared V; without it, V comes from its prior."""
    h = np.ones(means.shape)
    if v is None:
        layout = ShockLayout(np.array([0, h.size]), h.ravel())
        v = MixingState.from_prior(rng, layout, noise).v.reshape(means.shape)
    means += noise.scale * noise.skew[0] * (v - noise.law.mean(h, noise.nu))
    variances += noise.scale**2 * v


def _by_quadrature(
    fitted: FittedModel, history: ScaledPanel, asked: ScaledPanel, z_slopes: Floats | None, draws: int
) -> tuple[Floats, Floats]:
    """With no process: a narrow normal law for each of `draws` equally likely slices of the one effect."""
    u = np.repeat(effect_slice_means(history, fitted.parameters, draws), asked.counts, axis=1)
    designs = [asked.z] if z_slopes is None else [asked.z, z_slopes]
    z = np.array([design.sum(axis=0) for design in designs])[:, None]  # 0 if there is no effect
    slice_widths = np.diff(u, axis=0, prepend=u[:1])
    return z * u, (z * slice_widths) ** 2 / 12  # the variance of a uniform law


@dataclass(frozen=True)
class _Pasts:
    """What came before the rows of each of m cases."""

    heads: Floats  # (m, 2 or 3) the nodes that its mesh begins with, or NaN if nothing came before
    factors: Floats  # (_PAST_DRAWS, m, q + 2, q + 3) draws of its `past`

    @classmethod
    def none(cls, fitted: FittedModel, m: int) -> "_Pasts":
        q = fitted.parameters.parts[EFFECTS].size
        n_heads = 2 if fitted.operator == MATERN else 3  # a causal mesh has no unknown at its first node
        return cls(np.full((m, n_heads), np.nan), np.zeros((_PAST_DRAWS, m, q + 2, q + 3)))

    def take(self, chosen: Ints) -> "_Pasts":
        return _Pasts(self.heads[chosen], self.factors.take(chosen, axis=1))

    def factor(self, draw: int, draws: int) -> Floats:
        """The factor for one of so many draws. Each factor serves an equal run of them."""
        return self.factors[draw * _PAST_DRAWS // draws]


def _by_sampler(
    rng: Generator,
    fitted: FittedModel,
    history: ScaledPanel,
    pasts: _Pasts,
    asked: ScaledPanel,
    z_slopes: Floats | None,
    draws: int,
) -> tuple[Floats, Floats, Floats | None]:
    """The means and variances from each sweep, and the noise's V if a subject's rows share one."""
    time_sets = [(history.time, history.offsets), (asked.time, asked.offsets)]
    if z_slopes is not None:
        # A node just too far after each row to be merged with it.
        time_sets.append((asked.time + 1.01 * SLOPE_CELL * fitted.spacing, asked.offsets))
    mesh = fitted.mesh_through(time_sets, pasts.heads)
    chain = fitted.chain(rng, history, mesh, _BURN_IN, pasts.factor(0, draws))
    chain.set_probes(_probes(fitted, mesh, asked, z_slopes))

    n = len(asked.y)
    per_row = 1 if z_slopes is None else 2
    means = np.empty((per_row, draws, n))
    variances = np.empty((per_row, draws, n))
    shared_v = np.empty((draws, n)) if fitted.shared_noise else None
    for draw in range(draws):
        chain.past = pasts.factor(draw, draws)
        chain.condition()
        means[:, draw] = chain.probed[MEAN].reshape(n, per_row).T
        variances[:, draw] = chain.probed[VARIANCE].reshape(n, per_row).T
        if shared_v is not None:
            shared_v[draw] = np.repeat(chain.mixings[NOISE].v, asked.counts)
        chain.draw_mixing()
    return means, variances, shared_v


def _probes(fitted: FittedModel, mesh: Mesh, asked: ScaledPanel, z_slopes: Floats | None) -> RowDesign:
    """A row without data for each signal that is asked about, and after it perhaps one for its slope."""
    positions = mesh.positions(asked.time, asked.offsets)
    to_loadings = fitted.parameters.parts[EFFECTS].root.T
    if z_slopes is None:
        return RowDesign(asked.offsets, positions.cells, positions.hats, np.dot(to_loadings, asked.z))
    hats = _interleaved(positions.hats, positions.slopes)
    z = _interleaved(asked.z, z_slopes)
    return RowDesign(2 * asked.offsets, np.repeat(positions.cells, 2), hats, np.dot(to_loadings, z))


def _interleaved(first: Floats, second: Floats) -> Floats:
    """The columns of two matrices in turn."""
    n_rows, n_columns = first.shape
    return np.stack([first, second], axis=-1).reshape(n_rows, 2 * n_columns)


def _cut_histories(
    rng: Generator, fitted: FittedModel, responses: ScaledPanel, cases: _Cases
) -> tuple[Ints, _Pasts, Ints]:
    """How many early rows each case may skip, the pasts that stand for those, and each case's past."""
    n_skipped = _rows_to_skip(fitted, cases)
    subjects = np.where(n_skipped > 0, cases.subjects, 0)  # all uncut cases share one empty past
    (subjects, cuts), past_of_case = np.unique([subjects, n_skipped], axis=1, return_inverse=True)
    pasts = _Pasts.none(fitted, len(cuts))
    counts = cuts + _RECENT_ROWS
    for batch in _batches(counts):
        chosen = batch[cuts[batch] > 0]
        if not len(chosen):
            continue
        rows = joined_ranges(responses.offsets[subjects[chosen]], counts[chosen])
        found = _draw_pasts(rng, fitted, responses.take(rows, counts[chosen]))
        pasts.heads[chosen] = found.heads
        pasts.factors[:, chosen] = found.factors
    return n_skipped, pasts, past_of_case.ravel()


def _rows_to_skip(fitted: FittedModel, cases: _Cases) -> Ints:
    # Quadrature has no such factor, and a V that all rows share would change it.
    if fitted.by_quadrature or fitted.mixes_noise_by_subject:
        return np.zeros_like(cases.n_known)
    has_many_cases = np.bincount(cases.subjects)[cases.subjects] > _MAX_UNCUT_CASES
    power_of_two = 2 ** np.log2(cases.n_known.clip(1)).astype(int)
    stride = np.clip(power_of_two // _CUTS, 1, _CUTS)  # this many neighbouring cases share a cut
    cuts = cases.n_known // stride * stride - _RECENT_ROWS
    return np.where(has_many_cases & (stride > 1), cuts, 0)


def _draw_pasts(rng: Generator, fitted: FittedModel, history: ScaledPanel) -> _Pasts:
    """The past of each subject's last `_RECENT_ROWS` rows."""
    m = history.n_subjects
    ends = history.offsets[1:]
    no_heads = _Pasts.none(fitted, m).heads
    beyond = history.time[ends - 1] + 2 * fitted.spacing  # so that two nodes follow any cut
    mesh = fitted.mesh_through([(history.time, history.offsets), (beyond, np.arange(m + 1))], no_heads)
    chain = fitted.chain(rng, history, mesh, _BURN_IN)

    cuts = ends - _RECENT_ROWS
    cells = np.maximum(chain.model.positions.cells[cuts] - PAD, 0)
    factors = []
    for _ in range(_PAST_DRAWS):
        chain.advance(_PAST_THINNING)
        factors.append(chain.past_before(cuts, cells))
    if fitted.operator == ABSENT:
        return _Pasts(no_heads, np.array(factors))
    head_nodes = (mesh.node_starts[:-1] + cells)[:, None] + np.arange(no_heads.shape[1])
    return _Pasts(mesh.nodes[head_nodes], np.array(factors))


def predicted_effects(fitted: FittedModel, data: ScaledPanel) -> tuple[Floats, Floats]:
    """(m, q) the posterior means and SDs of the random effects, in the user's units."""
    effects = fitted.parameters.parts[EFFECTS]
    to_user = fitted.units.effects_map
    if not fitted.parameters.non_normal:
        mean, covariance = exact_effects(fitted, data)
    elif fitted.by_quadrature:
        means, variances = effect_moments(data, fitted.parameters)
        q = effects.size  # 0 or 1
        mean = means[:, None][:, :q]
        covariance = variances[:, None, None][:, :q, :q]
    else:
        mean, covariance = _sampled_effect_shocks(fitted, data)
        to_user = to_user @ effects.root
    user_variances = np.einsum("ab,ibc,ac->ia", to_user, covariance, to_user)
    return mean @ to_user.T, np.sqrt(np.abs(user_variances))


def _sampled_effect_shocks(fitted: FittedModel, data: ScaledPanel) -> tuple[Floats, Floats]:
    """The posterior mean (m, q) and covariance (m, q, q) of the effects divided by their root."""
    chain = fitted.chain(np.random.default_rng(1), data, fitted.mesh(data), _BURN_IN)
    q = len(data.z)
    mean = np.zeros((data.n_subjects, q))
    second_moment = np.zeros((data.n_subjects, q, q))
    for _ in range(_EFFECT_DRAWS):
        chain.condition()
        given_mean, given_covariance = chain.moments()[EFFECTS]
        mean += given_mean / _EFFECT_DRAWS
        second_moment += (given_covariance + given_mean[:, None] * given_mean[..., None]) / _EFFECT_DRAWS
        chain.draw_mixing()
    return mean, second_moment - mean[:, None] * mean[..., None]
