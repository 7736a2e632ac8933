"""The two linear mixed model designs of Zhou et al. (2022, Section 5).

The paper does not print its parameters. Here every β is 1, and Σ is diagonal with 1, 3, 5, ...
"""

from dataclasses import dataclass

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.memory import require_memory
from workbench.data.panel import Panel
from workbench.data.sources.source import Source
from workbench.data.terms import random_terms
from workbench.dgp.registry import Truth, register_dgp
from workbench.errors import require_count

_SCALE = 2.0  # of every gamma law in the skewed design
_STRETCH = 800  # draws that neighbouring subjects take together, since moving the counter is slow
_AT_ONCE = 256  # subjects whose draws stay in the cache until they are put in columns


@dataclass(frozen=True)
class SimulatedSubjects(Source):
    """Each subject has its own place in a counter-based generator, so any one can be made on demand."""

    key: int
    m: int
    n_i: int
    p: int
    q: int
    skewed: bool

    def __post_init__(self) -> None:
        for name in ("m", "n_i", "p", "q"):
            require_count(name, getattr(self, name))
        object.__setattr__(self, "n_subjects", self.m)
        object.__setattr__(self, "n_obs", self.m * self.n_i)

    @property
    def random_variances(self) -> Floats:
        return np.arange(1, 2 * self.q, 2, dtype=np.float64)

    @property
    def noise_variance(self) -> float:
        return _SCALE**2 if self.skewed else 1.0

    def take(self, positions: Ints) -> Panel:
        m, n_i, p, q = len(positions), self.n_i, self.p, self.q
        what = f"Simulating {m:,} subjects with n_i = {n_i}"
        require_memory(8.0 * m * n_i * (p + q + 1), what, "Ask for fewer, or use blb with on_demand=true.")
        x, z, y = np.empty((p, m, n_i)), np.empty((q, m, n_i)), np.empty((m, n_i))
        x[0] = z[0] = 1
        for start in range(0, m, _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            columns, effects = self._draw(positions[part])
            x[1:, part], z[1:, part], noise = np.split(columns.transpose(1, 0, 2), [p - 1, p + q - 2])
            y[part] = x[:, part].sum(axis=0) + (z[:, part] * effects.T[:, :, None]).sum(axis=0) + noise[0]
        return Panel(
            y=y.ravel(),
            x=x.reshape(p, -1).T,
            z=z.reshape(q, -1).T,
            offsets=n_i * np.arange(m + 1),
            subjects=positions + 1,
            x_names=_names("x", p),
            z_names=_names("z", q),
        )

    def _draw(self, positions: Ints) -> tuple[Floats, Floats]:
        """(m, p + q - 1, n_i) X and Z without their intercepts, then the noise; and (m, q) effects."""
        shapes = np.concatenate((np.linspace(1, 6, self.p)[1:], np.linspace(1, 6, self.q)[1:], [1.0]))
        shapes = np.repeat(shapes, self.n_i)
        size = max(1, _STRETCH // len(shapes))
        stretches, which = np.unique(positions // size, return_inverse=True)
        bits = np.random.Philox(key=self.key)
        rng, state = np.random.Generator(bits), bits.state
        effects, draws = (np.empty((len(stretches), size, width)) for width in (self.q, len(shapes)))
        for k, stretch in enumerate(stretches):
            state["state"]["counter"][-1] = stretch
            bits.state = state
            rng.standard_normal(out=effects[k])
            if self.skewed:
                rng.standard_gamma(shapes, out=draws[k])
            else:
                rng.standard_normal(out=draws[k])
        effects, draws = effects[which, positions % size], draws[which, positions % size]
        columns = _SCALE * (draws - shapes) if self.skewed else draws
        return columns.reshape(len(draws), -1, self.n_i), effects * np.sqrt(self.random_variances)


def _names(letter: str, count: int) -> tuple[str, ...]:
    return ("Intercept", *(f"{letter}{k}" for k in range(2, count + 1)))


def _data_and_truth(subjects: SimulatedSubjects, on_demand: bool) -> tuple[Panel | Source, Truth]:
    q = subjects.q
    cov = np.diag(subjects.random_variances)[np.triu_indices(q)]
    truth: Truth = dict.fromkeys(_names("x", subjects.p), 1.0)
    truth |= {term.key: float(value) for term, value in zip(random_terms(_names("z", q)), cov, strict=True)}
    truth |= {"noise.variance": subjects.noise_variance, "design": subjects}
    if on_demand:
        return subjects, truth
    return subjects.take_all(), truth


@register_dgp
def lmm_normal(
    rng: np.random.Generator, m: int = 1000, n_i: int = 10, p: int = 5, q: int = 2, on_demand: bool = False
) -> tuple[Panel | Source, Truth]:
    """A linear mixed model whose covariates, random effects and noise are all normal.

    With `on_demand`, a source that makes subjects as `blb` asks for them stands in for the Panel.
    """
    return _data_and_truth(SimulatedSubjects(int(rng.integers(2**63)), m, n_i, p, q, skewed=False), on_demand)


@register_dgp
def lmm_skewed(
    rng: np.random.Generator, m: int = 1000, n_i: int = 10, p: int = 5, q: int = 2, on_demand: bool = False
) -> tuple[Panel | Source, Truth]:
    """A linear mixed model with centred gamma covariates and noise, and normal random effects."""
    return _data_and_truth(SimulatedSubjects(int(rng.integers(2**63)), m, n_i, p, q, skewed=True), on_demand)
