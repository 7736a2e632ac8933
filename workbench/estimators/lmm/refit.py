"""Many ML fits of one linear mixed model, for resampling.

A resample is a set of subject weights. A parametric resample also has new responses, whose cross-products
are drawn from their exact distribution without making any rows. The symbols are those of kernels/lmm.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from workbench.arrays import Floats, Ints, read_only
from workbench.data.panel import Panel
from workbench.data.size_limits import WIDE
from workbench.data.sources.source import Passes
from workbench.estimators.lmm.estimator import lmm_terms, require_fittable
from workbench.estimators.lmm.one_factor import TOLERANCE
from workbench.estimators.lmm.scaling import Scaling
from workbench.estimators.lmm.stream import reduce_panel, solve_stream, start_search
from workbench.kernels.lmm.fit import Resamples, refit
from workbench.kernels.lmm.rows import subject_grams
from workbench.kernels.lmm.search import Rules
from workbench.kernels.lmm.subjects import Subjects

_TOLERANCE = 1e-2  # of a last step, in standard errors; what it leaves is far below the resampling noise
_STALE_STEPS = 6  # X'V⁻¹X at the starting Λ serves for this many; only small samples take more
_MIN_INFORMATION = 1e-9  # a resample that keeps a smaller share of that on some coefficient fails
_BLOCK_SUBJECTS = 4096  # whose responses are drawn together; a change here changes a seed's draws
_GRAM_VALUES = 2**17  # the size of the subjects' Gram matrices that are held at one time


class LmmRefitter:
    """The ML fit of a Panel, kept as the warm start of others. Threads may share one."""

    def __init__(self, panel: Panel) -> None:
        self._scaling = Scaling.of(panel)
        require_fittable(panel, self._scaling)
        p = len(panel.x_names)
        self._offsets = panel.offsets
        self._within_rows = np.empty((panel.n_obs, p + 1))  # A - QC
        self._data = data = reduce_panel(panel, self._scaling, self._within_rows)
        own = Resamples(data.responses[None], data.weights[None], data.within[None], np.array([data.n_obs]))
        rules = Rules(TOLERANCE, 0, p >= WIDE)
        fitted = refit(
            data, own, np.empty((1, 0, 0)), np.arange(1), start_search(data), self._scaling.units, rules
        )
        self.estimate, self._point, self.converged = (of_all[0] for of_all in fitted)
        self._sd = np.sqrt(self.estimate[-1]) / self._scaling.unit  # σ, in internal units
        self._cov = self._point[p:].reshape(data.roots.shape[:2])
        self.terms = lmm_terms(panel)
        # Scoring contracts by about one over the root of m, so small samples need a shorter last step.
        self._rules = Rules(_TOLERANCE * min(1.0, panel.n_subjects**0.5 / 50), _STALE_STEPS, False)

    def refit(self, weights: Floats) -> Floats:
        """(r, k) the estimates when subject i counts `weights[:, i]` times; NaN where a fit failed."""
        return self._solve(self._reweighted(weights, slice(0, len(self._data.weights))))

    def refit_simulated(self, weights: Floats, rng: np.random.Generator) -> Floats:
        """As `refit`, but each copy of a subject has new responses, drawn from the fitted model."""
        data = self._data
        beta = self._point[: len(data.design)]
        parts = []
        for first in range(0, len(data.weights), _BLOCK_SUBJECTS):
            block = slice(first, first + _BLOCK_SUBJECTS)
            own = data._replace(roots=data.roots[..., block], design=data.design[..., block])
            parts.append(_simulate(rng, own, self._reweighted(weights, block), beta, self._cov, self._sd))
        return self._solve(_joined(parts))

    def refit_batches(self, batches: Iterable[Panel], start: Floats) -> tuple[Floats, bool]:
        """Fit other subjects with the same columns, from the estimates `start`, one batch at a time."""

        def read_batches() -> Iterator[Subjects]:
            return (reduce_panel(batch, self._scaling) for batch in batches)

        return solve_stream(Passes(read_batches), self._scaling, start, _TOLERANCE)

    def _reweighted(self, weights: Floats, block: slice) -> Resamples:
        """Some subjects under r sets of weights, which have a column for each subject of the Panel."""
        own = weights[:, block]
        offsets = self._offsets[block.start : block.stop + 1]
        responses = self._data.responses[None, ..., block]
        padded = np.zeros((len(own), responses.shape[-1]))
        padded[:, : own.shape[1]] = own
        return Resamples(
            responses,
            padded,
            _weighted_grams(self._within_rows, offsets, own),
            own @ np.diff(offsets).astype(float),
        )

    def _solve(self, resamples: Resamples) -> Floats:
        """(r, k) the estimates of all the resamples."""
        information = self._information(resamples)
        usable = np.flatnonzero(_keeps_rank(information))
        estimates, _, converged = refit(
            self._data, resamples, information, usable, self._point, self._scaling.units, self._rules
        )
        estimates[~converged] = np.nan
        return estimates

    def _information(self, resamples: Resamples) -> Floats:
        """(r, p, p) X'V⁻¹X at the fitted Λ, under each set of weights."""
        rows = self._whitened_design
        between = _weighted_grams(
            rows, read_only(np.arange(0, len(rows) + 1, len(self._cov))), resamples.weights
        )
        return resamples.within[:, :-1, :-1] + between

    @cached_property
    def _whitened_design(self) -> Floats:
        """(m q, p) rows whose Gram matrix is the part of X'V⁻¹X between subjects."""
        p, q, m = self._data.design.shape
        whiten = np.linalg.inv(_covariance_factors(self._data, self._cov))
        return (whiten @ self._data.design.T).reshape(m * q, p)


