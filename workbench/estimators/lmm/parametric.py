"""Draw a block's cross-products from the fitted model, by their exact law, without making rows."""

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.lmm.blocks import Block


def covariance_roots(block: Block, cov: Floats) -> Floats:
    """(m, q, q) the Cholesky factor of each subject's V."""
    roots = block.roots.transpose(2, 0, 1)
    return np.asarray(np.linalg.cholesky(np.eye(len(cov)) + roots @ cov @ roots.mT), float)


def simulate_block(
    rng: np.random.Generator, block: Block, beta: Floats, cov: Floats, variance: float
) -> Block:
    """The block when each of a subject's w copies has its own random effects and noise.

    The copies' Q'y have a normal mean and, independently, a Wishart scatter on w - 1 degrees of freedom.
    """
    (r, m), q = block.weights.shape, len(cov)
    factor = np.sqrt(variance) * covariance_roots(block, cov).transpose(1, 2, 0) * block.spanned[:, None]
    shrink = 1 / np.sqrt(np.maximum(block.weights, 1))[:, None]
    mean_error = np.einsum("abm,rbm->ram", factor, rng.standard_normal((r, q, m)) * shrink)
    bartlett = np.zeros((r, q if block.weights.max() > 1 else 0, q, m))
    for column in range(bartlett.shape[1]):
        df = np.maximum(block.weights - 1 - column, 0)
        bartlett[:, column, column] = np.sqrt(2 * rng.standard_gamma(df / 2))
        bartlett[:, column, column + 1 :] = rng.standard_normal((r, q - column - 1, m)) * (df > 0)[:, None]
    scatter = np.einsum("abm,rsbm->rsam", factor, bartlett * shrink[:, None])
    return block._replace(
        response=np.ascontiguousarray(np.tensordot(beta, block.design, 1) + mean_error),
        scatter=np.ascontiguousarray(scatter),
        within=_simulate_within(rng, block, beta, np.sqrt(variance)),
    )


def _simulate_within(rng: np.random.Generator, block: Block, beta: Floats, sd: float) -> Floats:
    """Outside the span of Z the noise is white: a normal part along X, and a chi-square for the rest."""
    p, xx = len(beta), block.within[:, :-1, :-1]
    values, vectors = np.linalg.eigh(xx)
    spanned = values > 1e-12 * block.n_obs[:, None]
    along = sd * spanned * (rng.standard_normal((len(xx), 1, p)) @ vectors)[:, 0]
    x_noise = (vectors @ (np.sqrt(np.abs(values)) * along)[:, :, None])[:, :, 0]
    df = np.maximum(block.within_df - spanned.sum(axis=1), 0)
    squares = (along**2).sum(axis=1) + 2 * sd**2 * rng.standard_gamma(df / 2)
    within = block.within.copy()
    within[:, p, :p] = within[:, :p, p] = xx @ beta + x_noise
    within[:, p, p] = (xx @ beta + 2 * x_noise) @ beta + squares
    return within
