"""Visit times and covariates for `nig_process`.

The registers behind Asar et al. (2020) are not public. These stand-ins follow the summaries that their
Section 6 prints; everything that it does not print, such as the age at which diabetes sets in, is our choice.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.data.panel import offsets_from_counts
from workbench.data.size_limits import require_memory
from workbench.dgp.design import Visits, draw_offsets
from workbench.errors import require_count

_COHORT_SIZES = {1948: 7, 1958: 42, 1968: 109, 1978: 105, 1988: 141, 1998: 72}
_REFERENCE_COHORT = 1968
_DAYS_A_YEAR = 365.25
_RENAL_KNOT = 56.5  # the age at which the decline steepens


class Covariates(NamedTuple):
    """The visits of all subjects, and the columns of the mean at each."""

    offsets: Ints
    time: Floats
    columns: dict[str, Floats]  # after the intercept
    rates: dict[str, Floats | float]  # the derivative by time of each column that changes


def generic(rng: Generator, m: int, n_i: Visits) -> Covariates:
    """Visits as a Poisson process, four to a unit of time, and a covariate that is new at each."""
    offsets = draw_offsets(rng, m, n_i, columns=50)
    time = _elapsed(rng.exponential(0.25, offsets[-1]), offsets)
    return Covariates(offsets, time, {"t": time, "x": rng.standard_normal(len(time))}, {"t": 1.0})


def cystic_fibrosis(rng: Generator, m: int, cohorts: tuple[int, ...]) -> Covariates:
    """About monthly visits for a median of 10.5 years. Time is age less 5, as the paper centres it."""
    require_count("m", m, least=4 * len(cohorts))
    require_memory(8 * 50 * 140 * m, f"Simulating {m:,} patients")
    years = 31.5 * rng.beta(1.1, 1.8, m)
    visits_a_year = rng.lognormal(np.log(10), 0.5, m)
    counts = np.clip(np.round(years * visits_a_year), 2, 597).astype(np.int64)
    offsets = offsets_from_counts(counts)
    patient = np.repeat(np.arange(m), counts)
    gaps = rng.gamma(8, 1 / 8, len(patient)) * (years / counts)[patient]
    age = rng.exponential(2 / np.log(2), m)[patient] + _elapsed(gaps, offsets)

    # Each group has a fixed number of patients, and at least two, so that no replicate lacks a rare one.
    cohort = _birth_cohorts(m, cohorts)[patient]
    groups = {f"cohort{year}": cohort == year for year in cohorts if year != _REFERENCE_COHORT}
    groups["sufficiency"] = (rng.permutation(m) < max(round(0.042 * m), 2))[patient]
    age_at_diabetes = rng.normal(22, 10, m)[patient]
    age_at_infection = rng.exponential(10, m)[patient]
    columns = {
        "diabetes": age > age_at_diabetes,
        "pseudomonas": np.maximum(age - age_at_infection, 0),
        "age": age,
        **groups,
    }
    rates: dict[str, Any] = {"pseudomonas": age > age_at_infection, "age": 1.0}
    for name, is_member in groups.items():
        columns[f"age:{name}"] = age * is_member
        rates[f"age:{name}"] = is_member
    return Covariates(offsets, age, columns, rates)


def _birth_cohorts(m: int, cohorts: tuple[int, ...]) -> Ints:
    """Each patient's cohort. Every cohort gets two patients, and the rest in the register's proportions."""
    sizes = np.array([_COHORT_SIZES[year] for year in cohorts])
    ends = np.cumsum(2 + sizes / sizes.sum() * (m - 2 * len(cohorts))).round()
    return np.take(cohorts, np.searchsorted(ends, np.arange(m), side="right"))


def renal(rng: Generator, m: int) -> Covariates:
    """1 to 305 bunched visits, 17 on average, over up to ten years. Some fall on one day."""
    require_count("m", m)
    require_memory(8 * 50 * 18 * m, f"Simulating {m:,} patients")
    counts = np.minimum(1 + rng.negative_binomial(1.1, 1.1 / (1.1 + 16.15), m), 305)
    offsets = offsets_from_counts(counts)
    patient = np.repeat(np.arange(m), counts)
    years = 10 * -np.expm1(-(counts - 1) * rng.lognormal(np.log(0.04), 0.5, m))
    elapsed = _elapsed(rng.gamma(0.8, 1, len(patient)), offsets)
    stretch = years / np.maximum(elapsed[offsets[1:] - 1], 1e-300)  # so that the last visit is at `years`
    time = np.round(_DAYS_A_YEAR * elapsed * stretch[patient]) / _DAYS_A_YEAR
    male = (rng.random(m) < 0.517)[patient]
    age = (13.7 + 88.4 * rng.beta(5.5, 3.9, m))[patient]
    past_knot = np.maximum(age + time - _RENAL_KNOT, 0)
    columns = {"female": ~male, "baseline_age": age, "follow_up": time, "past_knot": past_knot}
    return Covariates(offsets, time, columns, {"follow_up": 1.0, "past_knot": past_knot > 0})


def _elapsed(gaps: Floats, offsets: Ints) -> Floats:
    """The time since each subject's first visit."""
    total = np.cumsum(gaps)
    return total - np.repeat(total[offsets[:-1]], np.diff(offsets))
