"""The function `ngme`: it checks its arguments, chooses among the three methods, and builds the Fit."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

from workbench.arrays import Floats
from workbench.data.checks import require_repeats
from workbench.data.files.read import read_table
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.errors import InputError, require_choice, require_count
from workbench.estimators.common.few_subjects import few_subjects_notes
from workbench.estimators.common.fit import fitted_data
from workbench.estimators.ngme.coordinates import SearchLog
from workbench.estimators.ngme.fitted import FittedModel
from workbench.estimators.ngme.kalman_fit import fit_by_kalman
from workbench.estimators.ngme.mesh import automatic_spacing, require_times_from_zero
from workbench.estimators.ngme.notes import (
    ReportedFit,
    already_symmetric_notes,
    report_normal_fit,
    report_search,
)
from workbench.estimators.ngme.parameters import KEYWORD_PARTS, LAWS, PARTS, MixingLaw
from workbench.estimators.ngme.predict_inputs import model_table
from workbench.estimators.ngme.quadrature_fit import fit_by_quadrature
from workbench.estimators.ngme.quadrature_likelihood import Integrand, has_quadrature
from workbench.estimators.ngme.result import NgmeFit
from workbench.estimators.ngme.sampler_fit import SamplerOptions, fit_by_sampler
from workbench.estimators.ngme.scaling import Scaling, TermReporter
from workbench.estimators.ngme.starts import Outliers, StartingValues
from workbench.kernels.ngme.codes import OPERATORS, NoiseMixing, Process, ProcessLaw, VariableLaw

_MAX_QUADRATURE_ROWS = 10_000  # beyond this the sampler is much the faster
_LAW_TITLES = {"nig": "NIG", "gal": "GAL", "cauchy": "Cauchy"}
_PROCESS_TITLES = {
    "matern": "Matérn",
    "matern_asymmetric": "asymmetric Matérn",
    "integrated_random_walk": "integrated random walk",
}


def ngme(
    formula: str | Panel,
    data: Any = None,
    *,
    time: str | None = None,
    subject: str | None = None,
    process: Process | None = None,
    effects_law: VariableLaw = "normal",
    process_law: ProcessLaw = "normal",
    noise_law: VariableLaw = "normal",
    symmetric: str | Sequence[str] | None = None,
    noise_mixing: NoiseMixing = "row",
    mesh: float | None = None,
    exact: bool = True,
    subsample: float | None = None,
    chains: int = 4,
    tolerance: float = 0.2,
    max_sweeps: int = 10_000,
    seed: int = 1,
    jobs: int | None = None,
) -> NgmeFit:
    """Fit y = mean + random effects + a process in time + noise, each part with a law of its own.

    This is the model of Asar, Bolin, Diggle and Wallin (2020), by maximum likelihood. The likelihood is
    exact if all laws are normal, or if there is no process and at most one random effect. Other models
    are fitted by a Gibbs sampler, and their estimates have a small Monte Carlo error.

    Parameters
    ----------
    formula
        The mean and the random effects, as in `y ~ x + (1 | id)`; or a Panel.
    data
        A table, or the path of a file. Leave it out with a Panel.
    time
        The column of visit times, which a process and forecasts need.
    subject
        The subject column, for a formula with no random effects.
    process
        The serial correlation. By default there is none.
    effects_law
        The law of the random effects. `nig` is normal inverse Gaussian. It and `t` may be skewed.
    process_law
        The law of the process's shocks. `gal` is generalised asymmetric Laplace.
    noise_law
        The law of the noise. `t` is the usual choice against outliers.
    symmetric
        The parts whose law has no skewness, of `effects`, `process` and `noise`. They have no `mu`.
    noise_mixing
        Whether non-normal noise has a variance of its own in each row, or in each subject.
    mesh
        The longest step of the sampler's time grid, in the units of time. By default it suits the fit.
    exact
        Maximise the exact likelihood if the model has one. Turn it off to run the sampler instead.
    subsample
        The share of the subjects on which the sampler starts. By default it is about 30,000 rows.
    chains
        The number of Gibbs samplers.
    tolerance
        The largest Monte Carlo error of an estimate, as a share of its standard error.
    max_sweeps
        Give up after about this many sweeps, of all chains together.
    seed
        The seed of the sampler.
    jobs
        Threads for the chains. By default there is one for each core. The answer does not depend on it.

    Returns
    -------
    NgmeFit
        Read its `notes`: they name a law that reached a limit or a bound, and what did not converge.

    Examples
    --------
    >>> import workbench as wb
    >>> fit = wb.ngme("protein ~ Time + (1 | id)", wb.example("milk"), time="Time", process="exponential")
    >>> fit.params[["Time", "process.kappa"]].round(3).to_dict()
    {'Time': -0.021, 'process.kappa': 0.18}
    >>> robust = wb.ngme("Reaction ~ Days + (1 | Subject)", wb.example("sleepstudy"), noise_law="t")
    >>> robust.params[["Days", "noise.nu"]].round(1).to_dict(), round(robust.loglik, 1)
    ({'Days': 10.5, 'noise.nu': 4.5}, -891.2)
    """
    require_choice("process", process, OPERATORS)
    require_choice("effects_law", effects_law, get_args(VariableLaw))
    require_choice("process_law", process_law, get_args(ProcessLaw))
    require_choice("noise_law", noise_law, get_args(VariableLaw))
    require_choice("noise_mixing", noise_mixing, get_args(NoiseMixing))
    require_choice("exact", exact, (False, True))
    require_count("chains", chains, least=2)
    require_count("max_sweeps", max_sweeps)
    require_count("seed", seed, least=0)
    if jobs is not None:
        require_count("jobs", jobs)
    _require_positive("tolerance", tolerance, most=1)
    if subsample is not None:
        _require_positive("subsample", subsample, most=1)
    if mesh is not None:
        _require_positive("mesh", mesh)
    if isinstance(data, str | os.PathLike):
        data = read_table(data)
    panel = as_panel(formula, data, subject=subject, time=time, random=None)
    laws = _laws([effects_law, process_law, noise_law], symmetric)
    _require_parts(panel, process, laws)

    options = SamplerOptions(
        operator=OPERATORS.index(process),
        shared_noise=noise_mixing == "subject",
        mesh=mesh,
        subsample=subsample,
        chains=chains,
        tolerance=tolerance,
        seed=seed,
        jobs=jobs,
    )
    log = SearchLog(max_sweeps)
    solution = _solve(panel, laws, exact, options, log)
    report = solution.report
    notes = report.notes + already_symmetric_notes(laws)
    if panel.z_names or process:
        notes += few_subjects_notes(panel, "model")
    return NgmeFit(
        **fitted_data(panel),
        title=_title(panel, process, laws, solution.sampled),
        terms=solution.reporter.terms,
        estimate=solution.reporter.values(report.parameters),
        covariance=report.covariance,
        converged=report.converged,
        iterations=solution.iterations,
        loglik=solution.loglik,
        notes=notes,
        process=process,
        laws={name: part.law.name for name, part in zip(PARTS, report.parameters.parts, strict=True)},
        symmetric=tuple(name for name, law in zip(PARTS, laws, strict=True) if law.symmetric),
        noise_mixing=noise_mixing,
        mesh=solution.fitted.spacing if solution.sampled and process else None,
        monte_carlo_se=report.monte_carlo_se,
        singular=report.singular,
        _sampled=solution.sampled,
        _table=None if data is None or panel.design is None else model_table(panel.design, data),
        _trace=_trace_rows(log, solution.reporter),
        _fitted=solution.fitted,
    )


@dataclass(frozen=True)
class Solution:
    report: ReportedFit
    reporter: TermReporter
    fitted: FittedModel
    loglik: float | None  # in the user's units
    iterations: int
    sampled: bool  # whether the estimates are the sampler's


def _solve(
    panel: Panel, laws: list[MixingLaw], exact: bool, options: SamplerOptions, log: SearchLog
) -> Solution:
    """Fit normal laws by the Kalman filter, and go on from there by quadrature or by the sampler."""
    operator = options.operator
    _, process_law, noise_law = laws
    if any(law.non_normal for law in laws):
        outliers = Outliers.find(panel, single_rows=process_law.non_normal or noise_law.non_normal)
    else:
        outliers = Outliers.none(panel.n_obs)
    without_outliers = outliers.removed_from(panel)
    scaling = Scaling.of(without_outliers)
    data = scaling.scale(panel)
    gaussian = fit_by_kalman(scaling.scale(without_outliers), operator)
    start = StartingValues(gaussian.interior(), outliers.in_units_of(scaling.spread), laws)
    spacing = automatic_spacing(data, operator, start.gaussian)

    shared_noise = options.shared_noise and noise_law.non_normal
    method = _choose_method(panel, laws, exact, operator, shared_noise)
    result = None  # it stays None if all laws are normal, or end so; then `gaussian` is the answer
    loglik = None
    with np.errstate(all="ignore"):
        if method == "sampler":
            result, spacing = fit_by_sampler(data, start, options, log)
        if result is None and outliers.any():
            gaussian = fit_by_kalman(data, operator)  # this time to the data as they are
        if method == "quadrature":
            result = fit_by_quadrature(data, start, gaussian, log)
        if result is None:
            loglik = gaussian.loglik
        elif has_quadrature(operator, len(data.z)) and np.isfinite(result.covariance).all():
            loglik = Integrand(data, result.parameters, shared_noise).integrate().loglik
    if loglik is not None:
        loglik -= panel.n_obs * math.log(scaling.spread)

    reporter = TermReporter(panel, scaling, laws, start.gaussian)
    sampled = method == "sampler" and result is not None
    if result is None:
        report = report_normal_fit(gaussian, reporter)
    else:
        report = report_search(result, reporter, log.sweeps if sampled else None)
    fitted = FittedModel(scaling, report.parameters, operator, options.shared_noise, options.mesh or spacing)
    return Solution(report, reporter, fitted, loglik, log.sweeps or gaussian.iterations, sampled)


def _choose_method(
    panel: Panel, laws: list[MixingLaw], exact: bool, operator: int, shared_noise: bool
) -> Literal["kalman", "quadrature", "sampler"]:
    if not exact:
        return "sampler"
    if not any(law.non_normal for law in laws):
        return "kalman"
    if (
        has_quadrature(operator, len(panel.z_names))
        and not shared_noise
        and panel.n_obs <= _MAX_QUADRATURE_ROWS
    ):
        return "quadrature"
    return "sampler"


def _trace_rows(log: SearchLog, reporter: TermReporter) -> Floats:
    return np.array([[point.sweep, point.chain, *reporter.values(point.parameters)] for point in log.trace])


def _require_positive(option: str, value: object, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= min(most, 1e300):
        limit = "" if most == math.inf else f" of at most {most:g}"
        raise InputError(f"{option} must be a positive number{limit}, not {value!r}.")


def _laws(names: list[str], symmetric: str | Sequence[str] | None) -> list[MixingLaw]:
    """Each part's law. `symmetric` may also name the effects as a fit's table does, as `random`."""
    if symmetric is None:
        symmetric = []
    if isinstance(symmetric, str):
        symmetric = [symmetric]
    if not isinstance(symmetric, Collection) or isinstance(symmetric, Mapping):
        raise InputError(f'symmetric must list parts of the model, as in ["noise"], not {symmetric!r}.')
    held = ["effects" if part == "random" else part for part in symmetric]
    for part in held:
        require_choice("part in symmetric", part, KEYWORD_PARTS)
    return [
        replace(LAWS[name], symmetric=part in held) for part, name in zip(KEYWORD_PARTS, names, strict=True)
    ]


def _require_parts(panel: Panel, process: str | None, laws: list[MixingLaw]) -> None:
    """Refuse a part that the data cannot show, and a law for a part that is not there."""
    effects_law, process_law, _ = laws
    if panel.weights is not None:
        raise InputError("ngme takes no weights. Make the Panel without them, and repeat subjects instead.")
    if not panel.x_names:
        raise InputError("The mean model has no columns. Keep its intercept.")
    if effects_law.non_normal and not panel.z_names:
        raise InputError(
            f"A {effects_law.name} law of the effects needs random effects. Add a term such as (1 | id)."
        )
    if process_law.non_normal and process is None:
        raise InputError(
            f"A {process_law.name} law of the process needs a process. Choose one, as in process='matern'."
        )
    if effects_law.symmetric and not panel.z_names:
        raise InputError("symmetric= names the effects, but there are none. Add a term such as (1 | id).")
    if process_law.symmetric and process is None:
        raise InputError("symmetric= names the process, but there is none. Choose one with process=.")
    if panel.z_names or process:
        require_repeats(panel)
    if process is None:
        return
    if panel.time is None:
        raise InputError("A process needs the time of each row. Name its column with time=.")
    first_times = panel.time[panel.offsets[:-1]]
    last_times = panel.time[panel.offsets[1:] - 1]
    if (first_times == last_times).all():
        raise InputError(
            "No subject is seen at two times, so a process cannot be fitted. Check the time column."
        )
    require_times_from_zero(panel, OPERATORS.index(process))


def _law_title(law: MixingLaw) -> str:
    title = _LAW_TITLES.get(law.name, law.name)
    return f"symmetric {title}" if law.symmetric and law.has_shape else title


def _title(panel: Panel, process: str | None, laws: list[MixingLaw], sampled: bool) -> str:
    effects_law, process_law, noise_law = map(_law_title, laws)
    parts = []
    if panel.z_names:
        parts.append(f"{effects_law} effects")
    if process:
        parts.append(f"{process_law} {_PROCESS_TITLES.get(process, process)} process")
    parts.append(f"{noise_law} noise")
    method = "stochastic maximum likelihood" if sampled else "maximum likelihood"
    return f"Mixed model with {', '.join(parts)} ({method})"
