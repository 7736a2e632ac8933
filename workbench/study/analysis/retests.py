"""A study's tests again, from their stored p-values: at other levels, and at the level that makes them exact.

Each function gives rows like those of a summary, with the level of the test in the column `alpha`.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betainc

from workbench.arrays import Floats
from workbench.errors import InputError, require_choice
from workbench.study.analysis import denominators
from workbench.study.hypothesis import Hypothesis
from workbench.study.measures import statistics
from workbench.study.measures.performance import REJECTION_RATE
from workbench.study.planning.design import label
from workbench.study.planning.own_estimands import config_of
from workbench.study.records import is_number

SIZE_ADJUSTED_POWER = "size_adjusted_power"
_NO_P_VALUE = "had no p-value"


class StoredTests(NamedTuple):
    """The p-values of one method for one parameter, in one cell."""

    cell: Mapping[str, Any]
    method: str
    parameter: str
    p_values: Floats  # sorted
    n_attempted: int
    n_failed: int
    null_is_false: bool  # in some replicate; False also where the truth is unknown


def stored_tests(
    config: Mapping[str, Any], units: Sequence[Mapping[str, Any]], estimates: pd.DataFrame
) -> list[StoredTests]:
    """For each unit's estimands. `estimates` are of the fits that succeeded, with their unit's `key`."""
    tested = estimates[estimates["p_value"].notna()]
    if tested.empty:
        raise InputError("These results have no p-values. A method must return a p-value, or an SE.")
    any_tested = {name: name for name in tested["parameter"].unique()}
    rows_by_name = dict(list(tested.groupby(["key", "parameter"], observed=True)))
    found = []
    for unit in units:
        own_config = config_of(config, unit["method"])
        hypothesis = Hypothesis.of(own_config)
        n_failed = unit["failures"]["count"] if "failures" in unit else 0
        for name, parameter in (own_config["estimands"] or any_tested).items():
            rows = rows_by_name.get((unit["key"], parameter), tested[:0])
            p_values = np.sort(rows["p_value"].to_numpy())
            is_false = bool((rows["truth"].dropna() != hypothesis.null(parameter)).any())
            found.append(
                StoredTests(
                    unit["cell"], unit["method"], name, p_values, unit["replicates"], n_failed, is_false
                )
            )
    return found


def rejection_rates(tests: Sequence[StoredTests], alphas: Sequence[float]) -> pd.DataFrame:
    """The share of p-values below each of `alphas`."""
    if not alphas:
        raise InputError("alpha is empty. Give a level, or several, such as [0.01, 0.1].")
    for alpha in alphas:
        _require_alpha(alpha)
    rows = []
    for test in tests:
        for alpha in alphas:
            value = mcse = math.nan
            if len(test.p_values):
                value, mcse, _ = statistics.proportion((test.p_values < alpha).astype(float))
            rows.append(_row(test, REJECTION_RATE, alpha, value, mcse))
    return _table(tests, rows)


def size_adjusted_power(tests: Sequence[StoredTests], null: Mapping[str, Any], alpha: float) -> pd.DataFrame:
    """The power in each cell, with the critical value from the cell that has the settings `null` instead."""
    _require_alpha(alpha)
    null = _null_levels(tests, null)
    is_null_cell = [all(test.cell[name] == level for name, level in null.items()) for test in tests]
    under_null = {
        _pairing(test, null): test for test, is_null in zip(tests, is_null_cell, strict=True) if is_null
    }
    # A parameter that these settings do not make null, such as an intercept, has no size to adjust.
    parameters = {
        test.parameter for test in under_null.values() if len(test.p_values) and not test.null_is_false
    }
    if not parameters:
        raise InputError(
            f"No cell with {null} has p-values for a parameter whose null hypothesis is true there."
        )

    others = [
        test
        for test, is_null in zip(tests, is_null_cell, strict=True)
        if not is_null and test.parameter in parameters
    ]
    rows = []
    for test in others:
        partner = under_null.get(_pairing(test, null))
        usable = partner is not None and not partner.null_is_false
        null_p_values = partner.p_values if partner and usable else np.empty(0)
        rows.append(_adjusted_row(test, null_p_values, alpha))
    if not rows:
        raise InputError(f"Every cell has {null}, so there is no power to adjust.")
    return _table(others, rows)


def _adjusted_row(test: StoredTests, null_p_values: Floats, alpha: float) -> dict[str, Any]:
    """The critical value is the (k + 1)th smallest null p-value, so that at most k = ⌊alpha n⌋ lie below it.

    The SE has the error of both cells, whose replicates are independent. That of the critical value is the
    exact bootstrap's, in which each null p-value has a known chance of becoming it (Maritz and Jarrett 1978).
    """
    n_null = len(null_p_values)
    k = math.floor(alpha * n_null + 1e-9)
    if k == 0 or not len(test.p_values):
        row = _row(test, SIZE_ADJUSTED_POWER, alpha, math.nan, math.nan)
        if k == 0:
            cause = "had too few p-values under the null" if n_null else "had no partner under the null"
            unused = _unused(test) + Counter({cause: len(test.p_values)})
            row |= {"n_used": 0, "unused": denominators.format_unused(unused)}
        return row | {"critical_p_value": math.nan, "n_null": n_null}

    powers = np.searchsorted(test.p_values, null_p_values) / len(test.p_values)  # at each critical value
    chances = np.diff(betainc(k + 1, n_null - k, np.linspace(0, 1, n_null + 1)))
    from_null = chances @ (powers - chances @ powers) ** 2
    from_own = powers[k] * (1 - powers[k]) / len(test.p_values)
    row = _row(test, SIZE_ADJUSTED_POWER, alpha, powers[k], math.sqrt(from_own + from_null))
    return row | {"critical_p_value": null_p_values[k], "n_null": n_null}


def _require_alpha(alpha: Any) -> None:
    if not (is_number(alpha) and 0 < alpha < 1):
        raise InputError(f"alpha must lie between 0 and 1, such as 0.01, not {alpha!r}.")


def _null_levels(tests: Sequence[StoredTests], null: Any) -> dict[str, Any]:
    """The settings as the cells are labelled, once they are seen to be the study's."""
    if not isinstance(null, Mapping) or not null:
        raise InputError(
            f"null must hold the settings of the null cells, such as {{'effect': 0}}, not {null!r}."
        )
    levels = {name: label(level) for name, level in null.items()}
    for name, level in levels.items():
        require_choice("factor in null", name, tests[0].cell)
        present = list(dict.fromkeys(test.cell[name] for test in tests))
        if level not in present:
            raise InputError(f"No cell has {name}={level!r}. Its values are {present}.")
    return levels


