"""A study's report as one self-contained HTML page, filled in from `templates/report.html`."""

import base64
import re
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from workbench.display.tables import to_html
from workbench.display.words import level_text
from workbench.report.description import (
    caveat,
    fit_counts,
    given_settings,
    labels_of,
    origins,
    varying_factors,
)
from workbench.report.outputs import DrawnOutput
from workbench.report.tables import in_words
from workbench.report.unused_replicates import count_warned, unused_replicates_table, warnings_table
from workbench.report.verdicts import by_measure, causes_of_disagreement, in_a_sentence
from workbench.study.analysis.reading import reading_table
from workbench.study.planning.own_estimands import describe_own_estimands
from workbench.study.storage.results import Results, example_fits

_MAX_READING_ROWS = 200


def render(template: str, **context: Any) -> str:
    """Fill in one of the files in `templates/`."""
    environment = Environment(
        loader=PackageLoader("workbench.report"),
        autoescape=template.endswith(".html"),
        trim_blocks=template.endswith(".md"),
        undefined=StrictUndefined,
        keep_trailing_newline=True,
    )
    environment.filters["table"] = lambda frame: Markup(to_html(frame))
    environment.filters["prose"] = _prose
    environment.filters["settings"] = given_settings
    environment.filters["png"] = lambda data: "data:image/png;base64," + base64.b64encode(data).decode()
    return environment.get_template(template).render(**context)


def _prose(text: str) -> Markup:
    """Escaped text, with what stands between backticks set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def render_page(results: Results, shown: list[DrawnOutput], problems: list[str]) -> str:
    """The HTML of the report. `problems` are the messages of the outputs that could not be drawn."""
    n_attempted, n_failed = fit_counts(results)
    return render(
        "report.html",
        # The design
        config=results.config,
        labels=labels_of(results),
        run=results.provenance,
        origins=origins(results),
        caveat=caveat(results),
        levels=_levels_by_factor(results),
        replicates=sorted({unit["replicates"] for unit in results.provenance["units"]}),
        estimands=_estimands(results),
        # The tables and figures
        shown=shown,
        problems=problems,
        reading=in_words(_reading(results), results),
        # Failures and warnings
        n_attempted=n_attempted,
        n_failed=n_failed,
        failures=in_words(_failures_table(results), results),
        unused_replicates=in_words(unused_replicates_table(results), results),
        warned=count_warned(results),
        warnings=in_words(warnings_table(results), results),
        # The comparison with published values
        verdicts=in_a_sentence(results.comparison),
        by_measure=pd.DataFrame(by_measure(results, results.comparison)),
        causes=causes_of_disagreement(results, results.comparison),
        differing=in_words(_differing_cells(results), results),
    )


def _levels_by_factor(results: Results) -> dict[str, list[str]]:
    labels = labels_of(results)
    return {
        name: [level_text(level, labels) for level in results.summary[name].dropna().unique()]
        for name in results.factors
        if name != "dgp"
    }


def _estimands(results: Results) -> list[str]:
    """Each estimand's name, followed by the parameter that it stands for if that has another name."""
    estimands = results.config["estimands"] or {name: name for name in results.summary["parameter"] if name}
    usual = [name if name == parameter else f"{name} ({parameter})" for name, parameter in estimands.items()]
    return usual + describe_own_estimands(results.config)


def _reading(results: Results) -> pd.DataFrame:
    """Empty if the folder no longer has its replicates."""
    fits = example_fits(results)
    return reading_table(results.config, fits).head(_MAX_READING_ROWS) if fits else pd.DataFrame()


def _failures_table(results: Results) -> pd.DataFrame:
    """A row for each cell and method in which a fit failed."""
    factors = varying_factors(results)
    rows = []
    for unit in results.provenance["units"]:
        failures = unit.get("failures")
        if failures:
            row = {name: unit["cell"][name] for name in factors}
            row["method"] = unit["method"]
            row["failed"] = f"{failures['count']} of {unit['replicates']}"
            row["first failure"] = "replicate {replicate}, {status}: {message}".format_map(failures)
            rows.append(row)
    return pd.DataFrame(rows)


def _differing_cells(results: Results) -> pd.DataFrame:
    differing = results.comparison[results.comparison["verdict"] == "differs"]
    columns = [*varying_factors(results), "method", "parameter", "measure", "value", "mcse", "published", "z"]
    return differing[columns].round({"z": 1})
