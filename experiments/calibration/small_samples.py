"""Small trials, in which each estimator is fitted without its small-sample corrections and with them."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from paper_tools.tables import without_empty_rows
from scipy.special import expit

import workbench as wb

EFFECT = 0.5
SANDWICHES = {
    "sandwich": "Sandwich",
    "bell_mccaffrey": "Bell–McCaffrey",
    "kauermann_carroll": "Kauermann–Carroll",
    "fay_graubard": "Fay–Graubard",
    "mancl_derouen": "Mancl–DeRouen",
}
CORRECTIONS = {
    "wald": "Wald",
    "satterthwaite": "Satterthwaite",
    "kenward_roger": "Kenward–Roger",
    "sandwich": "Sandwich",
    "mancl_derouen": "Mancl–DeRouen",
    **{f"{name}_t": f"{label}, t" for name, label in SANDWICHES.items()},
}
# The order of colours and markers, so that a correction looks the same in every panel.
SERIES = (
    *("kauermann_carroll", "mancl_derouen", "bell_mccaffrey", "fay_graubard"),
    *("satterthwaite", "kenward_roger", "sandwich", "wald"),
)
T_MEANS = "t stands for Satterthwaite's degrees of freedom."
DEGREES = {"": "None", "_t": "Satterthwaite", "_bw": "Between–within"}  # by the ending of a method's name


@wb.register_dgp
def two_arms(
    rng: np.random.Generator,
    m: int = 10,
    n_i: int | tuple[int, int] = 6,
    treated: int | None = None,
    family: Literal["gaussian", "poisson", "binomial"] = "gaussian",
    intercept_sd: float = 1.0,
    slope_sd: float = 0.0,
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Two arms, with a normal random intercept and slope. By default half of the subjects are treated.

    Visits are one unit apart for a gaussian response, and otherwise span one unit.
    """
    counts = _visit_counts(rng, m, n_i)
    subject = np.repeat(np.arange(m), counts)
    visit = np.concatenate([np.arange(count) for count in counts])
    t = visit / (1 if family == "gaussian" else max(visit.max(), 1))
    arm = subject < (treated or m // 2)
    intercepts = rng.normal(0, intercept_sd, m)
    slopes = rng.normal(0, slope_sd, m)
    eta = EFFECT * arm + intercepts[subject] + slopes[subject] * t
    y: np.ndarray
    if family == "gaussian":
        y = rng.normal(eta)
    elif family == "poisson":
        y = rng.poisson(np.exp(0.5 + eta))
    else:
        y = rng.binomial(1, expit(eta))
    return pd.DataFrame({"id": subject, "t": t, "arm": 1.0 * arm, "y": y}), {"arm": EFFECT, "t:arm": 0.0}


def _visit_counts(rng: np.random.Generator, m: int, n_i: int | tuple[int, int]) -> np.ndarray:
    """Each subject's number of visits: `n_i`, or a uniform draw from that range."""
    fewest, most = n_i if isinstance(n_i, tuple | list) else (n_i, n_i)
    if m < 1 or not 1 <= fewest <= most:
        raise wb.InputError(f"m and n_i must be at least 1, and a range must rise, not m={m} and n_i={n_i}.")
    return np.full(m, fewest) if fewest == most else rng.integers(fewest, most + 1, m)


@wb.register_dgp
def unequal_clusters(
    rng: np.random.Generator,
    m: int = 10,
    size_cv: float = 1.0,
    effect: float = 0.7,
    family: Literal["gaussian", "binomial"] = "gaussian",
) -> tuple[pd.DataFrame, dict[str, float]]:
    """A parallel cluster trial, with a mean size of 20 and an intraclass correlation of 0.05."""
    response = "continuous" if family == "gaussian" else "binary"
    settings: dict[str, Any] = {"m": m, "size_cv": size_cv, "effect": effect, "response": response}
    table: Any
    table, truth = wb.simulate("cluster_trial", seed=rng, size=20, icc=0.05, **settings)
    return table.rename(columns={"cluster": "id", "treated": "arm"}), {
        "arm": truth.get("marginal_effect", effect)
    }


def _marginal_panel(table: pd.DataFrame, seed: int) -> wb.Panel:
    return wb.make_panel("y ~ arm + t" if "t" in table else "y ~ arm", table, subject="id")


@wb.register_method
def gee_of_arm(
    table: pd.DataFrame, settings: Any, shared: Any, errors: Any = "sandwich", df: Any = None
) -> wb.Fit:
    """An exchangeable GEE of the design's family."""
    panel = shared(_marginal_panel)
    return wb.gee(panel, family=settings["family"], correlation="exchangeable", errors=errors, df=df)


@wb.register_method
def glmm_of_arm(table: pd.DataFrame, settings: Any, df: Any = None) -> wb.Fit:
    """A mixed model with the design's family and random effects."""
    effects = "1 + t" if settings["slope_sd"] else "1"
    return wb.glmm(f"y ~ arm + t + ({effects} | id)", table, family=settings["family"], df=df)


def _table(results: wb.Results, model: str, rows: list[str], measure: str = "coverage") -> pd.DataFrame:
    found = without_empty_rows(results)
    digits, scale = (1, 100) if measure == "coverage" else (3, 1)
    table = found.pivot(measure, rows, "method", digits, scale, dgp=f"for_{model}")
    return table.rename(columns={f"{model}_{name}": label for name, label in CORRECTIONS.items()})


@wb.register_table("Coverage (%) of 95% intervals from lmm by REML, with 10 subjects and a random slope.")
def lmm(results: wb.Results) -> pd.DataFrame:
    return _table(results, "lmm", ["n_i", "parameter"])


@wb.register_table(
    "Coverage (%) of gee's 95% intervals for the treatment effect, with five visits. " + T_MEANS
)
def gee(results: wb.Results) -> pd.DataFrame:
    table = _table(results, "gee", ["family", "m", "treated", "intercept_sd"])
    return table.assign(treated=table["treated"].replace("none", "half"))


def _by_sandwich_and_degrees(results: wb.Results, measure: str) -> pd.DataFrame:
    """A column for each sandwich, and a row for each trial and kind of degrees of freedom."""
    trial = ["family", "m", "size_cv"]
    table = without_empty_rows(results).pivot(measure, trial, "method", 1, 100, dgp="for_clusters")
    parts = []
    for ending, degrees in DEGREES.items():
        names = {f"gee_{name}{ending}": label for name, label in SANDWICHES.items()}
        part = table[[*trial, *(name for name in names if name in table)]].rename(columns=names)
        part.insert(len(trial), "Degrees of freedom", degrees)
        parts.append(part)
    stacked = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True).fillna("")
    stacked = stacked.rename(columns={"m": "Clusters"})
    stacked.attrs = table.attrs
    return stacked


