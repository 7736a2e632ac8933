"""What a supervisor and its worker process send to each other.

The supervisor sends `(job, batch, hold)`: the `Job` with its first request only, a `Batch`, and the seconds
for which the worker may gather rows before it sends them. The worker answers with any number of lists of
rows and of the signals below. It ends with a float, the seconds of the batch, or else with an InputError.
"""

from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from workbench.study.records import Checksum, Row

START = "start"  # the time limit runs from now
PAUSE = "pause"  # the time limit does not run until the next START
COMPILING = "compiling"  # a kernel was not in the cache


class Job(NamedTuple):
    """A study as it travels to a worker."""

    run: str  # tells one run from another
    pickled_spec: bytes
    time_limit: float | None
    files: dict[str, bytes]  # the DGPs' files, for workers on other machines
    modules: dict[str, str]  # the hashes that such a machine's workbench must have


class Batch(NamedTuple):
    """Some replicates of one cell, to be computed by one worker."""

    cell: int
    replicates: Sequence[tuple[int, list[str]]]  # each number with the methods that it lacks
    stored: Mapping[tuple[int, str], Row] = {}  # the fits among them that only need new scores
    measures: frozenset[str] | None = None  # the only ones to apply
    first_checksum: Checksum = ()  # of the cell's first replicate, as some worker drew it

    @property
    def first_number(self) -> int:
        number, _ = self.replicates[0]
        return number

    def fits(self) -> list[tuple[int, str]]:
        """The replicate and the method of each fit, in the order in which they are computed."""
        return [(number, method) for number, methods in self.replicates for method in methods]

    def after(self, n_done: int) -> "Batch":
        """The batch without its first fits."""
        by_number = groupby(self.fits()[n_done:], key=itemgetter(0))
        return self._replace(replicates=[(number, [name for _, name in own]) for number, own in by_number])


class FinishedBatch(NamedTuple):
    batch: Batch
    rows: list[Row]  # one for each fit
    seconds: float  # of the whole batch, drawing and scoring too, but not compiling


class UnfinishedBatch(NamedTuple):
    """A batch that takes long, with the rows that it has so far."""

    batch: Batch
    rows: list[Row]


def timeout_row(number: int, method: str, limit: float) -> Row:
    return Row(number, method, "timeout", f"Stopped at the time limit of {limit:g} s.", limit)
