"""Visit times and covariates for `nig_process`.

The registers behind Asar et al. (2020) are not public. These stand-ins follow the summaries that their
Section 6 prints; everything that it does not print, such as the age at which diabetes sets in, is our choice.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.data.memory import require_memory
from workbench.data.panel import Panel, offsets_from_counts
from workbench.dgp.visits import Visits, draw_offsets
from workbench.errors import require_count

_COHORT_SIZES = {1948: 7, 1958: 42, 1968: 109, 1978: 105, 1988: 141, 1998: 72}
_REFERENCE_COHORT = 1968
_DAYS = 365.25
RENAL_KNOT = 56.5  # the age at which the decline steepens


class Clinic(NamedTuple):
    offsets: Ints
    time: Floats
    columns: dict[str, Floats]  # of the mean, after the intercept
    rates: dict[str, Floats | float]  # how fast columns change with time, where they do


def generic(rng: Generator, m: int, n_i: Visits) -> Clinic:
    """Visits as a Poisson process, four to a unit of time, and a covariate that is new at each."""
    offsets = draw_offsets(rng, m, n_i, columns=50)
    time = _elapsed(rng.exponential(0.25, offsets[-1]), offsets)
    return Clinic(offsets, time, {"t": time, "x": rng.standard_normal(len(time))}, {"t": 1.0})


def cystic_fibrosis(rng: Generator, m: int, cohorts: tuple[int, ...]) -> Clinic:
    """About monthly visits for a median of 10.5 years. Time is age less 5, as the paper centres it."""
    require_count("m", m, least=4 * len(cohorts))
    require_memory(8 * 50 * 140 * m, f"Simulating {m:,} patients")
    years, visits_a_year = 31.5 * rng.beta(1.1, 1.8, m), rng.lognormal(np.log(10), 0.5, m)
    counts = np.clip(np.round(years * visits_a_year), 2, 597).astype(np.int64)
    offsets, patient = offsets_from_counts(counts), np.repeat(np.arange(m), counts)
    gaps = rng.gamma(8, 1 / 8, len(patient)) * (years / counts)[patient]
    age = rng.exponential(2 / np.log(2), m)[patient] + _elapsed(gaps, offsets)

    # Fixed counts, of two at least, so that no replicate lacks a rare group.
    sizes = np.array([_COHORT_SIZES[each] for each in cohorts])
    ends = np.cumsum(2 + sizes / sizes.sum() * (m - 2 * len(cohorts))).round()
    cohort = np.take(cohorts, np.searchsorted(ends, patient, side="right"))
    groups = {f"cohort{each}": cohort == each for each in cohorts if each != _REFERENCE_COHORT}
    groups["sufficiency"] = (rng.permutation(m) < max(round(0.042 * m), 2))[patient]
    diabetes, infection = rng.normal(22, 10, m)[patient], rng.exponential(10, m)[patient]
    columns = {
        "diabetes": age > diabetes,
        "pseudomonas": np.maximum(age - infection, 0),
        "age": age,
        **groups,
    }
    columns |= {f"age:{name}": age * member for name, member in groups.items()}
    rates = {"pseudomonas": age > infection, "age": 1.0, **{f"age:{name}": groups[name] for name in groups}}
    return Clinic(offsets, age, columns, rates)


def renal(rng: Generator, m: int) -> Clinic:
    """1 to 305 bunched visits, 17 on average, over up to ten years. Some fall on one day."""
    require_count("m", m)
    require_memory(8 * 50 * 18 * m, f"Simulating {m:,} patients")
    counts = np.minimum(1 + rng.negative_binomial(1.1, 1.1 / (1.1 + 16.15), m), 305)
    offsets, patient = offsets_from_counts(counts), np.repeat(np.arange(m), counts)
    years = 10 * -np.expm1(-(counts - 1) * rng.lognormal(np.log(0.04), 0.5, m))
    elapsed = _elapsed(rng.gamma(0.8, 1, len(patient)), offsets)
    stretch = years / np.maximum(elapsed[offsets[1:] - 1], 1e-300)
    time = np.round(_DAYS * elapsed * stretch[patient]) / _DAYS
    male, age = (rng.random(m) < 0.517)[patient], (13.7 + 88.4 * rng.beta(5.5, 3.9, m))[patient]
    past_knot = np.maximum(age + time - RENAL_KNOT, 0)
    columns = {"female": ~male, "baseline_age": age, "follow_up": time, "past_knot": past_knot}
    return Clinic(offsets, time, columns, {"follow_up": 1.0, "past_knot": past_knot > 0})


def renal_mean_slope(panel: Panel, beta: Floats) -> Floats:
    """d xβ / dt at each row of a Panel with the columns of `renal`."""
    follow_up, past_knot = map(panel.x_names.index, ("follow_up", "past_knot"))
    return beta[follow_up] + beta[past_knot] * (panel.x[:, past_knot] > 0)


def _elapsed(gaps: Floats, offsets: Ints) -> Floats:
    """The time since each subject's first visit."""
    total = np.cumsum(gaps)
    return total - np.repeat(total[offsets[:-1]], np.diff(offsets))
