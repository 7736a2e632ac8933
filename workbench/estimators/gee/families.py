"""The families of responses, with their links and ranges."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.kernels.gee.blocks import BINOMIAL, GAMMA, GAUSSIAN, POISSON

FamilyName = Literal["gaussian", "binomial", "poisson", "gamma"]


class Family(NamedTuple):
    code: int
    link: str
    mean: Callable[[Floats], Floats]  # of the linear predictor
    linked: Callable[[Floats], Floats]  # a finite stand-in for the link of a response
    allowed: Callable[[Floats], NDArray[np.bool]]
    range: str


def logistic(eta: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * eta)


FAMILIES = {
    "gaussian": Family(GAUSSIAN, "identity", np.asarray, np.asarray, np.isfinite, "a finite number"),
    "binomial": Family(
        BINOMIAL, "logit", logistic, lambda y: 4 * y - 2, lambda y: (y >= 0) & (y <= 1), "between 0 and 1"
    ),
    "poisson": Family(POISSON, "log", np.exp, lambda y: np.log(y + 0.5), lambda y: y >= 0, "zero or more"),
    "gamma": Family(GAMMA, "log", np.exp, np.log, lambda y: y > 0, "above zero"),
}


def require_range(panel: Panel, family: str) -> None:
    allowed = FAMILIES[family].allowed(panel.y)
    if allowed.all():
        return
    outside = np.flatnonzero(np.logical_not(allowed))
    rows = outside if panel.rows is None else panel.rows[outside]
    name = "" if panel.design is None else f" {panel.design.model.response.label}"
    others = f" (and out of range in {len(rows) - 1:,} more)" if len(rows) > 1 else ""
    raise InputError(
        f"In the {family} family the response must be {FAMILIES[family].range}, but the response{name} is "
        f"{panel.y[outside[rows.argmin()]]:g} in row {rows.min() + 1}{others}. "
        "Recode it, or choose another family."
    )
