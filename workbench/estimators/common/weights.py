"""The two kinds of weights. `weights` count subjects, and `sampling_weights` set the shares of rows."""

from dataclasses import replace

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel, offsets_from_counts
from workbench.errors import InputError


def subject_weights(panel: Panel) -> Floats:
    """(m,) how many times each subject counts: once, unless the Panel has weights."""
    return np.ones(panel.n_subjects) if panel.weights is None else panel.weights


def row_weights(panel: Panel) -> Floats:
    """(N,) the weight of each row's subject, times any sampling weight. Those are scaled to a mean of 1."""
    copies = np.ones(panel.n_obs) if panel.weights is None else np.repeat(panel.weights, panel.counts)
    return copies if panel.sampling_weights is None else copies * relative_sampling_weights(panel)


def relative_sampling_weights(panel: Panel) -> Floats:
    """(N,) the sampling weights over their mean among the rows that count, or ones if there are none."""
    if panel.sampling_weights is None:
        return np.ones(panel.n_obs)
    counted = np.repeat(subject_weights(panel), panel.counts) * (panel.sampling_weights > 0)
    return panel.sampling_weights / np.average(panel.sampling_weights, weights=counted)


def typical_sampling_weights(panel: Panel) -> Floats:
    """(m,) Σw² / Σw over each subject's rows, which is its weight if they share one. None may be zero."""
    weights = relative_sampling_weights(panel)
    starts = panel.offsets[:-1]
    return np.add.reduceat(weights**2, starts) / np.add.reduceat(weights, starts)


def weighted_subject_count(panel: Panel) -> float:
    """The number of subjects, each counted as often as its weight says."""
    return panel.n_subjects if panel.weights is None else float(panel.weights.sum())


def weighted_row_count(panel: Panel) -> float:
    """The number of rows, each counted as often as its subject's weight says."""
    return panel.n_obs if panel.weights is None else float(panel.weights @ panel.counts)


def without_zero_weights(panel: Panel) -> Panel:
    """The subjects that count. Whatever the others hold must reach neither a sum nor a check of the data."""
    if panel.weights is None or panel.weights.all():
        return panel
    return panel.take(np.flatnonzero(panel.weights))


def without_unsampled_rows(panel: Panel) -> Panel:
    """The rows whose sampling weight is not zero, for a model that has only the design of its mean."""
    if panel.sampling_weights is None or panel.sampling_weights.all():
        return panel
    kept = panel.sampling_weights > 0
    counts = np.bincount(panel.subject_index[kept], minlength=panel.n_subjects)
    present = counts > 0
    if np.count_nonzero(present * subject_weights(panel)) < 2:
        raise InputError("The sampling weights are zero for all subjects, or all but one. Check that column.")
    names = ("y", "x", "z", "w", "time", "linear_offset", "trials", "sampling_weights", "rows")
    columns = {name: getattr(panel, name)[kept] for name in names if getattr(panel, name) is not None}
    return replace(
        panel,
        offsets=offsets_from_counts(counts[present]),
        subjects=panel.subjects[present],
        weights=None if panel.weights is None else panel.weights[present],
        **columns,
    )


def fractional_weight_notes(panel: Panel) -> tuple[str, ...]:
    """On weights that cannot be counts, and so are likely to be those of a survey or of missing data."""
    if panel.weights is None or np.allclose(panel.weights, np.rint(panel.weights), rtol=0, atol=1e-8):
        return ()
    total = panel.weights.sum()
    return (
        f"The weights are not whole numbers, but they count as copies of subjects, {total:,.6g} in all. If "
        "they are survey or inverse-probability weights, these standard errors are wrong: give them to gee "
        "or glm as sampling_weights.",
    )


def weight_facts(panel: Panel | None) -> dict[str, object]:
    """What a summary says of the weights."""
    facts: dict[str, object] = {}
    if panel is not None and panel.weights is not None:
        facts["subjects, counted by their weights"] = float(panel.weights.sum())
    if panel is not None and panel.sampling_weights is not None:
        facts["rows with a sampling weight above zero"] = int(np.count_nonzero(panel.sampling_weights))
    return facts


def require_enough_weight(panel: Panel) -> None:
    """Refuse weights so small that a likelihood has no degrees of freedom left for a variance."""
    if panel.weights is not None and weighted_row_count(panel) <= panel.x.shape[1]:
        raise InputError("The weights add up to fewer rows than there are coefficients. Scale them up.")
