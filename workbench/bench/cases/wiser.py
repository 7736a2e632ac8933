"""WiSER and its data-generating processes."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import workbench as wb
from workbench.bench.case import Case, Cost, Gate, Measured, Memory, Peer, Scaling, Speedup, Work
from workbench.bench.meters import peak_bytes
from workbench.bench.r_peer import in_r
from workbench.data.panel import offsets_from_counts
from workbench.dgp.womens_health import WOMENS_HEALTH, womens_health_table
from workbench.study.methods import wiser as methods

NORMAL, HEAVY = "normal_normal_lognormal", "mvt_gamma_invgamma"
FORMULA, VARIANCE = "y ~ x2 + x3 + x4 + x5 + (1 + z2 + z3 | id)", "~ w2 + w3 + w4 + w5"
SEED = 2  # with seed 1 and n_i = 10 the paper's start overshoots, which is rare and takes many more steps


def fit(m: int, n_i: int, rounds: int | None = None, dgp: str = NORMAL) -> Work:
    panel, _ = wb.simulate(dgp, SEED, m=m, n_i=n_i)
    return Work(lambda: wb.wiser(panel, rounds=rounds, jobs=1), panel=panel)


def fit_per_row(m: int, n_i: int) -> Work:
    work = fit(m, n_i)
    return Work(work.call, per=m * n_i)


def simulate(dgp: str, **settings: Any) -> Work:
    call = partial(wb.simulate, dgp, SEED, **settings)
    return Work(call, panel=call()[0])


def replicate(m: int, n_i: int) -> Work:
    """The data of one replicate of `wiser_accuracy`, and both of its methods."""

    def call() -> Any:
        panel, _ = wb.simulate(NORMAL, SEED, m=m, n_i=n_i)
        shared = cache(lambda function, **options: function(panel, seed=0, **options))
        return [method(panel, shared=shared).estimate for method in (methods.wiser, methods.wiser_two_rounds)]

    return Work(call, panel=wb.simulate(NORMAL, SEED, m=m, n_i=n_i)[0])


def short_series() -> pd.DataFrame:
    """The smallest data set of the paper's main text."""
    return wb.simulate(NORMAL, SEED, m=1000, n_i=10)[0].to_frame()


def two_rounds_from_frame() -> Work:
    return Work(partial(wb.wiser, FORMULA, short_series(), variance=VARIANCE, rounds=2, jobs=1))


def glmmtmb() -> Work:
    call = f"glmmTMB({FORMULA}, data, dispformula = {VARIANCE})"
    return in_r(short_series(), call, answer="fixef(fit)$cond", prepare="library(glmmTMB)")


def womens_health() -> Work:
    table = womens_health_table(np.random.default_rng(SEED))
    formula, variance = WOMENS_HEALTH.formula, WOMENS_HEALTH.variance
    panel = wb.make_panel(formula, table)
    return Work(partial(wb.wiser, formula, table, variance=variance, jobs=1), panel=panel)


def lopsided(m: int, balanced: bool) -> wb.Panel:
    """One subject with 10 m rows among m with 3, or m subjects with 13 each."""
    panel, _ = wb.simulate(NORMAL, SEED, m=m, n_i=13 if balanced else 3)
    if balanced:
        return panel
    long = wb.simulate(NORMAL, SEED + 1, m=2, n_i=10 * m)[0].take([0])
    y, x, z, w = (np.concatenate([getattr(panel, name), getattr(long, name)]) for name in "yxzw")
    return wb.Panel(y=y, x=x, z=z, w=w, offsets=offsets_from_counts([*panel.counts, long.n_obs]))


def fit_lopsided(model: Callable[..., Any], m: int, balanced: bool, per_step: bool = False) -> Work:
    call = partial(model, lopsided(m, balanced), jobs=1)
    steps = call().iterations  # this also compiles, which must not count as the call's memory
    return Work(call, per=steps if per_step else 1)


