"""Designs in which each estimator's model is right, and in which it is wrong in one plausible way.

All but the two trials with dropout have the covariates `arm` (0 or 1, with an effect), `age` (standard
normal, with none) and the time `t`. The coefficients keep their meaning under the wrong model.
"""

import tempfile
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit

import workbench as wb

OwnOrWrong = Literal["own", "wrong"]
DataAndTruth = tuple[pd.DataFrame, dict[str, Any]]

EFFECTS = {"arm": 0.5, "age": 0.0, "t": 0.5}
VISITS = 6
ROWS_A_VISIT = 4  # in the nested designs
SITE_SHARES = (0.6, 0.3, 0.1)


def _cohort(rng: np.random.Generator, m: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The covariates, and their part of the linear predictor as (m, visits)."""
    subject = np.repeat(np.arange(m), VISITS)
    arm = subject % 2
    t = np.tile(np.linspace(0, 1, VISITS), m)
    age = rng.normal(size=m)[subject]
    table = pd.DataFrame({"id": subject, "t": t, "arm": arm, "age": age})
    return table, (EFFECTS["arm"] * arm + EFFECTS["t"] * t).reshape(m, VISITS)


def _by_subject(table: pd.DataFrame, column: str) -> np.ndarray:
    return table[column].to_numpy().reshape(-1, VISITS)


def _effects(rng: np.random.Generator, m: int, skewed: bool = False) -> np.ndarray:
    """(m, 1) random effects with mean 0 and variance 1, which are normal or else exponential."""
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
def linear(rng: np.random.Generator, m: int = 40, model: OwnOrWrong = "own") -> DataAndTruth:
    """A normal random intercept and slope. Wrong: they are skewed, and a subject's SD grows with age."""
    table, mean = _cohort(rng, m)
    wrong = model == "wrong"
    intercept = _effects(rng, m, skewed=wrong)
    slope = _effects(rng, m, skewed=wrong)
    noise = intercept + slope * _by_subject(table, "t") + _series(rng, m) / 2
    if wrong:
        noise *= np.exp(0.4 * _by_subject(table, "age") - 0.4**2)
    return table.assign(y=(mean + noise).ravel()), {**EFFECTS, "random.var(Intercept)": 1.0}


@wb.register_dgp
def counts(rng: np.random.Generator, m: int = 40, model: OwnOrWrong = "own") -> DataAndTruth:
    """Poisson counts with a normal random intercept. Wrong: that intercept drifts from visit to visit."""
    table, mean = _cohort(rng, m)
    level = _series(rng, m, 0.7) if model == "wrong" else _effects(rng, m)
    return table.assign(y=rng.poisson(np.exp(0.5 + mean + 0.6 * level)).ravel()), dict(EFFECTS)


@wb.register_dgp
def binary(rng: np.random.Generator, m: int = 40, model: OwnOrWrong = "own") -> DataAndTruth:
    """Logistic responses with a normal random intercept. Wrong: it is skewed."""
    table, mean = _cohort(rng, m)
    chance = expit(mean - 0.5 + _effects(rng, m, skewed=model == "wrong"))
    return table.assign(y=rng.binomial(1, chance).ravel()), dict(EFFECTS)


@wb.register_dgp
def scales(rng: np.random.Generator, m: int = 40, model: OwnOrWrong = "own") -> DataAndTruth:
    """Normal errors whose variance depends on arm and subject. Wrong: they are t(5) and autocorrelated."""
    table, mean = _cohort(rng, m)
    wrong = model == "wrong"
    log_variance = 0.5 * _by_subject(table, "arm") + 0.5 * _effects(rng, m)
    noise = _series(rng, m, 0.3, df=5) if wrong else _series(rng, m)
    y = mean + _effects(rng, m) + np.exp(log_variance / 2) * noise
    return table.assign(y=y.ravel()), {**EFFECTS, "within.arm": 0.5, "within.age": 0.0}


@wb.register_dgp
def serial(rng: np.random.Generator, m: int = 40, model: OwnOrWrong = "own") -> DataAndTruth:
    """A random intercept, an exponential process and noise, all normal. Wrong: a random slope too."""
    table, mean = _cohort(rng, m)
    y = mean + _effects(rng, m) + _series(rng, m, 0.5) + _series(rng, m) / 2
    if model == "wrong":
        y += 2 * _effects(rng, m) * _by_subject(table, "t")
    return table.assign(y=y.ravel()), dict(EFFECTS)


@wb.register_dgp
def outliers(rng: np.random.Generator, m: int = 40, model: OwnOrWrong = "own") -> DataAndTruth:
    """A normal random intercept and t(4) noise. Wrong: normal noise, with one value in 20 a gross error."""
    table, mean = _cohort(rng, m)
    noise = _series(rng, m, df=4)
    if model == "wrong":
        noise = _series(rng, m) * np.where(rng.random(noise.shape) < 0.05, 10, 1)
    return table.assign(y=(mean + _effects(rng, m) + noise).ravel()), dict(EFFECTS)


@wb.register_dgp
def groups(rng: np.random.Generator, m: int = 40, model: OwnOrWrong = "own") -> DataAndTruth:
    """Gamma responses in three groups, by level and response to a dose. Wrong: levels vary within groups."""
    table, _ = _cohort(rng, m)
    group = np.arange(m) % 3
    dose = _series(rng, m)
    placebo = _series(rng, m)
    mean = group[:, None] + np.array([0.5, -0.5, 0.5])[group, None] * dose
    if model == "wrong":
        mean += 0.3 * _effects(rng, m)
    y = rng.gamma(2, np.exp(mean) / 2)
    truth = {"groups": group + 1, "group2.dose": -0.5, "group2.placebo": 0.0}
    return table.assign(y=y.ravel(), dose=dose.ravel(), placebo=placebo.ravel()), truth


@wb.register_dgp
def sites(rng: np.random.Generator, m: int = 1000, model: OwnOrWrong = "own") -> DataAndTruth:
    """Three sites of unequal size, from one population. Wrong: they differ in level, effect and variance."""
    table, mean = _cohort(rng, m)
    site = np.searchsorted(np.cumsum(SITE_SHARES) * m, np.arange(m) + 0.5)
    shift = site[:, None] if model == "wrong" else np.zeros((m, 1))
    extra_effect = 0.5 * (shift - shift.mean())  # centred, so that the average effect of arm stays the same
    sd = 1 + shift
    y = mean + shift + extra_effect * _by_subject(table, "arm") + sd * (_effects(rng, m) + _series(rng, m))
    truth = {**EFFECTS, "random.var(Intercept)": float(np.mean(sd**2))}
    return table.assign(y=y.ravel(), site=np.repeat(site, VISITS)), truth


@wb.register_dgp
def autoregressive(rng: np.random.Generator, m: int = 40, model: OwnOrWrong = "own") -> DataAndTruth:
    """A random intercept, and AR(1) noise whose variance depends on arm. Wrong: a random slope too."""
    table, mean = _cohort(rng, m)
    y = mean + _effects(rng, m) + (1 + _by_subject(table, "arm") / 2) * _series(rng, m, 0.5)
    if model == "wrong":
        y += 2 * _effects(rng, m) * _by_subject(table, "t")
    return table.assign(y=y.ravel(), visit=np.tile(np.arange(VISITS), m)), dict(EFFECTS)


@wb.register_dgp
def overdispersed(rng: np.random.Generator, m: int = 40, model: OwnOrWrong = "own") -> DataAndTruth:
    """Negative binomial counts (θ = 2) with a normal random intercept. Wrong: one in five is set to zero."""
    table, mean = _cohort(rng, m)
    y = rng.poisson(rng.gamma(2, np.exp(0.5 + mean + 0.6 * _effects(rng, m)) / 2))
    if model == "wrong":
        y *= rng.random(y.shape) > 0.2
    return table.assign(y=y.ravel()), dict(EFFECTS)


def _nested(rng: np.random.Generator, m: int, model: OwnOrWrong) -> tuple[pd.DataFrame, np.ndarray]:
    """Several rows at each visit of each subject, and their linear predictor."""
    table, mean = _cohort(rng, m)
    predictor = mean + 0.7 * _effects(rng, m) + 0.5 * _series(rng, m)
    if model == "wrong":
        predictor += _effects(rng, m) * (_by_subject(table, "t") - 0.5)
    table["visit"] = np.tile(np.arange(VISITS), m)
    return table.loc[table.index.repeat(ROWS_A_VISIT)].reset_index(drop=True), predictor.repeat(ROWS_A_VISIT)


def _crossed(rng: np.random.Generator, m: int, model: OwnOrWrong) -> tuple[pd.DataFrame, np.ndarray]:
    """m subjects who each see m items, and the linear predictor. Here `age` belongs to the item."""
    subject, item = np.indices((m, m)).reshape(2, -1)
    arm = subject % 2
    t = rng.random(m * m)
    of_subject, of_item, slope, age = rng.normal(size=(4, m))
    predictor = EFFECTS["arm"] * arm + EFFECTS["t"] * t + 0.7 * of_subject[subject] + 0.5 * of_item[item]
    if model == "wrong":
        predictor += slope[item] * (t - 0.5)
    return pd.DataFrame({"id": subject, "item": item, "arm": arm, "age": age[item], "t": t}), predictor


@wb.register_dgp
def nested(rng: np.random.Generator, m: int = 40, model: OwnOrWrong = "own") -> DataAndTruth:
    """Normal intercepts of subjects, and of their visits. Wrong: subjects have a random slope too."""
    table, predictor = _nested(rng, m, model)
    return table.assign(y=rng.normal(predictor)), dict(EFFECTS)


@wb.register_dgp
def nested_binary(rng: np.random.Generator, m: int = 40, model: OwnOrWrong = "own") -> DataAndTruth:
    """The nested design, with logistic responses."""
    table, predictor = _nested(rng, m, model)
    return table.assign(y=rng.binomial(1, expit(predictor - 0.5))), dict(EFFECTS)


@wb.register_dgp
def crossed(rng: np.random.Generator, m: int = 40, model: OwnOrWrong = "own") -> DataAndTruth:
    """Normal intercepts of subjects and of items. Wrong: items have a random slope too."""
    table, predictor = _crossed(rng, m, model)
    return table.assign(y=rng.normal(predictor)), dict(EFFECTS)


@wb.register_dgp
def crossed_binary(rng: np.random.Generator, m: int = 40, model: OwnOrWrong = "own") -> DataAndTruth:
    """The crossed design, with logistic responses."""
    table, predictor = _crossed(rng, m, model)
    return table.assign(y=rng.binomial(1, expit(predictor - 0.5))), dict(EFFECTS)


def _trial(rng: np.random.Generator, m: int, model: OwnOrWrong, strategy: str) -> DataAndTruth:
    """Arm 1 has an effect, and arm 2 has none. Of each arm 30% drop out, at random."""
    settings = {"effect": [0.5, 0.0], "covariance": "ar1", "correlation": 0.7, "dropout": 0.3}
    table, truth = wb.simulate("longitudinal_trial", rng, m=m, mechanism="mar", strategy=strategy, **settings)
    if model == "wrong":
        table["y"] += (table["arm"] == 1) * (table["y"] - 0.5 * table["t"])
    return table, truth


@wb.register_dgp
def dropout(rng: np.random.Generator, m: int = 90, model: OwnOrWrong = "own") -> DataAndTruth:
    """A trial whose dropouts go on as before. Wrong: the treated arm has twice the SD."""
    return _trial(rng, m, model, "mar")


@wb.register_dgp
def jumps(rng: np.random.Generator, m: int = 90, model: OwnOrWrong = "own") -> DataAndTruth:
    """A trial whose dropouts jump to the reference arm. Wrong: the treated arm has twice the SD."""
    return _trial(rng, m, model, "jump_to_reference")


@wb.register_method
def blb_sites(
    table: pd.DataFrame, seed: int, formula: str, subsets: int = 10, resamples: int = 200
) -> wb.Fit:
    """The bag of little bootstraps at each site, and then `combine_sites`."""
    options: dict[str, Any] = {"subsets": subsets, "resamples": resamples, "jobs": 1, "progress": False}
    with tempfile.TemporaryDirectory() as folder:
        for site, (_, rows) in enumerate(table.groupby("site")):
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
