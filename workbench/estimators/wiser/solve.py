"""How WiSER gets from the data to an estimate: its starting values, and its procedures.

There are three procedures: scoring to convergence (the default), a fixed number of rounds (the paper's),
and the unweighted moment estimator (0 rounds). Each returns a Solution whose evaluation holds the sandwich's
bread and meat for all the parameters. A point is (beta, tau, vech Sigma) in internal units.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from workbench.arrays import Floats
from workbench.errors import InputError
from workbench.estimators.common.symmetric import copies, is_definite, nearest_semidefinite
from workbench.estimators.common.threads import map_blocks
from workbench.estimators.wiser import wide
from workbench.estimators.wiser.layout import TileBlock, empty_lanes
from workbench.estimators.wiser.minimise import TOLERANCE, Evaluation, Solution, minimise
from workbench.estimators.wiser.objectives import (
    MomentEquations,
    evaluate_likelihood,
    evaluate_round,
    likelihood_objective,
    split_point,
)
from workbench.estimators.wiser.tiled import TiledPanel
from workbench.kernels.wiser.start import excess_squares, gauss_newton_sums, start_sums
from workbench.vech import unvech

NOT_IDENTIFIED = (
    "The data cannot tell the variance parameters apart: subjects have too few visits, or too few distinct "
    "values of the random terms. Use fewer random effects."
)
_GAUSS_NEWTON_STEPS = 5  # as in the authors' code
_PILOT_STRIDE = 16  # a pilot fit takes one block in this many
_MIN_PILOT_SUBJECTS = 5  # for each parameter
_MAX_PILOT_CONDITION = 1e9
# An earlier round only supplies weights, and the estimate feels their error very little.
_EARLY_ROUND_TOLERANCE = TOLERANCE * 100


class WiserStart(NamedTuple):
    point: Floats
    intercept: Floats  # (l,) the change in tau that adds 1 to every log variance


def solve(
    data: TiledPanel, start: WiserStart, rounds: int | None, as_published: bool
) -> tuple[Solution, bool]:
    """The fit by the procedure that `rounds` names, and whether its rounds needed a second start.

    Under poor weights, one large residual can leave equation (4) without a minimum. We then start again
    from the default fit. The authors' code (`as_published`) goes on to its next round all the same.
    """
    if rounds is None:
        return score_to_convergence(data, pilot_start(data, start)), False
    solution = run_rounds(data, refine_tau(data, start), rounds, continue_after_failure=as_published)
    if as_published or not solution.failure:
        return solution, False
    default_fit = score_to_convergence(data, start)
    return run_rounds(data, start._replace(point=default_fit.point), rounds), True


def least_squares_start(data: TiledPanel) -> WiserStart:
    """Section 4: beta by OLS, tau from the log squared residuals, Sigma from their cross-products."""
    p, q, _ = data.sizes
    all_pairs, same_row, right_side, w_logs, w_sums = data.add_up(start_sums)

    # w is orthonormal, so a regression on it is a mean of products.
    intercept = w_sums / data.n_rows
    if intercept @ intercept < 1 - 1e-6:  # the columns of w do not span a constant
        raise InputError(
            "The within-subject variance needs an intercept, which absorbs differences in scale between "
            "subjects. Remove the 0 or -1 from its formula."
        )
    tau = w_logs / data.n_rows

    # The ridge matters only where no pair of visits tells of Sigma, and then starts it at zero.
    ridge = 1e-10
    left_side = (2 + ridge) * all_pairs - copies(q)[:, None] * same_row * copies(q)
    _, sigma, singular = dposv(left_side, copies(q) * right_side)
    if singular:
        raise InputError(NOT_IDENTIFIED)
    if not is_definite(sigma):
        sigma = nearest_semidefinite(sigma, left_side)

    beta = np.zeros(p)  # y is already the OLS residual
    return WiserStart(np.concatenate((beta, tau, sigma)), intercept)


def refine_tau(data: TiledPanel, start: WiserStart) -> WiserStart:
    """The Gauss-Newton steps on tau that the authors' code takes before its first round."""
    point = start.point.copy()
    _, tau, sigma = split_point(data, point)
    kernel = wide.gauss_newton_sums if data.is_wide else gauss_newton_sums

    def kernel_arguments(block: TileBlock) -> tuple[Any, ...]:
        (excess,) = empty_lanes((len(block.x),))
        excess_squares(block.x, block.z, unvech(sigma), excess)
        return block.w, excess, block.starts, block.weights

    blocks = map_blocks(kernel_arguments, data.blocks, data.jobs)
    for _ in range(_GAUSS_NEWTON_STEPS):
        left_side, right_side = data.add_up(kernel, tau, blocks=blocks)
        _, step, singular = dposv(left_side, right_side)
        if singular or not np.isfinite(step).all():
            break
        tau += step  # tau is a view of `point`
    return start._replace(point=point)


