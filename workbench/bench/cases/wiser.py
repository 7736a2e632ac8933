"""Benchmark cases for WiSER and its data-generating processes, with glmmTMB as the peer."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import workbench as wb
from workbench.bench.case import Case, Cost, Gate, Measured, Memory, Peer, Scaling, Speedup, Work
from workbench.bench.r_peer import in_r
from workbench.bench.shapes import memory_ratio, offsets_of

NORMAL = "normal_normal_lognormal"
HEAVY_TAILED = "mvt_gamma_invgamma"
FORMULA = "y ~ x2 + x3 + x4 + x5 + (1 + z2 + z3 | id)"
VARIANCE = "~ w2 + w3 + w4 + w5"
SEED = 2  # with seed 1 and n_i = 10 the paper's start overshoots, which is rare and takes many more steps


def normal_panel(m: int, n_i: int, seed: int = SEED) -> wb.Panel:
    panel, _ = wb.simulate(NORMAL, seed, m=m, n_i=n_i)
    return panel


def short_series_table() -> pd.DataFrame:
    """The smallest data set of the paper's main text."""
    return normal_panel(m=1000, n_i=10).to_frame()


def simulate(dgp: str, **settings: Any) -> Work:
    call = partial(wb.simulate, dgp, SEED, **settings)
    panel, _ = call()
    return Work(call, panel=panel)


def fit(m: int, n_i: int, rounds: int | None = None, dgp: str = NORMAL) -> Work:
    panel, _ = wb.simulate(dgp, SEED, m=m, n_i=n_i)
    return Work(partial(wb.wiser, panel, rounds=rounds, jobs=1), panel=panel)


def fit_per_row(m: int, n_i: int) -> Work:
    return Work(fit(m, n_i).call, per=m * n_i)


def two_rounds_from_table() -> Work:
    return Work(partial(wb.wiser, FORMULA, short_series_table(), variance=VARIANCE, rounds=2, jobs=1))


def glmmtmb_fit() -> Work:
    call = f"glmmTMB({FORMULA}, data, dispformula = {VARIANCE})"
    return in_r(short_series_table(), call, answer="fixef(fit)$cond", prepare="library(glmmTMB)")


def replicate(m: int, n_i: int) -> Work:
    """One replicate of the experiment `wiser_accuracy`: its data, and both of its methods."""
    from workbench.study.methods.wiser import wiser, wiser_two_rounds

    def call() -> Any:
        panel = normal_panel(m, n_i)

        @cache
        def shared(function: Callable[..., Any], **options: Any) -> Any:
            """As in a study, work that both methods need is done once."""
            return function(panel, seed=0, **options)

        return [method(panel, shared=shared).estimate for method in (wiser, wiser_two_rounds)]

    return Work(call, panel=normal_panel(m, n_i))


def womens_health_from_table() -> Work:
    from workbench.dgp.womens_health import WOMENS_HEALTH, womens_health_table

    table = womens_health_table(np.random.default_rng(SEED))
    call = partial(wb.wiser, WOMENS_HEALTH.formula, table, variance=WOMENS_HEALTH.variance, jobs=1)
    return Work(call, panel=wb.make_panel(WOMENS_HEALTH.formula, table))


def factor_of_500_levels() -> Work:
    panel = normal_panel(m=5000, n_i=10)
    levels = np.random.default_rng(SEED).integers(500, size=(panel.n_obs, 1))
    indicators = levels == np.arange(1, 500)
    wide = replace(panel, x=np.hstack([panel.x, indicators]), x_names=())
    return Work(partial(wb.wiser, wide, jobs=1), panel=wide)


def _lopsided_panel(m: int) -> wb.Panel:
    """m subjects with 3 rows, and one with 10 m. Unlike `shapes.lopsided`, it has a model of the variance."""
    short = normal_panel(m, n_i=3)
    long = normal_panel(m=2, n_i=10 * m, seed=SEED + 1).take([0])
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(short, name), getattr(long, name)]) for name in ("y", "x", "z", "w")
    }
    return wb.Panel(**arrays, offsets=offsets_of([*short.counts, long.n_obs]))


def fit_13_m_rows(model: Callable[..., Any], m: int, balanced: bool, per_iteration: bool) -> Work:
    """A fit to lopsided data, or to balanced data with as many rows."""
    panel = normal_panel(m, n_i=13) if balanced else _lopsided_panel(m)
    call = partial(model, panel, jobs=1)
    return Work(call, per=call().iterations if per_iteration else 1)