def _weighted_grams(rows: Floats, offsets: Ints, weights: Floats) -> Floats:
    """(r, k, k) the weighted sum of the subjects' Gram matrices, for r sets of weights in one product."""
    k = rows.shape[1]
    m = len(offsets) - 1
    size = k * (k + 1) // 2
    triangles = np.zeros((len(weights), size))
    step = max(512, _GRAM_VALUES // (size + 1))
    for start in range(0, m, step):
        grams = np.zeros((min(step, m - start), size))
        subject_grams(rows, offsets[start : start + step + 1], grams)
        triangles += weights[:, start : start + step] @ grams
    return triangles.take(_lower_positions(k), axis=1)  # indexing would not leave each matrix contiguous


def _lower_positions(size: int) -> Ints:
    """(size, size) where each entry of a symmetric matrix is, if the kernels store its lower triangle."""
    lower = np.tril_indices(size)
    positions = np.empty((size, size), dtype=np.int64)
    positions[lower] = positions.T[lower] = np.arange(len(lower[0]))
    return positions


def _joined(parts: list[Resamples]) -> Resamples:
    """The resamples of all blocks as one. A block with no further residuals gets zeros for them."""
    if len(parts) == 1:
        return parts[0]
    responses, weights, within, n_obs = zip(*parts, strict=True)
    most = max(own.shape[1] for own in responses)
    padded = [np.pad(own, [(0, 0), (0, most - own.shape[1]), (0, 0), (0, 0)]) for own in responses]
    return Resamples(
        np.concatenate(padded, axis=-1), np.hstack(weights), np.sum(within, axis=0), np.sum(n_obs, axis=0)
    )


def _keeps_rank(information: Floats) -> np.ndarray:
    """Whether each resample still identifies β. It does not if it lost all the subjects of a level."""
    typical = information.mean(axis=0)
    floor = _MIN_INFORMATION * typical + 1e-14 * typical.trace() * np.eye(len(typical))
    try:
        np.linalg.cholesky(information - floor)  # a quick test for the usual case, in which all do
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.eigvalsh(information - floor)[:, 0] > 0)
    return np.ones(len(information), dtype=bool)


def _covariance_factors(data: Subjects, cov: Floats) -> Floats:
    """(m, q, q) the Cholesky factor of each subject's V."""
    roots = data.roots.transpose(2, 0, 1)
    return np.asarray(np.linalg.cholesky(np.eye(len(cov)) + roots @ cov @ roots.mT), float)


def _simulate(
    rng: np.random.Generator, data: Subjects, resamples: Resamples, beta: Floats, cov: Floats, sd: float
) -> Resamples:
    """A block's resamples when each of a subject's w copies has its own random effects and noise.

    The copies' Q'y have a normal mean and, independently, a Wishart scatter on w - 1 degrees of freedom.
    """
    r, m = resamples.weights.shape
    q = len(cov)
    spanned = data.roots.diagonal().T > 0  # a subject whose Z lacks full rank does not use all its rows of C
    factors = sd * _covariance_factors(data, cov).transpose(1, 2, 0) * spanned[:, None]
    sd_of_mean = 1 / np.sqrt(np.maximum(resamples.weights, 1))[:, None]
    mean_error = np.einsum("abm,rbm->ram", factors, rng.standard_normal((r, q, m)) * sd_of_mean)
    bartlett = _draw_bartlett_factors(rng, resamples.weights, q)
    responses = np.empty((r, 1 + bartlett.shape[1], q, m))
    np.add(np.tensordot(beta, data.design, 1), mean_error, out=responses[:, 0])
    np.einsum("abm,rsbm->rsam", factors, bartlett * sd_of_mean[:, None], out=responses[:, 1:])
    within_df = resamples.n_obs - resamples.weights @ spanned.sum(axis=0)
    return resamples._replace(
        responses=responses, within=_simulate_within(rng, resamples, within_df, beta, sd)
    )


def _draw_bartlett_factors(rng: np.random.Generator, weights: Floats, q: int) -> Floats:
    """(r, q, q, m) triangular roots of standard Wishart matrices on `weights` - 1 degrees of freedom.

    The second axis is empty if no subject has several copies.
    """
    r, m = weights.shape
    n_columns = q if weights.max() > 1 else 0
    factors = np.zeros((r, n_columns, q, m))
    for column in range(n_columns):
        df = np.maximum(weights - 1 - column, 0)
        factors[:, column, column] = np.sqrt(2 * rng.standard_gamma(df / 2))
        factors[:, column, column + 1 :] = rng.standard_normal((r, q - column - 1, m)) * (df > 0)[:, None]
    return factors


def _simulate_within(
    rng: np.random.Generator, resamples: Resamples, within_df: Floats, beta: Floats, sd: float
) -> Floats:
    """(r, p + 1, p + 1) a new `within`.

    Outside the span of Z the noise is white. It has a normal part along X, and a chi-square for the rest.
    """
    p = len(beta)
    xx = resamples.within[:, :-1, :-1]
    values, vectors = np.linalg.eigh(xx)
    spanned = values > 1e-12 * resamples.n_obs[:, None]
    along_x = sd * spanned * (rng.standard_normal((len(xx), 1, p)) @ vectors)[:, 0]
    x_times_noise = (vectors @ (np.sqrt(np.abs(values)) * along_x)[:, :, None])[:, :, 0]
    df = np.maximum(within_df - spanned.sum(axis=1), 0)
    noise_squares = (along_x**2).sum(axis=1) + 2 * sd**2 * rng.standard_gamma(df / 2)

    within = resamples.within.copy()
    within[:, p, :p] = within[:, :p, p] = xx @ beta + x_times_noise
    within[:, p, p] = (xx @ beta + 2 * x_times_noise) @ beta + noise_squares
    return within
