"""WiSER's sandwich covariance: Section 3.2 of German et al. (2022).

The usual one needs only the sums that the last pass of a fit has left. The correction for few subjects and
the degrees of freedom need each subject's own score and information, which take a pass for each subject.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dpotrf

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.size_limits import require_memory
from workbench.estimators.common.clusters import Clusters
from workbench.estimators.common.sandwich import ManclDeRouen, Sandwich, sandwich_covariance
from workbench.estimators.common.weights import subject_weights
from workbench.estimators.wiser.layout import TileBlock
from workbench.estimators.wiser.minimise import Evaluation, Solution
from workbench.estimators.wiser.scaling import Scaling
from workbench.estimators.wiser.solve import evaluate_at
from workbench.estimators.wiser.tiled import TiledPanel

_SINGULAR = 1e-12  # the least share of a parameter's information that the others must leave


def is_regular(information: Floats) -> bool:
    """Whether the matrix is positive definite by more than rounding."""
    factor, failed = dpotrf(information)
    return not failed and bool((factor.diagonal() ** 2 > _SINGULAR * information.diagonal()).all())


def plain_sandwich(evaluation: Evaluation) -> Floats:
    """The covariance in internal units, or NaN if the information is singular.

    It is in vech(Sigma), which unlike a Cholesky factor is regular at the boundary.
    """
    if not is_regular(evaluation.information):
        return np.full_like(evaluation.meat, np.nan)
    return sandwich_covariance(evaluation.information, evaluation.meat)


def sandwich_by_subject(
    panel: Panel, tiled: TiledPanel, solution: Solution, scaling: Scaling, corrected: bool
) -> Sandwich:
    """The sandwich from each subject's influence; if `corrected`, with Mancl and DeRouen's correction."""
    m = panel.n_subjects
    k = len(solution.point)
    require_memory(40 * m * k * k, "The small-sample correction", "So many subjects do not need it.")
    information = np.empty((m, k, k))
    scores = np.empty((m, k))
    for subject, alone in _single_subjects(tiled):
        evaluation = evaluate_at(solution, alone)
        information[subject] = evaluation.information
        scores[subject] = _score_from_meat(evaluation.meat)
    copies = subject_weights(panel)
    clusters = Clusters.from_information(information, scores, copies, scaling.jacobian, panel.subjects)
    return ManclDeRouen(clusters) if corrected else Sandwich(clusters)


def _score_from_meat(meat: Floats) -> Floats:
    """One subject's meat is uu', which gives its score u up to the sign. No sandwich depends on that."""
    largest = meat.diagonal().argmax()
    return meat[largest] / np.sqrt(meat[largest, largest] + 1e-300)


def _single_subjects(tiled: TiledPanel) -> Iterator[tuple[int, TiledPanel]]:
    """Each subject's position, and its tile alone, with a weight of 1 on that subject and 0 on the others."""
    for block, members in zip(tiled.blocks, tiled.members, strict=True):
        for first, end, subjects in zip(block.starts[:-1], block.starts[1:], members, strict=True):
            x, z, w = block.x[first:end], block.z[first:end], block.w[first:end]
            starts = np.array([0, end - first])
            for subject in np.unique(subjects[subjects >= 0]):
                weights = (subjects[None] == subject).astype(float)
                yield subject, replace(tiled, blocks=[TileBlock(x, z, w, starts, weights, block.folded)])
