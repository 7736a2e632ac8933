"""Bring stored results up to date with those parts of their study that change no fit.

These are the aim, the labels, the choice of figures, the published values and their notes. `workbench report`
and `workbench index --redraw` do this before they draw.
"""

from dataclasses import replace

import pandas as pd

from workbench.console import say
from workbench.locations import bundled
from workbench.study.analysis.comparison import compare
from workbench.study.analysis.published import read_published
from workbench.study.code.loading import load_code
from workbench.study.planning.config import Config, StudySource, read_yaml
from workbench.study.planning.unused import unused_in_config
from workbench.study.storage.folder import write_results
from workbench.study.storage.results import Results, load_results

_REVISED_KEYS = ("aim", "labels", "plots", "target_power", "published", "notes")


def revised(results: Results, today: StudySource) -> Results:
    """Judge the stored summary again, and store the verdicts and the keys of `today` that style a report.

    A cell whose stored settings are no longer the study's is not comparable.
    """
    config = results.config | {key: today.config[key] for key in _REVISED_KEYS}
    comparison = None
    if config["published"] or len(results.comparison):
        comparison = _compare_again(results, config, today)
    write_results(results.folder, comparison=comparison, config=None if config == results.config else config)
    return load_results(results.folder)


def _compare_again(results: Results, config: Config, today: StudySource) -> pd.DataFrame:
    load_code(today.folder, today.config["code"])
    stored = replace(today, config=with_default_keys(config))
    for caution in unused_in_config(today):
        say(f"Warning: {caution}")
    published = read_published(stored, results.factors)
    comparison = compare(stored, results.summary, published)
    left_out = published.left_out(results.summary) if published else ""
    if left_out:
        say(f"{results.folder}: {left_out}")
    n_lost = len(results.comparison) - len(comparison)
    if n_lost > 0:
        say(f"Warning: {n_lost} cells of {results.folder} no longer have a published value.")
    return comparison


def with_default_keys(stored: Config) -> Config:
    """A folder's config, with defaults for the keys that are newer than the folder."""
    return read_yaml(bundled("conf") / "config.yaml") | stored
