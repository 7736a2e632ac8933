"""Table 7 and Figure 10 of Asar et al. (2020): nowcasts of kidney function under two models."""

from typing import Any, Literal

import pandas as pd
from matplotlib.figure import Figure
from ngme.renal_mean import mean_slope
from paper_tools.figures import GREY

import workbench as wb

MODELS = {"normal": "Normal", "nig": "NIG"}
_FITS: dict[tuple[str, int], Any] = {}  # each worker's own; the seeds are fixed, so they agree


def _fitted(laws: str, patients: int) -> Any:
    """As in the paper, each model is fitted once, and all replicates are predicted from that fit."""
    if (laws, patients) not in _FITS:
        cohort, _ = wb.simulate("renal", m=patients)
        options: dict[str, Any] = dict.fromkeys(("effects_law", "process_law", "noise_law"), laws)
        _FITS[laws, patients] = wb.ngme(cohort, process="integrated_random_walk", jobs=1, **options)
    return _FITS[laws, patients]


@wb.register_method
def renal_nowcast(
    panel: wb.Panel,
    seed: int,
    level: float,
    laws: Literal["normal", "nig"] = "nig",
    fitted_patients: int = 2000,
    slope_below: float = -0.05,
) -> dict[str, Any]:
    """Nowcasts for new patients at each visit, from a model that was fitted to another renal cohort."""
    fit = _fitted(laws, fitted_patients)
    slopes = mean_slope(panel, fit.coef())
    prediction = fit.predict(
        panel, kind="nowcasting", level=level, slope_below=slope_below, mean_slope=slopes, seed=seed
    )
    return {
        "prediction": prediction,
        "slope_below": slope_below,
        "converged": fit.converged,
        "notes": fit.notes,
    }


@wb.register_table(
    "Table 7: nowcasts of the signal, their 95% intervals, and the area under the ROC curve of referral. The "
    "paper heads its MSE column RMSE. Monte Carlo SEs are in parentheses, and published values in brackets."
)
def table7_prediction(results: wb.Results) -> pd.DataFrame:
    columns = {
        "MAE × 100": ("mae", 2, 100),
        "MSE × 100": ("mse", 3, 100),
        "coverage": ("coverage", 3, 1),
        "width": ("width", 3, 1),
        "AUC": ("auc", 3, 1),
    }
    measures = ["signal_accuracy", "referral_roc"]
    cells = {}
    for heading, (name, digits, scale) in columns.items():
        table = results.pivot(measures, "method", "parameter", digits, scale, published=True, parameter=name)
        cells[heading] = table.pop(name) if name in table else "–"
    return table[["method"]].replace(MODELS).assign(**cells).join(table.drop(columns="method"))


@wb.register_figure(
    "Figure 10: ROC curves for referring a patient when the nowcast probability of losing 5% of kidney "
    "function a year passes a threshold. Each point is a mean over replicates at one threshold."
)
def figure10_roc(results: wb.Results) -> Figure:
    figure = Figure(figsize=(3.8, 3.7))
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.6)
    for k, (method, rows) in enumerate(results.select("referral_roc").groupby("method", sort=False)):
        values = rows.set_index("parameter")["value"]
        false_positives = [1, *values.filter(like="false_positives"), 0]
        true_positives = [1, *values.filter(like="true_positives"), 0]
        label = f"{MODELS.get(method, method)}, area {values.get('auc', float('nan')):.3f}"
        axes.plot(false_positives, true_positives, "--" if k % 2 == 0 else "-", label=label)
    axes.set(
        xlabel="False positive rate", ylabel="True positive rate", xlim=(0, 1), ylim=(0, 1.005), aspect=1
    )
    axes.legend(loc="lower right")
    return figure
