"""The public function `mmrm`."""

import re
from typing import Any, get_args

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_full_rank, require_repeats
from workbench.data.formulas.formula import as_panel
from workbench.data.memory import require_memory
from workbench.data.panel import Panel
from workbench.data.terms import terms
from workbench.errors import InputError, require_choice
from workbench.estimators.degrees import IN_WORDS, DegreesName, df_of_terms, require_reml
from workbench.estimators.leverage import few_subjects_notes
from workbench.estimators.lmm.basis import Columns
from workbench.estimators.mmrm.diagnosis import Diagnosis
from workbench.estimators.mmrm.inference import infer
from workbench.estimators.mmrm.law import Law
from workbench.estimators.mmrm.likelihood import Problem, differentiate, evaluate
from workbench.estimators.mmrm.maximise import Solution, maximise, start
from workbench.estimators.mmrm.patterns import pool
from workbench.estimators.mmrm.result import MmrmFit
from workbench.estimators.mmrm.sandwich import Errors, Sandwich, whiten
from workbench.estimators.mmrm.structures import CovarianceName, structure_of
from workbench.estimators.mmrm.visits import Visits, arm_of, with_arms

_R_COVARIANCE = re.compile(r"\b(us|ar1h?|csh?|toeph?|adh?|sp_exp)\s*\([^|]*\|")  # as R's mmrm has it
_ERRORS_IN_WORDS = {"model": "", "sandwich": ", sandwich errors", "mancl_derouen": ", Mancl-DeRouen errors"}


def mmrm(
    formula: str | Panel,
    data: Any = None,
    *,
    subject: str | None = None,
    time: str | None = None,
    covariance: CovarianceName = "unstructured",
    covariance_by: str | None = None,
    reml: bool = True,
    df: DegreesName | None = "satterthwaite",
    errors: Errors = "model",
    weights: str | None = None,
) -> MmrmFit:
    """Fit a mixed model for repeated measures: a linear mean, and a covariance among scheduled visits.

    Parameters
    ----------
    formula : str or Panel
        The mean, such as `y ~ base + arm * factor(visit)`, with no random effects.
    data : table or path
        A row for each subject and visit. Any visits may be missing, as rows or as values.
    subject : str
        The column that names the subject.
    time : str
        The column that names the visit, by numbers or labels. Lags are counted in visits.
    covariance : {"unstructured", "ar1", "exchangeable", "toeplitz", "heterogeneous_ar1"}
        The structure of the covariance among a subject's visits.
    covariance_by : str, optional
        A column, such as the arm, each of whose levels gets a covariance of its own.
    reml : bool
        Maximise the restricted likelihood, or else the likelihood.
    df : {"satterthwaite", "kenward_roger", None}
        The degrees of freedom of t and F tests. Kenward and Roger's method also widens the standard
        errors, and needs REML. None uses the normal law.
    errors : {"model", "sandwich", "mancl_derouen"}
        The standard errors of the coefficients. The sandwich holds under a wrong covariance, and
        Mancl and DeRouen's corrects it for few subjects.
    weights : str, optional
        A column that says how many times each subject counts.

    Returns
    -------
    MmrmFit
        The coefficients are the component `mean`, and the covariance is in `noise` and `correlation`.

    Examples
    --------
    >>> import workbench as wb
    >>> formula = "FEV1 ~ FEV1_BL + ARMCD * factor(VISITN)"
    >>> fit = wb.mmrm(formula, wb.example("fev"), subject="USUBJID", time="VISITN")
    >>> fit.table().set_index("term").loc["ARMCD[T.TRT]", ["estimate", "se", "df"]].astype(float).round(1)
    estimate      4.7
    se            1.1
    df          143.7
    Name: ARMCD[T.TRT], dtype: float64
    """
    _check_options(covariance, covariance_by, reml, df, errors)
    if isinstance(formula, str) and (in_r := _R_COVARIANCE.search(formula)):
        raise InputError(
            f"Take {in_r[1]}(...) out of the formula. Name the columns with subject= and time=, and the "
            "structure with covariance=."
        )
    by_arm = (
        None if covariance_by is None or isinstance(formula, Panel) else f"~ 0 + factor(`{covariance_by}`)"
    )
    given = as_panel(
        formula, data, variance=by_arm, subject=subject, time=time, weights=weights, random=False, visits=True
    )
    given, arms = with_arms(given, covariance_by)
    panel = _counted(given)
    visits = Visits.of(panel)
    places, arm = visits.places(panel), arm_of(panel, arms)
    copies = np.ones(panel.n_subjects) if panel.weights is None else panel.weights

    # In working columns X is orthonormal, and y is its residual, scaled. So units change nothing.
    columns = Columns.of(panel.x, panel.y)
    rows = np.concatenate((columns.apply(panel.x, panel.y), np.zeros((1, len(columns.centre)))))
    if np.einsum("np,np->p", rows, rows)[:-1].min() < 0.999 * panel.n_obs:  # only a collinear column is short
        require_full_rank(panel.x, panel.x_names)
    diagnosis = Diagnosis(covariance, visits, arms)
    problem = _problem(rows, places, copies, arm, diagnosis, bool(reml))
    solution = _solve(problem)
    diagnosis.require_identified(problem, solution)

    transform, point, structure = columns.matrix, solution.point, problem.structure
    unit, p = 1 / transform[-1, -1], len(panel.x_names)
    beta_map = transform[:-1, :-1] * unit
    units = np.tile(np.where(np.arange(structure.size) < structure.n_variances, unit**2, 1), len(point.theta))
    sandwich = None
    if errors != "model" and solution.converged:
        whitened = whiten(rows @ point.mix, places, np.array([*map(structure.matrix, point.theta)]), arm)
        sandwich = Sandwich.of(beta_map @ point.root, whitened, copies, errors == "mancl_derouen")
    beta_cov, theta_cov, degrees = infer(problem, solution, beta_map, df, sandwich)
    joint = np.zeros((p + len(units),) * 2)
    joint[:p, :p], joint[p:, p:] = beta_cov, theta_cov * units * units[:, None]

    loglik = point.loglik - (problem.n_obs - p * reml) * np.log(unit)
    if reml:  # log|X'V⁻¹X| depends on the units of X
        loglik += np.log(transform.diagonal()[:-1]).sum()
    n_parameters = len(units) + p * (not reml)
    own = (term for label in arms or [None] for term in structure.terms(visits.labels, label))
    return MmrmFit(
        title=_title(covariance, covariance_by, reml, df, errors),
        terms=(*terms("mean", panel.x_names), *own),
        estimate=np.append(beta_map @ point.beta - transform[:-1, -1] * unit, point.theta.ravel() * units),
        covariance=joint,
        converged=solution.converged,
        n_obs=given.n_obs,
        n_subjects=given.n_subjects,
        n_dropped=given.n_dropped,
        iterations=solution.iterations,
        loglik=float(loglik),
        notes=diagnosis.notes(problem, solution) + _few_subjects(panel, df, errors),
        df=df_of_terms(degrees, p, len(joint)),
        _degrees=degrees,
        reml=bool(reml),
        aic=float(2 * n_parameters - 2 * loglik),
        bic=float(np.log(copies.sum()) * n_parameters - 2 * loglik),
        _law=Law(covariance, visits, arms),
        panel=given,
    )