@wb.register_table("Coverage (%) of gee's 95% intervals in cluster trials with unequal clusters.")
def clusters(results: wb.Results) -> pd.DataFrame:
    return _by_sandwich_and_degrees(results, "coverage")


@wb.register_table("Power (%) of gee's 5% test of the treatment in cluster trials with unequal clusters.")
def clusters_power(results: wb.Results) -> pd.DataFrame:
    return _by_sandwich_and_degrees(results, "rejection_rate")


@wb.register_table("Coverage (%) of glmm's 95% intervals for a treatment that half of the subjects get.")
def glmm(results: wb.Results) -> pd.DataFrame:
    return _table(results, "glmm", ["family", "m", "n_i", "intercept_sd", "slope_sd"])


@wb.register_table(
    "Coverage (%) of mmrm's 95% intervals for the treatment effect, with 24 subjects and 30% dropout. "
    + T_MEANS
)
def mmrm(results: wb.Results) -> pd.DataFrame:
    return _table(results, "mmrm", ["parameter"])


@wb.register_table(
    "Coverage (%) of wiser's 95% intervals, with heavy tails, 250 subjects and 10 visits. " + T_MEANS
)
def wiser(results: wb.Results) -> pd.DataFrame:
    return _table(results, "wiser", ["parameter"])


