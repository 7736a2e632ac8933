"""Split a study into parts of about equal cost, which separate processes compute without a word between them.

Replicates are dealt to the parts in turn, like cards. So each part has its share of every cell, and nothing
needs to be known of what a cell costs.
"""

from workbench.arrays import Ints
from workbench.study.planning.plan import Plan


def first_parts(plan: Plan, n_parts: int) -> dict[int, int]:
    """For each cell, the part that computes its first replicate.

    A cell's deal begins where the last one ended, for the method that has the fewest replicates and so is
    likely to cost most. Cells are taken in the order of their hashes: in the order of the sweep, a few
    replicates of each could give all the large samples to the same parts.
    """
    streams = [cell.stream for cell in plan.spec.cells]  # two cells may be one under other names
    fewest: dict[str, int] = {}
    for unit in plan.units:
        stream = streams[unit.cell]
        fewest[stream] = min(unit.replicates, fewest.get(stream, unit.replicates))
    first = {}
    n_dealt = 0
    for stream in sorted(fewest):
        first[stream] = n_dealt % n_parts + 1
        n_dealt += fewest[stream]
    return {unit.cell: first[streams[unit.cell]] for unit in plan.units}


def parts_of(replicates: Ints, first_part: int | Ints, n_parts: int) -> Ints:
    """The part that computes each of these replicates. Both are numbered from 1."""
    return (first_part + replicates - 2) % n_parts + 1
