"""Benchmark cases for the linear mixed model, its bootstraps and its data-generating processes."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

import workbench as wb
from workbench.bench.case import Case, Cost, Gate, Memory, Peer, Scaling, Setup, Speedup, Work
from workbench.bench.r_peer import in_r
from workbench.bench.shapes import lopsided, lopsided_targets, with_factor

# The second experiment of the paper on the bag of little bootstraps. Peers fit one subset of its subjects.
_SUBJECTS = 1_000_000
_SUBSET_SIZE = 3981
_RESAMPLES = 200
_SHAPE = {"n_i": 20, "p": 20}
_MEAN = "y ~ " + " + ".join(f"x{k}" for k in range(2, 21))
_FORMULA = f"{_MEAN} + (1 + z2 | id)"
_SIZES = "b = 3,981, n_i = 20, p = 20, q = 2"

_PEER_RESAMPLES = 4
_SUBJECTS_IN_A_BATCH = 5000  # of a Parquet file that we write


# Single fits


def fit(m: int, n_i: int, **options: Any) -> Work:
    panel, _ = wb.simulate("lmm_normal", m=m, n_i=n_i)
    return Work(partial(wb.lmm, panel, **options), panel=panel)


def dietox(random: str = "(1 + Time | Pig)", **options: Any) -> Work:
    panel = wb.make_panel(f"Weight ~ Time + Cu + {random}", wb.example("dietox"))
    return Work(partial(wb.lmm, panel, **options), panel=panel)


def awkward_shape(make: Callable[..., wb.Panel], size: int, **shape: Any) -> Work:
    """A fit to data from one of the functions of `shapes.py`."""
    panel = make(size, **shape)
    return Work(partial(wb.lmm, panel), panel=panel)


def sleepstudy(random: str) -> Work:
    return Work(partial(wb.lmm, f"Reaction ~ Days + {random}", wb.example("sleepstudy")))


def simulate(dgp: str) -> Work:
    return Work(partial(wb.simulate, dgp, m=1000))


@cache
def _subset_panel() -> wb.Panel:
    panel, _ = wb.simulate("lmm_normal", m=_SUBSET_SIZE, **_SHAPE)
    return panel


@cache
def _subset_table() -> pd.DataFrame:
    return _subset_panel().to_frame()


def from_panel() -> Work:
    return Work(partial(wb.lmm, _subset_panel()))


def from_table() -> Work:
    return Work(partial(wb.lmm, _FORMULA, _subset_table()))


# Resampling


def resampled(method: str, m: int, n_i: int = 10, **options: Any) -> Work:
    """`method` is "bootstrap" or "blb"."""
    panel, _ = wb.simulate("lmm_skewed", m=m, n_i=n_i)
    return Work(partial(getattr(wb, method), panel, jobs=1, progress=False, **options), panel=panel)


def subsampled() -> Work:
    from workbench.estimators.resampling.bootstrap import subsampling

    panel, _ = wb.simulate("lmm_skewed", m=500)
    return Work(partial(subsampling, panel, 100, 5, "lmm", 1))


def refits_of_a_subset() -> Work:
    """Only the drawing of weights and the refitting, since the peer's time leaves out its first fit too."""
    from workbench.estimators.lmm.refit import LmmRefitter
    from workbench.estimators.resampling.draws import Stratum, resample

    refitter = LmmRefitter(_subset_panel())
    strata = [Stratum(np.arange(_SUBSET_SIZE), _SUBJECTS)]

    def call() -> Any:
        return resample(np.random.default_rng(1), refitter, strata, _RESAMPLES, False)

    return Work(call, per=_RESAMPLES)


def bootstrap_of_a_subset() -> Work:
    """A whole call of `bootstrap`. A resample of this table costs as much as one in `blb`."""
    call = partial(wb.bootstrap, _FORMULA, _subset_table(), resamples=_RESAMPLES, jobs=1, progress=False)
    return Work(call, per=_RESAMPLES)


def blb_on_a_file(m: int) -> Work:
    folder = TemporaryDirectory(prefix="workbench-bench-")
    path = Path(folder.name) / "visits.parquet"
    _write_shuffled(path, m)
    return Work(partial(wb.blb, _FORMULA, path, jobs=2, progress=False), close=folder.cleanup)


