"""GEE with a matrix for each subject, written to be read, and data to try it on."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import expit

FAMILIES = ["gaussian", "binomial", "poisson", "gamma"]
CORRELATIONS = ["independence", "exchangeable", "ar1", "unstructured"]
FORMULA = "y ~ x + u + offset(known)"
COLUMNS = {"subject": "id", "time": "t"}
TIMES = 6


def visits(family, m=70, times=TIMES, slopes=(0.5,), seed=1):
    """Correlated responses with missed visits, in shuffled rows. Subject i has slope i mod len(slopes)."""
    rng = np.random.default_rng(seed)
    i, t = np.repeat(np.arange(m), times), np.tile(np.arange(times), m)
    x, u, known = rng.normal(size=m * times), rng.normal(size=m * times), rng.uniform(-0.3, 0.3, m * times)
    group = i % len(slopes)
    eta = 0.3 + np.array(slopes)[group] * x - 0.2 * u + known + rng.normal(0, 0.4, m)[i]
    y = {
        "gaussian": lambda: eta + rng.normal(0, 0.6, len(i)),
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(4, np.exp(eta) / 4),
    }[family]()
    frame = pd.DataFrame({"id": i, "t": t, "y": y, "x": x, "u": u, "known": known, "group": group})
    return frame.sample(frac=0.8, random_state=seed)


def subjects(frame):
    """(y, X, offset, times) for each subject, by increasing id."""
    return [
        (own["y"].to_numpy(), np.c_[np.ones(len(own)), own[["x", "u"]]], *own[["known", "t"]].to_numpy().T)
        for _, own in frame.sort_values("t").groupby("id")
    ]


def moments(family, subject, beta):
    """The residuals, D = dμ/dβ, and the variance function."""
    y, x, offset, _ = subject
    eta = x @ beta + offset
    if family == "gaussian":
        return y - eta, x, np.ones(len(y))
    mean = expit(eta) if family == "binomial" else np.exp(eta)
    slope = mean * (1 - mean) if family == "binomial" else mean
    return y - mean, slope[:, None] * x, mean**2 if family == "gamma" else slope


def working(correlation, alpha, times):
    if correlation == "unstructured":
        return alpha[np.ix_(times.astype(int), times.astype(int))]
    lags = np.abs(times[:, None] - times)
    return alpha**lags if correlation == "ar1" else np.where(lags == 0, 1.0, alpha)


def estimate_alpha(correlation, residuals, times, dispersion, lowest=-0.99, unit_diagonal=False):
    """Least squares on the products of each subject's Pearson residuals."""
    if correlation == "independence":
        return 0.0
    products = np.concatenate([np.outer(e, e).ravel() for e in residuals]) / dispersion
    first = np.concatenate([np.repeat(t, len(t)) for t in times])
    second = np.concatenate([np.tile(t, len(t)) for t in times])
    if correlation == "unstructured":
        matrix = pd.Series(products).groupby([first, second]).mean().unstack().to_numpy(copy=True)
        if unit_diagonal:
            matrix /= np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        np.fill_diagonal(matrix, 1.0)
        return matrix
    products, lags = products[first < second], (second - first)[first < second]
    if correlation == "exchangeable":
        return max(products.mean(), lowest)
    loss = lambda alpha: ((products - alpha**lags) ** 2).sum()  # noqa: E731
    return minimize_scalar(loss, bounds=(lowest, 0.99), options={"xatol": 1e-10}).x


def as_alpha(correlation, reported):
    """From the correlation rows of a fit's table."""
    if correlation != "unstructured":
        return reported[0] if len(reported) else 0.0
    matrix = np.zeros((int(np.sqrt(2 * len(reported))) + 1,) * 2)
    matrix[np.triu_indices_from(matrix, 1)] = reported
    return matrix + matrix.T + np.eye(len(matrix))


def equations(family, correlation, data, beta, alpha, floor=0.0, ridge=0.0, corrected=False):
    """The next scoring step, which is zero at a root, and the sandwich covariance."""
    parts = []
    for subject in data:
        r, d, variance = moments(family, subject, beta)
        sd = np.sqrt(np.maximum(variance, floor))
        v = np.outer(sd, sd) * working(correlation, alpha, subject[3]) + ridge * np.eye(len(r))
        parts.append((r, d, np.linalg.solve(v, d).T))
    bread = np.linalg.inv(sum(weighted @ d for _, d, weighted in parts))
    step = bread @ sum(weighted @ r for r, _, weighted in parts)
    if corrected:
        parts = [(np.linalg.solve(np.eye(len(r)) - d @ bread @ w, r), d, w) for r, d, w in parts]
    scores = np.array([weighted @ r for r, _, weighted in parts])
    return step, bread @ scores.T @ scores @ bread


def pearson(family, subject, beta, floor=0.0):
    r, _, variance = moments(family, subject, beta)
    return r / np.sqrt(np.maximum(variance, floor))
