"""The *reading* of a study: what was taken from each method's answer in one replicate, as a table.

It stands beside the truth and the null value, so a misreading that no rule catches is seen at a glance.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from workbench.study.hypothesis import Hypothesis
from workbench.study.planning.own_estimands import config_of
from workbench.study.records import ESTIMATE_COLUMNS, Row

_NUMBERS = {
    "estimate": "Estimate",
    "se": "SE",
    "lower": "Lower",
    "upper": "Upper",
    "df": "df",
    "p_value": "p-value",
    "truth": "Truth",
    "null": "Null value",
}
_REJECTS = {1.0: "yes", 0.0: "no"}

LabelledFit = tuple[Mapping[str, Any], Row]  # the levels of its factors and its method, and the fit


def reading_table(config: Mapping[str, Any], fits: Iterable[LabelledFit]) -> pd.DataFrame:
    """A row of text for each estimand of each fit. Factors are shown only if they differ between the fits."""
    fits = list(fits)
    all_levels = pd.DataFrame([levels for levels, _ in fits], dtype=object)
    shown = [
        name for name, column in all_levels.items() if name == "method" or column.nunique(dropna=False) > 1
    ]
    records = []
    for levels, fit in fits:
        own_config = config_of(config, levels["method"])
        for reading in _readings(fit, own_config["estimands"], Hypothesis.of(own_config)):
            records.append([*(levels[str(name)] for name in shown), *reading])
    table = pd.DataFrame(
        records, columns=[*shown, "parameter", *_NUMBERS.values(), "Rejects", "Remark"], dtype=object
    )
    return table if table["Remark"].any() else table.drop(columns="Remark")


def _readings(fit: Row, estimands: Mapping[str, str] | None, hypothesis: Hypothesis) -> Iterator[list[str]]:
    """For each parameter: its name, the numbers, whether its test rejects, and a remark."""
    blank = [""] * (len(_NUMBERS) + 1)
    if fit.status != "ok":
        yield ["", *blank, f"{fit.status}: {fit.message}"]
        return
    by_parameter = dict(zip(fit.parameters, fit.estimates, strict=True))
    if not estimands and not by_parameter:
        yield ["", *blank, "no estimate was read"]
    for name, parameter in (estimands or {parameter: parameter for parameter in by_parameter}).items():
        if parameter not in by_parameter:
            yield [name, *blank, "not returned"]
            continue
        numbers = dict(zip(ESTIMATE_COLUMNS, by_parameter[parameter].tolist(), strict=True))
        numbers["null"] = math.nan if math.isnan(numbers["rejected"]) else hypothesis.null(parameter)
        texts = ["" if math.isnan(numbers[column]) else f"{numbers[column]:.4g}" for column in _NUMBERS]
        yield [name, *texts, _REJECTS.get(numbers["rejected"], ""), ""]
