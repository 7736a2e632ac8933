"""Conditional-mean imputation one subject at a time, straight from the definitions."""

import numpy as np
import pandas as pd

import workbench as wb


def mean_after(strategy, own, reference, attended):
    mean = own.copy()
    if attended == len(own) or strategy == "mar":
        return mean
    if strategy == "copy_reference":
        return reference
    mean[attended:] = reference[attended:]
    if strategy == "copy_increments" and attended:
        mean[attended:] += own[attended - 1] - reference[attended - 1]
    return mean


def complete(formula, table, strategy, delta=0.0):
    """`table` has a row for each subject and visit, in that order. Arm 0 is the reference."""
    fit = wb.mmrm(formula, table, subject="id", time="visit")
    sigma = fit.visit_cov.to_numpy()
    shape = (-1, len(sigma))
    y = table["y"].to_numpy(copy=True).reshape(shape)
    own = fit.predict(table).to_numpy().reshape(shape)
    reference = fit.predict(table.assign(arm=0)).to_numpy().reshape(shape)
    for i, arm in enumerate(table["arm"].to_numpy().reshape(shape)[:, 0]):
        seen = ~np.isnan(y[i])
        attended = np.flatnonzero(seen).max(initial=-1) + 1
        mean = mean_after(strategy, own[i], reference[i], attended)
        pull = np.linalg.solve(sigma[np.ix_(seen, seen)], (y[i] - mean)[seen])
        y[i, ~seen] = mean[~seen] + sigma[np.ix_(~seen, seen)] @ pull
        y[i, attended:] += delta * (arm != 0)
    return table.assign(y=y.ravel())


def ancova(table):
    """(2, arms - 1, visits) the effects and their standard errors."""
    found = []
    for _, rows in table.groupby("visit"):
        arms = pd.get_dummies(rows["arm"], drop_first=True)
        x = np.column_stack([np.ones(len(rows)), rows["base"], arms]).astype(float)
        beta, rss, *_ = np.linalg.lstsq(x, rows["y"])
        variances = rss[0] / (len(x) - x.shape[1]) * np.linalg.inv(x.T @ x).diagonal()
        found.append([beta[2:], np.sqrt(variances[2:])])
    return np.moveaxis(found, 0, -1)


def jackknife(formula, table, strategy, delta=0.0):
    """The effects and their covariance."""

    def effects(rows):
        return ancova(complete(formula, rows, strategy, delta))[0].ravel()

    left_out = np.array([effects(table[table["id"] != subject]) for subject in table["id"].unique()])
    return effects(table), (len(left_out) - 1) * np.cov(left_out.T, ddof=0)
