"""A long history in short form, so that neighbouring nowcasts share the work on it.

Given the mixing variables, a subject's early rows tell only a normal factor about u and about W at two
neighbouring nodes. One short chain on the whole history draws that factor several times, and each of the next
few cases then samples its recent rows alone. So an early row's V ignores up to the last 3% of the responses.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.fitted import BURN_IN, Fitted, batches
from workbench.estimators.ngme.parameters import EFFECTS, NOISE
from workbench.estimators.ngme.scaling import Scaled, runs
from workbench.kernels.ngme.banded import PAD
from workbench.kernels.ngme.codes import ABSENT, MATERN

_RECENT = 40  # the fewest rows that a case samples afresh
_CUTS = 32  # for each doubling of the history, and the most rows between two of them
_MANY_CASES = 100  # of one subject; with no more, cutting saves little
_FACTORS, _THINNING = 25, 4


@dataclass(frozen=True)
class Pasts:
    """What came before each of m subjects' rows."""

    heads: Floats  # (m, 2 or 3) the nodes that a mesh begins with, or NaN if nothing came before
    factors: Floats  # (draws, m, q + 2, q + 3) as `kernels.ngme.banded` has them

    @classmethod
    def none(cls, fitted: Fitted, m: int) -> "Pasts":
        q, heads = fitted.parameters.parts[EFFECTS].size, 2 if fitted.operator == MATERN else 3
        return cls(np.full((m, heads), np.nan), np.zeros((_FACTORS, m, q + 2, q + 3)))

    def take(self, chosen: Ints) -> "Pasts":
        return Pasts(self.heads[chosen], self.factors.take(chosen, axis=1))

    def factor(self, draw: int, draws: int) -> Floats:
        """The one that serves this draw. Each serves an equal run of them."""
        return self.factors[draw * _FACTORS // draws]


def cut_histories(
    rng: Generator, fitted: Fitted, seen: Scaled, subjects: Ints, known: Ints
) -> tuple[Ints, Pasts, Ints]:
    """Shorten cases that know the first `known` rows of their `subjects`.

    Returned are the rows that each may skip, the pasts that stand for those, and each case's place in them.
    """
    # Quadrature has no such factor, and a V that all rows share would change it.
    cuttable = not (
        fitted.by_quadrature or (fitted.shared_noise and fitted.parameters.parts[NOISE].law.mixed)
    )
    many = cuttable & (np.bincount(subjects)[subjects] > _MANY_CASES)
    stride = np.clip(2 ** np.log2(known.clip(1)).astype(int) // _CUTS, 1, _CUTS)
    skipped = (many & (stride > 1)) * (known // stride * stride - _RECENT)
    (owners, cuts), places = np.unique([subjects * (skipped > 0), skipped], axis=1, return_inverse=True)
    pasts, counts = Pasts.none(fitted, len(cuts)), cuts + _RECENT
    for chosen in batches(counts):
        if len(chosen := chosen[cuts[chosen] > 0]):
            history = seen.take(runs(seen.offsets[owners[chosen]], counts[chosen]), counts[chosen])
            found = _before_recent(rng, fitted, history)
            pasts.heads[chosen], pasts.factors[:, chosen] = found.heads, found.factors
    return skipped, pasts, places.ravel()


def _before_recent(rng: Generator, fitted: Fitted, history: Scaled) -> Pasts:
    """The past of each subject's last `_RECENT` rows."""
    none, ends = Pasts.none(fitted, history.n_subjects), history.offsets[1:]
    beyond = history.time[ends - 1] + 2 * fitted.spacing  # so that two nodes follow any cut
    times = [(history.time, history.offsets), (beyond, np.arange(len(beyond) + 1))]
    mesh, factors = fitted.mesh_through(times, none.heads), []
    chain = fitted.chain(rng, history, mesh, BURN_IN)
    cells = np.maximum(chain.model.places.cells[ends - _RECENT] - PAD, 0)
    for _ in range(_FACTORS):
        for _ in range(_THINNING):
            chain.condition()
            chain.mix()
        factors.append(chain.factor_before(ends - _RECENT, cells))
    heads = (mesh.node_starts[:-1] + cells)[:, None] + np.arange(none.heads.shape[1])
    return Pasts(none.heads if fitted.operator == ABSENT else mesh.nodes[heads], np.array(factors))
