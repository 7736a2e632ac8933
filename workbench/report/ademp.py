"""A study's design for a methods section, under the ADEMP headings of Morris, White and Crowther (2019)."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from workbench.display.document import Block, CaptionedTable, Document
from workbench.display.words import header, level_text, setting_text, words
from workbench.report.description import (
    fit_counts,
    given_settings,
    is_difference,
    labels_of,
    origins,
    study_caveats,
    varying_factors,
)
from workbench.report.tables import in_words
from workbench.report.unused_replicates import unused_replicates_note
from workbench.study.hypothesis import Hypothesis
from workbench.study.measures.performance import COVERAGES, PERFORMANCE, REJECTION_RATE, RUNTIME
from workbench.study.planning.own_estimands import describe_own_estimands
from workbench.study.storage.provenance import PluginRecord, kept_r_cautions
from workbench.study.storage.results import MissingReplicates, Results, true_values

_MAX_TRUE_VALUES = 12  # of one estimand; more are given as a range
_LONG_HASH = re.compile(r"^(\w{7})\w+")
_SIDES = {"two-sided": "two-sided", "greater": "one-sided (greater)", "less": "one-sided (less)"}


def describe_design(results: Results) -> Document:
    """From the stored results alone, so it says what was run."""
    sections: dict[str, Iterable[Block]] = {
        "Aims": [results.config["aim"] or "The study states no aim.", *study_caveats(results)],
        "Data-generating mechanisms": _mechanisms(results),
        "Estimands": _estimands(results),
        "Methods": _methods(results),
        "Performance measures": _measures(results),
        "Replicates": _replicates(results),
        "Failures": _failures(results),
        "Software": _software(results),
    }
    return {heading: [block for block in blocks if len(block)] for heading, blocks in sections.items()}


def _mechanisms(results: Results) -> Iterator[Block]:
    run = results.provenance
    config = results.config
    if "imported" in run:
        yield f"The estimates were made by other software, and imported from `{run['imported']}`."
    yield _plugins(results, run["dgps"])
    if config.get("data"):
        yield f"The data came from the file `{config['data']}`."

    factors = [name for name in results.factors if name not in results.options]
    cells = results.summary[factors].drop_duplicates()
    levels = {name: cells[name].nunique(dropna=False) for name in factors}
    varying = [name for name in factors if levels[name] > 1]
    shown = [name for name in factors if name != "dgp" or name in varying]
    if shown:
        yield "The factors of the design, with their levels:"
        yield _levels(results, shown)
    if len(cells) < math.prod(levels.values()):
        yield f"These were combined in {len(cells):,} scenarios, which the table lists."
        yield CaptionedTable(in_words(cells[varying], results), "The scenarios.", "tab:scenarios")
    elif len(varying) > 1:
        yield f"These factors were fully crossed, which gives {len(cells):,} scenarios."


def _estimands(results: Results) -> Iterator[Block]:
    summary = results.summary
    names = list(summary["parameter"][summary["measure"].isin(list(PERFORMANCE))].unique())
    names = [name for name in names if name]
    if not names:
        yield "Each measure scores a whole fit."
        return
    try:
        truths = true_values(results)
    except MissingReplicates:
        truths = None
    labels = labels_of(results)
    parameters = results.config["estimands"] or {}
    items = []
    for name in names:
        item = level_text(name, labels)
        if parameters.get(name, name) != name:
            item += f" (`{parameters[name]}`)"
        if truths is not None:
            item += f": {_truth_text(truths[truths['parameter'] == name], results)}."
        items.append(item)
    yield items
    if own := describe_own_estimands(results.config):
        yield f"Some methods have an estimand of their own: {'; '.join(own)}."
    if truths is None:
        yield "The true values are stored with the replicates, which this folder lacks."


def _truth_text(rows: pd.DataFrame, results: Results) -> str:
    """One estimand's true values, by the fewest settings that determine them."""
    if rows.empty:
        return "no true value was given"
    least, greatest = rows["_least"], rows["_greatest"]
    span = f"from {_number(least.min())} to {_number(greatest.max())}"
    if not np.allclose(least, greatest, rtol=1e-9, atol=0):
        return f"the true value varies between replicates, {span}"
    values = least.map(_number)
    deciding = ["method", *varying_factors(results)]
    for name in list(deciding):
        others = [other for other in deciding if other != name]
        settings = [rows[other].astype(str) for other in others] or np.zeros(len(rows))
        if values.groupby(settings).nunique().max() == 1:
            deciding = others
    if not deciding:
        return f"the true value is {values.iloc[0]}"

    labels = labels_of(results)
    distinct = rows[deciding].drop_duplicates()
    if len(distinct) > _MAX_TRUE_VALUES:
        return (
            f"the true value depends on {_joined(words(name, labels) for name in deciding)}, and runs {span}"
        )
    cases = (
        f"{values[k]} ({setting_text(levels, labels)})" for k, levels in distinct.to_dict("index").items()
    )
    return f"the true value is {_joined(cases, 'or')}"


