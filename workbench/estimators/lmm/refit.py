"""Many ML fits of one linear mixed model, for resampling.

A resample is a set of subject weights. A parametric resample also has new responses, whose cross-products
are drawn from their exact distribution without making any rows. The symbols are those of kernels/lmm.py.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.data.sources.source import Passes
from workbench.estimators.lmm.cross_products import CrossProducts, reduce_blocks, weighted_grams
from workbench.estimators.lmm.estimator import lmm_terms, require_fittable
from workbench.estimators.lmm.likelihood import evaluate
from workbench.estimators.lmm.scaling import Scaling
from workbench.estimators.lmm.solve import Solution, maximise, solve, starting_values
from workbench.kernels.lmm_scoring import LikelihoodSums

_TOLERANCE = 1e-2  # of a last step, in standard errors; what it leaves is far below the resampling noise
_STALE_STEPS = 6  # X'V⁻¹X at the starting Λ serves for this many; only small samples take more
_MIN_INFORMATION = 1e-9  # a resample that keeps a smaller share of that on some coefficient fails


class LmmRefitter:
    """The ML fit of a Panel, kept as the warm start of others. Threads may share one."""

    def __init__(self, panel: Panel) -> None:
        require_fittable(panel)
        self._scaling = Scaling.of(panel)
        self._reduced = list(reduce_blocks(panel, self._scaling))
        blocks = [reduced.products for reduced in self._reduced]
        beta, cov = starting_values(blocks)
        self._fitted = solve(blocks, beta, cov, self._scaling.structure)
        # Scoring contracts by about one over the root of m, so small samples need a shorter last step.
        self._tolerance = _TOLERANCE * min(1, np.sqrt(panel.n_subjects) / 50)
        self.terms = lmm_terms(panel)
        self.estimate = self._estimates(self._fitted)[0]
        self.converged = self._fitted.converged[0]

    def refit(self, weights: Floats) -> Floats:
        """(r, k) the estimates when subject i counts `weights[:, i]` times; NaN where a fit failed."""
        return self._solve([reduced.reweighted(weights) for reduced in self._reduced])

    def refit_simulated(self, weights: Floats, rng: np.random.Generator) -> Floats:
        """As `refit`, but each copy of a subject has new responses, drawn from the fitted model."""
        blocks = (reduced.reweighted(weights) for reduced in self._reduced)
        return self._solve([_simulate(rng, block, self._fitted) for block in blocks])

    def refit_batches(self, batches: Iterable[Panel], start: Floats) -> tuple[Floats, bool]:
        """Fit other subjects with the same columns, from the estimates `start`, one batch at a time."""

        def read_blocks() -> Iterator[CrossProducts]:
            for batch in batches:
                for reduced in reduce_blocks(batch, self._scaling):
                    yield reduced.products

        beta, cov = self._scaling.to_internal(start)
        solution = solve(Passes(read_blocks), beta, cov, self._scaling.structure, tolerance=_TOLERANCE)
        return self._estimates(solution)[0], bool(solution.converged[0])

    def _estimates(self, solution: Solution) -> Floats:
        return self._scaling.to_estimates(solution.beta, solution.cov, solution.variance)

    def _solve(self, blocks: list[CrossProducts]) -> Floats:
        """(r, k) the estimates of all the blocks' fits."""
        information = self._information(blocks)
        usable = np.flatnonzero(_keeps_rank(information))

        def sums_at(fits: Ints, iteration: int, beta: Floats, cov: Floats) -> LikelihoodSums:
            known = information[usable[fits]] if iteration < _STALE_STEPS else None
            return evaluate(blocks, usable[fits], beta, cov, known)

        beta = self._fitted.beta.repeat(len(usable), axis=0)
        cov = self._fitted.cov.repeat(len(usable), axis=0)
        solution = maximise(sums_at, beta, cov, self._scaling.structure, self._tolerance)
        estimates = np.full((len(information), len(self.terms)), np.nan)
        estimates[usable[solution.converged]] = self._estimates(solution)[solution.converged]
        return estimates

    def _information(self, blocks: list[CrossProducts]) -> Floats:
        """(r, p, p) X'V⁻¹X at the fitted Λ, under each set of weights."""
        q = self._fitted.cov.shape[1]
        information: Floats | int = 0
        for block, rows in zip(blocks, self._whitened_designs, strict=True):
            between = weighted_grams(rows, np.arange(0, len(rows) + 1, q), block.weights)
            information = information + (block.within[:, :-1, :-1] + between)
        return np.asarray(information)

    @cached_property
    def _whitened_designs(self) -> list[Floats]:
        """For each block, (m q, p) rows whose Gram matrix is the part of X'V⁻¹X between subjects."""
        designs = []
        for reduced in self._reduced:
            block = reduced.products
            p, q, m = block.design.shape
            whiten = np.linalg.inv(_covariance_factors(block, self._fitted.cov[0]))
            designs.append((whiten @ block.design.T).reshape(m * q, p))
        return designs


