"""Lung function in cystic fibrosis: Table 3 and Figures 3 to 6 of Asar et al. (2020)."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ngme.case_study import coefficients, estimates_and_checks, plot_checks, plot_cohort, while_within
from ngme.storing import restored, restored_by_label, stored
from paper_tools.figures import GREY
from paper_tools.files import read_columns, require_valid
from scipy.special import ndtr, ndtri

import workbench as wb

VariableLaw = Literal["normal", "nig", "t"]

_CENTRE_AGE = 5
_COHORTS = range(1948, 1999, 10)  # by year of birth
_REFERENCE_COHORT = 1968
_TRACED = {
    "Intercept": "Intercept",
    "age": "Age",
    "random.var(Intercept)": "Random intercept's variance",
    "process.kappa": "Process κ",
    "process.nu": "Process ν",
    "noise.variance": "Noise variance",
}


@wb.register_dgp
def lung_register(
    rng: np.random.Generator, file: str | None = None, m: int = 476, plausible: bool = False
) -> tuple[wb.Panel, dict]:
    """A cystic fibrosis register from `file`, or else m patients simulated from the paper's NIG fit.

    If `plausible`, a simulated patient's follow-up ends before a %FEV1 below 10 or above 160.
    """
    if file is not None:
        return _read(file), {}
    panel, truth = wb.simulate("cystic_fibrosis", seed=rng, m=m, all_cohorts=True)
    return while_within(panel, truth, 10, 160) if plausible else (panel, truth)


def _read(file: str) -> wb.Panel:
    table = read_columns(file, ["id", "fev1", "age", "cohort", "diabetes", "pseudomonas", "sufficiency"])
    allowed = {"cohort": list(_COHORTS), "diabetes": [0, 1], "sufficiency": [0, 1]}
    for name, codes in allowed.items():
        require_valid(table[name], table[name].isin(codes), f"Code it as one of {codes}.")
    if not pd.api.types.is_numeric_dtype(table["age"]):
        raise wb.InputError("age holds text. Give it as a number of years.")
    cohort = table["cohort"]
    years = [year for year in _COHORTS if year != _REFERENCE_COHORT and year in cohort.to_numpy()]
    indicators = {f"cohort{year}": (cohort == year).astype(float).where(cohort.notna()) for year in years}
    table = table.astype({"diabetes": float, "sufficiency": float})
    table = table.assign(age=table["age"] - _CENTRE_AGE, **indicators)
    groups = " + ".join([*indicators, "sufficiency"])
    return wb.make_panel(f"fev1 ~ diabetes + pseudomonas + age * ({groups}) + (1 | id)", table, time="age")


@wb.register_method
def lung_model(
    panel: wb.Panel,
    seed: int,
    effects_law: VariableLaw = "normal",
    laws: VariableLaw = "normal",
    subsample: float = 1.0,
    simulations: int = 100,
) -> dict[str, Any]:
    """A random intercept, a Matérn process and noise. `laws` is the law of the last two."""
    options: dict[str, Any] = {"effects_law": effects_law, "process_law": laws, "noise_law": laws}
    fit = wb.ngme(panel, process="matern", subsample=subsample, seed=seed, jobs=1, **options)
    found = estimates_and_checks(fit, simulations, None, seed)
    found |= stored("trace", fit.trace.filter(_TRACED).reset_index())
    if fit.trace.empty:  # only the normal model is fitted without sampling
        found |= stored("residuals", _residual_quantiles(panel, fit))
    return found


def _residual_quantiles(panel: wb.Panel, fit: wb.Fit) -> pd.DataFrame:
    """Quantiles of the normal model's standardised marginal residuals, beside the standard normal's."""
    estimates = {term.key: value for term, value in zip(fit.terms, fit.estimate, strict=True)}
    variance = sum(estimates[key] for key in ("random.var(Intercept)", "process.variance", "noise.variance"))
    residuals = (panel.y - panel.x @ fit.coef()) / np.sqrt(variance)
    normal = np.linspace(-1, 1, 121) * ndtri(1 - 1 / panel.n_obs)
    return pd.DataFrame({"normal": normal, "observed": np.quantile(residuals, ndtr(normal))})


@wb.register_table(
    "Table 3: fixed effects on %FEV1. Age is centred at 5, and the reference is the 1968 cohort, without "
    "diabetes or pancreatic sufficiency."
)
def table3_fixed_effects(results: wb.Results) -> pd.DataFrame | None:
    return coefficients(results, of_the_mean=True)


@wb.register_table("The three random parts. Under a NIG law, a variance is the squared scale.")
def random_parts(results: wb.Results) -> pd.DataFrame | None:
    return coefficients(results, of_the_mean=False)


@wb.register_figure(
    "Figure 3: paths of the NIG fit, which starts from the exact normal fit. Lines are the search, and "
    "dots the four chains after it. The paper shows the normal model, which here needs no sampling."
)
def figure3_paths(results: wb.Results) -> Figure | None:
    labels = {"nig": "All patients throughout", "nig_subsampled": "A fifth of the patients at first"}
    traces = restored_by_label(results, labels, "trace")
    if not traces:
        return None
    figure = Figure(figsize=(6.5, 4.0))
    for axes, (key, title) in zip(figure.subplots(2, 3, sharex=True).flat, _TRACED.items(), strict=True):
        for k, (label, trace) in enumerate(traces.items()):
            _draw_trace(axes, trace, key, wb.house_color(k), label)
        axes.locator_params(nbins=3)
        axes.set_title(title)
    figure.supxlabel("Sweeps")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _draw_trace(axes: Axes, trace: pd.DataFrame, key: str, color: str, label: str) -> None:
    """One parameter's path: a line for the search, which is chain 0, and dots for the chains after it."""
    for chain, rows in trace.groupby("chain"):
        if chain == 0:
            axes.plot(rows["sweep"], rows[key], color=color, label=label)
        else:
            axes.plot(rows["sweep"], rows[key], color=color, marker="o", markersize=1.8, linewidth=0.4)


@wb.register_figure("Figure 4: %FEV1 against age for six patients, over a random sample of all measurements.")
def figure4_data(results: wb.Results) -> Figure | None:
    return plot_cohort(results, "Age (years)", "%FEV1", origin=_CENTRE_AGE)


@wb.register_figure("Figure 5: quantiles of the normal model's marginal residuals, each over its fitted SD.")
def figure5_residuals(results: wb.Results) -> Figure | None:
    rows = restored(results, "normal", "residuals")
    if rows.empty:
        return None
    figure = Figure(figsize=(3.8, 3.6))
    axes = figure.subplots()
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.6)
    axes.plot(rows["normal"], rows["observed"], "o", markersize=2)
    axes.set(xlabel="Normal quantile", ylabel="Standardised residual")
    return figure


@wb.register_figure(
    "Figure 6: each predicted part against data simulated from the fit, for three models. Crosses lie "
    "outside the envelope, and reject the model."
)
def figure6_laws(results: wb.Results) -> Figure | None:
    return plot_checks(results, "effects_law")
