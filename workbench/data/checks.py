"""What estimators require of a Panel. Each check raises `InputError` with the cause and the remedy."""

from collections.abc import Sequence
from itertools import combinations
from operator import mul
from typing import Any

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotri

from workbench.arrays import Floats, all_true
from workbench.data.orthonormal import MAX_INFLATION
from workbench.data.panel import Panel
from workbench.errors import InputError

# A column is collinear if the columns before it leave less than this share of its spread, as in R's `lm`.
_COLLINEAR = 1e-7
# A column is constant if its spread is less than this share of its size, which is rounding error.
_CONSTANT = 1e-13
_MIN_CONTRIBUTION = 1e-6  # of a column that a message names as a cause of collinearity
_MAX_NAMES_SHOWN = 6
_BLOCK_ROWS = 4096


def require_full_ranks(panel: Panel) -> None:
    """Refuse a constant or collinear column in any of the Panel's three designs."""
    require_full_rank(panel.x, panel.x_names, "mean")
    if not _is_start_of_x(panel, panel.z, panel.z_names):
        require_full_rank(panel.z, panel.z_names, "random-effects")
    if not _is_start_of_x(panel, panel.w, panel.w_names):
        require_full_rank(panel.w, panel.w_names, "variance")
    for factor in panel.several_factors:
        if not _is_start_of_x(panel, factor.z, factor.z_names):
            require_full_rank(factor.z, factor.z_names, f"{factor.name} random-effects")


def _is_start_of_x(panel: Panel, matrix: Floats, names: tuple[str, ...]) -> bool:
    """Whether a design is the first columns of x, and so has full rank if x has."""
    width = len(names)
    if width == 0:
        return True
    return names == panel.x_names[:width] and all_true(matrix == panel.x[:, :width])


def require_full_rank(matrix: Floats, names: Sequence[str], part: str = "mean") -> None:
    """Refuse a column that is constant, or a combination of those before it."""
    n_rows, n_columns = matrix.shape
    if n_columns == 0:
        return
    if n_rows < n_columns:
        raise InputError(f"The {part} model has {n_columns} columns but only {n_rows} rows. Use fewer terms.")

    # More rows can only add rank, so a few evenly spaced ones settle nearly every case.
    stride = n_rows // (64 + 16 * n_columns)
    odd_stride = stride | 1  # an even stride could miss one of two alternating values
    sample = matrix[::odd_stride]
    if _is_well_conditioned(dsyrk(1.0, sample, trans=1)):
        return
    if _far_from_collinear(sample) or (odd_stride > 1 and _far_from_collinear(matrix)):
        return
    dependent = _first_dependent_column(_scaled_triangle(matrix), matrix)
    if dependent is None:
        return

    column, causes = dependent
    if causes:
        fault = "is collinear with " + ", ".join(names[j] for j in causes[:_MAX_NAMES_SHOWN])
        if len(causes) > _MAX_NAMES_SHOWN:
            fault += ", ..."
    else:
        fault = "is constant" if matrix[0, column] else "is constant (always zero)"
    raise InputError(f"In the {part} model, {names[column]} {fault}. Take a term out of the formula.")


def _far_from_collinear(matrix: Floats) -> bool:
    """`_is_well_conditioned`, with each column's origin at its first value if there is an intercept."""
    origin = matrix[0] * _has_intercept(matrix)
    origin[0] = 0.0
    gram = np.zeros((len(origin), len(origin)))
    with np.errstate(all="ignore"):
        for start in range(0, len(matrix), _BLOCK_ROWS):
            block = matrix[start : start + _BLOCK_ROWS] - origin
            gram += block.T @ block
        gram /= len(matrix)
        all_vary = all_true(gram.diagonal() > (1e4 * _CONSTANT * origin) ** 2)
    return all_vary and _is_well_conditioned(gram)


def _is_well_conditioned(gram: Floats) -> bool:
    """Whether a Gram matrix proves full rank. It is far quicker than QR, but cannot judge a close case."""
    factor, failed = dpotrf(gram)
    if failed:
        return False
    inverse, _ = dpotri(factor)
    inflations = map(mul, gram.diagonal().tolist(), inverse.diagonal().tolist())
    return all(inflation < MAX_INFLATION for inflation in inflations)


def dependent_columns(matrix: Floats) -> list[int]:
    """Every column that adds nothing to those before it."""
    triangle = _scaled_triangle(matrix)
    remaining = list(np.flatnonzero(triangle.any(axis=0)))
    while remaining:
        found = _first_dependent_column(np.linalg.qr(triangle[:, remaining], "r"), matrix)
        if found is None:
            break
        del remaining[found[0]]
    return sorted(set(range(matrix.shape[1])) - set(remaining))


def _has_intercept(matrix: Floats) -> bool:
    return all_true(matrix[:, 0] == 1)


