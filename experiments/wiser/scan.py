"""Type I error and power of the score tests of a scan, under heavy tails."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray
from paper_tools.figures import GREY
from scipy.special import ndtr

import workbench as wb

METHODS = {"scan": "Scan", "normal_tails": "Scan, normal tails", "refit": "Refit"}
TESTS = {"mean": "Mean", "within": "Variance", "joint": "Joint"}
LEVELS = {"rejected_at_0.001": 1e-3, "rejected_at_0.0001": 1e-4}

PValues = dict[str, Any]


class ScanData(NamedTuple):
    panel: wb.Panel
    candidates: NDArray[np.int8]  # (m, count)


@wb.register_dgp
def carriers(
    rng: np.random.Generator,
    m: int = 5000,
    frequency: float = 0.3,
    mean_effect: float = 0.0,
    within_effect: float = 0.0,
    count: int = 1,
) -> tuple[ScanData, dict[str, float]]:
    """WiSER's heavy-tailed design with 10 visits, and binary covariates; the first has the effects."""
    seed = int(rng.integers(2**63))
    candidates = (rng.random((count, m), np.float32) < frequency).view(np.int8).T
    # Two intercepts of the log variance, with the same draws, give each subject both of its responses.
    plain = _heavy_tailed(seed, m, within_intercept=0.0)
    changed = _heavy_tailed(seed, m, within_intercept=within_effect)
    y = np.where(candidates[plain.subject_index, 0], changed.y + mean_effect, plain.y)
    return ScanData(replace(plain, y=y), candidates), {}


def _heavy_tailed(seed: int, m: int, within_intercept: float) -> wb.Panel:
    tau = (within_intercept, 0.5, -0.2, 0.5, 0.0)
    panel, _ = wb.simulate("mvt_gamma_invgamma", seed=np.random.default_rng(seed), m=m, tau=tau)
    return panel


def _scan(cohort: ScanData, seed: int) -> pd.DataFrame:
    return wb.wiser(cohort.panel).scan(cohort.candidates, subjects=cohort.panel.subjects, progress=False)


@wb.register_method
def scan(cohort: ScanData, shared: Callable[..., pd.DataFrame]) -> PValues:
    """One fit without the covariates, and their score tests with the saddlepoint approximation."""
    table = shared(_scan)
    return {"p": {test: table[f"{test}_p"].to_numpy() for test in TESTS}}


@wb.register_method
def normal_tails(cohort: ScanData, shared: Callable[..., pd.DataFrame]) -> PValues:
    """The same z statistics, with p-values from the normal law."""
    table = shared(_scan)
    return {"p": {test: 2 * ndtr(-table[f"{test}_z"].abs().to_numpy()) for test in ("mean", "within")}}


@wb.register_method
def refit(cohort: ScanData) -> PValues:
    """Wald tests from a fit with the first covariate in both the mean and the variance."""
    panel = cohort.panel
    g = cohort.candidates[panel.subject_index, 0]
    x = np.column_stack((panel.x, g))
    w = np.column_stack((panel.w, g))
    fit = wb.wiser(replace(panel, x=x, w=w, x_names=(*panel.x_names, "g"), w_names=(*panel.w_names, "g")))
    tested = {"mean": ["g"], "within": ["within.g"], "joint": ["g", "within.g"]}
    return {
        "p": {test: fit.wald(names).p_value for test, names in tested.items()},
        "converged": fit.converged,
    }


@wb.register_measure(name="rejected_at_0.001")
def rejected_at_one_in_1000(fit: PValues) -> dict[str, float]:
    """The share of covariates whose p-value is below 0.001."""
    return {test: float(np.mean(p < 1e-3)) for test, p in fit["p"].items()}


@wb.register_measure(name="rejected_at_0.0001")
def rejected_at_one_in_10000(fit: PValues) -> dict[str, float]:
    """The share of covariates whose p-value is below 0.0001."""
    return {test: float(np.mean(p < 1e-4)) for test, p in fit["p"].items()}


@wb.register_table("Type I error over its nominal level (Monte Carlo SE). A value of 1 is exact.")
def type_1_error(results: wb.Results) -> pd.DataFrame:
    null: dict[str, Any] = {"mean_effect": 0, "within_effect": 0}
    tables = []
    for measure, level in LEVELS.items():
        table = results.pivot(measure, ["frequency", "parameter"], "method", 2, 1 / level, **null)
        table.insert(0, "level", f"{level:g}")
        tables.append(table)
    return _in_words(pd.concat(tables, ignore_index=True))


@wb.register_table("Power at the level 0.001, in percent (Monte Carlo SE).")
def power(results: wb.Results) -> pd.DataFrame:
    rows = ["frequency", "mean_effect", "within_effect", "parameter"]
    table = results.pivot("rejected_at_0.001", rows, "method", 1, 100, count=1, method=["scan", "refit"])
    return _in_words(table)


def _in_words(table: pd.DataFrame) -> pd.DataFrame:
    return table.replace({"parameter": TESTS}).rename(columns=METHODS)


@wb.register_figure(
    "Type I error over its nominal level, with 95% Monte Carlo intervals. The band spans a factor of 1.5."
)
def type_1_error_by_test(results: wb.Results) -> Figure:
    figure = Figure(figsize=(6.5, 3))
    panels = figure.subplots(1, len(LEVELS), sharey=True)
    for axes, (measure, level) in zip(panels, LEVELS.items(), strict=True):
        rows = results.select(measure, mean_effect=0, within_effect=0)
        cells = pd.MultiIndex.from_product([rows["frequency"].unique(), TESTS])
        axes.axhspan(1 / 1.5, 1.5, color="#E5E5E5", linewidth=0)
        axes.axhline(1, color=GREY, linewidth=0.6)
        for k, (method, rates) in enumerate(rows.groupby("method", sort=False)):
            x = cells.get_indexer(pd.MultiIndex.from_frame(rates[["frequency", "parameter"]])) + 0.2 * k - 0.1
            style = {
                "fmt": wb.house_marker(k),
                "color": wb.house_color(k),
                "linewidth": 0.8,
                "label": METHODS[str(method)],
            }
            axes.errorbar(x, rates["value"] / level, wb.error_bars(rates) / level, **style)
        axes.set_xticks(range(len(cells)), [f"{TESTS[test]}\n{share:.0%}" for share, test in cells])
        axes.set(
            title=f"Level {level:g}", xlabel="Test, and share of carriers", yscale="log", ylim=(0.1, 200)
        )
        axes.set_yticks([0.1, 1, 10, 100], ["0.1", "1", "10", "100"])
    panels[0].set_ylabel("Type I error / level")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
