"""The public function: its checks, and the choice between the exact and the stochastic fit."""

import math
import os
from numbers import Real
from typing import Any, get_args

import numpy as np

from workbench.data.checks import require_repeats
from workbench.data.files.read import read_table
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.errors import InputError, require_choice, require_count
from workbench.estimators.leverage import few_subjects_notes
from workbench.estimators.ngme.fitting import fit_model
from workbench.estimators.ngme.mesh import require_start
from workbench.estimators.ngme.parameters import PARTS
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.result import NgmeFit
from workbench.estimators.ngme.stochastic import Options
from workbench.estimators.ngme.targets import model_table
from workbench.kernels.ngme.codes import OPERATORS, NoiseMixing, Process, ProcessLaw, VariableLaw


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
    require_count("jobs", 1 if jobs is None else jobs)
    _require_positive("tolerance", tolerance, most=1)
    _require_positive("subsample", 1 if subsample is None else subsample, most=1)
    _require_positive("mesh", 1 if mesh is None else mesh)
    data = read_table(data) if isinstance(data, str | os.PathLike) else data
    panel = as_panel(formula, data, subject=subject, time=time, random=None)
    laws: list[str] = [effects_law, process_law, noise_law]
    _require_parts(panel, process, laws)

    options = Options(
        OPERATORS.index(process), noise_mixing == "subject", mesh, subsample, chains, tolerance, jobs
    )
    progress = Progress(max_sweeps)
    outcome, fitted, reporter, sampled, iterations = fit_model(panel, laws, exact, seed, options, progress)
    return NgmeFit(
        title=_title(panel, process, laws, not sampled),
        terms=reporter.terms,
        estimate=reporter.values(outcome.parameters),
        covariance=outcome.covariance,
        converged=outcome.converged,
        n_obs=panel.n_obs,
        n_subjects=panel.n_subjects,
        n_dropped=panel.n_dropped,
        iterations=iterations,
        loglik=outcome.loglik,
        notes=outcome.notes + (few_subjects_notes(panel, "model") if panel.z_names or process else ()),
        panel=panel,
        process=process,
        laws={name: part.law.name for name, part in zip(PARTS, outcome.parameters.parts, strict=True)},
        noise_mixing=noise_mixing,
        mesh=fitted.spacing if sampled and process else None,
        monte_carlo_se=outcome.monte_carlo_se,
        singular=outcome.singular,
        _sampled=sampled,
        _table=None if data is None or panel.design is None else model_table(panel.design, data),
        _trace=np.array([[sweep, chain, *reporter.values(each)] for sweep, chain, each in progress.trace]),
        _fitted=fitted,
    )


def _require_positive(option: str, value: object, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= min(most, 1e300):
        limit = "" if most == math.inf else f" of at most {most:g}"
        raise InputError(f"{option} must be a positive number{limit}, not {value!r}.")


def _require_parts(panel: Panel, process: str | None, laws: list[str]) -> None:
    """Refuse a part that the data cannot show, and a law for a part that is not there."""
    if panel.weights is not None:
        raise InputError("ngme takes no weights. Make the Panel without them, and repeat subjects instead.")
    if not panel.x_names:
        raise InputError("The mean model has no columns. Keep its intercept.")
    if laws[0] != "normal" and not panel.z_names:
        raise InputError(f"A {laws[0]} law of the effects needs random effects. Add a term such as (1 | id).")
    if laws[1] != "normal" and process is None:
        raise InputError(
            f"A {laws[1]} law of the process needs a process. Choose one, as in process='matern'."
        )
    if panel.z_names or process:
        require_repeats(panel)
    if process is None:
        return
    if panel.time is None:
        raise InputError("A process needs the time of each row. Name its column with time=.")
    if (panel.time[panel.offsets[1:] - 1] == panel.time[panel.offsets[:-1]]).all():
        raise InputError(
            "No subject is seen at two times, so a process cannot be fitted. Check the time column."
        )
    require_start(panel, OPERATORS.index(process))


def _title(panel: Panel, process: str | None, laws: list[str], exact: bool) -> str:
    names = [{"nig": "NIG", "gal": "GAL", "cauchy": "Cauchy"}.get(law, law) for law in laws]
    operator = {"matern": "Matérn", "matern_asymmetric": "asymmetric Matérn"}.get(str(process), str(process))
    parts = [f"{names[0]} effects"] * bool(panel.z_names)
    parts += [f"{names[1]} {operator.replace('_', ' ')} process"] * bool(process)
    method = "maximum likelihood" if exact else "stochastic maximum likelihood"
    return f"Mixed model with {', '.join([*parts, f'{names[2]} noise'])} ({method})"
