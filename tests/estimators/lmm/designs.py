"""Seeded random designs with several grouping factors, and the dense twin of their likelihood."""

import numpy as np
import pandas as pd

RANDOM_PARTS = [
    "(1 | a/b)",
    "(1 | a) + (1 | c)",
    "(1 + t | a/b)",
    "(1 + t | a) + (1 + t | c)",
    "(1 + t || a) + (1 | a:b)",
    "(1 | a/b/d)",
    "(1 | a/b) + (1 + t | c)",
    "(1 + t | a) + (1 | a:b) + (1 | a:c)",
    "(1 + t + x | a) + (1 | c)",
    "(1 | a) + (1 | c) + (1 | a:c)",
    "(1 + t || a) + (1 + x || c)",
    "(0 + t | a) + (1 | c)",
]


def random_design(seed):
    """A formula, a table, and whether to use REML. Many are tiny, and most have a variance of zero."""
    rng = np.random.default_rng(seed)
    random = RANDOM_PARTS[seed % len(RANDOM_PARTS)]
    sizes = {"a": rng.choice([3, 4, 6, 15]), "b": rng.choice([2, 3]), "c": rng.choice([2, 3, 6]), "d": 2}
    cells = sizes["a"] * max(sizes["b"] * (2 if "d" in random else 1), sizes["c"] if "a:c" in random else 1)
    n = int(cells * rng.choice([1.5, 2.5, 6]) * (1.5 if "t | a/b" in random else 1)) + 8
    table = pd.DataFrame({name: rng.integers(size, size=n) for name, size in sizes.items()})
    table["t"] = rng.normal(rng.choice([0, 2]), size=n)
    table["x"] = rng.normal(size=n)
    table["y"] = 1 + table["t"] + rng.normal(size=n)
    for level in (table["a"], table["a"] * 3 + table["b"], table["c"]):
        for column in (1, table["t"]):
            table["y"] += column * rng.normal(0, rng.choice([0, 0, 0.3, 1, 3]), level.max() + 1)[level]
    return f"y ~ t + x + {random}", table, bool(seed // len(RANDOM_PARTS) % 2)


def full_table(seed=1, n=260):
    """A table in which every factor of `RANDOM_PARTS` has every effect, with times and strata besides."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {name: rng.integers(size, size=n) for name, size in zip("abcd", (9, 3, 7, 2), strict=True)}
    )
    table = table.assign(t=rng.normal(1, size=n), x=rng.normal(size=n), arm=rng.choice(list("pqr"), n))
    table["visit"] = rng.integers(1, 3, n)
    table["visit"] = table.groupby(["a", "b"])["visit"].cumsum()
    noise = (
        pd.Series(rng.normal(size=n))
        .groupby([table["a"], table["b"]])
        .transform(lambda e: e + 0.6 * np.roll(e, 1))
    )
    table["y"] = 1 + table["t"] + noise * np.where(table["arm"] == "p", 1.5, 1)
    for columns in ("a", "ab", "abd", "c", "ac"):
        level = table.groupby(list(columns)).ngroup()
        for column in (1, 0.5 * table["t"], 0.5 * table["x"]):
            table["y"] += column * rng.normal(0, 0.6 if len(columns) > 1 else 1.5, level.max() + 1)[level]
    return table


def dense_covariance(fit, variances):
    """V of the fit's rows, at other values of its terms after the mean's."""
    panel = fit.panel
    values = iter(variances)
    v = np.zeros((panel.n_obs, panel.n_obs))
    for factor in panel.factors:
        block = np.repeat(np.arange(len(factor.widths)), factor.widths)
        cov = np.zeros((len(block), len(block)))
        for j, k in zip(*np.triu_indices(len(block)), strict=True):
            if block[j] == block[k]:
                cov[j, k] = cov[k, j] = next(values)
        v += (factor.codes[:, None] == factor.codes) * (factor.z @ cov @ factor.z.T)
    of_rows = panel.w @ [next(values) for _ in fit.strata] if fit.strata else np.full(len(v), next(values))
    correlation = np.eye(len(v))
    if fit.rho is not None:
        codes = max(panel.factors, key=lambda factor: factor.n_levels).codes
        correlation = (codes[:, None] == codes) * next(values) ** np.abs(panel.time[:, None] - panel.time)
    return v + np.sqrt(np.outer(of_rows, of_rows)) * correlation


def dense_fit(fit, variances):
    """The log-likelihood at GLS, β, its covariance, and the matrix (V⁻¹ or P) of the information."""
    x = fit.panel.x
    v = dense_covariance(fit, variances)
    precision = np.linalg.inv(v)
    beta_cov = np.linalg.inv(x.T @ precision @ x)
    beta = beta_cov @ x.T @ precision @ fit.panel.y
    residuals = fit.panel.y - x @ beta
    deviance = np.linalg.slogdet(2 * np.pi * v)[1] + residuals @ precision @ residuals
    if fit.reml:
        deviance -= np.linalg.slogdet(2 * np.pi * beta_cov)[1]
        precision = precision - precision @ x @ beta_cov @ x.T @ precision
    return -deviance / 2, beta, beta_cov, precision
