"""Slow, dense twins of ngme's kernels, and small data for them."""

import numpy as np
import pandas as pd
from scipy.stats import invgamma, invgauss, multivariate_normal, norm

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


def _mixture(law, values, component, log_v):
    """The means, SDs and weights of the normal laws that a part mixes, on a grid of its log V."""
    variance = values["noise.variance" if component == "noise" else "random.var(Intercept)"]
    if law == "normal":
        return np.zeros(1), np.sqrt([variance]), np.ones(1)
    mu, nu, v = values.get(f"{component}.mu", 0.0), values[f"{component}.nu"], np.exp(log_v)
    mixing = invgauss(1 / nu, scale=nu) if law == "nig" else invgamma(nu / 2, scale=nu / 2)
    return mu * (v - mixing.mean()), np.sqrt(variance * v), mixing.pdf(v) * v * (log_v[1] - log_v[0])


def joint_density(fit, values, residual, u, log_v):
    """p(y, u) of one subject's residuals at each value of its random intercept, by sums over V."""
    means, sds, weights = _mixture(fit.laws["random"], values, "random", log_v)
    prior = norm.pdf(u[:, None], means, sds) @ weights
    means, sds, weights = _mixture(fit.laws["noise"], values, "noise", log_v)
    given_v = (
        np.exp(-(((residual[:, None, None] - u[:, None] - means) / sds) ** 2) / 2) / sds / np.sqrt(2 * np.pi)
    )
    return prior * (
        given_v.prod(0) @ weights if fit.noise_mixing == "subject" else (given_v @ weights).prod(0)
    )


def integrated_loglik(fit, values, u, log_v):
    panel = fit.panel
    residual = panel.y - panel.x @ [values[name] for name in panel.x_names]
    subjects = np.split(residual, panel.offsets[1:-1])
    return sum(np.log(np.trapezoid(joint_density(fit, values, each, u, log_v), u)) for each in subjects)