def _keeps_rank(information: Floats) -> np.ndarray:
    """Whether each resample still identifies β. It does not if it lost all the subjects of a level."""
    typical = information.mean(axis=0)
    floor = _MIN_INFORMATION * typical + 1e-14 * typical.trace() * np.eye(len(typical))
    try:
        np.linalg.cholesky(information - floor)  # a quick test for the usual case, in which all do
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.eigvalsh(information - floor)[:, 0] > 0)
    return np.ones(len(information), dtype=bool)


def _covariance_factors(block: CrossProducts, cov: Floats) -> Floats:
    """(m, q, q) the Cholesky factor of each subject's V."""
    roots = block.roots.transpose(2, 0, 1)
    return np.asarray(np.linalg.cholesky(np.eye(len(cov)) + roots @ cov @ roots.mT), float)


def _simulate(rng: np.random.Generator, block: CrossProducts, fitted: Solution) -> CrossProducts:
    """The block when each of a subject's w copies has its own random effects and noise.

    The copies' Q'y have a normal mean and, independently, a Wishart scatter on w - 1 degrees of freedom.
    """
    beta = fitted.beta[0]
    cov = fitted.cov[0]
    sd = np.sqrt(fitted.variance[0])
    r, m = block.weights.shape
    q = len(cov)
    factors = sd * _covariance_factors(block, cov).transpose(1, 2, 0) * block.spanned[:, None]
    sd_of_mean = 1 / np.sqrt(np.maximum(block.weights, 1))[:, None]
    mean_error = np.einsum("abm,rbm->ram", factors, rng.standard_normal((r, q, m)) * sd_of_mean)
    bartlett = _draw_bartlett_factors(rng, block.weights, q)
    scatter = np.einsum("abm,rsbm->rsam", factors, bartlett * sd_of_mean[:, None])
    return block._replace(
        response=np.ascontiguousarray(np.tensordot(beta, block.design, 1) + mean_error),
        scatter=np.ascontiguousarray(scatter),
        within=_simulate_within(rng, block, beta, sd),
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


def _simulate_within(rng: np.random.Generator, block: CrossProducts, beta: Floats, sd: float) -> Floats:
    """(r, p + 1, p + 1) a new `block.within`.

    Outside the span of Z the noise is white. It has a normal part along X, and a chi-square for the rest.
    """
    p = len(beta)
    xx = block.within[:, :-1, :-1]
    values, vectors = np.linalg.eigh(xx)
    spanned = values > 1e-12 * block.n_obs[:, None]
    along_x = sd * spanned * (rng.standard_normal((len(xx), 1, p)) @ vectors)[:, 0]
    x_times_noise = (vectors @ (np.sqrt(np.abs(values)) * along_x)[:, :, None])[:, :, 0]
    df = np.maximum(block.within_df - spanned.sum(axis=1), 0)
    noise_squares = (along_x**2).sum(axis=1) + 2 * sd**2 * rng.standard_gamma(df / 2)

    within = block.within.copy()
    within[:, p, :p] = within[:, :p, p] = xx @ beta + x_times_noise
    within[:, p, p] = (xx @ beta + 2 * x_times_noise) @ beta + noise_squares
    return within
