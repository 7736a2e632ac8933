"""From the parameters of a scaled panel to the rows of a fit's table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.terms import Term, random_terms, skew_terms, terms
from workbench.estimators.ngme.laws import LAWS
from workbench.estimators.ngme.parameters import EFFECTS, PARTS, PROCESS, Parameters
from workbench.estimators.ngme.scaling import Units

_DIFFERENCE = 1e-6


@dataclass(frozen=True)
class Reporter:
    """The terms follow the laws that were asked for, even where a fit ends at a limit of one."""

    panel: Panel
    units: Units
    laws: list[str]
    shape: Parameters  # any with the model's parts

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        found = terms("mean", self.panel.x_names)
        for index, (component, part) in enumerate(zip(PARTS, self.shape.parts, strict=True)):
            names = self.panel.z_names if index == EFFECTS else ["variance"] * part.size
            found += random_terms(names) if index == EFFECTS else terms(component, names)
            if index == PROCESS and self.shape.kappa:
                found += terms(component, ["kappa"])
            if LAWS[self.laws[index]].nu_range:
                found += skew_terms(component, names) + terms(component, ["nu"])
        return found

    def values(self, parameters: Parameters) -> Floats:
        units = self.units
        values = (units.origin + units.spread * units.x_map @ parameters.beta).tolist()
        for index, part in enumerate(parameters.parts):
            root = units.spread * (units.z_map @ part.root if index == EFFECTS else part.root)
            covariance = (root @ root.T).tolist()
            values += [entry for k, row in enumerate(covariance) for entry in row[k:]]
            if index == PROCESS and parameters.kappa:
                values.append(parameters.kappa)
            if LAWS[self.laws[index]].nu_range:
                # As in the paper, the operator carries the process's scale, so that its μ has none.
                values += (part.skew if index == PROCESS else root @ part.skew).tolist()
                values.append(part.nu if part.law.nu_range else 0.0 if part.law.mixed else np.inf)
        return np.array(values)

    def jacobian(self, parameters: Callable[[Floats], Parameters], vector: Floats) -> Floats:
        """(terms, k) of the values by the vector, for the delta method. NaN for a limiting law's ν."""
        steps = _DIFFERENCE * np.eye(len(vector))
        centre = self.values(parameters(vector))
        with np.errstate(invalid="ignore"):
            return (
                np.array([self.values(parameters(vector + step)) - centre for step in steps]).T / _DIFFERENCE
            )
