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
from workbench.estimators.ngme.fitted import Fitted
from workbench.estimators.ngme.gaussian import fit_gaussian
from workbench.estimators.ngme.mesh import automatic_spacing, require_start
from workbench.estimators.ngme.outcome import exact_outcome, stochastic_outcome
from workbench.estimators.ngme.parameters import PARTS
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.reporting import Reporter
from workbench.estimators.ngme.result import NgmeFit
from workbench.estimators.ngme.scaling import Units
from workbench.estimators.ngme.stochastic import Options, fit_stochastic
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
    max_sweeps: int = 5000,
    seed: int = 1,
    jobs: int | None = None,
) -> NgmeFit:
    """Fit y = mean + random effects + a process in time + noise, each part with a law of its own.

    formula: the mean and the random effects, as in `y ~ x + (1 | id)`; or a Panel.
    time: the column of visit times, which a process needs.
    subject: the subject column, for a formula with no random effects.
    process: the serial correlation; by default there is none.
    effects_law, process_law, noise_law: nig is normal inverse Gaussian, and gal generalised asymmetric
        Laplace. These two and t may be skewed.
    noise_mixing: whether non-normal noise has a variance of its own in each row, or in each subject.
    mesh: the longest step of the sampler's time grid, in the units of time; by default it suits the fit.
    exact: use the exact likelihood if all laws are normal. Turn it off to see the error of the mesh.
    subsample: the share of the subjects on which the search starts; by default, about 30,000 rows.
    chains: the number of Gibbs samplers.
    tolerance: the largest Monte Carlo error of an estimate, as a share of its standard error.
    max_sweeps: give up after about this many sweeps, of all chains together.
    jobs: threads for the chains; by default, one for each core. The answer does not depend on it.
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

    units, operator = Units.of(panel), OPERATORS.index(process)
    scaled, progress = units.scale(panel), Progress(max_sweeps)
    gaussian = fit_gaussian(scaled, operator)
    reporter = Reporter(panel, units, laws, gaussian.parameters(gaussian.vector))
    options = Options(operator, noise_mixing == "subject", mesh, subsample, chains, tolerance, jobs)
    sampled = None
    if not exact or set(laws) != {"normal"}:
        rng = np.random.default_rng(seed)
        sampled = fit_stochastic(rng, scaled, gaussian.interior(), laws, options, progress)
    if sampled is None:
        outcome = exact_outcome(gaussian, reporter)
        spacing = automatic_spacing(scaled, operator, gaussian.interior())
    else:
        outcome, spacing = stochastic_outcome(sampled, reporter, progress), sampled.spacing
    ended = {name: part.law.name for name, part in zip(PARTS, outcome.parameters.parts, strict=True)}
    return NgmeFit(
        title=_title(panel, process, laws, sampled is None),
        terms=reporter.terms,
        estimate=reporter.values(outcome.parameters),
        covariance=outcome.covariance,
        converged=outcome.converged,
        n_obs=panel.n_obs,
        n_subjects=panel.n_subjects,
        n_dropped=panel.n_dropped,
        iterations=progress.sweeps or gaussian.iterations,
        loglik=outcome.loglik,
        notes=outcome.notes,
        panel=panel,
        process=process,
        laws=ended,
        noise_mixing=noise_mixing,
        mesh=None if sampled is None or process is None else mesh or spacing,
        monte_carlo_se=outcome.monte_carlo_se,
        _table=None if data is None or panel.design is None else model_table(panel.design, data),
        _trace=np.array([[sweep, chain, *reporter.values(each)] for sweep, chain, each in progress.trace]),
        _fitted=Fitted(units, outcome.parameters, operator, options.shared_noise, mesh or spacing),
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
