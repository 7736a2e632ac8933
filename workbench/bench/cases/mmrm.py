"""Benchmark cases for the mixed model for repeated measures, with R's package mmrm as the peer."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import workbench as wb
from workbench.arrays import Floats
from workbench.bench.case import Case, Cost, Gate, Peer, Speedup, Work
from workbench.bench.r_peer import in_r

MakeTable = Callable[[], pd.DataFrame]  # data are made only when a case that needs them runs

_FORMULA = "y ~ base + arm * factor(visit)"
_COLUMNS: dict[str, Any] = {"subject": "id", "time": "visit"}
_FEV_NAMES = {"FEV1": "y", "FEV1_BL": "base", "ARMCD": "arm", "VISITN": "visit", "USUBJID": "id"}


@cache
def simulated_trial(m: int, visits: int) -> pd.DataFrame:
    table: Any
    table, _ = wb.simulate("longitudinal_trial", m=m, visits=visits, covariance="ar1", dropout=0.3)
    return table


@cache
def fev_trial() -> pd.DataFrame:
    return wb.example("fev").rename(columns=_FEV_NAMES)


def from_panel(make_table: MakeTable, **options: Any) -> Work:
    panel = wb.make_panel(_FORMULA, make_table(), **_COLUMNS)
    return Work(partial(wb.mmrm, panel, **options), panel=panel)


def from_table(make_table: MakeTable, **options: Any) -> Work:
    return Work(partial(wb.mmrm, _FORMULA, make_table(), **_COLUMNS, **options))


def long_ar1(visits: int) -> Work:
    """100 subjects who each miss a tenth of the visits at random, so that no two share a pattern."""
    table: Any
    table, _ = wb.simulate("longitudinal_trial", m=100, visits=visits, covariance="ar1", dropout=0)
    attended = table[np.random.default_rng(1).random(len(table)) > 0.1]
    return Work(partial(wb.mmrm, "y ~ arm * visit", attended, **_COLUMNS, covariance="ar1"))


def r_fit(make_table: MakeTable) -> Work:
    """The call includes `summary`, since that is where R computes standard errors and degrees of freedom."""
    return in_r(
        make_table(),
        "summary(mmrm(y ~ base + arm * visit + us(visit | id), data))",
        answer="c(fit$aic_list$logLik, fit$coefficients[, 2])",
        prepare="library(mmrm); data$visit <- factor(data$visit); data$id <- factor(data$id)",
    )


def _loglik_and_errors(fit: Any) -> Floats:
    """What is compared with R. Its optimiser stops too early for a small coefficient to match relatively."""
    n_fixed = len(fit.coef())
    return np.append(fit.loglik, fit.se[:n_fixed])


def target_against_r(title: str, make_table: MakeTable, at_least: float) -> Speedup:
    ours = partial(from_panel, make_table)
    theirs = partial(r_fit, make_table)
    peer = Peer("R's mmrm", theirs, requires=["R:mmrm"], twin=ours, shared=_loglik_and_errors)
    return Speedup(title, peer, kernel=ours, whole=partial(from_table, make_table), at_least=at_least)


SMALL = partial(simulated_trial, m=200, visits=4)
LARGE = partial(simulated_trial, m=1000, visits=10)

CASES: list[Case] = [
    Gate("mmrm", partial(from_panel, LARGE), covers=["mmrm"]),
    Gate(
        "mmrm_kenward_roger", partial(from_panel, SMALL, covariance="heterogeneous_ar1", df="kenward_roger")
    ),
    Gate("mmrm_sandwich_by_arm", partial(from_table, SMALL, covariance_by="arm", errors="sandwich")),
    Gate("mmrm_fev_table", partial(from_table, fev_trial)),
    target_against_r("`mmrm`, the `fev` trial", fev_trial, at_least=20),
    target_against_r("`mmrm`, 1,000 subjects by 10 visits, with dropout", LARGE, at_least=50),
    Cost(
        "`mmrm`, AR(1), 100 visits with some missed",
        partial(long_ar1, 100),
        at_most=6,
        yardstick=partial(long_ar1, 25),
        unit="fits of 25 visits",
    ),
]
