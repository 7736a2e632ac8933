"""Sums over one subject's rows, in a tile that may be folded.

A folded tile spreads one long subject over all its lanes. Each lane then holds only a part of a sum over
the rows. Pooling gives every lane the whole sum, so all that follows from it is there `WIDTH` times.
"""

from workbench.kernels.lanes import WIDTH, LaneArray, Lanes, inlined, inner, repeat, total


@inlined
def pooled(part: Lanes, folded: bool) -> Lanes:
    return repeat(total(part)) if folded else part


@inner
def pool(parts: LaneArray, folded: bool) -> None:
    if folded:
        for a in range(len(parts)):
            parts[a] = repeat(total(parts[a]))


@inner
def pool_matrix(parts: LaneArray, folded: bool) -> None:
    if folded:
        for a in range(len(parts)):
            pool(parts[a], folded)


@inlined
def once(weight: Lanes, folded: bool) -> Lanes:
    """The weight that counts a subject's pooled terms once. The terms of its rows take `weight` itself."""
    return weight * (1.0 / WIDTH if folded else 1.0)