def one_long_subject_targets(name: str, model: Callable[..., Any], per_iteration: bool) -> list[Case]:
    """The targets that lopsided data take at most 3 times the time and memory of balanced data.

    `per_iteration` suits a model whose every iteration is one pass over the data.
    """
    what = "time per pass" if per_iteration else "time"
    unit = "that of balanced data"
    targets: list[Case] = []
    for m in (10_000, 100_000):
        title = f"{name}, one subject of {10 * m:,} rows among {m:,} of 3"
        slow = m > 10_000
        lopsided = partial(fit_13_m_rows, model, m, balanced=False, per_iteration=per_iteration)
        balanced = partial(lopsided, balanced=True)
        memory = partial(memory_ratio, lopsided, balanced)
        targets += [
            Cost(f"{title}, {what}", lopsided, at_most=3, yardstick=balanced, unit=unit, slow=slow),
            Measured(f"{title}, memory", memory, at_most=3, unit=unit, slow=slow),
        ]
    return targets


def lstsq_targets(n_i: int) -> list[Case]:
    """The costs of fitting and of simulating, in units of least squares on the same data."""
    size = f"m = 1000, n_i = {n_i}"
    return [
        Cost(f"WiSER, `rounds=2`, {size}", partial(fit, m=1000, n_i=n_i, rounds=2), at_most=4),
        Cost(f"WiSER, the default, {size}", partial(fit, m=1000, n_i=n_i), at_most=8),
        Cost(
            f"Simulating WiSER's normal data, {size}", partial(simulate, NORMAL, m=1000, n_i=n_i), at_most=2
        ),
    ]


GLMMTMB = Peer("glmmTMB", glmmtmb_fit, requires=["R:glmmTMB"], twin=partial(fit, m=1000, n_i=10))

CASES: list[Case] = [
    Gate("wiser", partial(fit, m=1000, n_i=20), covers=["wiser"]),
    Gate("wiser_two_rounds", partial(fit, m=1000, n_i=20, rounds=2), covers=["wiser_two_rounds"]),
    Gate("wiser_unweighted", partial(fit, m=1000, n_i=20, rounds=0)),
    Gate("wiser_heavy_tailed", partial(fit, m=1000, n_i=10, dgp=HEAVY_TAILED)),
    Gate(NORMAL, partial(simulate, NORMAL, m=1000, n_i=50), covers=[NORMAL]),
    Gate(HEAVY_TAILED, partial(simulate, HEAVY_TAILED, m=1000, n_i=50), covers=[HEAVY_TAILED]),
    Gate("accord", partial(simulate, "accord", m=2000), covers=["accord"]),
    Gate("womens_health", partial(simulate, "womens_health", m=500), covers=["womens_health"]),
    Speedup(
        "WiSER, `rounds=2`, m = 1000, n_i = 10",
        GLMMTMB,
        kernel=partial(fit, m=1000, n_i=10, rounds=2),
        whole=two_rounds_from_table,
        at_least=1000,
    ),
    *lstsq_targets(n_i=100),
    *lstsq_targets(n_i=1000),
    Cost(
        "A replicate of `wiser_accuracy`, m = 6000, n_i = 1000, both methods",
        partial(replicate, m=6000, n_i=1000),
        at_most=4,
        slow=True,
    ),
    Cost("WiSER, Women's Health Study shape, from a DataFrame", womens_health_from_table, at_most=3),
    Cost(
        "WiSER, time per row at 6 million rows",
        partial(fit_per_row, m=6000, n_i=1000),
        at_most=1.5,
        yardstick=partial(fit_per_row, m=1000, n_i=100),
        unit="that at 100,000 rows",
    ),
    Memory("WiSER, `rounds=2`, m = 1000, n_i = 1000", partial(fit, m=1000, n_i=1000, rounds=2), at_most=3),
    *one_long_subject_targets("WiSER", wb.wiser, per_iteration=True),
    Cost("WiSER, a factor of 500 levels, 50,000 rows", factor_of_500_levels, at_most=3, slow=True),
    Scaling("WiSER", fit, m=(500, 50_000), n_i=(10, 1000)),
]
