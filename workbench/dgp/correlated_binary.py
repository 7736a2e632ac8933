"""Correlated binary series with grouped or subject-specific coefficients (Ito and Sugasawa 2023)."""

from typing import Literal

import numpy as np
from scipy.special import expit, ndtr

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.dgp.registry import Truth, register_dgp
from workbench.dgp.visits import Visits, draw_offsets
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
    if not (0 <= rho < 1 or correlation == "ar1" and -1 < rho < 0):
        raise InputError(f"rho must be below 1, and at least 0 (above -1 for ar1), not {rho}.")
    centres = np.array(coefficients, dtype=float)
    if not centres.size or not np.isfinite(centres).all():
        raise InputError("coefficients needs three finite numbers for each group, such as [[0, 1, -1]].")
    offsets = draw_offsets(rng, m, n_i, columns=12)
    counts = np.diff(offsets)
    visit = np.arange(offsets[-1]) - np.repeat(offsets[:-1], counts)

    truth: Truth = {}
    if scenario == "S3":
        own = rng.uniform((-0.2, -2, 0), (0.2, 2, 2), (m, 3))
    else:
        labels = rng.integers(len(centres), size=m) if scenario == "S1" else np.arange(m) * len(centres) // m
        own = centres[labels] + (rng.uniform(-0.5, 0.5, (m, 3)) if scenario == "S2" else 0)
        truth = {**_estimands(centres), "groups": labels + 1, "coefficients": centres}
    x, new_x = _covariates(rng, offsets[-1]), _covariates(rng, m)
    chance = expit(np.einsum("nj,nj->n", x, np.repeat(own, counts, axis=0)))
    y = ndtr(-_latent(rng, offsets, correlation, rho)) < chance
    truth |= {"subject_coefficients": own, "new_x": new_x, "new_mean": expit((new_x * own).sum(axis=1))}
    return Panel(y=y.astype(float), x=x, offsets=offsets, time=visit + 1.0, x_names=_TERMS), truth


def _estimands(centres: Floats) -> Truth:
    return {
        Term("mean", name, g + 1 if len(centres) > 1 else None).key: float(value)
        for g, row in enumerate(centres)
        for name, value in zip(_TERMS, row, strict=True)
    }


def _covariates(rng: np.random.Generator, n: int) -> Floats:
    first, second = rng.standard_normal((2, n))
    second = _COVARIATE_CORRELATION * first + np.sqrt(1 - _COVARIATE_CORRELATION**2) * second
    return np.array([np.ones(n), first, second]).T


def _latent(rng: np.random.Generator, offsets: Ints, correlation: str, rho: float) -> Floats:
    """Standard normal series with the given correlation."""
    z, counts = rng.standard_normal(offsets[-1]), np.diff(offsets)
    if correlation == "exchangeable":
        return np.sqrt(1 - rho) * z + np.sqrt(rho) * np.repeat(rng.standard_normal(len(counts)), counts)
    for visit in range(1, counts.max()):
        rows = offsets[:-1][counts > visit] + visit
        z[rows] = rho * z[rows - 1] + np.sqrt(1 - rho**2) * z[rows]
    return z
