"""A study's report as one self-contained HTML page."""

import base64
import re
from collections import Counter
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from workbench.display.tables import to_html
from workbench.display.words import level_text
from workbench.report.factors import labels_of, varying
from workbench.report.shortfalls import count_warned, shortfalls, warnings_given
from workbench.report.tables import in_words
from workbench.study.analysis.comparison import VERDICTS
from workbench.study.storage.results import Results


class Shown(NamedTuple):
    kind: str
    name: str
    caption: str
    content: Any  # a Table, or a PNG's bytes


def is_simulated(results: Results) -> bool:
    """Whether a study of one file ran on its stand-in."""
    return bool(results.config["stand_in"]) and results.config["data"] is None


def caveat(results: Results) -> str:
    """What must be said beside every table and figure."""
    config = results.config
    return " ".join(filter(None, [config["stand_in"] if is_simulated(results) else None, config["caveat"]]))


def verdict_counts(results: Results) -> dict[str, int]:
    counts = Counter(results.comparison["verdict"])
    return {verdict: counts[verdict] for verdict in VERDICTS}


def fit_counts(results: Results) -> tuple[int, int]:
    """How many fits were attempted, and how many failed."""
    units = results.provenance["units"]
    return sum(unit["replicates"] for unit in units), sum(
        unit.get("failures", {}).get("count", 0) for unit in units
    )


def unmatched(results: Results) -> pd.DataFrame:
    """How many compared cells did not agree, for each cause."""
    rows = results.comparison[results.comparison["verdict"] != "agrees"]
    return (
        rows.groupby(["verdict", "note"]).size().rename("cells").reset_index()[["verdict", "cells", "note"]]
    )


def render(template: str, **context: Any) -> str:
    environment = Environment(
        loader=PackageLoader("workbench.report"),
        autoescape=template.endswith(".html"),
        undefined=StrictUndefined,
    )
    environment.filters["table"] = lambda frame: Markup(to_html(frame))
    environment.filters["prose"] = _prose
    environment.filters["png"] = lambda data: "data:image/png;base64," + base64.b64encode(data).decode()
    return environment.get_template(template).render(**context)


def _prose(text: str) -> Markup:
    """Escaped text, with what stands between backticks set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def render_page(results: Results, shown: list[Shown], problems: list[str]) -> str:
    config, units = results.config, results.provenance["units"]
    factors, labels = varying(results), labels_of(results)
    failures = [
        {name: unit["cell"][name] for name in factors}
        | {"method": unit["method"], "failed": f"{first['count']} of {unit['replicates']}"}
        | {"first failure": f"replicate {first['replicate']}, {first['status']}: {first['message']}"}
        for unit in units
        if (first := unit.get("failures"))
    ]
    named = config["estimands"] or {name: name for name in results.summary["parameter"] if name}
    differing = results.comparison[results.comparison["verdict"] == "differs"]
    compared = ["method", "parameter", "measure", "value", "mcse", "published", "z"]
    return render(
        "report.html",
        config=config,
        labels=labels,
        run=results.provenance,
        caveat=caveat(results),
        levels={
            name: [level_text(each, labels) for each in results.summary[name].dropna().unique()]
            for name in results.factors
            if name != "dgp"
        },
        replicates=sorted({unit["replicates"] for unit in units}),
        estimands=[name if name == key else f"{name} ({key})" for name, key in named.items()],
        shown=shown,
        problems=problems,
        fits=fit_counts(results),
        failures=in_words(pd.DataFrame(failures), results),
        shortfalls=in_words(shortfalls(results), results),
        warned=count_warned(results),
        warnings=in_words(warnings_given(results), results),
        verdicts=verdict_counts(results),
        unmatched=in_words(unmatched(results), results),
        differing=in_words(differing[[*factors, *compared]].round({"z": 1}), results),
    )