def _methods(results: Results) -> Iterator[Block]:
    run = results.provenance
    config = results.config
    yield _plugins(results, run["methods"])
    if results.options:
        yield "Options of the methods were varied too:"
        yield _levels(results, results.options)
    for name, reason in run["skipped"].items():
        yield f"`{name}` was not run: {reason}."
    if "imported" not in run and len(run["methods"]) > 1:
        yield "In each replicate, the methods were given the same data."
    yield from _methods_left_out(results)
    if is_difference(results.summary).any():
        reference = {"method": config["reference"], **(config.get("reference_options") or {})}
        yield f"Differences from {setting_text(reference, labels_of(results))} are paired by replicate."


def _methods_left_out(results: Results) -> Iterator[str]:
    """A sentence for each method that some scenarios lack, as after a limit of 0 or a merge."""
    factors = [name for name in results.factors if name not in results.options]
    n_scenarios = len(results.summary[factors].drop_duplicates()) if factors else 1
    counts = results.summary[["method", *factors]].drop_duplicates()["method"].value_counts(sort=False)
    for name, count in counts[counts < n_scenarios].items():
        method = level_text(name, labels_of(results))
        yield f"The method {method} was run in {count:,} of the {n_scenarios:,} scenarios."


def _measures(results: Results) -> Iterator[Block]:
    config = results.config
    measures = results.provenance["measures"]
    labels = labels_of(results)
    yield [f"{header(name, labels)}: {meaning}".removesuffix(": ") for name, meaning in measures.items()]
    if measures.keys() & {*COVERAGES, "width", "group_coverage"}:
        yield f"Intervals were at the {100 * config['level']:g}% level."
    if REJECTION_RATE in measures:
        null = config.get("null_value", 0)
        if isinstance(null, Mapping):
            null = "; ".join(f"{value} for {name}" for name, value in null.items()) + "; otherwise 0"
        sides = _SIDES[Hypothesis.of(config).alternative]
        alpha = 100 * (1 - config["level"])
        yield f"Tests were {sides}, at the {alpha:.6g}% level. The null value was {null}."


def _replicates(results: Results) -> Iterator[Block]:
    config = results.config
    units = results.provenance["units"]
    fewest = min(unit["replicates"] for unit in units)
    most = max(unit["replicates"] for unit in units)
    sentences = [f"Each scenario had {_span(fewest, most)} replicate{'s' * (most > 1)}."]
    if config.get("target_mcse"):
        measure = words(config["target_measure"] or config["measures"][0], labels_of(results))
        sentences.append(
            f"Batches of {config['replicates']:,} were added until the Monte Carlo SE was at most "
            f"{config['target_mcse']:g} for {measure}, or up to {config['max_replicates']:,} replicates."
        )
    shares = {"a coverage": config["level"]} if results.provenance["measures"].keys() & set(COVERAGES) else {}
    if REJECTION_RATE in results.provenance["measures"]:
        shares |= {"a type I error": 1 - config["level"], "a power": 0.5}
    errors = [
        f"{100 * math.sqrt(p * (1 - p) / fewest):.2g} for {name} of {100 * p:.6g}%"
        for name, p in shares.items()
    ]
    if errors:
        sentences.append(f"With {fewest:,}, the Monte Carlo SE in percentage points is {_joined(errors)}.")
    yield " ".join(sentences)

    labels = labels_of(results)
    if fewest < most:
        counts = pd.DataFrame(units).groupby("method", sort=False)["replicates"].agg(["min", "max"])
        if len(counts.drop_duplicates()) > 1:
            yield [
                f"{level_text(name, labels)}: {_span(low, high)}" for name, low, high in counts.itertuples()
            ]
    rows = results.summary[~is_difference(results.summary) & ~results.summary["measure"].isin(list(RUNTIME))]
    largest = rows.groupby("measure", sort=False)["mcse"].max().dropna()
    if len(largest):
        errors = [f"{mcse:.2g} for {words(str(name), labels)}" for name, mcse in largest.items()]
        yield f"In the results, the largest Monte Carlo SE is {_joined(errors)}."