def _check_options(covariance: str, by: str | None, reml: bool, df: str | None, errors: str) -> None:
    require_choice("covariance", covariance, get_args(CovarianceName))
    require_choice("reml", reml, (False, True))
    require_choice("df", df, (*get_args(DegreesName), None))
    require_choice("errors", errors, get_args(Errors))
    require_reml(df, reml)
    if by is not None and not isinstance(by, str):
        raise InputError(f"covariance_by= takes the name of a column, such as 'arm', not {by!r}.")
    if df == "kenward_roger" and errors != "model":
        raise InputError(
            f'Kenward and Roger\'s method has errors of its own. With errors="{errors}", '
            'use df="satterthwaite".'
        )


def _counted(panel: Panel) -> Panel:
    """The subjects whose weight is not zero."""
    if panel.weights is not None and not panel.weights.all():
        panel = panel.take(np.flatnonzero(panel.weights))
    require_repeats(panel)
    if panel.weights is not None and panel.weights @ panel.counts <= panel.x.shape[1]:
        raise InputError("The weights add up to fewer rows than there are coefficients. Scale them up.")
    return panel


def _problem(
    rows: Floats, places: Ints, copies: Floats, arm: Ints, diagnosis: Diagnosis, reml: bool
) -> Problem:
    (m, size), n_arms = places.shape, max(len(diagnosis.arms), 1)
    cells = size**2 * (8 * min(m, 2**size) + rows.shape[1] ** 2)
    cells += {"unstructured": 3 * size**4, "toeplitz": 6 * size**3}.get(diagnosis.covariance, 0)
    require_memory(8 * cells, f"This covariance of {size} visits", "Use fewer visits or a simpler structure.")
    pooled = []
    for k in range(n_arms):
        own = arm == k
        if not own.any():
            raise InputError(f"Arm {diagnosis.arms[k]} has no subject to estimate its covariance from.")
        pooled.append(pool(rows, places[own], copies[own]))
        diagnosis.require_data(k, pooled[-1])
    return Problem(pooled, structure_of(diagnosis.covariance, size), reml, copies @ (places >= 0).sum(axis=1))


def _solve(problem: Problem) -> Solution:
    point = evaluate(problem, np.array([start(problem.structure, arm) for arm in problem.arms]))
    if point is None:
        raise InputError("The columns of the mean are too nearly collinear. Take a term out of the formula.")
    return maximise(problem, point, differentiate(problem, point))


def _title(covariance: str, by: str | None, reml: bool, df: str | None, errors: str) -> str:
    arms, degrees = f" by {by}" if by else "", f", {IN_WORDS[df]} df" if df else ""
    method = "REML" if reml else "maximum likelihood"
    return f"MMRM by {method} ({covariance}{arms}{_ERRORS_IN_WORDS[errors]}{degrees})"


def _few_subjects(panel: Panel, df: str | None, errors: str) -> tuple[str, ...]:
    if errors == "sandwich":
        return few_subjects_notes(panel, "sandwich", 'Use errors="mancl_derouen".')
    if df is None:
        return few_subjects_notes(panel, "model", 'Use df="satterthwaite" or "kenward_roger".')
    return few_subjects_notes(panel, "corrected")
