"""Corrections of the sandwich for few subjects or heavy tails, from each subject's own influence."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from workbench.arrays import Floats
from workbench.data.memory import require_memory
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.degrees import Degrees
from workbench.estimators.wiser.descent import Evaluation
from workbench.estimators.wiser.layout import Block
from workbench.estimators.wiser.tiled import Tiled

_LEAST_LEFT = 1e-7  # of the information in some direction, once a subject's own is taken out
_MOST_VALUES = 2**20  # subjects times contrasts, held at once


@dataclass(frozen=True)
class InfluenceDegrees(Degrees):
    """Satterthwaite's degrees of freedom for a sum of squared influences, from the spread of its terms.

    They fall where a few subjects decide the standard error, by leverage or by a heavy tail.
    """

    influences: Floats  # (m, k) of one copy of each subject, in the user's units
    copies: Floats  # (m,)

    @property
    def covariance(self) -> Floats:
        return self.influences.T * self.copies @ self.influences

    def df(self, contrasts: Floats) -> Floats:
        m, found = self.copies.sum(), np.empty(len(contrasts))
        step = max(1, _MOST_VALUES // len(self.copies))
        with np.errstate(all="ignore"):
            for first in range(0, len(contrasts), step):
                squares = (self.influences @ contrasts[first : first + step].T) ** 2
                shares = squares / (self.copies @ squares)
                found[first : first + step] = 2 / (self.copies @ (shares - 1 / m) ** 2)
        return np.fmax(np.fmin(found, m - 1), 1.0)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """Hotelling's law for a covariance with this many degrees of freedom."""
        count = len(contrasts)
        df = max(self._pooled(contrasts, self.influences.T * np.sqrt(self.copies)), count)
        return (df - count + 1) / df, df - count + 1


def influences(
    panel: Panel, data: Tiled, evaluate: Callable[[Tiled], Evaluation], jacobian: Floats, corrected: bool
) -> InfluenceDegrees:
    """Each subject's B⁻¹ score, up to its sign. `evaluate` gives the bread B and the meat of some subjects.

    Mancl and DeRouen's correction leaves the subject's own information out of B.
    """
    m, k = panel.n_subjects, len(jacobian)
    require_memory(40 * m * k * k, "The small-sample correction", "So many subjects do not need it.")
    information, scores = np.empty((m, k, k)), np.empty((m, k))
    for subject, alone in _one_at_a_time(data):
        _, _, information[subject], meat = evaluate(alone)
        largest = meat.diagonal().argmax()
        scores[subject] = meat[largest] / np.sqrt(meat[largest, largest] + 1e-300)
    copies = np.ones(m) if panel.weights is None else panel.weights
    white = np.linalg.inv(np.linalg.cholesky(np.tensordot(copies, information, 1)))
    found = scores @ white.T
    if corrected:
        left = np.eye(k) - np.minimum(copies, 1)[:, None, None] * (white @ information @ white.T)
        if (lone := np.linalg.eigvalsh(left)[:, 0] < _LEAST_LEFT).any():
            raise InputError(
                f"Subject {panel.subjects[lone.argmax()]} alone determines a coefficient, so the "
                "Mancl-DeRouen correction does not exist. Drop that term, or use errors='sandwich'."
            )
        found[:] = np.linalg.solve(left, found[:, :, None])[:, :, 0]
    return InfluenceDegrees(found @ white @ jacobian.T, copies)


def _one_at_a_time(data: Tiled) -> Iterator[tuple[int, Tiled]]:
    """Each subject's position, and its tile with all the weight on its lane or lanes."""
    for block, members in zip(data.blocks, data.members, strict=True):
        for low, high, subjects in zip(block.starts[:-1], block.starts[1:], members, strict=True):
            rows = block.x[low:high], block.z[low:high], block.w[low:high], np.array([0, high - low])
            for subject in np.unique(subjects[subjects >= 0]):
                yield (
                    subject,
                    replace(data, blocks=[Block(*rows, 1.0 * (subjects[None] == subject), block.folded)]),
                )