def _failures(results: Results) -> Iterator[Block]:
    summary = results.summary
    labels = labels_of(results)
    n_attempted, n_failed = fit_counts(results)
    causes = ["raised an error", "crashed", "did not converge", "gave no finite estimate"]
    if results.config.get("time_limit"):
        causes.append(f"took over {results.config['time_limit']:g} seconds")
    rule = f"A fit failed if its data could not be drawn, or if it {_joined(causes, 'or')}"
    if "imported" in results.provenance:
        rule = "A fit failed if the imported table marked it so, or had no result for it"
    yield f"{rule}. Of {n_attempted:,} fits, {f'{n_failed:,}' if n_failed else 'none'} failed."
    if n_failed:
        rows = summary[~is_difference(summary)]
        scoring = rows["measure"][rows["n_used"] + rows["n_failed"] > rows["n_attempted"]].unique()
        exception = f", except for {_joined(words(name, labels) for name in scoring)}" if len(scoring) else ""
        treatment = (
            f"Failed fits were not replaced. They were left out of their method's measures{exception}."
        )
        if summary["method"].nunique() > 1:
            treatment += " The other methods kept those replicates."
        yield treatment
    yield unused_replicates_note(results, summary[~is_difference(summary)])


def _software(results: Results) -> Iterator[Block]:
    run = results.provenance
    versions = dict(run["versions"])
    hashes = (origin["commit"] for origin in origins(results))
    commits = _joined(dict.fromkeys(_LONG_HASH.sub(r"\1", commit) for commit in hashes if commit))
    workbench = f"workbench {versions.pop('workbench')}" + (f" (commit {commits})" if commits else "")
    verb = "summarised" if "imported" in run else "run"
    sentences = [
        f"The study was {verb} with {workbench}, in Python {versions.pop('python')} on {run['system']}."
    ]
    r_version = versions.pop("R", None)
    in_r = [
        f"{name.removeprefix('R:')} {version}" for name, version in versions.items() if name.startswith("R:")
    ]
    in_python = [f"{name} {version}" for name, version in versions.items() if not name.startswith("R:")]
    sentences.append(f"It used {_joined(in_python)}.")
    if r_version:
        sentences.append(f"R code ran in R {r_version}" + (f", with {_joined(in_r)}." if in_r else "."))
    if run["seed"] is not None:
        sentences.append(f"Each replicate had its own stream of random numbers, from the seed {run['seed']}.")
    yield " ".join(sentences)
    yield from kept_r_cautions(run)


# Phrases


def _plugins(results: Results, records: Mapping[str, PluginRecord]) -> list[str]:
    labels = labels_of(results)
    items = []
    for name, record in records.items():
        title = f"{labels[name]} (`{name}`)" if name in labels else f"`{name}`"
        settings = given_settings(record)
        about = " ".join(filter(None, [record["about"], f"Settings: `{settings}`." if settings else ""]))
        items.append(f"{title}: {about}" if about else title)
    return items


def _levels(results: Results, factors: list[str]) -> list[str]:
    labels = labels_of(results)
    levels = {name: results.summary[name].dropna().unique() for name in factors}
    return [
        f"{header(name, labels)}: {', '.join(level_text(level, labels) for level in own)}"
        for name, own in levels.items()
    ]


def _joined(items: Iterable[Any], word: str = "and") -> str:
    *others, last = list(items) or [""]
    return f"{', '.join(others)} {word} {last}" if others else last


def _span(low: int, high: int) -> str:
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def _number(value: float) -> str:
    return f"{value:z.6g}"
