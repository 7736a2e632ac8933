"""The non-Gaussian mixed model: its exact and stochastic fits, its samplers and its DGPs."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from workbench import example
from workbench.bench.case import Case, Cost, Gate, Memory, Peer, Scaling, Speedup, Work, lstsq
from workbench.bench.r_peer import in_r
from workbench.data.formulas.formula import make_panel
from workbench.data.panel import Panel
from workbench.dgp.registry import simulate
from workbench.estimators.ngme.estimator import ngme
from workbench.estimators.ngme.mesh import build_mesh
from workbench.estimators.ngme.result import NgmeFit
from workbench.estimators.ngme.sampler import Chain
from workbench.kernels.ngme.gig import draw_gig

_NIG: dict[str, Any] = {"effects_law": "nig", "process_law": "nig", "noise_law": "nig", "jobs": 1}
_NORMAL: dict[str, Any] = {"effects_law": "normal", "process_law": "normal", "noise_law": "normal"}
_MILK_FORMULA = "protein ~ Time + Diet + (1 | id)"
_SMALL = "all NIG, 256 subjects and 36,000 rows"
_LARGE = "all NIG, 22,910 subjects and 393,000 rows"


def _converged(panel: Panel, process: Any, **options: Any) -> NgmeFit:
    fit = ngme(panel, process=process, **{**_NIG, **options})
    if not fit.converged:
        raise RuntimeError(" ".join(fit.notes))
    return fit


@cache
def _tiny_fit() -> NgmeFit:
    panel, _ = simulate("nig_process", m=100, effects_nu=0.5, process_nu=0.2, noise_nu=0.5)
    return _converged(panel, "matern", tolerance=0.5)


def _chain(fit: NgmeFit) -> Chain:
    fitted = fit._fitted
    data = fitted.units.scale(fit.panel)
    mesh = build_mesh(data.time, data.offsets, fitted.operator, fitted.spacing, fitted.parameters.kappa)
    return fitted.chain(np.random.default_rng(1), data, mesh, burn_in=10)


def sweeps(fit: NgmeFit, count: int) -> Work:
    chain = _chain(fit)

    def call() -> Any:
        fork = chain.fork(np.random.default_rng(1))
        return sum(fork.sweep().sum(axis=0) for _ in range(count))

    return Work(call, per=count)


def exact(m: int, n_i: int) -> Work:
    panel, _ = simulate("nig_process", m=m, n_i=n_i, **_NORMAL)
    return Work(partial(ngme, panel, process="matern"), panel=panel)


def many_effects(q: int) -> Work:
    """200 subjects with 30 visits, and a random slope on each of q − 1 covariates."""
    panel, _ = simulate("nig_process", m=200, n_i=30, process="exponential", **_NORMAL)
    rng = np.random.default_rng(1)
    covariates = rng.standard_normal((panel.n_obs, q - 1))
    y = panel.y + (covariates * rng.normal(0, 0.5, (200, q - 1))[panel.subject_index]).sum(axis=1)
    wide = replace(panel, y=y, z=np.column_stack([panel.z, covariates]), z_names=())
    return Work(partial(ngme, wide, process="exponential"))


def stochastic() -> Work:
    panel, _ = simulate("nig_process", m=100, n_i=10, process=None, noise_nu=0.3)
    return Work(partial(ngme, panel, noise_law="nig", exact=False, chains=2, tolerance=0.5, jobs=1))


def nowcast(fit: NgmeFit, subjects: int) -> Work:
    call = partial(fit.predict, fit.panel.take(range(subjects)), kind="nowcasting", slope_below=0.0, draws=20)
    return Work(call, answer=lambda table: table[["estimate", "lower", "probability"]].to_numpy()[-10:])


def long_nowcast(visits: int) -> Work:
    """Each visit of one subject, at the pace of the fitted subjects' visits."""
    panel, _ = simulate("nig_process", m=2, n_i=visits, effects_nu=0.5, process_nu=0.2, noise_nu=0.5)
    return Work(partial(_tiny_fit().predict, panel.take([0]), kind="nowcasting"))


def gig() -> Work:
    p, b = np.resize([-1, -1, -0.5, 2.5], 100_000), np.geomspace(1e-4, 1e4, 100_000)
    a = np.ones(len(b))
    return Work(
        lambda: draw_gig(np.random.default_rng(1), p, a, b), answer=lambda v: [np.log(v).mean(), *v[-5:]]
    )


def draw(dgp: str, m: int) -> Work:
    return Work(partial(simulate, dgp, m=m))


def whole_fit(dgp: str, process: str) -> Work:
    panel, _ = simulate(dgp)
    return Work(partial(_converged, panel, process), panel=panel)


def one_sweep() -> Work:
    return sweeps(SMALL_FIT().call(), 10)


def five_columns() -> Work:
    y = simulate("cystic_fibrosis")[0].y
    return lstsq(np.random.default_rng(1).standard_normal((len(y), 5)), y)


def milk_from_panel() -> Work:
    return Work(partial(ngme, make_panel(_MILK_FORMULA, example("milk"), time="Time"), process="exponential"))


def milk_from_frame() -> Work:
    return Work(partial(ngme, _MILK_FORMULA, example("milk"), time="Time", process="exponential"))


def nlme() -> Work:
    correlation = "corExp(form = ~ Time | id, nugget = TRUE)"
    call = f"lme(protein ~ Time + Diet, data, ~ 1 | id, {correlation}, method = 'ML')"
    return in_r(example("milk"), call, answer="fixef(fit)", prepare="library(nlme)")


SMALL_FIT = partial(whole_fit, "cystic_fibrosis", "matern")
LARGE_FIT = partial(whole_fit, "renal", "integrated_random_walk")
_SAMPLED = 1e-3  # rounding errors grow along a chain

CASES: list[Case] = [
    Gate("ngme_exact", partial(exact, 200, 20), covers=["ngme"]),
    Gate("ngme_stochastic", stochastic, tolerance=_SAMPLED),
    Gate("ngme_sweep", lambda: sweeps(_tiny_fit(), 10), tolerance=_SAMPLED, covers=["ngme"]),
    Gate("ngme_nowcast", lambda: nowcast(_tiny_fit(), 2), tolerance=_SAMPLED),
    Gate("ngme_exact_nowcast", lambda: nowcast(exact(200, 20).call(), 200)),
    Gate("gig", gig),
    *(
        Gate(dgp, partial(draw, dgp, m), covers=[dgp])
        for dgp, m in {"nig_process": 300, "cystic_fibrosis": 100, "renal": 300}.items()
    ),
    Cost(f"ngme, a sweep with its gradient, {_SMALL}", one_sweep, at_most=8, yardstick=five_columns),
    Cost(f"ngme, a converged fit, {_SMALL}", SMALL_FIT, at_most=1200, yardstick=one_sweep, unit="sweeps"),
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
        partial(many_effects, 12),
        at_most=10,
        yardstick=partial(many_effects, 2),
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
        Peer("nlme", nlme, requires=["R:nlme"], twin=milk_from_panel),
        kernel=milk_from_panel,
        whole=milk_from_frame,
        at_least=50,
        judged="whole",
    ),
    Scaling("ngme, exact Matérn fit", exact, m=(50, 5000), n_i=(10, 1000)),
]
