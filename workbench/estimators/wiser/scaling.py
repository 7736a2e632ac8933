"""The change from the user's columns to the orthonormal ones that a fit works on, and back.

Each of (x, y), z and w is multiplied by a triangular matrix, its *whitener*, which gives it unit second
moments. So y becomes the standardised OLS residual, and no unit or origin of measurement reaches the fit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from workbench.arrays import Floats
from workbench.data.checks import require_full_rank
from workbench.data.panel import Panel
from workbench.data.terms import Term, random_terms, terms
from workbench.errors import InputError
from workbench.estimators.common.symmetric import vech_congruence

DESIGNS = {"x": "mean", "z": "random-effects", "w": "variance"}  # with their names in messages
_COLLINEAR = 1e-13  # the least share of a column's sum of squares that those before it must leave


class Scaling(NamedTuple):
    """A point in internal units stands for the user's parameters `origin + jacobian @ point`."""

    origin: Floats
    jacobian: Floats
    residual_sd: float  # the unit of y

    def estimate(self, point: Floats) -> Floats:
        return self.origin + self.jacobian @ point


def terms_of(panel: Panel) -> tuple[Term, ...]:
    """The user's parameters, in the order of a point: beta, tau, vech(Sigma)."""
    return terms("mean", panel.x_names) + terms("within", panel.w_names) + random_terms(panel.z_names)


def scaling_of(whiteners: Sequence[Floats], intercept: Floats) -> Scaling:
    """`intercept` is the change in the internal tau that adds 1 to every log variance."""
    x_whitener, z_whitener, w_whitener = whiteners
    p, q, l = len(x_whitener) - 1, len(z_whitener), len(w_whitener)
    size = p + l + q * (q + 1) // 2
    beta, tau, sigma = slice(p), slice(p, p + l), slice(p + l, size)
    residual_sd = 1 / x_whitener[p, p]

    origin = np.zeros(size)
    origin[beta] = -residual_sd * x_whitener[p, :p]  # the OLS estimate
    origin[tau] = 2 * np.log(residual_sd) * intercept @ w_whitener
    jacobian = np.zeros((size, size))
    jacobian[beta, beta] = residual_sd * x_whitener[:p, :p].T
    jacobian[tau, tau] = w_whitener.T
    jacobian[sigma, sigma] = vech_congruence(residual_sd * z_whitener)
    return Scaling(origin, jacobian, residual_sd)


def centring_shift(panel: Panel, design: str) -> Floats:
    """What to subtract from each column before any cross-product, so that a large mean costs no precision.

    It is the column's first value, which is near enough to its mean. Without an intercept it must be zero.
    """
    first_row = getattr(panel, design)[0]
    shift = np.append(first_row, panel.y[0]) if design == "x" else first_row.copy()
    has_intercept = getattr(panel, f"{design}_names")[:1] == ("Intercept",)
    if has_intercept:
        shift[0] = 0
    else:
        shift[:] = 0
    return shift


def whitener(moments: Floats, panel: Panel, design: str) -> Floats:
    """The inverse of the Cholesky factor of `moments`, or the InputError that says why there is none."""
    if not np.isfinite(moments).all():
        raise InputError(
            f"The {DESIGNS[design]} model has values that are not finite, or too large. Rescale them."
        )
    lower, failed_at = dpotrf(moments, lower=True)
    independent = lower.diagonal() ** 2 > _COLLINEAR * moments.diagonal()
    if not failed_at and independent.all():
        inverse, _ = dtrtri(lower, lower=True)
        return np.ascontiguousarray(inverse)

    if failed_at:
        independent[failed_at - 1] = False  # LAPACK counts from 1
    names = getattr(panel, f"{design}_names")
    column = int(np.argmin(independent))
    if column == len(names):  # y, which follows the columns of x
        raise InputError("The mean fits the response exactly, which leaves no variance to model.")
    require_full_rank(getattr(panel, design), names, DESIGNS[design])
    raise InputError(
        f"In the {DESIGNS[design]} model, {names[column]} is all but collinear with the columns before it, "
        "among the subjects that have weight. Drop it."
    )
