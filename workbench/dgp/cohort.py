"""What the two WiSER case studies share. Their data are restricted, so a cohort is read from the user's own
file, or else simulated from the published fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints
from workbench.data.files.read import read_table
from workbench.data.formulas.formula import make_panel
from workbench.data.panel import Panel
from workbench.dgp.location_scale import Matrix, draw_normal_response
from workbench.dgp.registry import Truth
from workbench.errors import InputError

_OMEGA_VARIANCE = 0.25  # our choice, since WiSER does not estimate it


@dataclass(frozen=True)
class Cohort:
    """A location-scale model of a table, with coefficients by the names of the model's columns."""

    formula: str
    variance: str
    levels: Mapping[str, Sequence[str]]  # of each factor, the reference first
    beta: Mapping[str, float]
    tau: Mapping[str, float]  # its intercept is that of the marginal variance, as WiSER reports it
    random_cov: Matrix
    bounds: tuple[float, float]  # of a response that could have been measured

    def read(self, file: str) -> tuple[Panel, Truth]:
        table = read_table(file)
        factors = {name: self._factor(name, table[name]) for name in self.levels if name in table}
        return make_panel(self.formula, table.assign(**factors), variance=self.variance), {}

    def simulate(
        self, rng: np.random.Generator, table: pd.DataFrame, plausible: bool = False
    ) -> tuple[Panel, Truth]:
        """A response drawn from the model, in place of the table's own: normal, or else within the bounds."""
        design = make_panel(self.formula, table, variance=self.variance)
        beta = [self.beta[name] for name in design.x_names]
        tau = [self.tau[name] for name in design.w_names]
        tau[0] -= _OMEGA_VARIANCE / 2  # from the marginal intercept to the conditional one
        omega_cov = np.zeros(len(self.random_cov))
        panel, truth = draw_normal_response(
            rng, design, beta, tau, self.random_cov, _OMEGA_VARIANCE, omega_cov
        )
        if plausible:
            panel = replace(panel, y=self._bounded_response(rng, design, beta, tau))
        return panel, truth

    def labelled(self, name: str, codes: Ints) -> pd.Categorical:
        """A factor's column, from the numbers of its levels."""
        return pd.Categorical.from_codes(codes, self.levels[name])

    def _bounded_response(
        self, rng: np.random.Generator, design: Panel, beta: list[float], tau: list[float]
    ) -> Floats:
        """Beta draws between the bounds, with the model's mean and variance where they are possible."""
        m = design.n_subjects
        subject = design.subject_index
        low, high = self.bounds
        effects = rng.standard_normal((m, len(self.random_cov))) @ np.linalg.cholesky(self.random_cov).T
        mean = design.x @ beta + (design.z * effects[subject]).sum(axis=1)
        variance = np.exp(design.w @ tau + rng.normal(0, _OMEGA_VARIANCE**0.5, m)[subject])
        share = ((mean - low) / (high - low)).clip(0.01, 0.99)
        precision = (share * (1 - share) * (high - low) ** 2 / variance - 1).clip(min=0.1)
        return low + (high - low) * rng.beta(share * precision, (1 - share) * precision)

    def _factor(self, name: str, column: pd.Series) -> pd.Categorical:
        """The levels in the published order, so that coefficients are contrasts with the same reference."""
        levels = self.levels[name]
        unknown = set(column.dropna().unique()) - set(levels)
        if unknown:
            raise InputError(
                f"Column {name!r} holds {min(map(str, unknown))!r}. Recode it as one of: {', '.join(levels)}."
            )
        return pd.Categorical(column, levels)
