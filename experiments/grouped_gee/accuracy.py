"""Tables 1 and 2 of Ito and Sugasawa (2023), and the coverage of intervals."""

import pandas as pd

import workbench as wb
from workbench.study.storage.results import Results

_CELL = ["correlation", "m", "n_i"]
_KEY = "Monte Carlo SEs are in parentheses, and published values in brackets."
_GUARDS = {"penalised": "no finite root", "cycled": "in a cycle", "refilled": "fell empty"}


def _table(results: Results, measure: str, without: list[str], digits: int = 2, **where: str) -> pd.DataFrame:
    methods = [name for name in results.select(measure, **where)["method"].unique() if name not in without]
    return results.pivot(measure, _CELL, "method", digits, 100, published=True, method=methods, **where)


@wb.register_table(f"Table 1: 100 times the squared error loss of a group, averaged over groups. {_KEY}")
def table1_loss(results: Results) -> pd.DataFrame:
    return _table(results, "squared_error_loss", without=["ggee_bootstrap"], parameter="all")


@wb.register_table(f"Table 1 again, with the intercept left out of our loss. {_KEY}")
def table1_loss_without_intercept(results: Results) -> pd.DataFrame:
    return _table(results, "squared_error_loss", without=["ggee_bootstrap"], parameter="slopes")


@wb.register_table(f"Table 2: classification error (%). {_KEY}")
def table2_classification(results: Results) -> pd.DataFrame:
    return _table(results, "classification_error", without=["ggee_bootstrap", "known_groups"])


@wb.register_table(
    "Coverage (%) of the nine coefficients. All intervals but the bootstrap's are sandwich ones. "
    "Where replicates are a range, the bootstrap has the fewest."
)
def coverage(results: Results) -> pd.DataFrame:
    return _table(results, "group_coverage", without=[], digits=1)


@wb.register_table("Fits that needed a guard or failed, over all cells, and the largest loss of any one fit.")
def guards(results: Results) -> pd.DataFrame:
    fits, losses = results.fits, results.scores.query("measure == 'squared_error_loss'")
    events = {name: fits["message"].str.contains(words) for name, words in _GUARDS.items()}
    counts = pd.DataFrame({"fits": 1, **events, "failed": fits["status"] != "ok"})
    table = counts.groupby(fits["method"], sort=False, observed=True).sum()
    table["largest loss"] = losses.groupby("method", observed=True)["value"].max().map("{:.2f}".format)
    return table.reset_index()
