"""Why a row of the summary rests on fewer replicates than were attempted.

The summary's column `unused` gives a count for each cause, as in `2 raised an error; 20 had no interval`.
Here are the words for the causes, and how that column is written and read.
"""

from collections import Counter
from collections.abc import Iterable, Mapping

FAILED = "failed"
NOT_RETURNED = "did not return this parameter"
NO_SCORE = "had no score"
NO_VALUE = "had no value"
UNPAIRED = "had no value for one of the two methods"
ZERO_TRUTH = "had a true value of zero"
TWO_SIDED = "had only two-sided limits, which cannot decide a one-sided test"

# For a fit that succeeded, by the column that a measure needs and the fit lacks.
LACKING = {
    "estimate": "had no estimate",
    "truth": "had no true value",
    "se": "had no SE",
    "lower": "had no interval",
    "upper": "had no interval",
    "rejected": "had no test",
}

# For a fit that failed, by its status.
_FAILURES = {
    "error": "raised an error",
    "not_converged": "did not converge",
    "timeout": "passed the time limit",
    "crash": "crashed",
    "missing": "had no estimate",
}


def count_failures(statuses: Iterable[str]) -> Counter[str]:
    """The count of each cause, from the statuses of fits that failed."""
    return Counter(_FAILURES.get(status, FAILED) for status in statuses)


def format_unused(counts: Mapping[str, int]) -> str:
    """The text of the column `unused`."""
    return "; ".join(f"{count} {cause}" for cause, count in counts.items() if count > 0)


def parse_unused(text: str) -> Counter[str]:
    """The counts that `format_unused` wrote."""
    counts: Counter[str] = Counter()
    for part in filter(None, text.split("; ")):
        count, _, cause = part.partition(" ")
        counts[cause] = int(count)
    return counts
