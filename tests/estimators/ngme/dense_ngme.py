"""Slow, dense twins of ngme's kernels, and small data for them."""

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

import workbench as wb

PROCESSES = ["exponential", "matern", "matern_asymmetric", "integrated_random_walk"]
NORMAL = {"effects_law": "normal", "process_law": "normal", "noise_law": "normal"}
FORMULA = "y ~ t + x + (1 + t | id)"


def visits(process, m=40, seed=1):
    """Irregular visits, of which some share a time, and one subject who has only one."""
    settings = {"process": process, "process_variance": 2.0, "effects_variance": (3.0, 0.3, 1.0), **NORMAL}
    frame = wb.simulate("nig_process", seed, m=m, n_i=(4, 14), **settings)[0].to_frame().drop(columns="time")
    frame["t"] = (frame["t"] + 0.2).round(1)
    return frame[(frame["id"] != 3) | ~frame["id"].duplicated()].reset_index(drop=True)


def values(fit):
    return {term.key: value for term, value in zip(fit.terms, fit.estimate, strict=True)}


def process_covariance(process, values, s, t):
    s, t = np.meshgrid(s, t, indexing="ij")
    if process is None:
        return 0 * s
    if process == "integrated_random_walk":
        early, late = np.minimum(s, t), np.maximum(s, t)
        return values["process.variance"] * early**2 * (late - early / 3) / 2
    lag = values["process.kappa"] * np.abs(s - t)
    return values["process.variance"] * np.exp(-lag) * (1 if process == "exponential" else 1 + lag)


def signal_covariance(process, values, s, t):
    """Of FORMULA's random intercept and slope, and the process."""
    cross = values["random.cov(Intercept,t)"]
    effects = np.array([[values["random.var(Intercept)"], cross], [cross, values["random.var(t)"]]])
    return np.vander(s, 2, True) @ effects @ np.vander(t, 2, True).T + process_covariance(
        process, values, s, t
    )


def mean(values, rows):
    return (values["Intercept"] + values["t"] * rows["t"] + values["x"] * rows["x"]).to_numpy()


def covariance(process, values, rows):
    return signal_covariance(process, values, rows["t"], rows["t"]) + values["noise.variance"] * np.eye(
        len(rows)
    )


def loglik(process, values, subjects):
    return sum(
        multivariate_normal.logpdf(rows["y"], mean(values, rows), covariance(process, values, rows))
        for rows in subjects
    )


def kriging(process, values, frame, kind, step=1e-4):
    """The mean and SD of each row's signal and slope. The slope is a central difference."""
    found = {}
    for label, row in frame.iterrows():
        usable = {
            "smoothing": True,
            "nowcasting": frame["t"] <= row["t"],
            "forecasting": frame["t"] < row["t"],
        }
        known = frame[(frame["id"] == row["id"]) & usable[kind] & frame["y"].notna()]
        times, probes = (
            row["t"] + np.array([-step, 0, step]),
            np.array([[0, 1, 0], [-0.5 / step, 0, 0.5 / step]]),
        )
        shared = probes @ signal_covariance(process, values, times, known["t"])
        weights = shared @ np.linalg.inv(covariance(process, values, known))
        centre = np.append(mean(values, frame.loc[[label]]), values["t"])
        variance = probes @ signal_covariance(process, values, times, times) @ probes.T - weights @ shared.T
        found[label] = [*centre + weights @ (known["y"] - mean(values, known)), *np.sqrt(variance.diagonal())]
    return pd.DataFrame.from_dict(found, "index", columns=["estimate", "slope", "se", "slope_se"])
