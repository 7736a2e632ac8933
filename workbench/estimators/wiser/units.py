"""From the orthonormal columns that a fit works on, back to the user's."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.terms import Term, random_terms, terms
from workbench.estimators.wiser.symmetric import vech_congruence
from workbench.estimators.wiser.tiled import Tiled


class Units(NamedTuple):
    """A point stands for the parameters `origin + jacobian @ point`."""

    origin: Floats
    jacobian: Floats
    residual_sd: float  # the unit of y

    def estimate(self, point: Floats) -> Floats:
        return self.origin + self.jacobian @ point


def units_of(data: Tiled, level: Floats) -> Units:
    (p, q, l), (x_map, z_map, w_map) = data.sizes, data.maps
    sd = 1 / x_map[p, p]
    size = p + l + q * (q + 1) // 2
    origin, jacobian = np.zeros(size), np.zeros((size, size))
    origin[:p], jacobian[:p, :p] = -sd * x_map[p, :p], sd * x_map[:p, :p].T
    origin[p : p + l], jacobian[p : p + l, p : p + l] = 2 * np.log(sd) * level @ w_map, w_map.T
    jacobian[p + l :, p + l :] = vech_congruence(sd * z_map)
    return Units(origin, jacobian, sd)


def terms_of(panel: Panel) -> tuple[Term, ...]:
    return terms("mean", panel.x_names) + terms("within", panel.w_names) + random_terms(panel.z_names)
