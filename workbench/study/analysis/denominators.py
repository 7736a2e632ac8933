"""Why a row of the summary rests on fewer replicates than were attempted."""

from collections import Counter
from collections.abc import Iterable, Mapping

# Each cause follows a count: "3 raised an error".
FAILED = "failed"
NOT_RETURNED = "did not return this parameter"
NO_SCORE = "had no score"
NO_VALUE = "had no value"
UNPAIRED = "had no value for one of the two methods"
ZERO_TRUTH = "had a true value of zero"
TWO_SIDED = "had only two-sided limits, which cannot decide a one-sided test"
LACKING = {
    "estimate": "had no estimate",
    "truth": "had no true value",
    "se": "had no SE",
    "lower": "had no interval",
    "upper": "had no interval",
    "rejected": "had no test",
}
_STATUSES = {
    "error": "raised an error",
    "not_converged": "did not converge",
    "timeout": "passed the time limit",
    "crash": "crashed",
    "missing": "had no estimate",
}


def failures(statuses: Iterable[str]) -> Counter[str]:
    """The causes among fits that failed."""
    return Counter(_STATUSES.get(status, FAILED) for status in statuses)


def spelled(counts: Mapping[str, int]) -> str:
    """The summary's column `unused`, such as `2 raised an error; 20 had no interval`."""
    return "; ".join(f"{count} {cause}" for cause, count in counts.items() if count > 0)


def causes(unused: str) -> Counter[str]:
    """The counts that `spelled` wrote."""
    parts = (part.partition(" ") for part in unused.split("; ") if part)
    return Counter({cause: int(count) for count, _, cause in parts})
