"""The names of a model's parameters.

Fits and data-generating processes both name them here, so that a study can match each estimate with its
true value.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import read_only
from workbench.vech import vech_indices


class Term(NamedTuple):
    """One parameter, which is one row of a fit's table."""

    component: str  # mean, within, random, scale, noise, process, correlation or mixture
    name: str
    group: int | None = None  # from 1, in grouped fits

    @property
    def key(self) -> str:
        """The parameter's name in a study: `Days`, `within.Days`, `group2.Days`."""
        key = self.name if self.component == "mean" else f"{self.component}.{self.name}"
        return key if self.group is None else f"group{self.group}.{key}"

    @property
    def positive(self) -> bool:
        """Whether zero is a boundary: then the interval is made on the log scale, with no p-value."""
        if self.component in ("mean", "within"):
            return False
        return self.name.startswith("var(") or self.name in ("variance", "kappa", "nu", "theta", "share")

    @property
    def may_be_infinite(self) -> bool:
        """Whether infinity is a real estimate: that of a shape whose law has become normal or Poisson."""
        return self.positive and self.name in ("nu", "theta")


@lru_cache(maxsize=16)  # a study asks this, and the next, of the same terms in every replicate
def keys_of(parameters: tuple[Term, ...]) -> tuple[str, ...]:
    return tuple(term.key for term in parameters)


@lru_cache(maxsize=16)
def which_positive(parameters: tuple[Term, ...]) -> NDArray[np.bool_]:
    return read_only(np.array([term.positive for term in parameters], bool))


def terms(component: str, names: Iterable[str], group: int | None = None) -> tuple[Term, ...]:
    """A Term of this component for each name."""
    return _terms(component, tuple(names), group)


@lru_cache(maxsize=64)
def _terms(component: str, names: tuple[str, ...], group: int | None) -> tuple[Term, ...]:
    return tuple(Term(component, name, group) for name in names)


def random_terms(names: Sequence[str], blocks: Sequence[int] = (), factor: str = "") -> tuple[Term, ...]:
    """The entries of a covariance, in the order of its vech.

    `blocks` are the widths of independent blocks. Covariances between them are left out. `factor` names
    the grouping factor in a model that has several, as in `var(Intercept|school)`.
    """
    return _random_terms(tuple(names), tuple(blocks), factor)


@lru_cache(maxsize=64)
def _random_terms(names: tuple[str, ...], blocks: tuple[int, ...], factor: str) -> tuple[Term, ...]:
    of = f"|{factor}" if factor else ""
    entries = []
    for j, k in zip(*vech_indices(len(names), blocks), strict=True):
        entries.append(f"var({names[j]}{of})" if j == k else f"cov({names[j]},{names[k]}{of})")
    return terms("random", entries)


def skew_terms(component: str, names: Sequence[str]) -> tuple[Term, ...]:
    """The skewness of each of several random variables, or plain `mu` for a single one."""
    return terms(component, ["mu"] if len(names) == 1 else (f"mu({name})" for name in names))
