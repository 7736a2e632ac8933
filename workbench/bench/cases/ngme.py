"""Benchmark cases for the non-Gaussian mixed model: its exact and stochastic fits, samplers and DGPs."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

import workbench as wb
from workbench.bench.case import Case, Cost, Gate, Memory, Peer, Scaling, Speedup, Work, lstsq
from workbench.bench.r_peer import in_r

_ALL_NIG: dict[str, Any] = {"effects_law": "nig", "process_law": "nig", "noise_law": "nig"}
_ALL_NORMAL: dict[str, Any] = {"effects_law": "normal", "process_law": "normal", "noise_law": "normal"}
_HEAVY_TAILS: dict[str, Any] = {"effects_nu": 0.5, "process_nu": 0.2, "noise_nu": 0.5}
_MILK_FORMULA = "protein ~ Time + Diet + (1 | id)"
_SMALL = "all NIG, 256 subjects and 36,000 rows"
_LARGE = "all NIG, 22,910 subjects and 393,000 rows"
_SAMPLER_TOLERANCE = 1e-3  # rounding errors grow along a Markov chain
_SWEEPS = 10


# Fits


def _converged_nig_fit(panel: wb.Panel, process: Any, **options: Any) -> Any:
    """The time of a fit that did not converge would mean nothing, so that is an error."""
    fit = wb.ngme(panel, process=process, jobs=1, **_ALL_NIG, **options)
    if not fit.converged:
        raise RuntimeError(" ".join(fit.notes))
    return fit


@cache
def _tiny_nig_fit() -> Any:
    panel, _ = wb.simulate("nig_process", m=100, **_HEAVY_TAILS)
    return _converged_nig_fit(panel, "matern", tolerance=0.5)


def nig_fit(dgp: str, process: str) -> Work:
    panel, _ = wb.simulate(dgp)
    return Work(partial(_converged_nig_fit, panel, process), panel=panel)


SMALL_FIT = partial(nig_fit, "cystic_fibrosis", "matern")
LARGE_FIT = partial(nig_fit, "renal", "integrated_random_walk")


def exact_fit(m: int, n_i: int) -> Work:
    panel, _ = wb.simulate("nig_process", m=m, n_i=n_i, **_ALL_NORMAL)
    return Work(partial(wb.ngme, panel, process="matern"), panel=panel)


def exact_fit_with_effects(q: int) -> Work:
    """200 subjects with 30 visits, and a random slope on each of q − 1 covariates."""
    panel, _ = wb.simulate("nig_process", m=200, n_i=30, process="exponential", **_ALL_NORMAL)
    rng = np.random.default_rng(1)
    covariates = rng.standard_normal((panel.n_obs, q - 1))
    slopes = rng.normal(0, 0.5, (panel.n_subjects, q - 1))
    y = panel.y + (covariates * slopes[panel.subject_index]).sum(axis=1)
    with_slopes = replace(panel, y=y, z=np.column_stack([panel.z, covariates]), z_names=())
    return Work(partial(wb.ngme, with_slopes, process="exponential"))


def stochastic_fit() -> Work:
    panel, _ = wb.simulate("nig_process", m=100, n_i=10, process=None, noise_nu=0.3)
    return Work(partial(wb.ngme, panel, noise_law="nig", exact=False, chains=2, tolerance=0.5, jobs=1))


def milk_from_panel() -> Work:
    panel = wb.make_panel(_MILK_FORMULA, wb.example("milk"), time="Time")
    return Work(partial(wb.ngme, panel, process="exponential"))


def milk_from_table() -> Work:
    return Work(partial(wb.ngme, _MILK_FORMULA, wb.example("milk"), time="Time", process="exponential"))


def nlme_fit() -> Work:
    correlation = "corExp(form = ~ Time | id, nugget = TRUE)"
    call = f"lme(protein ~ Time + Diet, data, ~ 1 | id, {correlation}, method = 'ML')"
    return in_r(wb.example("milk"), call, answer="fixef(fit)", prepare="library(nlme)")


# Samplers


def _sweeps(fit: Any) -> Work:
    """Sweeps of the Gibbs sampler at a fit's estimates, each with its gradient. It has no public name."""
    from workbench.estimators.ngme.mesh import build_mesh

    fitted = fit._fitted
    data = fitted.units.scale(fit.panel)
    mesh = build_mesh(data.time, data.offsets, fitted.operator, fitted.spacing, fitted.parameters.kappa)
    chain = fitted.chain(np.random.default_rng(1), data, mesh, burn_in=10)

    def call() -> Any:
        copy = chain.fork(np.random.default_rng(1))  # so that every call starts from the same state
        return sum(copy.sweep().sum(axis=0) for _ in range(_SWEEPS))

    return Work(call, per=_SWEEPS)


