"""Progress towards renal failure: Figures 7 to 9 of Asar et al. (2020)."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from ngme.case_study import MODELS, coefficients, estimates_and_checks, plot_checks, plot_cohort, while_within
from ngme.renal_mean import KNOT_AGE, mean_slope
from ngme.storing import restored_by_label, stored
from paper_tools.files import read_columns, require_valid

import workbench as wb

_COLUMNS = {"id": "id", "sex": "female", "bage": "baseline_age", "fu": "follow_up"}
_FORMULA = "log_egfr ~ female + baseline_age + follow_up + past_knot + (1 | id)"
_GUIDELINE = -0.05  # the slope of log eGFR, a year, that calls for referral
_SLOW_DRIFT = 0.001  # the variance that a slope gains in a year: an SD of 7% a year after five years


@wb.register_dgp
def renal_cohort(
    rng: np.random.Generator, file: str | None = None, m: int = 22_910, plausible: bool = False
) -> tuple[wb.Panel, dict]:
    """Kidney function from a file laid out as in the R package ngme or lmenssp, or else m simulated patients.

    If `plausible`, simulated slopes drift less, and follow-up ends before an eGFR below 2 or above 250.
    """
    if file is not None:
        return _read(file), {}
    if plausible:
        panel, truth = wb.simulate("renal", seed=rng, m=m, process_variance=_SLOW_DRIFT)
        return while_within(panel, truth, np.log(2), np.log(250))
    return wb.simulate("renal", seed=rng, m=m)


def _read(file: str) -> wb.Panel:
    table = read_columns(file, list(_COLUMNS), optional=("log.egfr", "egfr"))
    for name, column in table.drop(columns="id").items():
        if not pd.api.types.is_numeric_dtype(column):
            raise wb.InputError(
                f"{name} holds text. Give numbers: ages and times in years, and sex as 1 for female, else 0."
            )
    require_valid(table["sex"], table["sex"].isin([0, 1]), "Code it as 1 for female, else 0.")
    if "log.egfr" in table:
        response = table["log.egfr"]
    elif "egfr" in table:
        require_valid(table["egfr"], table["egfr"] > 0, "It must be positive, since the model takes its log.")
        response = np.log(table["egfr"].astype(float))
    else:
        raise wb.InputError(f"{file} needs a column egfr, or its natural log as log.egfr.")
    past_knot = (table["bage"] + table["fu"] - KNOT_AGE).clip(lower=0)
    table = table.rename(columns=_COLUMNS).assign(log_egfr=response, past_knot=past_knot)
    return wb.make_panel(_FORMULA, table, time="follow_up")


@wb.register_method
def renal_model(
    panel: wb.Panel,
    seed: int,
    laws: Literal["normal", "nig"] = "normal",
    simulations: int = 100,
    checked_patients: int | None = 5000,
) -> dict[str, Any]:
    """A random intercept, an integrated random walk and noise, with nowcasts for two patients."""
    options: dict[str, Any] = {"effects_law": laws, "process_law": laws, "noise_law": laws}
    fit = wb.ngme(panel, process="integrated_random_walk", seed=seed, jobs=1, **options)
    two = _declining(panel)
    slopes = mean_slope(two, fit.coef())
    rows = fit.predict(
        two, kind="nowcasting", slope_below=_GUIDELINE, mean_slope=slopes, draws=2000, seed=seed
    )
    nowcasts = rows[["subject", "time", "observed", "estimate", "probability"]]
    return estimates_and_checks(fit, simulations, checked_patients, seed) | stored("nowcasts", nowcasts)


def _declining(panel: wb.Panel) -> wb.Panel:
    """Two patients with many visits whose kidney function falls.

    Among the tenth seen most often, they are at the 20th and 40th percentiles of last value less first.
    """
    often_seen = np.flatnonzero(panel.counts >= np.quantile(panel.counts, 0.9))
    change = panel.y[panel.offsets[often_seen + 1] - 1] - panel.y[panel.offsets[often_seen]]
    by_change = often_seen[np.argsort(change, kind="stable")]
    two = by_change[[len(by_change) // 5, 2 * len(by_change) // 5]]
    return replace(panel.take(two), rows=None, subjects=np.arange(2))


@wb.register_table("Fixed effects on log eGFR, which the paper does not print.")
def fixed_effects(results: wb.Results) -> pd.DataFrame | None:
    return coefficients(results, of_the_mean=True)


@wb.register_table("The three random parts. Under a NIG law, a variance is the squared scale.")
def random_parts(results: wb.Results) -> pd.DataFrame | None:
    return coefficients(results, of_the_mean=False)


@wb.register_figure("Figure 7: log eGFR for a few patients, over a random sample of all measurements.")
def figure7_data(results: wb.Results) -> Figure | None:
    return plot_cohort(results, "Follow-up (years)", "log eGFR")


@wb.register_figure(
    "Figure 8: each predicted part against data simulated from the fit, for the normal and the NIG model, "
    "in a random sample of patients (by default 5,000). Crosses lie outside the envelope, and reject "
    "the model."
)
def figure8_laws(results: wb.Results) -> Figure | None:
    return plot_checks(results, "laws")


@wb.register_figure(
    "Figure 9: two patients' measurements and nowcasts (above), and the nowcast probability that they "
    "are losing kidney function at 5% a year or more (below)."
)
def figure9_referral(results: wb.Results) -> Figure | None:
    nowcasts = restored_by_label(results, MODELS, "nowcasts")
    if not nowcasts:
        return None
    figure = Figure(figsize=(6.5, 4.4))
    panels = figure.subplots(2, 2, sharex="col", height_ratios=[3, 2])
    for patient, (above, below) in enumerate(panels.T):
        for k, (model, rows) in enumerate(nowcasts.items()):
            color = wb.house_color(k)
            line = "--" if k == 0 else "-"
            visits = rows[rows["subject"] == patient]
            above.plot(visits["time"], visits["estimate"], line, color=color, label=model)
            below.plot(visits["time"], visits["probability"], line, color=color)
        above.plot(visits["time"], visits["observed"], "o", color="black", markersize=2, label="Observed")
        above.set_title(f"A patient with {len(visits)} visits")
        below.set(xlabel="Follow-up (years)", ylim=(-0.03, 1.03))
    panels[0, 0].set_ylabel("log eGFR")
    panels[1, 0].set_ylabel("P(falling 5% a year)")
    figure.legend(*above.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
