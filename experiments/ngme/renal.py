"""Progress towards renal failure: Figures 7 to 9 of Asar et al. (2020)."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from ngme.case_study import (
    MODELS,
    coefficients,
    estimates_and_checks,
    plot_checks,
    plot_cohort,
    restored,
    stored,
    while_within,
)

import workbench as wb
from workbench.data.formulas.columns import select
from workbench.data.panel import Panel
from workbench.dgp.clinics import RENAL_KNOT, renal_mean_slope
from workbench.dgp.nig_presets import renal
from workbench.display.style import COLORS
from workbench.study.storage.results import Results

_COLUMNS = {"id": "id", "sex": "female", "bage": "baseline_age", "fu": "follow_up"}
_FORMULA = "log_egfr ~ female + baseline_age + follow_up + past_knot + (1 | id)"
_GUIDELINE = -0.05  # the slope of log eGFR, a year, that calls for referral
_SLOW_DRIFT = 0.001  # the variance that a slope gains in a year: an SD of 7% a year after five years


@wb.register_dgp
def renal_cohort(
    rng: np.random.Generator, file: str | None = None, m: int = 22_910, plausible: bool = False
) -> tuple[Panel, dict]:
    """Kidney function from a file laid out as in the R package ngme or lmenssp, or else m simulated patients.

    If `plausible`, simulated slopes drift less, and follow-up ends before an eGFR below 2 or above 250.
    """
    if file is not None:
        return _read(file), {}
    if plausible:
        return while_within(*renal(rng, m, process_variance=_SLOW_DRIFT), *np.log([2, 250]))
    return renal(rng, m)


def _read(file: str) -> Panel:
    table = pd.DataFrame(select(file, list(_COLUMNS), optional=("log.egfr", "egfr")))
    for name, column in table.drop(columns="id").items():
        if not pd.api.types.is_numeric_dtype(column):
            raise wb.InputError(
                f"{name} holds text. Give numbers: ages and times in years, and sex as 1 for female, else 0."
            )
    _require(table["sex"], table["sex"].isin([0, 1]), "Code it as 1 for female, else 0.")
    if "log.egfr" in table:
        response = table["log.egfr"]
    elif "egfr" in table:
        _require(table["egfr"], table["egfr"] > 0, "It must be positive, since the model takes its log.")
        response = np.log(table["egfr"].astype(float))
    else:
        raise wb.InputError(f"{file} needs a column egfr, or its natural log as log.egfr.")
    past_knot = (table["bage"] + table["fu"] - RENAL_KNOT).clip(lower=0)
    table = table.rename(columns=_COLUMNS).assign(log_egfr=response, past_knot=past_knot)
    return wb.make_panel(_FORMULA, table, time="follow_up")


def _require(column: pd.Series, valid: pd.Series, remedy: str) -> None:
    if len(rows := np.flatnonzero(~(valid | column.isna()))):
        raise wb.InputError(f"{column.name} is {column.iloc[rows[0]]} in row {rows[0] + 1}. {remedy}")


@wb.register_method
def renal_model(
    panel: Panel,
    seed: int,
    laws: Literal["normal", "nig"] = "normal",
    simulations: int = 100,
    checked_patients: int | None = 5000,
) -> dict[str, Any]:
    """A random intercept, an integrated random walk and noise, with nowcasts for two patients."""
    options: dict[str, Any] = {"effects_law": laws, "process_law": laws, "noise_law": laws}
    fit = wb.ngme(panel, process="integrated_random_walk", seed=seed, jobs=1, **options)
    two = _declining(panel)
    mean_slope = renal_mean_slope(two, fit.coef())
    rows = fit.predict(
        two, kind="nowcasting", slope_below=_GUIDELINE, mean_slope=mean_slope, draws=2000, seed=seed
    )
    nowcasts = rows[["subject", "time", "observed", "estimate", "probability"]]
    return estimates_and_checks(fit, simulations, checked_patients, seed) | stored("nowcasts", nowcasts)


def _declining(panel: Panel) -> Panel:
    """Of the tenth of patients seen most, those at the 20th and 40th percentiles of last value less first."""
    often = np.flatnonzero(panel.counts >= np.quantile(panel.counts, 0.9))
    change = panel.y[panel.offsets[often + 1] - 1] - panel.y[panel.offsets[often]]
    two = often[np.argsort(change, kind="stable")[[len(often) // 5, 2 * len(often) // 5]]]
    return replace(panel.take(two), rows=None, subjects=np.arange(2))


@wb.register_table("Fixed effects on log eGFR, which the paper does not print.")
def fixed_effects(results: Results) -> pd.DataFrame | None:
    return coefficients(results, of_the_mean=True)


@wb.register_table("The three random parts. Under a NIG law, a variance is the squared scale.")
def random_parts(results: Results) -> pd.DataFrame | None:
    return coefficients(results, of_the_mean=False)


@wb.register_figure("Figure 7: log eGFR for a few patients, over a random sample of all measurements.")
def figure7_data(results: Results) -> Figure | None:
    return plot_cohort(results, "Follow-up (years)", "log eGFR")


@wb.register_figure(
    "Figure 8: each predicted part against data simulated from the fit, for the normal and the NIG model, "
    "in a random sample of patients (by default 5,000). Crosses lie outside the envelope, and reject "
    "the model."
)
def figure8_laws(results: Results) -> Figure | None:
    return plot_checks(results, "laws")


@wb.register_figure(
    "Figure 9: two patients' measurements and nowcasts (above), and the nowcast probability that they "
    "are losing kidney function at 5% a year or more (below)."
)
def figure9_referral(results: Results) -> Figure | None:
    nowcasts = {model: restored(results, method, "nowcasts") for method, model in MODELS.items()}
    if not (nowcasts := {model: rows for model, rows in nowcasts.items() if len(rows)}):
        return None
    figure = Figure(figsize=(6.5, 4.4))
    panels = figure.subplots(2, 2, sharex="col", height_ratios=[3, 2])
    for patient, (above, below) in enumerate(panels.T):
        for color, line, (model, rows) in zip(COLORS, ("--", "-"), nowcasts.items(), strict=False):
            own = rows[rows["subject"] == patient]
            above.plot(own["time"], own["estimate"], line, color=color, label=model)
            below.plot(own["time"], own["probability"], line, color=color)
        above.plot(own["time"], own["observed"], "o", color="black", markersize=2, label="Observed")
        above.set_title(f"A patient with {len(own)} visits")
        below.set(xlabel="Follow-up (years)", ylim=(-0.03, 1.03))
    panels[0, 0].set_ylabel("log eGFR")
    panels[1, 0].set_ylabel("P(falling 5% a year)")
    figure.legend(*above.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
