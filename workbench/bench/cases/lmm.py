"""The linear mixed model, its bootstraps and its data-generating processes."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

import workbench as wb
from workbench.bench.case import Case, Cost, Gate, Memory, Peer, Scaling, Speedup, Work
from workbench.bench.r_peer import in_r
from workbench.bench.shapes import lopsided, lopsided_targets, with_factor
from workbench.data.panel import Panel
from workbench.estimators.lmm.refit import Refitter
from workbench.estimators.resampling.draws import Stratum, resample
from workbench.estimators.resampling.whole import subsampling

# One subset of the paper's second experiment.
SUBJECTS, SUBSET_SIZE, RESAMPLES = 1_000_000, 3981, 200
SHAPE = {"n_i": 20, "p": 20}
MEAN = "y ~ " + " + ".join(f"x{k}" for k in range(2, 21))
FORMULA = f"{MEAN} + (1 + z2 | id)"
SIZES = "b = 3,981, n_i = 20, p = 20, q = 2"
PEER_RESAMPLES = 4


def fit(m: int, n_i: int, **options: Any) -> Work:
    panel, _ = wb.simulate("lmm_normal", m=m, n_i=n_i)
    return Work(lambda: wb.lmm(panel, **options), panel=panel)


def dietox(random: str = "(1 + Time | Pig)", **options: Any) -> Work:
    panel = wb.make_panel(f"Weight ~ Time + Cu + {random}", wb.example("dietox"))
    return Work(partial(wb.lmm, panel, **options), panel=panel)


def shaped(make: Callable[..., Panel], size: int, **shape: Any) -> Work:
    panel = make(size, **shape)
    return Work(partial(wb.lmm, panel), panel=panel)


def sleepstudy(random: str) -> Work:
    return Work(partial(wb.lmm, f"Reaction ~ Days + {random}", wb.example("sleepstudy")))


def gpboost_fit() -> Work:
    """Its random intercept and slope are uncorrelated: it has no model with a correlation."""
    from gpboost import GPModel

    table = wb.example("sleepstudy")

    def call() -> Any:
        slope = {"group_rand_coef_data": table["Days"], "ind_effect_group_rand_coef": [1]}
        model = GPModel(group_data=table["Subject"], num_parallel_threads=1, **slope)
        model.fit(y=table["Reaction"], X=np.column_stack((np.ones(len(table)), table["Days"])))
        return model

    return Work(call, answer=lambda model: np.ravel(model.get_coef()))


def satterthwaite(title: str, setup: Callable[..., Work]) -> Cost:
    with_df = partial(setup, df="satterthwaite")
    return Cost(
        f"Satterthwaite's method, {title}", with_df, at_most=2, yardstick=setup, unit="fits without it"
    )


def resampled(method: str, m: int, n_i: int = 10, **options: Any) -> Work:
    panel, _ = wb.simulate("lmm_skewed", m=m, n_i=n_i)
    return Work(lambda: getattr(wb, method)(panel, jobs=1, progress=False, **options), panel=panel)


def subsampled() -> Work:
    return Work(partial(subsampling, wb.simulate("lmm_skewed", m=500)[0], 100, 5, "lmm", 1))


def simulate(dgp: str) -> Work:
    return Work(partial(wb.simulate, dgp, m=1000))


@cache
def subset() -> Panel:
    return wb.simulate("lmm_normal", m=SUBSET_SIZE, **SHAPE)[0]


@cache
def subset_table() -> pd.DataFrame:
    return subset().to_frame()


def from_panel() -> Work:
    return Work(partial(wb.lmm, subset()))


def from_table() -> Work:
    return Work(partial(wb.lmm, FORMULA, subset_table()))


def refits() -> Work:
    """Drawing the weights and refitting, as the peer's time leaves out its first fit too."""
    refitter, strata = Refitter(subset()), [Stratum(np.arange(SUBSET_SIZE), SUBJECTS)]
    return Work(lambda: resample(np.random.default_rng(1), refitter, strata, RESAMPLES, False), per=RESAMPLES)


def whole_subset() -> Work:
    """All of `bootstrap`, whose resamples of this table cost what those of a subset do."""
    call = partial(wb.bootstrap, FORMULA, subset_table(), resamples=RESAMPLES, jobs=1, progress=False)
    return Work(call, per=RESAMPLES)


def mixedlm_fit() -> Work:
    import mixedlm

    return Work(partial(mixedlm.lmer, FORMULA, subset_table(), REML=False), answer=lambda fit: fit.beta)


def mixedlm_bootstrap() -> Work:
    from mixedlm.inference import bootMer

    model = mixedlm_fit().call()
    return Work(
        partial(bootMer, model, PEER_RESAMPLES, seed=1), answer=lambda _: model.beta, per=PEER_RESAMPLES
    )


def lme4_fit() -> Work:
    return in_r(
        subset_table(), f"lmer({FORMULA}, data, REML = FALSE)", answer="fixef(fit)", prepare="library(lme4)"
    )


