"""The likelihood with no process and at most one random effect, as an integral over that effect.

Heavy tails give the integrand narrow peaks and long shoulders, so each subject's panels of Lobatto's rule are
halved until a polynomial fits them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.densities import location, peak, shared_log_density, tabulate
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, Parameters
from workbench.estimators.ngme.scaling import Scaled
from workbench.kernels.ngme.codes import ABSENT
from workbench.kernels.ngme.tables import Errors, Table, table_sums

_POINTS = 12
_NODES = np.concatenate([[-1.0], legendre.Legendre.basis(_POINTS - 1).deriv().roots(), [1.0]])
_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, _POINTS - 1))  # of the polynomial through the nodes
_WEIGHTS = 2 * _COEFFICIENTS[0]
_TOLERANCE = (
    3e-4  # of the polynomial's last terms, as a share of the integral, whose error is near its square
)
_MOST_HALVINGS = 40
_NEGLIGIBLE = 1e-11


def integrable(operator: int, n_effects: int) -> bool:
    return operator == ABSENT and n_effects <= 1


class Nodes(NamedTuple):
    owners: Ints
    u: Floats
    log_widths: Floats


class Integral(NamedTuple):
    loglik: float
    nodes: Nodes  # those that matter
    weights: Floats  # each subject's posterior


@dataclass(frozen=True)
class Integrand:
    data: Scaled
    parameters: Parameters
    shared_noise: bool = False

    @cached_property
    def terms(self) -> dict[int, tuple[Table, Errors]]:
        """By part. The effect's own density is that of one more row, whose error is u."""
        data, parts, m = self.data, self.parameters.parts, self.data.n_subjects
        rows = Errors(data.y - self.parameters.beta @ data.x, data.z.sum(axis=0), data.offsets)
        terms = {NOISE: (tabulate(parts[NOISE]), rows)}
        if parts[EFFECTS].size:
            terms[EFFECTS] = tabulate(parts[EFFECTS]), Errors(np.zeros(m), -np.ones(m), np.arange(m + 1))
        return terms

    def log_values(self, owners: Ints, u: Floats) -> Floats:
        """log p(y, u) for each subject and u."""
        total = np.zeros(len(u))
        for index, term in self.terms.items():
            shared = index == NOISE and self.shared_noise
            total += self._shared_noise(owners, u) if shared else table_sums(*term, owners, u)
        return total

    def integrate(self, nodes: Nodes | None = None, tolerance: float = _TOLERANCE) -> Integral:
        """On the given nodes, which must come from nearby parameters, or else on new ones."""
        m = self.data.n_subjects
        if EFFECTS not in self.terms:
            nodes = Nodes(np.arange(m), np.zeros(m), np.zeros(m))
        if nodes is None:
            nodes, logs = self._adapt(tolerance)
        else:
            logs = self.log_values(nodes.owners, nodes.u) + nodes.log_widths
        totals = _log_totals(nodes.owners, logs, m)
        weights = np.exp(logs - totals[nodes.owners])
        kept = weights > _NEGLIGIBLE
        return Integral(
            float(totals.sum()),
            Nodes(nodes.owners[kept], nodes.u[kept], nodes.log_widths[kept]),
            weights[kept],
        )

    def _adapt(self, tolerance: float) -> tuple[Nodes, Floats]:
        """Panels are in s, where u = centre + width sinh(s)."""
        m, (centres, widths, edges) = self.data.n_subjects, self._first_panels()
        owners = np.repeat(np.arange(m), edges.shape[1] - 1)
        low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        done, settled = [], np.full(m, -np.inf)
        for remaining in reversed(range(_MOST_HALVINGS)):
            half = np.maximum(high - low, 1e-300)[:, None] / 2
            s, each = low[:, None] + half * (1 + _NODES), np.repeat(owners, _POINTS).reshape(-1, _POINTS)
            u, stretch = (
                centres[each] + widths[each] * np.sinh(s),
                np.log(half * _WEIGHTS) + np.log(widths[each] * np.cosh(s)),
            )
            logs = self.log_values(each.ravel(), u.ravel()).reshape(s.shape) + stretch
            totals = np.logaddexp(settled, _log_totals(each.ravel(), logs.ravel(), m))
            shares = np.exp(logs - totals[each])
            rough = (np.abs(shares / _WEIGHTS @ _COEFFICIENTS[-2:].T).sum(axis=1) > tolerance) & (
                remaining > 0
            )
            done.append([whole[~rough].ravel() for whole in (each, u, stretch, logs)])
            if not rough.any():
                break
            settled = np.logaddexp(settled, _log_totals(done[-1][0], done[-1][3], m))
            middle, owners = (low + high)[rough] / 2, np.tile(owners[rough], 2)
            low, high = np.concatenate([low[rough], middle]), np.concatenate([middle, high[rough]])
        *nodes, logs = (np.concatenate(column) for column in zip(*done, strict=True))
        return Nodes(*nodes), logs

    def _first_panels(self) -> tuple[Floats, Floats, Floats]:
        """Each subject's centre and width, from its rows; and edges there and at the prior's peak."""
        (noise, (residual, z, _)), prior, m = (
            self.terms[NOISE],
            peak(self.terms[EFFECTS][0], 8.0),
            self.data.n_subjects,
        )
        left, mode, right = peak(noise, 0.5)
        seen = np.flatnonzero(z)
        owners, own = self._owners[seen], (residual[seen] - mode) / z[seen]
        counts = np.bincount(owners, minlength=m)
        medians = np.append(own[np.lexsort((own, owners))], 0.0)[np.cumsum(counts) - (counts + 1) // 2]
        precisions = self._totals(z * z) * (2 / (right - left)) ** 2 + (8 / (prior[2] - prior[0])) ** 2
        centres, widths = np.where(counts > 0, medians, prior[1]), 1 / np.sqrt(precisions)
        around = np.arcsinh((prior - centres[:, None]) / widths[:, None])
        far = np.abs(around).max(axis=1, keepdims=True) + 14
        return centres, widths, np.sort(np.hstack([-far, far, around, np.tile([-2.3, 0, 2.3], (m, 1))]))

    @cached_property
    def _owners(self) -> Ints:
        return np.repeat(np.arange(self.data.n_subjects), np.diff(self.data.offsets))

    def _totals(self, values: Floats) -> Floats:
        return np.bincount(self._owners, values, self.data.n_subjects).astype(float)

    def _shared_noise(self, owners: Ints, u: Floats) -> Floats:
        part, (residual, z, offsets) = self.parameters.parts[NOISE], self.terms[NOISE][1]
        r, z = (residual - location(part)) / part.scale, z / part.scale
        zz = self._totals(z * z)
        best = self._totals(r * z) / np.where(zz > 0, zz, 1)
        squares = (
            self._totals((r - z * best[self._owners]) ** 2)[owners] + zz[owners] * (u - best[owners]) ** 2
        )
        sums = self._totals(r)[owners] - u * self._totals(z)[owners]
        return shared_log_density(part, np.diff(offsets)[owners].astype(float), sums, squares)


def _log_totals(owners: Ints, logs: Floats, m: int) -> Floats:
    highest = np.full(m, -np.inf)
    np.maximum.at(highest, owners, logs)
    with np.errstate(divide="ignore"):
        return highest + np.log(np.bincount(owners, np.exp(logs - highest[owners]), m))


def effect_moments(data: Scaled, parameters: Parameters) -> tuple[Floats, Floats]:
    """(m,) the posterior mean and variance of each subject's effect."""
    _, (owners, u, _), weights = Integrand(data, parameters).integrate()
    means = np.bincount(owners, weights * u).astype(float)
    return means, np.bincount(owners, weights * (u - means[owners]) ** 2).astype(float)


def effect_quantiles(data: Scaled, parameters: Parameters, count: int) -> Floats:
    """(count, m) the mean of each subject's effect in `count` equally likely slices of its posterior."""
    _, (owners, u, _), weights = Integrand(data, parameters).integrate(tolerance=1e-9)
    order = np.lexsort((u, owners))
    owners, u, weights = owners[order], u[order], weights[order]
    slices = np.arange(data.n_subjects * count + 1) / count
    areas = np.interp(slices, np.append(0, np.cumsum(weights)), np.append(0, np.cumsum(weights * u)))
    return count * np.diff(areas).reshape(-1, count).T