def tiny_sweeps() -> Work:
    return _sweeps(_tiny_nig_fit())


def small_sweeps() -> Work:
    return _sweeps(SMALL_FIT().call())


def small_lstsq() -> Work:
    """The yardstick for `small_sweeps`: least squares on as many rows, and five columns."""
    panel, _ = wb.simulate("cystic_fibrosis")
    return lstsq(np.random.default_rng(1).standard_normal((panel.n_obs, 5)), panel.y)


def gig_draws() -> Work:
    """Draws from generalised inverse Gaussian distributions, over a wide range of their parameters."""
    from workbench.kernels.ngme.gig import draw_gig

    n = 100_000
    p = np.resize([-1, -1, -0.5, 2.5], n)
    a = np.ones(n)
    b = np.geomspace(1e-4, 1e4, n)
    return Work(
        lambda: draw_gig(np.random.default_rng(1), p, a, b),
        answer=lambda draws: [np.log(draws).mean(), *draws[-5:]],
    )


def simulate(dgp: str, m: int) -> Work:
    return Work(partial(wb.simulate, dgp, m=m))


# Predictions


def _nowcast(fit: Any, n_subjects: int) -> Work:
    subjects = fit.panel.take(range(n_subjects))
    call = partial(fit.predict, subjects, kind="nowcasting", slope_below=0.0, draws=20)
    return Work(call, answer=lambda table: table[["estimate", "lower", "probability"]].to_numpy()[-10:])


def nig_nowcast() -> Work:
    return _nowcast(_tiny_nig_fit(), n_subjects=2)


def exact_nowcast() -> Work:
    return _nowcast(exact_fit(m=200, n_i=20).call(), n_subjects=200)


def long_nowcast(visits: int) -> Work:
    """A nowcast at every visit of one subject, whose visits are as far apart as in the fitted data."""
    panel, _ = wb.simulate("nig_process", m=2, n_i=visits, **_HEAVY_TAILS)
    return Work(partial(_tiny_nig_fit().predict, panel.take([0]), kind="nowcasting"))


CASES: list[Case] = [
    Gate("ngme_exact", partial(exact_fit, m=200, n_i=20), covers=["ngme"]),
    Gate("ngme_stochastic", stochastic_fit, tolerance=_SAMPLER_TOLERANCE),
    Gate("ngme_sweep", tiny_sweeps, tolerance=_SAMPLER_TOLERANCE, covers=["ngme"]),
    Gate("ngme_nowcast", nig_nowcast, tolerance=_SAMPLER_TOLERANCE),
    Gate("ngme_exact_nowcast", exact_nowcast),
    Gate("gig", gig_draws),
    Gate("nig_process", partial(simulate, "nig_process", m=300), covers=["nig_process"]),
    Gate("cystic_fibrosis", partial(simulate, "cystic_fibrosis", m=100), covers=["cystic_fibrosis"]),
    Gate("renal", partial(simulate, "renal", m=300), covers=["renal"]),
    Cost(f"ngme, a sweep with its gradient, {_SMALL}", small_sweeps, at_most=8, yardstick=small_lstsq),
    Cost(f"ngme, a converged fit, {_SMALL}", SMALL_FIT, at_most=1200, yardstick=small_sweeps, unit="sweeps"),
    Cost(
        f"ngme, a converged fit, {_LARGE}",
        LARGE_FIT,
        at_most=10,
        yardstick=SMALL_FIT,
        unit="small fits",
        slow=True,
    ),
    Cost(
        "ngme, the exact fit with 12 random effects",
        partial(exact_fit_with_effects, 12),
        at_most=10,
        yardstick=partial(exact_fit_with_effects, 2),
        unit="fits with 2",
    ),
    Cost(
        "ngme, NIG nowcasts of one subject's 1,000 visits",
        partial(long_nowcast, 1000),
        at_most=15,
        yardstick=partial(long_nowcast, 100),
        unit="those of 100",
    ),
    Memory(f"ngme's memory, {_LARGE}", LARGE_FIT, at_most=2, unit="GB", slow=True),
    Speedup(
        "ngme, the exact fit of `milk`",
        Peer("nlme", nlme_fit, requires=["R:nlme"], twin=milk_from_panel),
        kernel=milk_from_panel,
        whole=milk_from_table,
        at_least=50,
        judged="whole",
    ),
    Scaling("ngme, exact Matérn fit", exact_fit, m=(50, 5000), n_i=(10, 1000)),
]
