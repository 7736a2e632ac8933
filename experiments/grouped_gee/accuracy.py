"""Tables 1 and 2 of Ito and Sugasawa (2023), and the coverage of intervals."""

import pandas as pd
from paper_tools.tables import grouped_by

import workbench as wb

_DESIGN = ["correlation", "m", "n_i"]
_PRINTED_DGP = "correlated_binary"  # with the intercepts that the paper prints
_LEGEND = "Monte Carlo SEs are in parentheses, and published values in brackets."
# The heading of each safeguard of the fit, and the words of the note which says that it was needed.
_GUARDS = {"penalised": "no finite root", "cycled": "in a cycle", "refilled": "fell empty"}


@wb.register_table(
    "Table 1: 100 times the squared error loss of a group's slopes, averaged over groups, with the "
    f"intercepts of the authors' script (all zero) and with the printed ones (0, 1 and −1). {_LEGEND}"
)
def table1_loss_without_intercept(results: wb.Results) -> pd.DataFrame:
    rows = [*_DESIGN, "dgp"]
    table = results.pivot("squared_error_loss", rows, "method", 2, 100, published=True, parameter="slopes")
    return grouped_by(table, _DESIGN)


@wb.register_table(
    "Table 1 as the paper's text defines it: the printed intercepts, and a loss over all three coefficients. "
    "Monte Carlo SEs are in parentheses."
)
def table1_loss(results: wb.Results) -> pd.DataFrame:
    return results.pivot("squared_error_loss", _DESIGN, "method", 2, 100, parameter="all", dgp=_PRINTED_DGP)


@wb.register_table(f"Table 2: classification error (%), with the printed intercepts. {_LEGEND}")
def table2_classification(results: wb.Results) -> pd.DataFrame:
    return results.pivot("classification_error", _DESIGN, "method", 2, 100, published=True, dgp=_PRINTED_DGP)


@wb.register_table(
    "Coverage (%) of 95% sandwich intervals for the nine coefficients, with the printed intercepts. "
    "Monte Carlo SEs are in parentheses."
)
def coverage(results: wb.Results) -> pd.DataFrame:
    return results.pivot("group_coverage", _DESIGN, "method", 1, 100, dgp=_PRINTED_DGP)


@wb.register_table("Fits that needed a guard or failed, over all cells, and the largest loss of any one fit.")
def guards(results: wb.Results) -> pd.DataFrame:
    fits = results.fits
    losses = results.scores.query("measure == 'squared_error_loss'")
    events = {name: fits["message"].str.contains(words) for name, words in _GUARDS.items()}
    counts = pd.DataFrame({"fits": 1, **events, "failed": fits["status"] != "ok"})
    table = counts.groupby(fits["method"], sort=False, observed=True).sum()
    table["largest loss"] = losses.groupby("method", observed=True)["value"].max().map("{:.2f}".format)
    return table.reset_index()
