"""The public function `impute`: fit an MMRM, fill in the missed visits, and compare the arms."""

import math
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

from workbench.arrays import Floats
from workbench.data.files.cells import column_name
from workbench.data.formulas.formula import as_panel
from workbench.data.formulas.user_tables import as_table, select
from workbench.data.formulas.values import NO_LEVEL, find_levels
from workbench.data.panel import Panel
from workbench.data.responses.strategies import Strategy
from workbench.data.terms import Term, terms
from workbench.errors import ConvergenceWarning, InputError, require_choice, require_count, unknown
from workbench.estimators.common.few_subjects import few_subjects_notes
from workbench.estimators.impute.completion import Imputer, Parameters
from workbench.estimators.impute.methods import ConditionalMean, Method, Multiple
from workbench.estimators.impute.result import ImputationFit, assumptions
from workbench.estimators.impute.schedule import require_known_order
from workbench.estimators.impute.trial import Arms, Trial, read_trial
from workbench.estimators.mmrm.estimator import mmrm
from workbench.estimators.mmrm.result import MmrmFit

MethodName = Literal["conditional_mean", "multiple"]
_DEFAULT_IMPUTATIONS = 100
_MMRM_ADVICE = "Use a simpler structure"  # how it begins


def impute(
    formula: str,
    data: Any = None,
    *,
    subject: str | None = None,
    time: str | None = None,
    arm: str | None = None,
    reference: str | int | float | None = None,
    adjust: str = "~ 1",
    strategy: Strategy = "mar",
    delta: float | Mapping[Any, float] = 0.0,
    method: MethodName = "conditional_mean",
    imputations: int | None = None,
    seed: int = 1,
) -> ImputationFit:
    """Impute the missed visits of a trial, and compare its arms at each visit by an ANCOVA.

    Parameters
    ----------
    formula : str
        The mean of the imputation model, such as `y ~ base * factor(visit) + arm * factor(visit)`. That model
        is an MMRM with one unstructured covariance.
    data : table or path
        A row for each subject and visit. A missed visit may have no row, or no response.
    subject : str
        The column that names the subject.
    time : str
        The column that names the visit.
    arm : str
        The column that names the arm to which the subject was randomised.
    reference : str or number
        The arm that the others are compared with, and that their dropouts come to resemble.
    adjust : str
        The baseline covariates of the ANCOVA, such as `~ base`.
    strategy : {"mar", "jump_to_reference", "copy_reference", "copy_increments"}
        What is assumed of the visits after a subject's last observed one.
    delta : float or dict
        Added to each value that is imputed after dropout, in all arms but the reference. In Python, a dict
        gives any arms a shift of their own.
    method : {"conditional_mean", "multiple"}
        Conditional means with the jackknife's standard errors, or multiple imputation with Rubin's.
    imputations : int, optional
        How many tables multiple imputation draws. The default is 100.
    seed : int
        The same seed gives the same imputations. Conditional means do not depend on it.

    Returns
    -------
    ImputationFit
        The component `mean` has each arm's difference from the reference, in the order of the visits.

    Examples
    --------
    >>> import workbench as wb
    >>> formula = "FEV1 ~ FEV1_BL + ARMCD * factor(VISITN)"
    >>> columns = {"subject": "USUBJID", "time": "VISITN", "arm": "ARMCD", "reference": "PBO"}
    >>> fit = wb.impute(formula, wb.example("fev"), **columns, strategy="jump_to_reference")
    >>> fit.coef().round(1).tolist()
    [4.4, 4.0, 3.1, 3.4]
    """
    _check_options(formula, strategy, method, imputations, seed)
    for option, name in {"subject": subject, "time": time, "arm": arm}.items():
        if not isinstance(name, str):
            raise InputError(f"Name the column of the {option} with {option}=.")
    table = as_table(data)
    observed = as_panel(formula, table, subject=subject, time=time, random=False, visits=True)
    trial = read_trial(table, observed, column_name(arm), reference, adjust, switches_arm=strategy != "mar")
    imputer = Imputer(trial, strategy, _shifts(delta, trial.arms))
    if strategy != "mar" or imputer.delta.any():
        time_column = select(table, observed.design.model.columns)[column_name(time)]
        require_known_order(trial.schedule.visits, observed, time_column)

    model, estimates = _fit_model(observed)
    completion: Method
    if method == "multiple":
        completion = Multiple(imputer, model, estimates, seed, imputations or _DEFAULT_IMPUTATIONS)
    else:
        completion = ConditionalMean(imputer, model, estimates, seed)
    pooled = completion.pool_ancova(_effect_terms(trial))
    notes = (*pooled.notes, *_data_notes(imputer, observed), *_sample_size_notes(trial.arms, method))
    return ImputationFit(
        **pooled._replace(notes=notes)._asdict(),
        title=_title(adjust, completion),
        n_obs=observed.n_obs,
        n_subjects=len(trial.y),
        n_dropped=int((trial.schedule.visit_of_row < 0).sum()),
        iterations=model.iterations,
        model=model,
        n_imputed=int(trial.missing.sum()),
        _method=completion,
    )


