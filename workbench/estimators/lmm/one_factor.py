"""One fit of a model whose only grouping factor is the subject, and whose noise is white.

No other factor is then left to solve for, so the likelihood is a sum over subjects that kernels/lmm.py takes
for many of them at once.
"""

from workbench.data.panel import Panel
from workbench.estimators.lmm.cross_products import reduce_blocks
from workbench.estimators.lmm.inference import (
    covariance_of_estimates,
    is_identified,
    is_singular,
    predict_effects,
)
from workbench.estimators.lmm.likelihood import evaluate_one, subject_matrices
from workbench.estimators.lmm.scaling import Scaling
from workbench.estimators.lmm.small_sample import SmallSampleCorrections
from workbench.estimators.lmm.solve import covariance_coordinates, solve, starting_values
from workbench.estimators.lmm.solved import Solved


def solve_one_factor(panel: Panel, reml: bool, df: object) -> Solved:
    """The estimates with their errors, and each subject's predicted effects."""
    scaling = Scaling.of(panel)
    blocks = [reduced.products for reduced in reduce_blocks(panel, scaling)]
    beta, cov = starting_values(blocks)
    solution = solve(blocks, beta, cov, scaling.structure, reml=reml)

    # The solver's last step was not evaluated, so take the sums afresh.
    beta = solution.beta[0]
    cov = solution.cov[0]
    sums = evaluate_one(blocks, beta, cov, reml)
    variance = sums.variance[0]
    estimate = scaling.to_estimates(solution.beta, solution.cov, sums.variance)[0]
    loglik = scaling.original_loglik(sums.loglik[0], sums.n[0], reml)
    matrices = [subject_matrices(block, beta, cov) for block in blocks]
    effects, effect_sds = predict_effects(matrices, scaling, cov, variance)

    coordinates = covariance_coordinates(sums, scaling.structure)
    total_weight = sum(block.weights.sum() for block in blocks)
    singular = is_singular(coordinates, cov, total_weight)
    identified = is_identified(coordinates, total_weight)
    covariance = covariance_of_estimates(
        sums, coordinates, scaling, cov, singular=singular, identified=identified
    )
    degrees = None
    if df == "satterthwaite" or df == "kenward_roger":
        p = len(beta)
        corrections = SmallSampleCorrections(blocks, matrices, sums, scaling.beta_map)
        covariance[:p, :p], degrees = corrections.correct(df, cov, scaling.structure)

    return Solved(
        estimate=estimate,
        covariance=covariance,
        degrees=degrees,
        loglik=loglik,
        converged=solution.converged[0],
        iterations=solution.iterations,
        singular=singular,
        identified=identified,
        random_covs=[variance * scaling.effect_map @ cov @ scaling.effect_map.T],
        effects=[effects[: panel.n_subjects]],
        effect_sds=[effect_sds[: panel.n_subjects]],
    )
