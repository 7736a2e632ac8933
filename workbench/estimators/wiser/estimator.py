"""The public function: checks, the fit, and its sandwich covariance."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from workbench.arrays import Floats
from workbench.data.checks import require_repeats, require_subjects
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.errors import InputError, require_count
from workbench.estimators.wiser import solve
from workbench.estimators.wiser.descent import Descent, Evaluation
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
    counted = _counted(panel)
    require_repeats(counted)
    tiled = tile(counted, jobs)
    start = solve.least_squares_start(tiled)
    descent, restarted = _solve(tiled, start, rounds)

    units, terms = units_of(tiled, start.level), terms_of(panel)
    failure, sandwich = descent.failure, _sandwich(descent.last)
    if failure or np.isnan(sandwich).any():
        _require_identified(tiled, len(terms))
        failure = failure or "The information matrix is singular at the estimate."
    constant = tiled.n_rows * np.log(np.sqrt(2 * np.pi) * units.residual_sd)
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
        loglik=float(-tiled.mean_weight * (descent.last.value + constant)) if rounds is None else None,
        notes=_notes(failure, descent.on_boundary, restarted, counted.n_subjects <= len(terms)),
        restarted=restarted,
        singular=descent.on_boundary,
        panel=panel,
    )


def _counted(panel: Panel) -> Panel:
    """The subjects that have weight. Whatever the others hold must not reach the sums."""
    if panel.weights is None or (panel.weights > 0).all():
        return panel
    if not (panel.weights >= 0).all():
        raise InputError("A weight is negative or missing. Give each subject a weight of zero or more.")
    return panel.take(np.flatnonzero(panel.weights))


def _solve(tiled: Tiled, start: solve.Start, rounds: int | None) -> tuple[Descent, bool]:
    """The fit, and whether its rounds needed a second start.

    Under poor weights, one large residual can leave equation (4) without a minimum.
    """
    if rounds is None:
        return solve.score_to_convergence(tiled, start), False
    descent = solve.run_rounds(tiled, solve.refine_tau(tiled, start), rounds)
    if not descent.failure:
        return descent, False
    steady = start._replace(point=solve.score_to_convergence(tiled, start).point)
    return solve.run_rounds(tiled, steady, rounds), True


def _sandwich(last: Evaluation) -> Floats:
    """Section 3.2, in vech(Sigma): unlike a Cholesky factor, that is regular at the boundary."""
    factor = _regular_factor(last.information)
    if factor is None:
        return np.full_like(last.meat, np.nan)
    return dpotrs(factor, dpotrs(factor, last.meat)[0].T)[0]


def _regular_factor(information: Floats) -> Floats | None:
    factor, failed = dpotrf(information)
    regular = not failed and (factor.diagonal() ** 2 > _SINGULAR * information.diagonal()).all()
    return factor if regular else None


def _require_identified(tiled: Tiled, size: int) -> None:
    """Tell a fault of the design, which shows even at V = I, from a fit that went astray."""
    if _regular_factor(solve.evaluate_likelihood(tiled, np.zeros(size), True).information) is None:
        raise InputError(solve.NOT_IDENTIFIED)


def _title(rounds: int | None) -> str:
    names = {None: "scoring to convergence", 0: "unweighted moment estimator", 1: "1 round"}
    return f"WiSER ({names.get(rounds, f'{rounds} rounds')})"


def _notes(failure: str, on_boundary: bool, restarted: bool, few_subjects: bool) -> tuple[str, ...]:
    notes = []
    if restarted:
        notes.append("The rounds failed from the paper's start, and began again from the default fit.")
    if failure:
        notes.append(
            f"{failure} Some within-subject variance may be tending to zero: look for outliers, or try a "
            "smaller model."
        )
    if on_boundary:
        notes.append(
            "Boundary fit: the covariance of the random effects is singular, so its intervals are unreliable."
        )
    if few_subjects:
        notes.append("With no more subjects than parameters, the sandwich standard errors are unreliable.")
    return tuple(notes)
