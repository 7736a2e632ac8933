"""How parameters are named, so that a fit's estimates meet the truth of a simulation."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Term(NamedTuple):
    """One row of a fit's table."""

    component: str  # mean, within, random, scale, noise, process or correlation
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
        return self.name.startswith("var(") or self.name in ("variance", "kappa", "nu")


def terms(component: str, names: Iterable[str], group: int | None = None) -> tuple[Term, ...]:
    return tuple(Term(component, name, group) for name in names)


def random_terms(names: Sequence[str], blocks: Sequence[int] = ()) -> tuple[Term, ...]:
    """The lower triangle of a covariance, column by column: the order of `S[np.triu_indices(q)]`.

    `blocks` are the widths of independent blocks. Covariances between them are left out.
    """
    block = [k for k, width in enumerate(blocks or [len(names)]) for _ in range(width)]
    pairs = ((a, b) for j, a in enumerate(names) for k, b in enumerate(names[j:], j) if block[j] == block[k])
    return terms("random", (f"var({a})" if a == b else f"cov({a},{b})" for a, b in pairs))


def skew_terms(component: str, names: Sequence[str]) -> tuple[Term, ...]:
    """The skewness of each of several random variables, or plain `mu` for a single one."""
    return terms(component, ["mu"] if len(names) == 1 else (f"mu({name})" for name in names))