def _pairing(test: StoredTests, null: Mapping[str, Any]) -> tuple[Any, ...]:
    """What a test has in common with its partner under the null."""
    return (test.method, test.parameter, *(level for name, level in test.cell.items() if name not in null))


def _unused(test: StoredTests) -> Counter[str]:
    lacking = test.n_attempted - test.n_failed - len(test.p_values)
    return Counter({denominators.FAILED: test.n_failed, _NO_P_VALUE: lacking})


def _row(test: StoredTests, measure: str, alpha: float, value: float, mcse: float) -> dict[str, Any]:
    return {
        "method": test.method,
        "parameter": test.parameter,
        "measure": measure,
        "alpha": alpha,
        "value": value,
        "mcse": mcse,
        "n_used": len(test.p_values),
        "n_attempted": test.n_attempted,
        "unused": denominators.format_unused(_unused(test)),
    }


def _table(tests: Sequence[StoredTests], rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Each test has equally many rows. A column gives way to a factor of its name, as `test_alpha`."""
    cells = pd.DataFrame([test.cell for test in tests])
    cells = cells.iloc[np.arange(len(cells)).repeat(len(rows) // len(cells))].reset_index(drop=True)
    return cells.join(pd.DataFrame(rows).rename(columns={name: f"test_{name}" for name in cells}))
