"""What planning hands to the workers: all that they need to compute any replicate of a study.

Every worker imports this file, so it must not import the rest of `planning/`, which loads Hydra.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from workbench.study.plugins import Measure
from workbench.study.records import Cell, OwnTruth, ReadingRules


class MethodCall(NamedTuple):
    """A method with a value for each of its options, ready to be called on a data set."""

    function: Callable[..., Any]
    options: dict[str, Any]
    wants: tuple[str, ...]  # which of the arguments in `plugins.SUPPLIED` it takes
    requires: tuple[str, ...]  # the Python and R packages that it needs
    name: str = ""  # without the swept options; it names the method's random stream
    own_truths: tuple[OwnTruth, ...] = ()
    reading: ReadingRules | None = None  # if it has other rules than the study's


@dataclass(frozen=True)
class StudySpec:
    """The cells, methods and measures of a study, with its seed."""

    cells: list[Cell]
    methods: dict[str, MethodCall]  # by the name of each variant, such as `trimmed[trim=0.1]`
    measures: dict[str, Measure]  # those that score each fit
    seed: int
    level: float
    reading: ReadingRules = ReadingRules()

    @cached_property
    def shares_fits(self) -> bool:
        """Whether several measures read what a method returned, so that each needs its own copy."""
        return sum(measure.needs_fit for measure in self.measures.values()) > 1

    @cached_property
    def scores_data(self) -> bool:
        """Whether some measure reads the data."""
        return any("panel" in measure.inputs.values() for measure in self.measures.values())