def _write_shuffled(path: Path, m: int) -> None:
    """Write m subjects to a Parquet file, in random batches, each with its rows shuffled."""
    rng = np.random.default_rng(1)
    source, _ = wb.simulate("lmm_normal", m=m, on_demand=True, **_SHAPE)
    first_subject = source.take(np.arange(1)).to_frame()
    schema = pa.Schema.from_pandas(first_subject, preserve_index=False)
    with parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for subjects in np.array_split(rng.permutation(m), m // _SUBJECTS_IN_A_BATCH):
            rows = source.take(np.sort(subjects)).to_frame()
            shuffled = rows.sample(frac=1, random_state=rng)
            writer.write_table(pa.Table.from_pandas(shuffled, schema))


# Other software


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


def mixedlm_fit() -> Work:
    import mixedlm

    return Work(partial(mixedlm.lmer, _FORMULA, _subset_table(), REML=False), answer=lambda fit: fit.beta)


def mixedlm_bootstrap() -> Work:
    from mixedlm.inference import bootMer

    model = mixedlm_fit().call()
    call = partial(bootMer, model, _PEER_RESAMPLES, seed=1)
    return Work(call, answer=lambda _: model.beta, per=_PEER_RESAMPLES)


def lme4_fit() -> Work:
    call = f"lmer({_FORMULA}, data, REML = FALSE)"
    return in_r(_subset_table(), call, answer="fixef(fit)", prepare="library(lme4)")


def statsmodels_fit() -> Work:
    from statsmodels.formula.api import mixedlm

    table = _subset_table()
    return Work(
        lambda: mixedlm(_MEAN, table, groups="id", re_formula="~ z2").fit(reml=False),
        answer=lambda fit: fit.fe_params,
    )


UNCORRELATED = partial(sleepstudy, "(1 + Days || Subject)")
CORRELATED = partial(sleepstudy, "(1 + Days | Subject)")
SMALL_BLB = partial(resampled, "blb", m=5000, subset_size=166, subsets=2, resamples=100)

MIXEDLM = Peer("mixedlm", mixedlm_fit, requires=["mixedlm"], twin=from_panel)
LME4 = Peer("lme4", lme4_fit, requires=["R:lme4"], twin=from_panel)
STATSMODELS = Peer("statsmodels", statsmodels_fit, requires=["statsmodels"], twin=from_panel)
BOOTMER = replace(MIXEDLM, name="mixedlm's `bootMer`", setup=mixedlm_bootstrap)
GPBOOST = Peer("gpboost", gpboost_fit, requires=["gpboost"], twin=UNCORRELATED)


def gpboost_target(kind: str, setup: Setup) -> Speedup:
    title = f"`lmm` on `sleepstudy`, {kind} effects"
    return Speedup(title, GPBOOST, whole=setup, at_least=1.5, judged="whole")


def satterthwaite_target(data: str, setup: Callable[..., Work]) -> Cost:
    with_df = partial(setup, df="satterthwaite")
    title = f"Satterthwaite's method, {data}"
    return Cost(title, with_df, at_most=2, yardstick=setup, unit="fits without it")


def file_memory_target(m: int) -> Memory:
    title = f"`blb` on a Parquet file of {m:,} subjects"
    return Memory(title, partial(blb_on_a_file, m), at_most=1.5, unit="GB", slow=True)


CASES: list[Case] = [
    Gate("lmm", partial(fit, m=2000, n_i=10), covers=["lmm"]),
    Gate("lmm_reml", partial(fit, m=2000, n_i=10, reml=True)),
    Gate("lmm_wide", partial(awkward_shape, with_factor, 40, rows=5000)),
    Gate("lmm_satterthwaite", partial(dietox, "(1 + Time || Pig)", reml=True, df="satterthwaite")),
    Gate("lmm_kenward_roger", partial(dietox, reml=True, df="kenward_roger")),
    Gate("bootstrap", partial(resampled, "bootstrap", m=500, resamples=100), covers=["bootstrap"]),
    Gate("bootstrap_parametric", partial(resampled, "bootstrap", m=500, resamples=100, parametric=True)),
    Gate("bootstrap_wiser", partial(resampled, "bootstrap", m=200, resamples=10, estimator="wiser")),
    Gate("blb", SMALL_BLB, covers=["blb"]),
    Gate("blb_parametric", partial(SMALL_BLB, parametric=True)),
    Gate("subsampling", subsampled, covers=["subsampling"]),
    Gate("lmm_normal", partial(simulate, "lmm_normal"), covers=["lmm_normal"]),
    Gate("lmm_skewed", partial(simulate, "lmm_skewed"), covers=["lmm_skewed"]),
    Speedup(f"`lmm`, {_SIZES}", MIXEDLM, kernel=from_panel, whole=from_table, at_least=2, judged="whole"),
    Speedup(f"`lmm`, {_SIZES}", LME4, kernel=from_panel, whole=from_table),
    Speedup(f"`lmm`, {_SIZES}", STATSMODELS, kernel=from_panel, whole=from_table),
    gpboost_target("uncorrelated", UNCORRELATED),
    gpboost_target("correlated", CORRELATED),
    *lopsided_targets("`lmm`", partial(awkward_shape, lopsided)),
    Cost(
        "`lmm`, a factor of 500 levels, 50,000 rows",
        partial(awkward_shape, with_factor, 500),
        at_most=3,
        slow=True,
    ),
    satterthwaite_target("`dietox` by REML", partial(dietox, reml=True)),
    satterthwaite_target("m = 2,000, n_i = 10, by ML", partial(fit, m=2000, n_i=10)),
    Speedup(
        f"One resample of `blb`, {_SIZES}",
        BOOTMER,
        kernel=refits_of_a_subset,
        whole=bootstrap_of_a_subset,
        at_least=100,
    ),
    file_memory_target(_SUBJECTS // 10),
    file_memory_target(_SUBJECTS),
    Scaling("LMM", fit, m=(200, 20_000), n_i=(10, 1000)),
    Scaling("BLB", partial(resampled, "blb"), m=(500, 50_000), n_i=(10, 1000)),
]
