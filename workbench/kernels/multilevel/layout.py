"""Where the effects of several grouping factors are stored, and the pass over the rows that fills that in.

Each effect of the other factors has a *row* of one array. Its *columns* are first one for each effect of
each factor of the chain, then one for each crossed effect, and last those of A = [X y]. A row of the chain
meets only one level of each factor that holds it, so one column serves for all of that factor's levels.
Only the upper triangle is used.
"""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import inlined

# For each factor: where its effects start in Λ, how many it has, its number of levels, and its first row.
START, WIDTH, LEVELS, FIRST_ROW = range(4)


class Layout(NamedTuple):
    """What depends on the rows' levels alone. The first factor's effects are numbered after all others."""

    factors: Ints  # (factors, 4) in the order of elimination
    own_columns: Ints  # (others,) the column of each row's diagonal entry
    chain_rows: Ints  # (rows of the chain, its columns) the row that each column stands for
    pattern_offsets: Ints  # (m + 1,) where each level of the first factor starts in the next two
    pattern_rows: Ints  # the other effects that the level's data meet, in rising order
    pattern_columns: Ints  # their columns


class Reduction(NamedTuple):
    """The data's cross-products. Q and R are of the first factor's Z, and O is the design of the others."""

    layout: Layout
    roots: Floats  # (q, q, m) R
    between: Floats  # (m, q, p + 1) Q'A
    links: Floats  # (q, pattern) Q'O
    within: Floats  # (p + 1, p + 1) A'(I - QQ')A
    within_others: Floats  # (others, columns) O'(I - QQ')[O A]
    weights: Floats  # (effects,) of the subject that each belongs to; the rows of A hold their roots
    n_obs: float
    noise_log_det: float  # of the noise's covariance over σ², which has been divided out of the rows


@kernel
def find_patterns(offsets: Ints, effect_rows: Ints, n_others: int, starts: Ints, patterns: Ints) -> None:
    """Fill in `pattern_offsets` and `pattern_rows`, from the row of each entry of O, `effect_rows` (k, N)."""
    last_met_by = np.full(n_others, -1)
    end = 0
    starts[0] = 0
    for i in range(len(offsets) - 1):
        for k in range(len(effect_rows)):
            for j in range(offsets[i], offsets[i + 1]):
                row = effect_rows[k, j]
                if last_met_by[row] == i:
                    continue
                last_met_by[row] = i
                place = end  # sort by insertion
                while place > starts[i] and patterns[place - 1] > row:
                    patterns[place] = patterns[place - 1]
                    place -= 1
                patterns[place] = row
                end += 1
        starts[i + 1] = end


@kernel
def reduce_others(
    layout: Layout, offsets: Ints, basis: Floats, z: Floats, effect_rows: Ints, within_rows: Floats,
    links: Floats, within_others: Floats,
) -> None:  # fmt: skip
    """Add to `links` and `within_others`, from Q (q, N), the entries `z` of O (k, N), and A - QC."""
    width = within_rows.shape[1]
    first_of_a = within_others.shape[1] - width
    slots = np.empty(len(within_others), dtype=np.int64)
    for i in range(len(offsets) - 1):
        for slot in range(layout.pattern_offsets[i], layout.pattern_offsets[i + 1]):
            slots[layout.pattern_rows[slot]] = slot
        for j in range(offsets[i], offsets[i + 1]):
            for k in range(len(z)):
                row = effect_rows[k, j]
                for a in range(len(basis)):
                    links[a, slots[row]] += basis[a, j] * z[k, j]
                for later in range(k, len(z)):
                    within_others[row, layout.own_columns[effect_rows[later, j]]] += z[k, j] * z[later, j]
                add_multiple(within_others[row, first_of_a:], z[k, j], within_rows[j])
    add_link_products(layout, links, -1.0, within_others)


@kernel
def add_link_products(layout: Layout, links: Floats, sign: float, system: Floats) -> None:
    """Add `sign` times the Gram matrix of each level's links to the rows and columns of its pattern."""
    if is_fully_crossed(layout):
        stacked = links.reshape(-1, len(system))
        gram = np.dot(stacked.T, stacked)
        for row in range(len(system)):
            add_multiple(system[row], sign, gram[row])
    else:
        for level in range(len(layout.pattern_offsets) - 1):
            _add_products_of_level(layout, level, links, sign, system)


@inlined
def _add_products_of_level(layout: Layout, level: int, links: Floats, sign: float, system: Floats) -> None:
    last = layout.pattern_offsets[level + 1]
    for slot in range(layout.pattern_offsets[level], last):
        target = system[layout.pattern_rows[slot]]
        columns = layout.pattern_columns[slot:last]
        for a in range(len(links)):
            values = links[a, slot:last]
            multiplier = sign * values[0]
            for k in range(len(columns)):
                target[np.uint64(columns[k])] += multiplier * values[k]


@inlined
def is_fully_crossed(layout: Layout) -> bool:
    """Whether every level of the first factor meets every other effect. BLAS then forms the products."""
    n_links = (len(layout.pattern_offsets) - 1) * len(layout.own_columns)
    return len(layout.chain_rows) == 0 and 0 < n_links == len(layout.pattern_rows)


@inlined
def add_multiple(target: Floats, multiplier: float, values: Floats) -> None:
    """Add a multiple of `values` to the start of `target`."""
    for k in range(len(values)):
        target[k] += multiplier * values[k]


@inlined
def dot(first: Floats, second: Floats) -> float:
    """The inner product of `first` and the start of `second`."""
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total
