"""The public function: checks, the fit, and its sandwich covariance."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from workbench.arrays import Floats
from workbench.data.checks import require_repeats, require_subjects
from workbench.data.formula import as_panel
from workbench.data.panel import Panel
from workbench.errors import InputError, require_count
from workbench.estimators.wiser import solve
from workbench.estimators.wiser.descent import Evaluation
from workbench.estimators.wiser.result import WiserFit
from workbench.estimators.wiser.tiled import Tiled, tile
from workbench.estimators.wiser.units import terms_of, units_of

_SINGULAR = 1e-12  # the least share of a parameter's information that the others must leave


def wiser(
    formula: str | Panel,
    data: Any = None,
    *,
    variance: str = "~ 1",
    rounds: int | None = None,
    weights: str | None = None,
    jobs: int | None = None,
) -> WiserFit:
    """Model the mean and the within-subject variance, assuming no distribution for either.

    formula: the mean and the random effects, as in `y ~ x + (1 + t | id)`; or a Panel.
    variance: the log within-subject variance, as in `~ w`.
    rounds: how often to solve the weighted moment equations. The default is to convergence, the paper
        uses 2, and 0 is the unweighted moment estimator.
    weights: a column that says how many times each subject counts.
    jobs: threads for a large fit; by default, one for each core. The answer does not depend on it.
    """
    if rounds is not None:
        require_count("rounds", rounds, least=0)
    panel = as_panel(formula, data, variance=variance, weights=weights)
    require_subjects(panel, len(panel.z_names) + 1, "WiSER with these random effects")
    require_repeats(panel)
    tiled = tile(panel, jobs)
    start = solve.least_squares_start(tiled)
    notes = []
    if rounds is None:
        descent = solve.score_to_convergence(tiled, start)
    else:
        descent = solve.run_rounds(tiled, solve.refine_tau(tiled, start), rounds)
        if descent.failure:
            descent = solve.run_rounds(tiled, start, rounds)
            notes.append("The Gauss-Newton start led nowhere, so the fit began again from least squares.")

    units, terms = units_of(tiled, start.level), terms_of(panel)
    failure, sandwich = descent.failure, _sandwich(descent.last)
    if failure or np.isnan(sandwich).any():
        _require_identified(tiled, len(terms))
        failure = failure or "The information matrix is singular at the estimate."
    loglik = -tiled.mean_weight * (
        descent.last.value + tiled.n_rows * np.log(np.sqrt(2 * np.pi) * units.residual_sd)
    )
    return WiserFit(
        title=_title(rounds),
        terms=terms,
        estimate=units.estimate(descent.point),
        covariance=units.jacobian @ sandwich @ units.jacobian.T / tiled.mean_weight,
        converged=not failure,
        n_obs=panel.n_obs,
        n_subjects=panel.n_subjects,
        n_dropped=panel.n_dropped,
        iterations=descent.steps,
        loglik=float(loglik) if rounds is None else None,
        notes=(*notes, *_cautions(failure, descent.on_boundary, rounds, panel.n_subjects <= len(terms))),
        on_boundary=descent.on_boundary,
        panel=panel,
    )


def _sandwich(last: Evaluation) -> Floats:
    """Section 3.2, in vech(Sigma): unlike a Cholesky factor, that is regular at the boundary."""
    factor = _regular_factor(last.information)
    if factor is None:
        return np.full_like(last.meat, np.nan)
    return dpotrs(factor, dpotrs(factor, last.meat)[0].T)[0]


def _regular_factor(information: Floats) -> Floats | None:
    factor, failed = dpotrf(information)
    return (
        factor if not failed and (factor.diagonal() ** 2 > _SINGULAR * information.diagonal()).all() else None
    )


def _require_identified(tiled: Tiled, size: int) -> None:
    """Tell a fault of the design, which shows even at V = I, from a fit that went astray."""
    if _regular_factor(solve.evaluate_likelihood(tiled, np.zeros(size), True).information) is None:
        raise InputError(solve.NOT_IDENTIFIED)


def _title(rounds: int | None) -> str:
    names = {None: "scoring to convergence", 0: "unweighted moment estimator", 1: "1 round"}
    return f"WiSER ({names.get(rounds, f'{rounds} rounds')})"


def _cautions(failure: str, on_boundary: bool, rounds: int | None, few_subjects: bool) -> tuple[str, ...]:
    notes = []
    if failure and rounds is None:
        notes.append(f"{failure} Some within-subject variance may be tending to zero: try a smaller model.")
    elif failure:
        notes.append(f"{failure} The default, scoring to convergence, is steadier than a count of rounds.")
    if on_boundary:
        notes.append(
            "Boundary fit: the covariance of the random effects is singular, so its intervals are unreliable."
        )
    if few_subjects:
        notes.append("With no more subjects than parameters, the sandwich standard errors are unreliable.")
    return tuple(notes)
