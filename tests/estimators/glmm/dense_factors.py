"""A GLMM with several grouping factors in dense matrices, written to be read, and data to try it on."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import block_diag

from tests.estimators.glmm.dense_glmm import MEANS

DESIGNS = {
    "nested": "(1 + t | school/pupil)",
    "crossed": "(1 + t || item) + (1 + t | pupil)",
    "chain_and_corner": "(1 | item) + (1 | school/pupil) + (1 | item:arm)",
    "crossed_in_schools": "(1 | school) + (1 | pupil) + (1 + t | school:item)",
}


def answers(family="poisson", link="log", schools=4, level=0.5, sd=0.6, theta=3.0, keep=0.8, seed=1):
    """Pupils in schools, partly crossed with items, in shuffled rows. A binomial `y` has `n` trials."""
    rng = np.random.default_rng(seed)
    pupil, item, _ = np.indices((4 * schools, 5, 2)).reshape(3, -1)
    school = pupil // 4
    n_rows = len(pupil)
    frame = pd.DataFrame({"school": school, "pupil": pupil, "item": item, "arm": pupil % 2})
    frame = frame.assign(t=rng.normal(size=n_rows), known=rng.uniform(-0.3, 0.3, n_rows))
    eta = level + 0.2 * frame["t"] + 0.3 * frame["arm"] + frame["known"]
    for codes in (school, pupil, item, 5 * school + item):
        effects = sd * rng.normal(size=(codes.max() + 1, 2))
        eta += effects[codes, 0] + 0.5 * effects[codes, 1] * frame["t"]
    n = rng.integers(1, 30, n_rows)
    if family == "binomial":
        y = rng.binomial(n, np.minimum(MEANS[link](eta), 1))
    else:
        y = rng.poisson(np.exp(eta) * (1 if family == "poisson" else rng.gamma(theta, 1 / theta, n_rows)))
    return frame.assign(y=y, n=n).sample(frac=keep, random_state=seed)


def formula(family, random):
    return f"{'cbind(y, n - y)' if family == 'binomial' else 'y'} ~ t + arm + offset(known) + {random}"


def designs(panel):
    """For each factor, Z with the effects of one level after another."""
    return [
        (np.eye(factor.n_levels)[factor.codes][:, :, None] * factor.z[:, None]).reshape(panel.n_obs, -1)
        for factor in panel.factors
    ]


def covariances(fit):
    return list(fit.random_cov.values()) if fit.panel.several_factors else [fit.random_cov]


def log_densities(fit, eta):
    mean = MEANS[fit.link](eta)
    if fit.family == "binomial":
        return stats.binom.logpmf(fit.panel.y, fit.panel.trials, mean)
    if fit.family == "poisson":
        return stats.poisson.logpmf(fit.panel.y, mean)
    theta = fit.params["noise.theta"]
    return stats.nbinom.logpmf(fit.panel.y, theta, theta / (theta + mean))


def laplace(fit, h=1e-3):
    """At the fit's estimates: the log-likelihood, and all effects with their SDs. Slopes are differences."""
    panel = fit.panel
    roots = []
    for factor, cov in zip(panel.factors, covariances(fit), strict=True):
        values, axes = np.linalg.eigh(cov)
        roots.append(np.kron(np.eye(factor.n_levels), axes * np.sqrt(values.clip(0))))
    root = block_diag(*roots)
    a = np.hstack(designs(panel)) @ root
    u = np.zeros(len(root))
    for _ in range(25):
        eta = panel.x @ fit.coef() + panel.linear_offset + a @ u
        below, at, above = (log_densities(fit, eta + change) for change in (-h, 0, h))
        curvature = np.eye(len(u)) + a.T * ((2 * at - below - above) / h**2) @ a
        step = np.linalg.solve(curvature, a.T @ (above - below) / (2 * h) - u)
        u += step / max(1, 2 * np.abs(a @ step).max())
    loglik = at.sum() - u @ u / 2 - np.linalg.slogdet(curvature)[1] / 2
    return loglik, root @ u, np.sqrt(np.diag(root @ np.linalg.solve(curvature, root.T)))


def satterthwaite_df(fit, weights):
    """Of each coefficient, in the linear mixed model with V = W⁻¹ + ZΣZ', by REML's expected information."""
    x = fit.panel.x
    v = np.diag(1 / weights)
    changes = []
    for factor, z, cov in zip(fit.panel.factors, designs(fit.panel), covariances(fit), strict=True):
        levels = np.eye(factor.n_levels)
        v += z @ np.kron(levels, cov) @ z.T
        free = block_diag(*(np.triu(np.ones((width, width))) for width in factor.widths))
        for a, b in np.argwhere(free):
            unit = np.zeros_like(cov)
            unit[a, b] = unit[b, a] = 1
            changes.append(z @ np.kron(levels, unit) @ z.T)
    inverse = np.linalg.inv(v)
    phi = np.linalg.inv(x.T @ inverse @ x)
    to_beta = phi @ x.T @ inverse
    projected = (inverse - inverse @ x @ to_beta) @ np.array(changes)
    information = np.einsum("jab,kba->jk", projected, projected) / 2
    slopes = np.array([np.diag(to_beta @ change @ to_beta.T) for change in changes])
    return 2 * phi.diagonal() ** 2 / (slopes * np.linalg.solve(information, slopes)).sum(axis=0)
