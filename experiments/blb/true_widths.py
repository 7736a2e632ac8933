"""The true widths of the variance components' intervals in the two designs of Zhou et al. (2022)."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtri

LEVEL = 0.95
TITLES = {"lmm_normal": "Normal design", "lmm_skewed": "Skewed design"}
_DESIGNS_AVERAGED = 20_000  # draws of Z; the true widths are then good to about 0.3%

Design = Any  # the entry `design` of the truth of lmm_normal or lmm_skewed, which makes subjects on demand


@cache
def _sandwich_sds(design: Design) -> np.ndarray:
    """The limiting SD of the root of N times each ML variance component, with dense matrices.

    The score for a derivative D of V is r'Ar / 2, with A = V⁻¹DV⁻¹. Its variance is the information,
    plus a term in the noise's fourth cumulant, which is 6σ⁴ for the skewed design.
    """
    n_components = design.q * (design.q + 1) // 2 + 1
    cumulant = 6 * design.noise_variance**2 if design.skewed else 0.0
    information = np.zeros((n_components, n_components))
    kurtosis_term = np.zeros((n_components, n_components))
    for positions in np.split(np.arange(_DESIGNS_AVERAGED), 20):
        z = design.take(positions).z.reshape(-1, design.n_i, design.q)
        covariance = z * design.random_variances @ z.mT + design.noise_variance * np.eye(design.n_i)
        precision = np.linalg.inv(covariance)
        # V⁻¹D for each component. For the last, the noise's variance, D is the identity.
        products = np.array([*(precision @ derivative for derivative in _derivatives(z)), precision])
        diagonals = (products * precision).sum(axis=3)  # of A
        information += np.tensordot(products, products.mT, ([1, 2, 3], [1, 2, 3])) / 2
        kurtosis_term += cumulant * np.tensordot(diagonals, diagonals, ([1, 2], [1, 2])) / 4
    inverse = np.linalg.inv(information)
    return np.sqrt(_DESIGNS_AVERAGED * np.diag(inverse @ (information + kurtosis_term) @ inverse))


def _derivatives(z: np.ndarray) -> list[np.ndarray]:
    """The derivative of V = ZΣZ' + σ²I by each entry of Σ's upper triangle, for z of (subjects, n_i, q)."""
    derivatives = []
    for a, b in zip(*np.triu_indices(z.shape[2]), strict=True):
        outer = z[:, :, [a]] * z[:, None, :, b]
        derivatives.append(outer if a == b else outer + outer.mT)
    return derivatives


def true_widths(design: Design) -> np.ndarray:
    """The width of the central 95% of the distribution of each variance component's estimate."""
    sds = _sandwich_sds(replace(design, key=0, m=_DESIGNS_AVERAGED, p=1))
    return 2 * ndtri(0.5 + LEVEL / 2) * sds / np.sqrt(design.m)


def relative_error(fit: Any, draws: np.ndarray, design: Design) -> float:
    """That of the variance components' widths, if the fit had only these (subsets, resamples, k) draws."""
    lower, upper = replace(fit, draws=draws[:, :, design.p :]).interval(LEVEL)
    return float(np.abs((upper - lower) / true_widths(design) - 1).mean())
