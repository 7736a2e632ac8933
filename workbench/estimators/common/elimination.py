"""The order in which a mixed model eliminates its grouping factors, and the limit on crossed ones."""

from collections.abc import Sequence

from workbench.data.grouping import GroupingFactor
from workbench.errors import InputError

MAX_CROSSED_EFFECTS = 6000  # their dense matrix then takes 0.3 GB, and a fit a few minutes


def elimination_order(factors: Sequence[GroupingFactor]) -> tuple[list[int], list[int]]:
    """The positions of the factors of a chain, each nested in the next, and of the others, the crossed.

    The chain starts from the largest factor that holds no finer one. Its effects cost work that is linear in
    their number, and the crossed effects work that is cubic in theirs.
    """
    finest_first = sorted(range(len(factors)), key=lambda k: -factors[k].n_levels)
    holders = {
        k: [later for later in finest_first[place + 1 :] if factors[k].is_within(factors[later])]
        for place, k in enumerate(finest_first)
    }
    innermost = [k for k in finest_first if not any(k in of_other for of_other in holders.values())]
    chain = [max(innermost, key=lambda k: _n_effects(factors[k]))]
    while holders[chain[-1]]:
        chain.append(holders[chain[-1]][0])
    crossed = [k for k in finest_first if k not in chain]

    n_crossed = sum(_n_effects(factors[k]) for k in crossed)
    if n_crossed > MAX_CROSSED_EFFECTS:
        names = " and ".join(factors[k].name for k in crossed)
        raise InputError(
            f"Crossed with {factors[chain[0]].name} are {n_crossed:,} random effects, of {names}, and the "
            f"limit is {MAX_CROSSED_EFFECTS:,}. Use fewer slopes or levels. If the factors are meant to be "
            "nested, write them as a/b."
        )
    return chain, crossed


def _n_effects(factor: GroupingFactor) -> int:
    return factor.n_levels * len(factor.z_names)
