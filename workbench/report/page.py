"""A study's report as one self-contained HTML page."""

import base64
import re
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from workbench.display.tables import to_html
from workbench.display.words import level_text
from workbench.report.factors import labels_of, varying
from workbench.report.shortfalls import count_warned, shortfalls, warnings_given
from workbench.report.tables import in_words
from workbench.report.verdicts import by_measure, causes, in_a_sentence
from workbench.study.storage.results import Results

ORIGIN = ("started", "commit", "cpu")  # of a run, or of a unit that was merged in from another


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


def fit_counts(results: Results) -> tuple[int, int]:
    """How many fits were attempted, and how many failed."""
    units = results.provenance["units"]
    return sum(unit["replicates"] for unit in units), sum(
        unit.get("failures", {}).get("count", 0) for unit in units
    )


def origins(results: Results) -> list[dict[str, Any]]:
    """The runs that the summary's cells come from."""
    run = results.provenance
    found = dict.fromkeys(tuple(unit.get(name, run[name]) for name in ORIGIN) for unit in run["units"])
    return [dict(zip(ORIGIN, each, strict=True)) for each in found]


def render(template: str, **context: Any) -> str:
    environment = Environment(
        loader=PackageLoader("workbench.report"),
        autoescape=template.endswith(".html"),
        undefined=StrictUndefined,
        keep_trailing_newline=True,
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
        origins=origins(results),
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
        verdicts=in_a_sentence(results.comparison),
        by_measure=pd.DataFrame(by_measure(results, results.comparison)),
        causes=causes(results, results.comparison),
        differing=in_words(differing[[*factors, *compared]].round({"z": 1}), results),
    )
