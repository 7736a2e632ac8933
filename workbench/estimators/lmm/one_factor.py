"""One fit of a model whose only grouping factor is the subject, and whose noise is white.

No other factor is then left to solve for, so the likelihood is a sum over subjects. The whole fit is one
call to kernels/lmm.
"""

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.size_limits import WIDE, is_slow_fit
from workbench.estimators.common.degrees import Degrees, KenwardRoger, Satterthwaite, kenward_roger_covariance
from workbench.estimators.lmm.scaling import Scaling
from workbench.estimators.lmm.solved import Effects, Solved
from workbench.estimators.lmm.stream import fit_in_steps
from workbench.kernels.lmm.fit import KENWARD_ROGER, NO_DF, SATTERTHWAITE, Fitted, fit
from workbench.kernels.lmm.search import Rules

TOLERANCE = 1e-6  # the length of the last step, in standard errors
_DF_CODES: dict[object, int] = {"satterthwaite": SATTERTHWAITE, "kenward_roger": KENWARD_ROGER}


def solve_one_factor(panel: Panel, scaling: Scaling, reml: bool, df: object) -> Solved:
    """The estimates with their errors, and what predicts each subject's effects."""
    p = len(panel.x_names)
    rules = Rules(TOLERANCE, 0, p >= WIDE and not reml)
    df_code = _DF_CODES.get(df, NO_DF)
    if is_slow_fit():
        fitted = fit_in_steps(panel, scaling, rules, reml, df_code)
    else:
        fitted = fit(scaling.rows_of(panel), scaling.units, rules, reml, df_code)

    degrees: Degrees | None = None
    if df == "satterthwaite":
        degrees = Satterthwaite(fitted.root, fitted.spread)
    elif df == "kenward_roger":
        degrees = KenwardRoger(fitted.root, fitted.spread)
        fitted.covariance[:p, :p] = _inflated_covariance(fitted)

    m = panel.n_subjects
    g = fitted.g[:, :m].copy()  # a view would keep all of the work space
    return Solved(
        estimate=fitted.estimate,
        covariance=fitted.covariance,
        degrees=degrees,
        loglik=fitted.loglik,
        converged=fitted.converged,
        iterations=fitted.iterations,
        singular=fitted.singular,
        identified=fitted.identified,
        effects=[Effects(fitted.u[:, :m].T, g.T, fitted.cov, fitted.variance, scaling.effect_map)],
    )


def _inflated_covariance(fitted: Fitted) -> Floats:
    """Kenward and Roger's covariance of β."""
    p, q, m = fitted.loadings.shape
    cov_errors = fitted.errors[:, :-1].reshape(-1, q, q)
    pairs = np.einsum("kab,kcd->adbc", cov_errors, cov_errors).reshape(q, q, q * q)
    right = np.einsum("adm,kdm->kam", pairs @ fitted.g, fitted.loadings)
    second_order = fitted.loadings.reshape(p, q * m) @ right.reshape(p, q * m).T

    # Along σ² the weights of the rows do not change, so that part adds nothing.
    along_cov = fitted.spread - fitted.errors[:, -1, None, None] * np.eye(p)
    return kenward_roger_covariance(fitted.root, along_cov, second_order)
