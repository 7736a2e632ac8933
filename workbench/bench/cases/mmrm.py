"""The mixed model for repeated measures."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import workbench as wb
from workbench.bench.case import Case, Gate, Peer, Speedup, Work
from workbench.bench.r_peer import in_r

Table = Callable[[], pd.DataFrame]

FORMULA = "y ~ base + arm * factor(visit)"
COLUMNS: dict[str, Any] = {"subject": "id", "time": "visit"}
FEV_NAMES = {"FEV1": "y", "FEV1_BL": "base", "ARMCD": "arm", "VISITN": "visit", "USUBJID": "id"}


@cache
def trial(m: int, visits: int) -> pd.DataFrame:
    table: Any = wb.simulate("longitudinal_trial", m=m, visits=visits, covariance="ar1", dropout=0.3)[0]
    return table


@cache
def fev() -> pd.DataFrame:
    return wb.example("fev").rename(columns=FEV_NAMES)


def from_panel(table: Table, **options: Any) -> Work:
    panel = wb.make_panel(FORMULA, table(), **COLUMNS)
    return Work(partial(wb.mmrm, panel, **options), panel=panel)


def from_table(table: Table, **options: Any) -> Work:
    return Work(partial(wb.mmrm, FORMULA, table(), **COLUMNS, **options))


def r_mmrm(table: Table) -> Work:
    """R makes the standard errors and degrees of freedom in `summary`."""
    return in_r(
        table(),
        "summary(mmrm(y ~ base + arm * visit + us(visit | id), data))",
        answer="c(fit$aic_list$logLik, fit$coefficients[, 2])",
        prepare="library(mmrm); data$visit <- factor(data$visit); data$id <- factor(data$id)",
    )


def against_r(title: str, table: Table, at_least: float) -> Speedup:
    """R's optimiser stops too early for a small coefficient to match in relative terms; its SE does."""
    ours = partial(from_panel, table)
    peer = Peer(
        "R's mmrm",
        partial(r_mmrm, table),
        requires=["R:mmrm"],
        twin=ours,
        shared=lambda fit: np.append(fit.loglik, fit.se[: len(fit.coef())]),
    )
    return Speedup(title, peer, kernel=ours, whole=partial(from_table, table), at_least=at_least)


SMALL, LARGE = partial(trial, 200, 4), partial(trial, 1000, 10)

CASES: list[Case] = [
    Gate("mmrm", partial(from_panel, LARGE), covers=["mmrm"]),
    Gate(
        "mmrm_kenward_roger", partial(from_panel, SMALL, covariance="heterogeneous_ar1", df="kenward_roger")
    ),
    Gate("mmrm_sandwich_by_arm", partial(from_table, SMALL, covariance_by="arm", errors="sandwich")),
    against_r("`mmrm`, the `fev` trial", fev, at_least=20),
    against_r("`mmrm`, 1,000 subjects by 10 visits, with dropout", LARGE, at_least=50),
]