@wb.register_table(
    "Mean width of wiser's 95% intervals, with heavy tails, 250 subjects and 10 visits. " + T_MEANS
)
def wiser_width(results: wb.Results) -> pd.DataFrame:
    return _table(results, "wiser", ["parameter"], "width")


DESIGNS = {
    "lmm": "{m} subjects, {n_i} visits",
    "mmrm": "{m} subjects, 30% dropout",
    "glmm": "{family}, {m} subjects, {n_i} visits, SDs {intercept_sd:g} and {slope_sd:g}",
    "gee": "{family}, {m} subjects, {treated} treated, SD {intercept_sd:g}",
    "clusters": "{family}, {m} clusters, CV of sizes {size_cv:g}",
    "wiser": "{m} subjects, heavy tails",
}


@wb.register_figure(
    "Coverage of 95% intervals for the treatment effect, or for τ₂ in wiser, with 95% Monte Carlo intervals. "
    "Open circles have the normal law, and t stands for Satterthwaite's degrees of freedom. "
    "The SDs are those of the random intercept and slope."
)
def coverage_by_correction(results: wb.Results) -> Figure | None:
    rows = results.select("coverage", parameter=["arm", "last visit", "tau2"]).dropna(subset="value")
    rows = rows[~rows["method"].str.endswith("_bw")]  # the tables have those
    if rows.empty:
        return None
    shown = rows.replace({"treated": {"none": "half"}, "family": results.config["labels"]}).to_dict("records")
    rows = rows.assign(
        model=rows["dgp"].str.removeprefix("for_"),
        correction=rows["method"].str.partition("_")[2],
        design=[DESIGNS[row["dgp"].removeprefix("for_")].format_map(row) for row in shown],
    )
    models = rows.groupby("model", sort=False)
    heights = [part["design"].nunique() * (part["method"].nunique() + 1) for _, part in models]
    figure = Figure(figsize=(6.5, 2 + 0.085 * sum(heights)))
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights).ravel()
    handles: dict[str, Any] = {}
    for axes, (model, part) in zip(panels, models, strict=True):
        axes.axvline(100 * results.config["level"], color="0.6", linewidth=0.8)
        handles |= _draw_corrections(axes, part)
        axes.set_title("gee, unequal clusters" if model == "clusters" else str(model), loc="left")
    panels[-1].set_xlabel("Coverage (%)")
    labels = [label for label in CORRECTIONS.values() if label in handles]
    figure.legend([handles[label] for label in labels], labels, loc="outside upper center", ncols=4)
    return figure


def _draw_corrections(axes: Axes, rows: pd.DataFrame) -> dict[str, Any]:
    """One model's panel, with a band for each design. Returns the legend's handle for each correction."""
    designs = list(rows["design"].unique())
    corrections = [name for name in CORRECTIONS if name in set(rows["correction"])]
    handles: dict[str, Any] = {}
    for k, correction in enumerate(corrections):
        part = rows[rows["correction"] == correction]
        series = SERIES.index(correction.removesuffix("_t"))
        has_normal_law = correction == "wald" or correction in SANDWICHES
        handles[CORRECTIONS[correction]] = axes.errorbar(
            100 * part["value"],
            part["design"].map(designs.index) + (k + 1) / (len(corrections) + 1) - 0.5,
            xerr=100 * wb.error_bars(part),
            fmt="o" if has_normal_law else wb.house_marker(series),
            color=wb.house_color(series),
            markerfacecolor="white" if has_normal_law else wb.house_color(series),
            markersize=3.5,
            linewidth=0.8,
        )
    for k in range(1, len(designs), 2):
        axes.axhspan(k - 0.5, k + 0.5, color="0.96", zorder=0)
    axes.set_yticks(range(len(designs)), designs)
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(len(designs) - 0.5, -0.5)
    return handles
