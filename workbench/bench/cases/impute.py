"""Benchmark cases for imputation. The yardstick of its targets is the MMRM that it is built on."""

from functools import cache, partial
from typing import Any

import pandas as pd

import workbench as wb
from workbench.bench.case import Case, Cost, Gate, Work

_FORMULA = "y ~ base * factor(visit) + arm * factor(visit)"
_COLUMNS: dict[str, Any] = {"subject": "id", "time": "visit"}
_ANALYSIS: dict[str, Any] = {
    "arm": "arm",
    "reference": 0,
    "adjust": "~ base",
    "strategy": "jump_to_reference",
}
_IMPUTATIONS = 50


@cache
def simulated_trial(m: int, visits: int) -> pd.DataFrame:
    settings = {"effect": 0.5, "covariance": "ar1", "dropout": 0.3, "mechanism": "mar"}
    table: Any
    table, _ = wb.simulate("longitudinal_trial", 1, m=m, visits=visits, **settings)
    return table


def conditional_mean(m: int, visits: int) -> Work:
    return Work(partial(wb.impute, _FORMULA, simulated_trial(m, visits), **_COLUMNS, **_ANALYSIS), per=m)


def multiple(m: int, visits: int) -> Work:
    options = {**_COLUMNS, **_ANALYSIS, "method": "multiple", "imputations": _IMPUTATIONS}
    return Work(partial(wb.impute, _FORMULA, simulated_trial(m, visits), **options), per=_IMPUTATIONS)


def mmrm_fit(m: int, visits: int) -> Work:
    """From a Panel, which is the quickest way to one."""
    return Work(partial(wb.mmrm, wb.make_panel(_FORMULA, simulated_trial(m, visits), **_COLUMNS)))


def targets(m: int, visits: int) -> list[Case]:
    size = f"{m:,} subjects by {visits} visits"
    cost = partial(Cost, yardstick=partial(mmrm_fit, m, visits), unit="`mmrm` fits")
    return [
        cost(
            f"`impute`, jackknife, for each subject; {size}", partial(conditional_mean, m, visits), at_most=1
        ),
        cost(f"`impute`, for each imputation; {size}", partial(multiple, m, visits), at_most=2),
    ]


CASES: list[Case] = [
    Gate("impute_conditional_mean", partial(conditional_mean, 60, 4), covers=["impute"]),
    Gate("impute_multiple", partial(multiple, 200, 4)),
    *targets(200, 4),
    *targets(600, 8),
]