def statsmodels_fit() -> Work:
    from statsmodels.formula.api import mixedlm

    table = subset_table()
    return Work(
        lambda: mixedlm(MEAN, table, groups="id", re_formula="~ z2").fit(reml=False),
        answer=lambda fit: fit.fe_params,
    )


def on_disk(m: int) -> Work:
    """A Parquet file of m subjects, written a batch at a time, each with its rows shuffled."""
    folder = tempfile.TemporaryDirectory(prefix="workbench-bench-")
    path, rng = Path(folder.name) / "visits.parquet", np.random.default_rng(1)
    source, _ = wb.simulate("lmm_normal", m=m, on_demand=True, **SHAPE)
    schema = pa.Schema.from_pandas(source.take(np.arange(1)).to_frame(), preserve_index=False)
    with parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for positions in np.array_split(rng.permutation(m), m // 5000):
            rows = source.take(np.sort(positions)).to_frame().sample(frac=1, random_state=rng)
            writer.write_table(pa.Table.from_pandas(rows, schema))
    return Work(partial(wb.blb, FORMULA, path, jobs=2, progress=False), close=folder.cleanup)


MIXEDLM = Peer("mixedlm", mixedlm_fit, requires=["mixedlm"], twin=from_panel)
LME4 = Peer("lme4", lme4_fit, requires=["R:lme4"], twin=from_panel)
STATSMODELS = Peer("statsmodels", statsmodels_fit, requires=["statsmodels"], twin=from_panel)
BOOTMER = replace(MIXEDLM, name="mixedlm's `bootMer`", setup=mixedlm_bootstrap)
UNCORRELATED = partial(sleepstudy, "(1 + Days || Subject)")
GPBOOST = Peer("gpboost", gpboost_fit, requires=["gpboost"], twin=UNCORRELATED)
LITTLE = {"subsets": 2, "resamples": 100}

CASES: list[Case] = [
    Gate("lmm", partial(fit, 2000, 10), covers=["lmm"]),
    Gate("lmm_reml", partial(fit, 2000, 10, reml=True)),
    Gate("lmm_wide", partial(shaped, with_factor, 40, rows=5000)),
    Gate("lmm_satterthwaite", partial(dietox, "(1 + Time || Pig)", reml=True, df="satterthwaite")),
    Gate("lmm_kenward_roger", partial(dietox, reml=True, df="kenward_roger")),
    Gate("bootstrap", partial(resampled, "bootstrap", 500, resamples=100), covers=["bootstrap"]),
    Gate("bootstrap_parametric", partial(resampled, "bootstrap", 500, resamples=100, parametric=True)),
    Gate("bootstrap_wiser", partial(resampled, "bootstrap", 200, resamples=10, estimator="wiser")),
    Gate("blb", partial(resampled, "blb", 5000, **LITTLE), covers=["blb"]),
    Gate("blb_parametric", partial(resampled, "blb", 5000, parametric=True, **LITTLE)),
    Gate("subsampling", subsampled, covers=["subsampling"]),
    *(Gate(dgp, partial(simulate, dgp), covers=[dgp]) for dgp in ("lmm_normal", "lmm_skewed")),
    Speedup(f"`lmm`, {SIZES}", MIXEDLM, kernel=from_panel, whole=from_table, at_least=2, judged="whole"),
    Speedup(f"`lmm`, {SIZES}", LME4, kernel=from_panel, whole=from_table),
    Speedup(f"`lmm`, {SIZES}", STATSMODELS, kernel=from_panel, whole=from_table),
    *(
        Speedup(f"`lmm` on `sleepstudy`, {kind} effects", GPBOOST, whole=setup, at_least=1.5, judged="whole")
        for kind, setup in {
            "uncorrelated": UNCORRELATED,
            "correlated": partial(sleepstudy, "(1 + Days | Subject)"),
        }.items()
    ),
    *lopsided_targets("`lmm`", partial(shaped, lopsided)),
    Cost(
        "`lmm`, a factor of 500 levels, 50,000 rows", partial(shaped, with_factor, 500), at_most=3, slow=True
    ),
    satterthwaite("`dietox` by REML", partial(dietox, reml=True)),
    satterthwaite("m = 2,000, n_i = 10, by ML", partial(fit, 2000, 10)),
    Speedup(f"One resample of `blb`, {SIZES}", BOOTMER, kernel=refits, whole=whole_subset, at_least=100),
    *(
        Memory(
            f"`blb` on a Parquet file of {m:,} subjects",
            partial(on_disk, m),
            at_most=1.5,
            unit="GB",
            slow=True,
        )
        for m in (SUBJECTS // 10, SUBJECTS)
    ),
    Scaling("LMM", fit, m=(200, 20_000), n_i=(10, 1000)),
    Scaling("BLB", partial(resampled, "blb"), m=(500, 50_000), n_i=(10, 1000)),
]
