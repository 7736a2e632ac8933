"""Correlated binary series with grouped or subject-specific coefficients (Ito and Sugasawa 2023)."""

from typing import Literal

import numpy as np
from scipy.special import expit, ndtr

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.dgp.design import Visits, draw_offsets, visit_numbers
from workbench.dgp.registry import Truth, register_dgp
from workbench.errors import InputError

_TERMS = ("Intercept", "x1", "x2")
_PUBLISHED_RHO = {"exchangeable": 0.5, "ar1": 0.7}
_COVARIATE_CORRELATION = 0.4


@register_dgp
def correlated_binary(
    rng: np.random.Generator,
    m: int = 180,
    n_i: Visits = 10,
    correlation: Literal["exchangeable", "ar1"] = "exchangeable",
    rho: float | None = None,
    scenario: Literal["fixed", "S1", "S2", "S3"] = "fixed",
    coefficients: tuple[tuple[float, float, float], ...] = ((0, -2, 0), (1, 1, 2), (-1, 1, -2)),
) -> tuple[Panel, Truth]:
    """Logistic responses, correlated through a latent normal series, with coefficients that differ by group.

    `rho` is the latent correlation: by default 0.5 if exchangeable and 0.7 if AR(1). Each row of
    `coefficients` makes a group. The groups are equal runs of subjects (`fixed`), drawn at random (`S1`), or
    equal runs with Uniform(-0.5, 0.5) noise on each coefficient (`S2`). `S3` has no groups: its coefficients
    are uniform on (-0.2, 0.2), (-2, 2) and (0, 2).
    """
    rho = _PUBLISHED_RHO[correlation] if rho is None else rho
    is_possible = -1 < rho < 1 if correlation == "ar1" else 0 <= rho < 1
    if not is_possible:
        raise InputError(f"rho must be below 1, and at least 0 (above -1 for ar1), not {rho}.")
    centres = np.array(coefficients, dtype=float)
    if not centres.size or not np.isfinite(centres).all():
        raise InputError("coefficients needs three finite numbers for each group, such as [[0, 1, -1]].")
    offsets = draw_offsets(rng, m, n_i, columns=12)
    counts = np.diff(offsets)
    beta, truth = _subject_coefficients(rng, m, scenario, centres)
    x = _covariates(rng, offsets[-1])
    new_x = _covariates(rng, m)  # of one more visit each, for measures of prediction
    chance = expit(np.einsum("nj,nj->n", x, np.repeat(beta, counts, axis=0)))
    y = ndtr(-_latent(rng, offsets, correlation, rho)) < chance
    truth |= {"subject_coefficients": beta, "new_x": new_x, "new_mean": expit((new_x * beta).sum(axis=1))}
    time = (visit_numbers(counts) + 1).astype(float)
    return Panel(y=y.astype(float), x=x, offsets=offsets, time=time, x_names=_TERMS), truth


def _subject_coefficients(
    rng: np.random.Generator, m: int, scenario: str, centres: Floats
) -> tuple[Floats, Truth]:
    """(m, 3) each subject's coefficients, and the truth about their groups if they have any."""
    if scenario == "S3":
        return rng.uniform((-0.2, -2, 0), (0.2, 2, 2), (m, 3)), {}
    n_groups = len(centres)
    labels = rng.integers(n_groups, size=m) if scenario == "S1" else np.arange(m) * n_groups // m
    noise = rng.uniform(-0.5, 0.5, (m, 3)) if scenario == "S2" else 0
    return centres[labels] + noise, {**_estimands(centres), "groups": labels + 1, "coefficients": centres}


def _estimands(centres: Floats) -> Truth:
    return {
        Term("mean", name, g + 1 if len(centres) > 1 else None).key: float(value)
        for g, row in enumerate(centres)
        for name, value in zip(_TERMS, row, strict=True)
    }


def _covariates(rng: np.random.Generator, n: int) -> Floats:
    """(n, 3) an intercept, and two correlated standard normal columns."""
    first, second = rng.standard_normal((2, n))
    second = _COVARIATE_CORRELATION * first + np.sqrt(1 - _COVARIATE_CORRELATION**2) * second
    return np.array([np.ones(n), first, second]).T


def _latent(rng: np.random.Generator, offsets: Ints, correlation: str, rho: float) -> Floats:
    """Standard normal series with the given correlation."""
    z = rng.standard_normal(offsets[-1])
    counts = np.diff(offsets)
    if correlation == "exchangeable":
        return np.sqrt(1 - rho) * z + np.sqrt(rho) * np.repeat(rng.standard_normal(len(counts)), counts)
    for visit in range(1, counts.max()):
        rows = offsets[:-1][counts > visit] + visit
        z[rows] = rho * z[rows - 1] + np.sqrt(1 - rho**2) * z[rows]
    return z
