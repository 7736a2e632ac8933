"""Bring stored results up to date with those parts of their study that change no fit."""

from pathlib import Path

import yaml

from workbench.display.tables import to_csv
from workbench.locations import bundled, write_together
from workbench.study.analysis.comparison import compare
from workbench.study.analysis.published import read_published
from workbench.study.planning.code import load_code
from workbench.study.planning.config import Source, read_yaml
from workbench.study.running.progress import say
from workbench.study.storage.results import Results, load_results

_KEYS = ("labels", "plots", "target_power", "published", "notes")


def revised(results: Results, today: Source) -> Results:
    """Judge the stored summary again, and store the verdicts and the keys of `today` that style a report.

    A cell whose stored settings are no longer the study's is not comparable.
    """
    config = results.config | {key: today.config[key] for key in _KEYS}
    files: dict[Path, str] = {}
    if config != results.config:
        files[results.folder / "config.yaml"] = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    if config["published"] or len(results.comparison):
        load_code(today.folder, today.config["code"])
        defaults = read_yaml(bundled("conf") / "config.yaml")  # for keys that are newer than the folder
        stored = Source(defaults | config, today.folder, today.original)
        published = read_published(stored, results.factors)
        comparison = compare(stored, results.summary, published)
        if published and (left_out := published.left_out(results.summary)):
            say(f"{results.folder}: {left_out}")
        if (lost := len(results.comparison) - len(comparison)) > 0:
            say(f"Warning: {lost} cells of {results.folder} no longer have a published value.")
        files[results.folder / "comparison.csv"] = to_csv(comparison)
    write_together(files)
    return load_results(results.folder)