def _scaled_triangle(matrix: Floats) -> Floats:
    """The R of a QR factorisation, for columns of size 1."""
    size = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    size[size == 0] = 1
    # Beside an intercept a column's origin does not matter: a calendar year is as good as an age.
    origin = np.append(0, matrix[0, 1:]) * _has_intercept(matrix)
    triangle: Any = np.empty((0, matrix.shape[1]))
    for start in range(0, len(matrix), _BLOCK_ROWS):
        block = (matrix[start : start + _BLOCK_ROWS] - origin) / size
        triangle = np.linalg.qr(np.vstack([triangle, block]), "r")
    return triangle


def _first_dependent_column(triangle: Any, matrix: Floats) -> tuple[int, list[int]] | None:
    """From a design's triangle: the first column that adds nothing, and the columns that it repeats.

    The intercept is not named among those.
    """
    spread = np.linalg.norm(triangle, axis=0)
    constant = spread <= _CONSTANT * np.sqrt(len(matrix))
    collinear = np.abs(np.diag(triangle)) <= _COLLINEAR * spread
    dependent = constant | collinear
    if not dependent.any():
        return None
    k = int(dependent.argmax())
    if constant[k]:
        return k, []
    coefficients = np.linalg.solve(triangle[:k, :k], triangle[:k, k])
    contributions = np.abs(coefficients) * spread[:k] / spread[k]
    return k, [j for j in range(_has_intercept(matrix), k) if contributions[j] > _MIN_CONTRIBUTION]


def require_subjects(panel: Panel, least: int, purpose: str = "this model") -> None:
    """Refuse a Panel with fewer than `least` subjects. Those of weight zero do not count."""
    n_subjects = panel.n_subjects if panel.weights is None else np.count_nonzero(panel.weights)
    if n_subjects >= least:
        return
    dropped = f", after {panel.n_dropped:,} rows with missing values were dropped" if panel.n_dropped else ""
    raise InputError(
        f"Too few subjects: {purpose} needs at least {least}, and the data have {n_subjects}{dropped}. "
        "Check the subject column, or fit a smaller model."
    )


def require_levels(panel: Panel) -> None:
    """Refuse a single subject, or any other grouping factor with a single level."""
    for factor in panel.several_factors:
        if factor.n_levels < 2:
            raise InputError(
                f"The grouping factor {factor.name} has only one level, so its variance cannot be estimated. "
                "Check that column, or take its term out of the formula."
            )
    require_subjects(panel, 2, "a longitudinal model")


def require_usable_factors(panel: Panel) -> None:
    """Refuse two factors that are one under two names, and weights of subjects that are not independent."""
    for first, second in combinations(panel.several_factors, 2):
        share_an_effect = not set(first.z_names).isdisjoint(second.z_names)
        if share_an_effect and first.n_levels == second.n_levels and first.is_within(second):
            raise InputError(
                f"{first.name} and {second.name} group the rows in the same way, so their variances cannot "
                "be told apart. Keep one of them."
            )
    if panel.weights is not None and not panel.is_nested:
        raise InputError(
            "Weights count independent subjects, and with crossed grouping factors there are none. "
            "Drop weights=."
        )


def require_repeats(panel: Panel) -> None:
    """Refuse data in which variation between subjects cannot be told from variation within them."""
    for factor in panel.several_factors:
        if factor.n_levels == panel.n_obs:
            raise InputError(
                f"Every level of {factor.name} has one row, so its effects cannot be told from the noise. "
                "Take its term out of the formula."
            )
    if panel.n_obs == panel.n_subjects:
        raise InputError("Every subject has one row, but this model needs repeats. Check the subject column.")


def require_varying_response(panel: Panel) -> None:
    """Refuse a constant response. A constant count of successes is allowed if the trials vary."""
    if all_true(panel.y == panel.y[0]) and (panel.trials is None or np.ptp(panel.trials) == 0):
        name = "" if panel.design is None else f" {panel.design.model.response.label}"
        raise InputError(f"The response{name} is constant: it is always {panel.y[0]:g}. Check that column.")


def require_distinct_times(panel: Panel) -> None:
    """Refuse a Panel that has no times, or in which a subject has two rows at one time."""
    if panel.time is None:
        raise InputError("This model needs the time of each row. Name its column with time=.")
    tied_with_next = panel.time[1:] == panel.time[:-1]
    last_rows = panel.offsets[1:-1] - 1
    tied_with_next[last_rows] = False  # the next row is another subject's
    if np.count_nonzero(tied_with_next):
        k = int(tied_with_next.argmax())
        rows = "" if panel.rows is None else f" (rows {panel.rows[k] + 1} and {panel.rows[k + 1] + 1})"
        raise InputError(
            f"Subject {panel.subjects[panel.subject_index[k]]} has two rows at time {panel.time[k]:g}{rows}. "
            "Remove or average repeated visits."
        )
