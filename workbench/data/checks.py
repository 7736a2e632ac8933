"""What estimators require of a Panel. Each check raises `InputError` with the cause and the remedy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from workbench.arrays import Floats
from workbench.data.orthonormal import safe_factors
from workbench.data.panel import Panel
from workbench.errors import InputError

_COLLINEAR = 1e-7  # the share of a column's spread left by the columns before it; R's `lm` uses the same
_CONSTANT = 1e-13  # a column's spread as a share of its size: below this it is rounding error
_BLOCK = 4096


def require_full_rank(matrix: Floats, names: Sequence[str], part: str = "mean") -> None:
    """Refuse a column that is constant, or a combination of those before it."""
    n, p = matrix.shape
    if p == 0:
        return
    if n < p:
        raise InputError(f"The {part} model has {p} columns but only {n} rows. Use fewer terms.")
    # Rows can only add rank, so a spread-out few settle nearly every case in no time.
    stride = n // (64 + 16 * p)
    if (stride > 1 and _far_from_collinear(matrix[:: stride | 1])) or _far_from_collinear(matrix):
        return
    if (found := _dependent(matrix, _COLLINEAR)) is None:
        return
    k, partners = found
    if partners:
        fault = f"is collinear with {', '.join(names[j] for j in partners[:6])}" + ", ..." * (
            len(partners) > 6
        )
    else:
        fault = "is constant" if matrix[0, k] else "is constant (always zero)"
    raise InputError(f"In the {part} model, {names[k]} {fault}. Take a term out of the formula.")


def _far_from_collinear(matrix: Floats) -> bool:
    """A proof from the Gram matrix, which is far quicker than QR but cannot judge a close case."""
    origin = matrix[0] * (matrix[:, 0] == 1).all()
    origin[0] = 0.0
    parts = (matrix[start : start + _BLOCK] - origin for start in range(0, len(matrix), _BLOCK))
    with np.errstate(all="ignore"):
        gram = np.asarray(sum(part.T @ part for part in parts)) / len(matrix)
        varies = (gram.diagonal() > (1e4 * _CONSTANT * origin) ** 2).all()
    return bool(varies) and safe_factors(gram) is not None


def _dependent(matrix: Floats, tolerance: float) -> tuple[int, list[int]] | None:
    """The first column that adds nothing, and the columns besides the intercept that it repeats."""
    intercept = int((matrix[:, 0] == 1).all())
    size = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    size[size == 0] = 1
    # Beside an intercept a column's origin is immaterial: a calendar year is as good as an age.
    origin = np.append(0, matrix[0, 1:]) * intercept
    triangle: Any = np.empty((0, matrix.shape[1]))
    for start in range(0, len(matrix), _BLOCK):
        triangle = np.linalg.qr(np.vstack([triangle, (matrix[start : start + _BLOCK] - origin) / size]), "r")
    spread = np.linalg.norm(triangle, axis=0)
    constant = spread <= _CONSTANT * np.sqrt(len(matrix))
    if not (faulty := constant | (np.abs(np.diag(triangle)) <= tolerance * spread)).any():
        return None
    k = int(faulty.argmax())
    if constant[k]:
        return k, []
    shares = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k])) * spread[:k] / spread[k]
    return k, [j for j in range(intercept, k) if shares[j] > 1e-6]


def require_full_ranks(panel: Panel) -> None:
    require_full_rank(panel.x, panel.x_names, "mean")
    for matrix, names, part in (
        (panel.z, panel.z_names, "random-effects"),
        (panel.w, panel.w_names, "variance"),
    ):
        if names and not (
            names == panel.x_names[: len(names)] and (matrix == panel.x[:, : len(names)]).all()
        ):
            require_full_rank(matrix, names, part)


def require_subjects(panel: Panel, least: int, purpose: str = "this model") -> None:
    found = panel.n_subjects if panel.weights is None else np.count_nonzero(panel.weights)
    if found < least:
        dropped = (
            f", after {panel.n_dropped:,} rows with missing values were dropped" if panel.n_dropped else ""
        )
        raise InputError(
            f"Too few subjects: {purpose} needs at least {least}, and the data have {found}{dropped}. "
            "Check the subject column, or fit a smaller model."
        )


def require_repeats(panel: Panel) -> None:
    """Refuse data in which variation between subjects cannot be told from variation within them."""
    if panel.n_obs == panel.n_subjects:
        raise InputError("Every subject has one row, but this model needs repeats. Check the subject column.")


def require_varying_response(panel: Panel) -> None:
    if panel.y.min() == panel.y.max() and (panel.trials is None or np.ptp(panel.trials) == 0):
        name = "" if panel.design is None else f" {panel.design.model.response.label}"
        raise InputError(f"The response{name} is constant: it is always {panel.y[0]:g}. Check that column.")


def require_distinct_times(panel: Panel) -> None:
    if panel.time is None:
        raise InputError("This model needs the time of each row. Name its column with time=.")
    tied = panel.time[1:] == panel.time[:-1]
    tied[panel.offsets[1:-1] - 1] = False
    if tied.any():
        k = int(tied.argmax())
        rows = "" if panel.rows is None else f" (rows {panel.rows[k] + 1} and {panel.rows[k + 1] + 1})"
        raise InputError(
            f"Subject {panel.subjects[panel.subject_index[k]]} has two rows at time {panel.time[k]:g}{rows}. "
            "Remove or average repeated visits."
        )