def pilot_start(data: TiledPanel, start: WiserStart) -> WiserStart:
    """On large data, a rough fit of a few blocks, which saves the first and most expensive passes over all.

    Those blocks may lack some level of a factor, so the start changes only if their fit is regular.
    """
    blocks = data.blocks[_PILOT_STRIDE // 2 :: _PILOT_STRIDE]
    n_subjects = sum(np.count_nonzero(block.weights) for block in blocks if not block.folded)
    if data.is_wide or n_subjects < _MIN_PILOT_SUBJECTS * len(start.point):
        return start
    pilot = replace(data, blocks=blocks)
    information = evaluate_likelihood(pilot, start.point, True).information
    if not np.isfinite(information).all() or np.linalg.cond(information) > _MAX_PILOT_CONDITION:
        return start
    rough = minimise(likelihood_objective(pilot, start.intercept), start.point, tolerance=1.0)
    if rough.failure or rough.on_boundary:
        return start
    return start._replace(point=rough.point)


def score_to_convergence(data: TiledPanel, start: WiserStart) -> Solution:
    """Refresh the weights at every step. The fixed point maximises the Gaussian likelihood."""
    solution = minimise(likelihood_objective(data, start.intercept), start.point, for_sandwich=True)
    if solution.evaluation.meat.size:
        return solution
    return solution._replace(evaluation=evaluate_likelihood(data, solution.point, True))


@np.errstate(all="ignore")  # the weights that follow a failed round may overflow
def run_rounds(
    data: TiledPanel, start: WiserStart, rounds: int, continue_after_failure: bool = False
) -> Solution:
    """Solve equation (4) `rounds` times, each under weights from the last; for 0, once under V = I.

    A round that fails ends the fit. With `continue_after_failure`, the next starts from wherever it stopped.
    """
    p, _, _ = data.sizes
    equations = MomentEquations(data)
    variances = start.point[p:]  # (tau, vech Sigma)
    steps = 0
    earlier_round_failed = False
    for number in range(1, max(rounds, 1) + 1):
        is_last = number >= rounds
        equations.fix_weights(variances if rounds else np.zeros_like(variances))
        beta = equations.least_squares_beta()
        equations.fix_beta(beta)
        tolerance = TOLERANCE if is_last else _EARLY_ROUND_TOLERANCE
        solution = minimise(equations.objective(start.intercept), variances, tolerance, for_sandwich=is_last)
        variances = solution.point
        steps += solution.steps
        if solution.failure:
            if is_last or not continue_after_failure:
                break
            earlier_round_failed = True

    evaluation = solution.evaluation
    if not evaluation.meat.size:
        evaluation = equations.evaluate(variances, True)
    return solution._replace(
        point=np.concatenate((beta, variances)),
        steps=steps,
        evaluation=equations.with_beta_information(evaluation),
        working=equations.working,
        earlier_round_failed=earlier_round_failed,
    )


def evaluate_at(solution: Solution, data: TiledPanel) -> Evaluation:
    """The bread and meat of any subjects at a finished fit, under the equations that it solved."""
    if solution.working is None:
        return evaluate_likelihood(data, solution.point, True)
    return evaluate_round(data, solution.point, solution.working)
