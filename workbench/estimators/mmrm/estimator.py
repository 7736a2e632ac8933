"""The public function `mmrm`: read the data, maximise the likelihood, and assemble the fit."""

import re
from typing import Any, get_args

from workbench.data.checks import require_repeats
from workbench.data.formulas.formula import as_panel
from workbench.data.noise import strata_formula
from workbench.data.panel import Panel
from workbench.data.terms import terms
from workbench.errors import InputError, require_choice
from workbench.estimators.common.error_options import DfChoice, ErrorOptions, ErrorsName
from workbench.estimators.common.fit import fitted_data
from workbench.estimators.common.likelihood_ratio import aic, bic
from workbench.estimators.common.weights import require_enough_weight, without_zero_weights
from workbench.estimators.mmrm.identification import require_enough_data, require_identified
from workbench.estimators.mmrm.inference import infer
from workbench.estimators.mmrm.likelihood import Problem
from workbench.estimators.mmrm.notes import covariance_notes, many_parameters_notes, sample_size_notes
from workbench.estimators.mmrm.patterns import pool_arm
from workbench.estimators.mmrm.result import MmrmFit
from workbench.estimators.mmrm.scaling import ScaledRows, require_room, scale_rows
from workbench.estimators.mmrm.solve import solve
from workbench.estimators.mmrm.structures import CovarianceName
from workbench.estimators.mmrm.visits import CovarianceModel, Visits, with_arms

_R_COVARIANCE = re.compile(r"\b(us|ar1h?|csh?|toeph?|adh?|sp_exp)\s*\([^|]*\|")  # as R's mmrm has it


def mmrm(
    formula: str | Panel,
    data: Any = None,
    *,
    subject: str | None = None,
    time: str | None = None,
    covariance: CovarianceName = "unstructured",
    covariance_by: str | None = None,
    reml: bool = True,
    df: DfChoice = "satterthwaite",
    errors: ErrorsName = "model",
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
    df : {"satterthwaite", "kenward_roger", "between_within", None} or float
        The degrees of freedom of t and F tests. Kenward and Roger's method also widens the standard
        errors, and needs REML. None uses the normal law.
    errors : str
        The standard errors of the coefficients: `model`, or `sandwich`, which holds under a wrong covariance.
        `bell_mccaffrey`, `kauermann_carroll`, `fay_graubard` and `mancl_derouen` correct it for few subjects.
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
    _check_covariance(covariance, covariance_by)
    options = ErrorOptions.checked(errors, df, reml)
    given, arms = _read(formula, data, covariance_by, subject=subject, time=time, weights=weights)
    require_enough_weight(given)
    panel = without_zero_weights(given)
    require_repeats(panel)

    model = CovarianceModel(covariance, Visits.of(panel), arms)
    require_room(panel, model, options.is_robust)
    rows = scale_rows(panel, model)
    problem = _prepare(panel, rows, model, bool(reml))
    solution = solve(problem)
    require_identified(model, problem, solution)

    estimate, joint_covariance, degrees = infer(problem, solution, rows, panel, options)
    loglik = rows.scaling.original_loglik(solution.gls.loglik, problem.n_obs, reml)
    n_parameters = solution.gls.theta.size if reml else len(estimate)
    notes = (
        *covariance_notes(model, problem, solution),
        *sample_size_notes(panel, reml, options),
        *many_parameters_notes(problem, solution, rows.scaling, panel.x_names, df),
    )
    return MmrmFit(
        **fitted_data(given),
        title=_title(covariance, covariance_by, reml, options),
        terms=(*terms("mean", panel.x_names), *model.terms),
        estimate=estimate,
        covariance=joint_covariance,
        degrees=degrees,
        converged=solution.converged,
        iterations=solution.iterations,
        loglik=loglik,
        notes=notes,
        reml=bool(reml),
        aic=aic(loglik, n_parameters),
        bic=bic(loglik, n_parameters, rows.weights.sum()),
        _covariance_model=model,
    )


def _check_covariance(covariance: str, by: str | None) -> None:
    require_choice("covariance", covariance, get_args(CovarianceName))
    if by is not None and not isinstance(by, str):
        raise InputError(f"covariance_by= takes the name of a column, such as 'arm', not {by!r}.")


def _read(formula: str | Panel, data: Any, by: str | None, **columns: Any) -> tuple[Panel, tuple[str, ...]]:
    """The Panel, and the arms that have a covariance of their own."""
    r_term = _R_COVARIANCE.search(formula) if isinstance(formula, str) else None
    if r_term:
        raise InputError(
            f"Take {r_term[1]}(...) out of the formula. Name the columns with subject= and time=, and the "
            "structure with covariance=."
        )
    arm_formula = None if by is None or isinstance(formula, Panel) else strata_formula(by)
    panel = as_panel(formula, data, variance=arm_formula, **columns, random=False, visits=True)
    return with_arms(panel, by)


def _prepare(panel: Panel, rows: ScaledRows, model: CovarianceModel, reml: bool) -> Problem:
    """Pool the subjects of each arm, and check that they can identify its covariance."""
    pooled = [pool_arm(rows, arm) for arm in range(len(model.arms) or 1)]
    for arm, patterns in enumerate(pooled):
        require_enough_data(model, arm, patterns)
    return Problem.of(pooled, model.structure, reml, float(rows.weights.dot(panel.counts)))


def _title(covariance: str, by: str | None, reml: bool, options: ErrorOptions) -> str:
    method = "REML" if reml else "maximum likelihood"
    arms = f" by {by}" if by else ""
    details = ", ".join([f"{covariance}{arms}", *options.words])
    return f"MMRM by {method} ({details})"
