"""The change to and from internal units, so that no fit depends on the units of the data.

Inside, the columns of X and of Z are orthonormal, and y is the least-squares residual over its root mean
square. `Scaling` takes the data there, and `TermReporter` brings the parameters back as the rows of a table.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel, offsets_from_counts
from workbench.data.terms import Term, random_terms, skew_terms, terms
from workbench.errors import InputError
from workbench.estimators.ngme.parameters import (
    EFFECTS,
    PARTS,
    PROCESS,
    MixingLaw,
    NgmeParameters,
    RandomPart,
)
from workbench.vech import vech

_DIFFERENCE = 1e-6  # the step of a numerical derivative


@dataclass(frozen=True)
class ScaledPanel:
    """Data in internal units, sorted by subject and time. y is NaN in a row that is to be predicted."""

    y: Floats  # (N,)
    x: Floats  # (p, N)
    z: Floats  # (q, N)
    time: Floats  # (N,) in the user's units
    offsets: Ints
    copies: int = 1  # of the whole data, one after another

    @property
    def n_subjects(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> Ints:
        """(m,) each subject's number of rows."""
        return np.diff(self.offsets)

    def residual(self, beta: Floats) -> Floats:
        return self.y - beta @ self.x

    def take(self, rows: Ints, counts: Ints) -> "ScaledPanel":
        """These rows, as subjects of `counts` rows each."""
        y, x, z, time = (array.take(rows, axis=-1) for array in (self.y, self.x, self.z, self.time))
        return ScaledPanel(y, x, z, time, offsets_from_counts(counts))

    def subjects(self, chosen: Ints) -> "ScaledPanel":
        counts = self.counts[chosen]
        return self.take(joined_ranges(self.offsets[chosen], counts), counts)

    def repeated(self, copies: int) -> "ScaledPanel":
        if copies == 1:
            return self
        return replace(self.subjects(np.tile(np.arange(self.n_subjects), copies)), copies=copies)


def joined_ranges(firsts: Ints, counts: Ints) -> Ints:
    """The positions first, first + 1, ... for each first and count in turn."""
    return np.repeat(firsts - offsets_from_counts(counts)[:-1], counts) + np.arange(counts.sum())


def subject_of_rows(offsets: Ints) -> Ints:
    """(N,) the number of each row's subject."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


@dataclass(frozen=True)
class Scaling:
    """The map between the user's units and the internal ones."""

    origin: Floats  # the least-squares β
    spread: float  # the root mean square of its residuals
    x_map: Floats  # X @ x_map is orthonormal
    z_map: Floats  # and so is Z @ z_map

    @classmethod
    def of(cls, panel: Panel) -> "Scaling":
        p = len(panel.x_names)
        triangle = _qr_triangle(np.column_stack([panel.x, panel.y]))
        if len(triangle) <= p or abs(triangle[p, p]) <= 1e-12 * np.linalg.norm(triangle[:, p]):
            raise InputError(
                "The mean model fits the response exactly, and leaves no variation. Drop a term."
            )
        return cls(
            origin=np.linalg.solve(triangle[:p, :p], triangle[:p, p]).astype(float),
            spread=abs(triangle[p, p]),
            x_map=_positive_inverse(triangle[:p, :p]),
            z_map=_positive_inverse(_qr_triangle(panel.z)),
        )

    def scale(self, panel: Panel) -> ScaledPanel:
        time = np.zeros(panel.n_obs) if panel.time is None else panel.time.copy()
        y = (panel.y - panel.x @ self.origin) / self.spread
        return ScaledPanel(y, self.x_map.T @ panel.x.T, self.z_map.T @ panel.z.T, time, panel.offsets.copy())

    def user_beta(self, beta: Floats) -> Floats:
        return self.origin + self.spread * self.x_map @ beta

    @property
    def effects_map(self) -> Floats:
        """The user's random effects are this matrix times the internal ones."""
        return self.spread * self.z_map


def _qr_triangle(matrix: Floats) -> Floats:
    """R, with R'R the mean of the rows' outer products."""
    return np.asarray(np.linalg.qr(matrix, "r")) / math.sqrt(len(matrix))


def _positive_inverse(triangle: Floats) -> Floats:
    """The inverse after making the diagonal positive, so that a column of ones stays as it is."""
    return np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None]).astype(float)


@dataclass(frozen=True)
class TermReporter:
    """From internal parameters to the terms of a fit's table, in the user's units.

    The terms follow the laws that were asked for, even where a fit ends at a limit of one.
    """

    panel: Panel
    scaling: Scaling
    laws: list[MixingLaw]  # as asked for, in the order of PARTS
    template: NgmeParameters  # any parameters with the model's parts

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        found = terms("mean", self.panel.x_names)
        for index, component in enumerate(PARTS):
            if index == EFFECTS:
                names = self.panel.z_names
                found += random_terms(names)
            else:
                names = ("variance",) * self.template.parts[index].size
                found += terms(component, names)
            if index == PROCESS and self.template.kappa:
                found += terms(component, ["kappa"])
            if self.laws[index].has_skew:
                found += skew_terms(component, names)
            if self.laws[index].has_shape:
                found += terms(component, ["nu"])
        return found

    def values(self, parameters: NgmeParameters) -> Floats:
        """The value of each of `terms`."""
        scaling = self.scaling
        values = scaling.user_beta(parameters.beta).tolist()
        for index, part in enumerate(parameters.parts):
            root = scaling.spread * (scaling.z_map @ part.root if index == EFFECTS else part.root)
            values += vech(root @ root.T).tolist()
            if index == PROCESS and parameters.kappa:
                values.append(parameters.kappa)
            if self.laws[index].has_skew:
                # As in the paper, the operator carries the process's scale, so that its μ has none.
                mu = part.skew if index == PROCESS else root @ part.skew
                values += mu.tolist()
            if self.laws[index].has_shape:
                values.append(_reported_nu(part))
        return np.array(values)

    def jacobian(self, to_parameters: Callable[[Floats], NgmeParameters], vector: Floats) -> Floats:
        """(terms, k) derivatives of `values` by the vector, for the delta method. NaN for an infinite ν."""
        steps = _DIFFERENCE * np.eye(len(vector))
        centre = self.values(to_parameters(vector))
        with np.errstate(invalid="ignore"):
            changes = [self.values(to_parameters(vector + step)) - centre for step in steps]
            return np.array(changes).T / _DIFFERENCE


def _reported_nu(part: RandomPart) -> float:
    """ν, which is 0 for a law that ended as Cauchy's and infinite for one that ended as normal."""
    if part.law.has_shape:
        return part.nu
    return 0.0 if part.law.non_normal else np.inf