def _check_options(formula: object, strategy: str, method: str, imputations: int | None, seed: int) -> None:
    if isinstance(formula, Panel):
        raise InputError("A Panel has lost its missed visits. Give impute a formula and the table.")
    require_choice("strategy", strategy, get_args(Strategy))
    require_choice("method", method, get_args(MethodName))
    require_count("seed", seed, least=0)
    if imputations is not None:
        require_count("imputations", imputations, least=2)
        if method != "multiple":
            raise InputError('Conditional means are not drawn. With imputations=, give method="multiple".')


def _shifts(delta: Any, arms: Arms) -> Floats:
    """(arms,) each arm's δ."""
    by_arm = delta if isinstance(delta, Mapping) else {arms.levels[arm]: delta for arm in arms.compared}
    shifts = np.zeros(len(arms.levels))
    for (label, shift), arm in zip(by_arm.items(), find_levels(arms.levels, by_arm), strict=True):
        if arm == NO_LEVEL:
            raise unknown("arm in delta", label, arms.labels)
        if not isinstance(shift, Real) or not math.isfinite(shift):
            raise InputError(f"delta takes a number, or a dict with a number for some arms, not {delta!r}.")
        shifts[arm] = shift
    return shifts


def _fit_model(observed: Panel) -> tuple[MmrmFit, Parameters]:
    """The imputation model and its estimates. Its own advice, a simpler covariance, is not on offer here."""
    remedy = "impute has no simpler covariance, so leave out or merge the visits at fault."
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model = mmrm(observed)
    except InputError as error:
        cause, has_advice, _ = str(error).partition(_MMRM_ADVICE)
        raise InputError(cause + remedy if has_advice else cause) from None
    sigma = model.visit_cov.to_numpy()
    if not model.converged or np.linalg.eigvalsh(sigma)[0] <= 0:
        cause, _, _ = model.notes[0].partition(_MMRM_ADVICE)
        raise InputError(cause + remedy)
    return model, Parameters(model.coef()[None], np.linalg.inv(sigma)[None])


def _effect_terms(trial: Trial) -> tuple[Term, ...]:
    """They have the names that `factor(visit) + factor(visit):arm` gives to the same differences."""
    visits = trial.schedule.visits
    names = [
        f"factor({visits.name})[{visit}]:{arm}" for arm in trial.arms.term_names for visit in visits.labels
    ]
    return terms("mean", names)


def _title(adjust: str, completion: Method) -> str:
    covariates = adjust.replace("~", "").strip()
    analysis = "Unadjusted differences" if covariates == "1" else f"ANCOVA on {covariates}"
    return f"{analysis} ({assumptions(completion)})"


def _data_notes(imputer: Imputer, observed: Panel) -> list[str]:
    """On a model or an option that may not do what the user expects of these data."""
    trial = imputer.trial
    arms = trial.arms
    notes = list(observed.design.notes)
    if len(np.unique(observed.y)) == 2:
        notes.append(
            "The response has only two values, but the imputed ones are normal and can be any number."
        )
    if len(arms.levels) > 2 and arms.name in observed.x_names:
        notes.append(
            f"The imputation model takes {arms.name} as an amount, with one slope. For a mean of each arm, "
            f"write factor({arms.name})."
        )
    has_dropouts = np.bincount(arms.of_subject, trial.after_dropout[:, -1]) > 0
    if imputer.strategy != "mar" and not has_dropouts[arms.compared].any():
        notes.append("Nobody dropped out, other than from the reference arm, so the strategy has no effect.")
    if imputer.delta.any() and not has_dropouts[imputer.delta != 0].any():
        notes.append("Nobody dropped out of the arms that delta shifts, so it has no effect.")
    return notes


def _sample_size_notes(arms: Arms, method: MethodName) -> tuple[str, ...]:
    """On too few subjects, in all or in an arm. Other terms have no rows in the fit's table."""
    m = len(arms.of_subject)
    x = np.column_stack((np.ones(m), arms.of_subject[:, None] == arms.compared))
    panel = Panel(y=np.zeros(m), x=x, offsets=np.arange(m + 1), x_names=("Intercept", *arms.term_names))
    if method == "multiple":
        return few_subjects_notes(panel, "corrected")
    return few_subjects_notes(panel, "model", 'Use method="multiple", which has degrees of freedom.')
