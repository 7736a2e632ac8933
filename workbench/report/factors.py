"""Which factors a study's tables and figures show, and the words for them."""

from workbench.display.words import Labels
from workbench.study.storage.results import Results


def labels_of(results: Results) -> Labels:
    return results.config.get("labels") or {}


def varying(results: Results) -> list[str]:
    """The factors that have more than one level. Lacking an option counts as a level of it."""
    return [name for name in results.factors if results.summary[name].nunique(dropna=False) > 1]
