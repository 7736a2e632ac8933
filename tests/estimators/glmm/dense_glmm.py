"""The likelihood of a GLMM, one subject at a time and written to be read, and data to try it on."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import quad
from scipy.special import expit

LAWS = [("binomial", link) for link in ("logit", "probit", "cloglog", "log")] + [("poisson", "log")]
MEANS = {"logit": expit, "probit": stats.norm.cdf, "cloglog": lambda e: -np.expm1(-np.exp(e)), "log": np.exp}


def visits(family="binomial", link="logit", m=40, level=-1.0, sds=(0.8, 0.0), trials=6, seed=1):
    """Unbalanced series in shuffled rows. A binomial `y` counts successes in `n` trials."""
    rng = np.random.default_rng(seed)
    i, t = np.repeat(np.arange(m), 6), np.tile(np.linspace(-1, 1, 6), m)
    x, known, effects = rng.normal(size=6 * m), rng.uniform(-0.3, 0.3, 6 * m), rng.normal(size=(m, 2)) * sds
    eta = level + 0.3 * x + 0.4 * (i % 2) + known + effects[i, 0] + effects[i, 1] * t
    n = rng.integers(1, trials + 1, 6 * m)
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(n, MEANS[link](eta))
    frame = pd.DataFrame({"id": i, "t": t, "x": x, "arm": i % 2, "known": known, "y": y, "n": n})
    return frame.sample(frac=0.8, random_state=seed)


def formula(family, random="1 | id"):
    return f"{'y' if family == 'poisson' else 'cbind(y, n - y)'} ~ x + arm + offset(known) + ({random})"


def log_joints(panel, family, link, beta, cov):
    """For each subject, the log density of its responses and of random effects (r, q)."""
    fixed, precision = panel.x @ beta + panel.linear_offset, np.linalg.inv(cov)
    constant = -np.linalg.slogdet(2 * np.pi * cov)[1] / 2

    def of(rows):
        def log_joint(effects):
            mean, y = MEANS[link](fixed[rows] + effects @ panel.z[rows].T), panel.y[rows]
            if family == "poisson":
                density = stats.poisson.logpmf(y, mean)
            else:
                density = stats.binom.logpmf(y, panel.trials[rows], np.minimum(mean, 1))
            return density.sum(axis=1) + constant - ((effects @ precision) * effects).sum(axis=1) / 2

        return log_joint

    return [of(slice(a, b)) for a, b in zip(panel.offsets[:-1], panel.offsets[1:], strict=True)]


def laplace(log_joint, q, h=1e-3):
    """The approximate log integral, the mode, and the covariance there. Derivatives are differences."""
    mode, steps = np.zeros(q), h * np.eye(q)
    corners = np.array([s * steps[:, None] + t * steps for s in (1, -1) for t in (1, -1)]).reshape(-1, q) / 2
    for _ in range(8):
        both, first, second, neither = log_joint(mode + corners).reshape(4, q, q)
        curvature = (first + second - both - neither) / h**2
        mode = mode + np.linalg.solve(curvature, (both - neither).diagonal() / (2 * h)).clip(-1, 1)
    value = log_joint(mode[None])[0] - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    return value, mode, np.linalg.inv(curvature)


def exact(log_joint):
    """The log integral over one random effect."""
    return np.log(quad(lambda b: np.exp(log_joint(np.array([[b]]))[0]), -14, 14, epsabs=0, epsrel=1e-9)[0])
