"""Designs in which each estimator's model is right, and in which it is wrong in one plausible way.

All have the covariates `arm` (0 or 1, with an effect), `age` (standard normal, with none) and the time `t`.
The coefficients keep their meaning under the wrong model.
"""

import tempfile
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit

import workbench as wb

Model = Literal["own", "wrong"]
Drawn = tuple[pd.DataFrame, dict[str, Any]]

EFFECTS = {"arm": 0.5, "age": 0.0, "t": 0.5}
VISITS = 6
SITE_SHARES = (0.6, 0.3, 0.1)


def _cohort(rng: np.random.Generator, m: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The covariates, and their part of the linear predictor as (m, visits)."""
    subject = np.repeat(np.arange(m), VISITS)
    t, age = np.tile(np.linspace(0, 1, VISITS), m), rng.normal(size=m)[subject]
    table = pd.DataFrame({"id": subject, "t": t, "arm": subject % 2, "age": age})
    return table, (EFFECTS["arm"] * (subject % 2) + EFFECTS["t"] * t).reshape(m, VISITS)


def _by_subject(table: pd.DataFrame, column: str) -> np.ndarray:
    return table[column].to_numpy().reshape(-1, VISITS)


def _effects(rng: np.random.Generator, m: int, skewed: bool = False) -> np.ndarray:
    """(m, 1), with mean 0 and variance 1."""
    return rng.exponential(size=(m, 1)) - 1 if skewed else rng.normal(size=(m, 1))


def _series(
    rng: np.random.Generator, m: int, correlation: float = 0.0, df: float | None = None
) -> np.ndarray:
    """(m, visits) of AR(1) noise with variance 1, whose innovations are normal or Student's t."""
    noise = rng.standard_t(df, (m, VISITS)) * np.sqrt(1 - 2 / df) if df else rng.normal(size=(m, VISITS))
    for visit in range(1, VISITS):
        noise[:, visit] = correlation * noise[:, visit - 1] + np.sqrt(1 - correlation**2) * noise[:, visit]
    return noise


@wb.register_dgp
def linear(rng: np.random.Generator, m: int = 40, model: Model = "own") -> Drawn:
    """A normal random intercept and slope. Wrong: they are skewed, and a subject's SD grows with age."""
    (table, mean), wrong = _cohort(rng, m), model == "wrong"
    noise = _effects(rng, m, wrong) + _effects(rng, m, wrong) * _by_subject(table, "t") + _series(rng, m) / 2
    if wrong:
        noise *= np.exp(0.4 * _by_subject(table, "age") - 0.4**2)
    return table.assign(y=(mean + noise).ravel()), {**EFFECTS, "random.var(Intercept)": 1.0}


@wb.register_dgp
def counts(rng: np.random.Generator, m: int = 40, model: Model = "own") -> Drawn:
    """Poisson counts with a normal random intercept. Wrong: that intercept drifts from visit to visit."""
    table, mean = _cohort(rng, m)
    level = _series(rng, m, 0.7) if model == "wrong" else _effects(rng, m)
    return table.assign(y=rng.poisson(np.exp(0.5 + mean + 0.6 * level)).ravel()), dict(EFFECTS)


@wb.register_dgp
def binary(rng: np.random.Generator, m: int = 40, model: Model = "own") -> Drawn:
    """Logistic responses with a normal random intercept. Wrong: it is skewed."""
    table, mean = _cohort(rng, m)
    chance = expit(mean - 0.5 + _effects(rng, m, model == "wrong"))
    return table.assign(y=rng.binomial(1, chance).ravel()), dict(EFFECTS)


@wb.register_dgp
def scales(rng: np.random.Generator, m: int = 40, model: Model = "own") -> Drawn:
    """Normal errors whose variance depends on arm and subject. Wrong: they are t(5) and autocorrelated."""
    (table, mean), wrong = _cohort(rng, m), model == "wrong"
    log_variance = 0.5 * _by_subject(table, "arm") + 0.5 * _effects(rng, m)
    noise = _series(rng, m, 0.3, df=5) if wrong else _series(rng, m)
    y = mean + _effects(rng, m) + np.exp(log_variance / 2) * noise
    return table.assign(y=y.ravel()), {**EFFECTS, "within.arm": 0.5, "within.age": 0.0}


@wb.register_dgp
def serial(rng: np.random.Generator, m: int = 40, model: Model = "own") -> Drawn:
    """A random intercept, an exponential process and noise, all normal. Wrong: a random slope too."""
    table, mean = _cohort(rng, m)
    y = mean + _effects(rng, m) + _series(rng, m, 0.5) + _series(rng, m) / 2
    if model == "wrong":
        y += 2 * _effects(rng, m) * _by_subject(table, "t")
    return table.assign(y=y.ravel()), dict(EFFECTS)


@wb.register_dgp
def outliers(rng: np.random.Generator, m: int = 40, model: Model = "own") -> Drawn:
    """A normal random intercept and t(4) noise. Wrong: normal noise, with one value in 20 a gross error."""
    table, mean = _cohort(rng, m)
    noise = _series(rng, m, df=4)
    if model == "wrong":
        noise = _series(rng, m) * np.where(rng.random(noise.shape) < 0.05, 10, 1)
    return table.assign(y=(mean + _effects(rng, m) + noise).ravel()), dict(EFFECTS)


@wb.register_dgp
def groups(rng: np.random.Generator, m: int = 40, model: Model = "own") -> Drawn:
    """Gamma responses in three groups, by level and response to a dose. Wrong: levels vary within groups."""
    table, member = _cohort(rng, m)[0], np.arange(m) % 3
    dose, placebo = _series(rng, m), _series(rng, m)
    mean = member[:, None] + np.array([0.5, -0.5, 0.5])[member, None] * dose
    if model == "wrong":
        mean += 0.3 * _effects(rng, m)
    y = rng.gamma(2, np.exp(mean) / 2)
    truth = {"groups": member + 1, "group2.dose": -0.5, "group2.placebo": 0.0}
    return table.assign(y=y.ravel(), dose=dose.ravel(), placebo=placebo.ravel()), truth


@wb.register_dgp
def sites(rng: np.random.Generator, m: int = 1000, model: Model = "own") -> Drawn:
    """Three sites of unequal size, from one population. Wrong: they differ in level, effect and variance."""
    table, mean = _cohort(rng, m)
    site = np.searchsorted(np.cumsum(SITE_SHARES) * m, np.arange(m) + 0.5)
    unlike = site[:, None] * (model == "wrong")
    extra = 0.5 * (unlike - unlike.mean())  # so the effect of arm, averaged over subjects, stays the same
    y = (
        mean
        + unlike
        + extra * _by_subject(table, "arm")
        + (1 + unlike) * (_effects(rng, m) + _series(rng, m))
    )
    truth = {**EFFECTS, "random.var(Intercept)": float(np.mean((1 + unlike) ** 2))}
    return table.assign(y=y.ravel(), site=np.repeat(site, VISITS)), truth


@wb.register_method
def blb_sites(
    table: pd.DataFrame, seed: int, formula: str, subsets: int = 10, resamples: int = 200
) -> wb.Fit:
    """The bag of little bootstraps at each site, and then `combine_sites`."""
    options: dict[str, Any] = {"subsets": subsets, "resamples": resamples, "jobs": 1, "progress": False}
    with tempfile.TemporaryDirectory() as folder:
        for site, rows in enumerate(rows for _, rows in table.groupby("site")):
            wb.blb(formula, rows, seed=seed + site, save_site=Path(folder, f"{site}.json"), **options)
        return wb.combine_sites(sorted(Path(folder).iterdir()))


@wb.register_measure
def noted(fit: Any) -> float:
    """The share of fits that carry a note."""
    return float(bool(fit["notes"] if isinstance(fit, dict) else fit.notes))


@wb.register_measure(on_failure=1.0)
def failed(fit: Any) -> float:
    """The share of fits that raised an error or did not converge."""
    return 0.0
