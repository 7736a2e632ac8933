"""Lung function in cystic fibrosis: Table 3 and Figures 3 to 6 of Asar et al. (2020)."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from ngme.case_study import (
    coefficients,
    estimates_and_checks,
    plot_checks,
    plot_cohort,
    restored,
    stored,
    while_within,
)
from scipy.special import ndtr, ndtri

import workbench as wb
from workbench.data.formulas.columns import select
from workbench.data.panel import Panel
from workbench.dgp.nig_presets import cystic_fibrosis
from workbench.display.style import COLORS
from workbench.estimators.ngme.plots import draw_trace
from workbench.kernels.ngme.codes import VariableLaw
from workbench.study.storage.results import Results

_CENTRE = 5  # of age
_COHORTS, _REFERENCE = range(1948, 1999, 10), 1968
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
) -> tuple[Panel, dict]:
    """A cystic fibrosis register from `file`, or else m patients simulated from the paper's NIG fit.

    If `plausible`, a simulated patient's follow-up ends before a %FEV1 below 10 or above 160.
    """
    if file is None:
        simulated = cystic_fibrosis(rng, m, all_cohorts=True)
        return while_within(*simulated, 10, 160) if plausible else simulated
    table = pd.DataFrame(
        select(file, ["id", "fev1", "age", "cohort", "diabetes", "pseudomonas", "sufficiency"])
    )
    for name, codes in {"cohort": list(_COHORTS), "diabetes": [0, 1], "sufficiency": [0, 1]}.items():
        if not (valid := table[name].isin(codes) | table[name].isna()).all():
            row = int(valid.argmin())
            raise wb.InputError(
                f"{name} is {table[name].iloc[row]} in row {row + 1}. Code it as one of {codes}."
            )
    if not pd.api.types.is_numeric_dtype(table["age"]):
        raise wb.InputError("age holds text. Give it as a number of years.")
    cohorts = {
        f"cohort{each}": (table["cohort"] == each).astype(float).where(table["cohort"].notna())
        for each in _COHORTS
        if each != _REFERENCE and each in table["cohort"].to_numpy()
    }
    table = table.assign(
        age=table["age"] - _CENTRE, sufficiency=table["sufficiency"].astype(float), **cohorts
    )
    formula = f"fev1 ~ diabetes + pseudomonas + age * ({' + '.join([*cohorts, 'sufficiency'])}) + (1 | id)"
    return wb.make_panel(formula, table.astype({"diabetes": float}), time="age"), {}


@wb.register_method
def lung_model(
    panel: Panel,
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
    if fit.trace.empty:
        values = dict(zip((term.key for term in fit.terms), fit.estimate, strict=True))
        variance = sum(values[key] for key in ("random.var(Intercept)", "process.variance", "noise.variance"))
        normal = np.linspace(-1, 1, 121) * ndtri(1 - 1 / panel.n_obs)
        observed = np.quantile((panel.y - panel.x @ fit.coef()) / np.sqrt(variance), ndtr(normal))
        found |= stored("residuals", pd.DataFrame({"normal": normal, "observed": observed}))
    return found


@wb.register_table(
    "Table 3: fixed effects on %FEV1. Age is centred at 5, and the reference is the 1968 cohort, without "
    "diabetes or pancreatic sufficiency."
)
def table3_fixed_effects(results: Results) -> pd.DataFrame | None:
    return coefficients(results, of_the_mean=True)


@wb.register_table("The three random parts. Under a NIG law, a variance is the squared scale.")
def random_parts(results: Results) -> pd.DataFrame | None:
    return coefficients(results, of_the_mean=False)


@wb.register_figure(
    "Figure 3: paths of the NIG fit, which starts from the exact normal fit. Lines are the search, and "
    "dots the four chains after it. The paper shows the normal model, which here needs no sampling."
)
def figure3_paths(results: Results) -> Figure | None:
    labels = {"nig": "All patients throughout", "nig_subsampled": "A fifth of the patients at first"}
    traces = {label: restored(results, method, "trace") for method, label in labels.items()}
    if not (traces := {label: trace for label, trace in traces.items() if len(trace)}):
        return None
    figure = Figure(figsize=(6.5, 4.0))
    for axes, (key, title) in zip(figure.subplots(2, 3, sharex=True).flat, _TRACED.items(), strict=True):
        for color, (label, trace) in zip(COLORS, traces.items(), strict=False):
            draw_trace(axes, trace.set_index(["sweep", "chain"])[key], color, label)
        axes.set_title(title)
    figure.supxlabel("Sweeps")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


@wb.register_figure("Figure 4: %FEV1 against age for six patients, over a random sample of all measurements.")
def figure4_data(results: Results) -> Figure | None:
    return plot_cohort(results, "Age (years)", "%FEV1", origin=_CENTRE)


@wb.register_figure("Figure 5: quantiles of the normal model's marginal residuals, each over its fitted SD.")
def figure5_residuals(results: Results) -> Figure | None:
    if (rows := restored(results, "normal", "residuals")).empty:
        return None
    figure = Figure(figsize=(3.8, 3.6))
    axes = figure.subplots()
    axes.axline((0, 0), slope=1, color=COLORS[-1], linewidth=0.6)
    axes.plot(rows["normal"], rows["observed"], "o", markersize=2)
    axes.set(xlabel="Normal quantile", ylabel="Standardised residual")
    return figure


@wb.register_figure(
    "Figure 6: each predicted part against data simulated from the fit, for three models. Crosses lie "
    "outside the envelope, and reject the model."
)
def figure6_laws(results: Results) -> Figure | None:
    return plot_checks(results, "effects_law")