def memory_ratio(model: Callable[..., Any], m: int) -> tuple[float, str]:
    ours, usual = (peak_bytes(fit_lopsided(model, m, balanced)) for balanced in (False, True))
    return ours / usual, f"{ours / 1e6:.0f} MB against {usual / 1e6:.0f} MB"


def one_long_subject(name: str, model: Callable[..., Any], per_step: bool) -> list[Case]:
    """`per_step` suits a model whose every step is one pass over the data."""
    cases: list[Case] = []
    what = "time per pass" if per_step else "time"
    for m, slow in ((10_000, False), (100_000, True)):
        title, unit = f"{name}, one subject of {10 * m:,} rows among {m:,} of 3", "that of balanced data"
        ours, usual = (partial(fit_lopsided, model, m, balanced, per_step) for balanced in (False, True))
        cases += [
            Cost(f"{title}, {what}", ours, at_most=3, yardstick=usual, unit=unit, slow=slow),
            Measured(f"{title}, memory", partial(memory_ratio, model, m), at_most=3, unit=unit, slow=slow),
        ]
    return cases


def many_levels() -> Work:
    panel, _ = wb.simulate(NORMAL, SEED, m=5000, n_i=10)
    levels = np.random.default_rng(SEED).integers(500, size=(panel.n_obs, 1))
    wide = replace(panel, x=np.hstack([panel.x, levels == np.arange(1, 500)]), x_names=())
    return Work(partial(wb.wiser, wide, jobs=1), panel=wide)


GLMMTMB = Peer("glmmTMB", glmmtmb, requires=["R:glmmTMB"], twin=partial(fit, 1000, 10))

CASES: list[Case] = [
    Gate("wiser", partial(fit, 1000, 20), covers=["wiser"]),
    Gate("wiser_two_rounds", partial(fit, 1000, 20, rounds=2), covers=["wiser_two_rounds"]),
    Gate("wiser_unweighted", partial(fit, 1000, 20, rounds=0)),
    Gate("wiser_heavy_tailed", partial(fit, 1000, 10, dgp=HEAVY)),
    *(Gate(dgp, partial(simulate, dgp, m=1000, n_i=50), covers=[dgp]) for dgp in (NORMAL, HEAVY)),
    Gate("accord", partial(simulate, "accord", m=2000), covers=["accord"]),
    Gate("womens_health", partial(simulate, "womens_health", m=500), covers=["womens_health"]),
    Speedup(
        "WiSER, `rounds=2`, m = 1000, n_i = 10",
        GLMMTMB,
        kernel=partial(fit, 1000, 10, rounds=2),
        whole=two_rounds_from_frame,
        at_least=1000,
    ),
    *(
        Cost(f"{what}, m = 1000, n_i = {n_i}", partial(setup, m=1000, n_i=n_i), at_most=limit)
        for n_i in (100, 1000)
        for what, setup, limit in (
            ("WiSER, `rounds=2`", partial(fit, rounds=2), 4),
            ("WiSER, the default", fit, 8),
            ("Simulating WiSER's normal data", partial(simulate, NORMAL), 2),
        )
    ),
    Cost(
        "A replicate of `wiser_accuracy`, m = 6000, n_i = 1000, both methods",
        partial(replicate, 6000, 1000),
        at_most=4,
        slow=True,
    ),
    Cost("WiSER, Women's Health Study shape, from a DataFrame", womens_health, at_most=3),
    Cost(
        "WiSER, time per row at 6 million rows",
        partial(fit_per_row, 6000, 1000),
        at_most=1.5,
        yardstick=partial(fit_per_row, 1000, 100),
        unit="that at 100,000 rows",
    ),
    Memory("WiSER, `rounds=2`, m = 1000, n_i = 1000", partial(fit, 1000, 1000, rounds=2), at_most=3),
    *one_long_subject("WiSER", wb.wiser, per_step=True),
    Cost("WiSER, a factor of 500 levels, 50,000 rows", many_levels, at_most=3, slow=True),
    Scaling("WiSER", fit, m=(500, 50_000), n_i=(10, 1000)),
]
