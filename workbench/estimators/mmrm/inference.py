"""The covariance of the estimates, and the degrees of freedom that go with it."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from workbench.arrays import Floats
from workbench.estimators.degrees import Degrees, KenwardRoger, Satterthwaite, kenward_roger_covariance
from workbench.estimators.mmrm.likelihood import Problem, second_order
from workbench.estimators.mmrm.maximise import Solution
from workbench.estimators.mmrm.sandwich import Sandwich


def infer(
    problem: Problem, solution: Solution, beta_map: Floats, df: str | None, sandwich: Sandwich | None
) -> tuple[Floats, Floats, Degrees | None]:
    """The covariance of β, that of the working covariance parameters, and β's degrees of freedom.

    `beta_map` is the derivative of β in the working β. The second is the inverse of the observed
    information, as in SAS and in R's mmrm. A fit that did not converge has none of the three.
    """
    point, slopes = solution.point, solution.slopes
    root, (k, p, _) = beta_map @ point.root, slopes.sensitivity.shape
    if not solution.converged:
        return np.full((p, p), np.nan), np.full((k, k), np.nan), None
    theta_root = dtrtri(dpotrf(slopes.observed)[0])[0]
    theta_cov = theta_root @ theta_root.T
    if sandwich:
        influences = sandwich.covariance_root
        return influences @ influences.T, theta_cov, sandwich if df else None
    spread = (theta_root.T @ slopes.sensitivity.reshape(k, -1)).reshape(k, p, p)
    if df == "kenward_roger":
        inflated = kenward_roger_covariance(root, spread, second_order(problem, point, theta_cov))
        return inflated, theta_cov, KenwardRoger(root, spread)
    return root @ root.T, theta_cov, Satterthwaite(root, spread) if df else None
