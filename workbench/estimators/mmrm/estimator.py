"""The public function `mmrm`."""

import re
from typing import Any, get_args

import numpy as np

from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.terms import terms
from workbench.errors import InputError, require_choice
from workbench.estimators.degrees import IN_WORDS, DegreesName, df_of_terms, require_degrees
from workbench.estimators.leverage import few_subjects_notes
from workbench.estimators.lmm.estimator import counted_subjects
from workbench.estimators.mmrm.diagnosis import Diagnosis
from workbench.estimators.mmrm.inference import infer, uncertain_weights_note
from workbench.estimators.mmrm.law import Law
from workbench.estimators.mmrm.likelihood import Problem
from workbench.estimators.mmrm.maximise import maximise
from workbench.estimators.mmrm.result import MmrmFit
from workbench.estimators.mmrm.sandwich import Errors
from workbench.estimators.mmrm.structures import CovarianceName
from workbench.estimators.mmrm.visits import Visits, with_arms
from workbench.estimators.mmrm.working import Working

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
    given, arms = _read(formula, data, covariance_by, subject=subject, time=time, weights=weights)
    panel = counted_subjects(given)
    law = Law(covariance, Visits.of(panel), arms)
    working, diagnosis = Working.of(panel, law), Diagnosis(law)
    pooled = [working.patterns(arm) for arm in range(len(arms) or 1)]
    for arm, patterns in enumerate(pooled):
        diagnosis.require_data(arm, patterns)
    problem = Problem(pooled, law.structure, bool(reml), float(working.copies @ panel.counts))
    solution = maximise(problem)
    diagnosis.require_identified(problem, solution)

    estimate, joint, degrees = infer(problem, solution, working, df, errors)
    loglik, p = working.original_loglik(solution.point.loglik, problem.n_obs, reml), len(panel.x_names)
    n_parameters = len(estimate) - p * reml
    notes = diagnosis.notes(problem, solution) + _few_subjects(panel, df, errors)
    return MmrmFit(
        title=_title(covariance, covariance_by, reml, df, errors),
        terms=(*terms("mean", panel.x_names), *law.terms),
        estimate=estimate,
        covariance=joint,
        df=df_of_terms(degrees, p, len(estimate)),
        converged=solution.converged,
        n_obs=given.n_obs,
        n_subjects=given.n_subjects,
        n_dropped=given.n_dropped,
        iterations=solution.iterations,
        loglik=loglik,
        notes=notes + uncertain_weights_note(problem, solution, working, panel.x_names, df),
        panel=given,
        reml=bool(reml),
        aic=float(2 * n_parameters - 2 * loglik),
        bic=float(np.log(working.copies.sum()) * n_parameters - 2 * loglik),
        _law=law,
        _degrees=degrees,
    )


def _check_options(covariance: str, by: str | None, reml: bool, df: str | None, errors: str) -> None:
    require_choice("covariance", covariance, get_args(CovarianceName))
    require_choice("errors", errors, get_args(Errors))
    require_degrees(df, reml)
    if by is not None and not isinstance(by, str):
        raise InputError(f"covariance_by= takes the name of a column, such as 'arm', not {by!r}.")
    if df == "kenward_roger" and errors != "model":
        raise InputError(
            f'Kenward and Roger\'s method has errors of its own. With errors="{errors}", '
            'use df="satterthwaite".'
        )


def _read(formula: str | Panel, data: Any, by: str | None, **columns: Any) -> tuple[Panel, tuple[str, ...]]:
    """The Panel, and the arms that have a covariance of their own."""
    if isinstance(formula, str) and (in_r := _R_COVARIANCE.search(formula)):
        raise InputError(
            f"Take {in_r[1]}(...) out of the formula. Name the columns with subject= and time=, and the "
            "structure with covariance=."
        )
    arms = None if by is None or isinstance(formula, Panel) else f"~ 0 + factor(`{by}`)"
    return with_arms(as_panel(formula, data, variance=arms, **columns, random=False, visits=True), by)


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
