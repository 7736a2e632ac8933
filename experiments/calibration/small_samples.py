"""Small trials, in which each estimator is fitted without its small-sample corrections and with them."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit

import workbench as wb
from workbench.dgp.visits import Visits, draw_offsets
from workbench.display.style import COLORS, MARKERS
from workbench.study.analysis.shares import error_bars
from workbench.study.storage.results import Results

EFFECT = 0.5
CORRECTIONS = {
    "wald": "Wald",
    "satterthwaite": "Satterthwaite",
    "kenward_roger": "Kenward–Roger",
    "sandwich": "Sandwich",
    "mancl_derouen": "Mancl–DeRouen",
    "both": "Mancl–DeRouen and Satterthwaite",
}


@wb.register_dgp
def two_arms(
    rng: np.random.Generator,
    m: int = 10,
    n_i: Visits = 6,
    treated: int | None = None,
    family: Literal["gaussian", "poisson", "binomial"] = "gaussian",
    intercept_sd: float = 1.0,
    slope_sd: float = 0.0,
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Two arms, with a normal random intercept and slope. By default half of the subjects are treated.

    Visits are one unit apart for a gaussian response, and otherwise span one unit.
    """
    offsets = draw_offsets(rng, m, n_i, columns=4)
    subject = np.repeat(np.arange(m), np.diff(offsets))
    t, arm = np.arange(len(subject)) - offsets[subject], subject < (treated or m // 2)
    t = t / (1 if family == "gaussian" else max(t.max(), 1))
    eta = EFFECT * arm + rng.normal(0, intercept_sd, m)[subject] + rng.normal(0, slope_sd, m)[subject] * t
    if family == "gaussian":
        y = rng.normal(eta)
    else:
        y = rng.poisson(np.exp(0.5 + eta)) if family == "poisson" else rng.binomial(1, expit(eta))
    return pd.DataFrame({"id": subject, "t": t, "arm": 1.0 * arm, "y": y}), {"arm": EFFECT, "t:arm": 0.0}


@wb.register_method
def gee_of_arm(table: pd.DataFrame, settings: Any, errors: Any = "sandwich", df: Any = None) -> wb.Fit:
    """An exchangeable GEE of the design's family."""
    family = settings["family"]
    return wb.gee(
        "y ~ arm + t", table, subject="id", family=family, correlation="exchangeable", errors=errors, df=df
    )


@wb.register_method
def glmm_of_arm(table: pd.DataFrame, settings: Any, df: Any = None) -> wb.Fit:
    """A mixed model with the design's family and random effects."""
    effects = "1 + t" if settings["slope_sd"] else "1"
    return wb.glmm(f"y ~ arm + t + ({effects} | id)", table, family=settings["family"], df=df)


def _table(results: Results, model: str, rows: list[str], measure: str = "coverage") -> pd.DataFrame:
    # Each design has only some of the parameters.
    found = replace(results, summary=results.summary.dropna(subset="value"))
    digits, scale = (1, 100) if measure == "coverage" else (3, 1)
    table = found.pivot(measure, rows, "method", digits, scale, dgp=f"for_{model}")
    return table.rename(columns={f"{model}_{name}": label for name, label in CORRECTIONS.items()})


@wb.register_table("Coverage (%) of 95% intervals from lmm by REML, with 10 subjects and a random slope.")
def lmm(results: Results) -> pd.DataFrame:
    return _table(results, "lmm", ["n_i", "parameter"])


@wb.register_table("Coverage (%) of gee's 95% intervals for the treatment effect, with five visits.")
def gee(results: Results) -> pd.DataFrame:
    table = _table(results, "gee", ["family", "m", "treated", "intercept_sd"])
    return table.assign(treated=table["treated"].replace("none", "half"))


@wb.register_table("Coverage (%) of glmm's 95% intervals for a treatment that half of the subjects get.")
def glmm(results: Results) -> pd.DataFrame:
    return _table(results, "glmm", ["family", "m", "n_i", "intercept_sd", "slope_sd"])


@wb.register_table(
    "Coverage (%) of mmrm's 95% intervals for the treatment effect, with 24 subjects and 30% dropout."
)
def mmrm(results: Results) -> pd.DataFrame:
    return _table(results, "mmrm", ["parameter"])


@wb.register_table("Coverage (%) of wiser's 95% intervals, with heavy tails, 250 subjects and 10 visits.")
def wiser(results: Results) -> pd.DataFrame:
    return _table(results, "wiser", ["parameter"])


@wb.register_table("Mean width of wiser's 95% intervals, with heavy tails, 250 subjects and 10 visits.")
def wiser_width(results: Results) -> pd.DataFrame:
    return _table(results, "wiser", ["parameter"], "width")


DESIGNS = {
    "lmm": "{m} subjects, {n_i} visits",
    "mmrm": "{m} subjects, 30% dropout",
    "glmm": "{family}, {m} subjects, {n_i} visits, SDs {intercept_sd:g} and {slope_sd:g}",
    "gee": "{family}, {m} subjects, {treated} treated, SD {intercept_sd:g}",
    "wiser": "{m} subjects, heavy tails",
}


@wb.register_figure(
    "Coverage of 95% intervals for the treatment effect, or for τ₂ in wiser, with 95% Monte Carlo intervals. "
    "The SDs are those of the random intercept and slope."
)
def coverage_by_correction(results: Results) -> Figure | None:
    rows = results.select("coverage", parameter=["arm", "last visit", "tau2"]).dropna(subset="value")
    if rows.empty:
        return None
    shown = rows.replace({"treated": {"none": "half"}, "family": results.config["labels"]}).to_dict("records")
    rows = rows.assign(
        model=rows["dgp"].str.removeprefix("for_"),
        correction=rows["method"].str.partition("_")[2],
        design=[DESIGNS[row["dgp"].removeprefix("for_")].format_map(row) for row in shown],
    )
    models = rows.groupby("model", sort=False)
    heights = [own["design"].nunique() * (own["method"].nunique() + 1) for _, own in models]
    figure = Figure(figsize=(6.5, 2 + 0.085 * sum(heights)))
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights).ravel()
    handles = {}
    for axes, (model, own) in zip(panels, models, strict=True):
        designs, corrections = (list(own[name].unique()) for name in ("design", "correction"))
        axes.axvline(100 * results.config["level"], color="0.6", linewidth=0.8)
        for k, correction in enumerate(corrections):
            part, look = own[own["correction"] == correction], list(CORRECTIONS).index(correction)
            y = part["design"].map(designs.index) + (k + 1) / (len(corrections) + 1) - 0.5
            style = {"fmt": MARKERS[look], "color": COLORS[look], "markersize": 3.5, "linewidth": 0.8}
            drawn = axes.errorbar(100 * part["value"], y, xerr=100 * error_bars(part), **style)
            handles[CORRECTIONS[correction]] = drawn
        for k in range(1, len(designs), 2):
            axes.axhspan(k - 0.5, k + 0.5, color="0.96", zorder=0)
        axes.set_yticks(range(len(designs)), designs)
        axes.tick_params(axis="y", length=0)
        axes.set_ylim(len(designs) - 0.5, -0.5)
        axes.set_title(str(model), loc="left")
    panels[-1].set_xlabel("Coverage (%)")
    figure.legend(list(handles.values()), list(handles), loc="outside upper center", ncols=3)
    return figure
