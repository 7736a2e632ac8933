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
)

import workbench as wb
from workbench.data.formulas.columns import select
from workbench.data.panel import Panel
from workbench.dgp.clinics import RENAL_KNOT, renal_mean_slope
from workbench.dgp.nig_presets import renal
from workbench.display.style import COLORS
from workbench.study.storage.results import Results

_COLUMNS = {"id": "id", "sex": "female", "bage": "baseline_age", "fu": "follow_up", "log.egfr": "log_egfr"}
_FORMULA = "log_egfr ~ female + baseline_age + follow_up + past_knot + (1 | id)"
_GUIDELINE = -0.05  # the slope of log eGFR, a year, that calls for referral


@wb.register_dgp
def renal_cohort(rng: np.random.Generator, file: str | None = None, m: int = 22_910) -> tuple[Panel, dict]:
    """Kidney function from a file laid out as in the R package lmenssp, or else m simulated patients."""
    if file is None:
        return renal(rng, m)
    table = pd.DataFrame(select(file, list(_COLUMNS)))
    for name in ("sex", "bage", "fu"):
        if not pd.api.types.is_numeric_dtype(table[name]):
            raise wb.InputError(
                f"{name} holds text. Give ages and times in years, and sex as 1 for female, else 0."
            )
    table = table.assign(past_knot=(table["bage"] + table["fu"] - RENAL_KNOT).clip(lower=0))
    return wb.make_panel(_FORMULA, table.rename(columns=_COLUMNS), time="follow_up"), {}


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
