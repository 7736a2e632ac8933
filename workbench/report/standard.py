"""The tables and figures that any study gets without code of its own."""

import re
from functools import partial

import pandas as pd

from workbench.report import plots
from workbench.report.outputs import Output
from workbench.study.analysis.summary import DIFFERENCE
from workbench.study.storage.results import Results

_MOST_PARAMETERS = 4  # a study with more of them chooses by `estimands`


def standard_outputs(results: Results, own: list[Output]) -> list[Output]:
    """A study that lays out its own tables, or its own figures, gets only the standard ones it asks for."""
    kinds = {output.kind for output in own}
    measures = list(dict.fromkeys(results.summary["measure"]))
    plain = [name for name in measures if not name.endswith(DIFFERENCE)]
    paired = [name for name in measures if name.endswith(DIFFERENCE)]
    outputs = []
    if "table" not in kinds:
        outputs.append(
            Output("table", "performance", "Performance, with Monte Carlo SEs.", partial(_table, plain))
        )
    if paired:
        caption = (
            f"Each method less {results.config['reference']}, paired by replicate, with Monte Carlo SEs."
        )
        outputs.append(Output("table", "paired_differences", caption, partial(_table, paired)))

    wanted = results.config["plots"]
    if wanted is None:
        wanted = [] if "figure" in kinds else ["lollipop", "zip", "nested_loop"]
    for parameter in list(dict.fromkeys(results.summary["parameter"].replace("", None).dropna()))[
        :_MOST_PARAMETERS
    ] or [""]:
        for name in wanted:
            make, caption = plots.STANDARD[name]
            stem = "_".join([name, *re.findall(r"\w+", parameter)])
            outputs.append(
                Output("figure", stem, caption.format(parameter or "the study"), partial(make, parameter))
            )
    return outputs


def _table(measures: list[str], results: Results) -> pd.DataFrame:
    """Measures across; a measure of the whole fit, such as its time, stands beside the first parameter."""
    summary = results.summary[results.summary["measure"].isin(measures)].copy()
    unit = [summary[name] for name in (*results.factors, "method")]
    first = summary["parameter"].replace("", None).groupby(unit, sort=False).transform("first")
    summary["parameter"] = summary["parameter"].mask(summary["parameter"] == "", first.fillna(""))
    summary["measure"] = summary["measure"].str.removesuffix(DIFFERENCE)
    rows = [*plots.varying(results), "method", "parameter"]
    shown = Results(results.folder, results.config, results.provenance, summary, results.comparison)
    return shown.pivot(list(summary["measure"].unique()), rows, "measure", digits=None)
