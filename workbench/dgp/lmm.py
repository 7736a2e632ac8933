"""The two linear mixed model designs of Zhou et al. (2022, Section 5).

The paper does not print its parameters. Here every β is 1, and Σ is diagonal with 1, 3, 5, ...
"""

from dataclasses import dataclass

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.data.size_limits import require_memory
from workbench.data.sources.source import Source
from workbench.data.terms import random_terms
from workbench.dgp.design import column_names
from workbench.dgp.registry import Truth, register_dgp
from workbench.errors import require_count
from workbench.vech import vech

_GAMMA_SCALE = 2.0  # of every gamma law in the skewed design
_DRAWS_A_BLOCK = 800  # neighbouring subjects are drawn together, since moving the counter is slow
_SUBJECTS_AT_ONCE = 256  # so few that their draws stay in the cache until they are put in columns


@dataclass(frozen=True)
class SimulatedSubjects(Source):
    """The subjects of one data set, of which any can be made on demand.

    Each has its own place in a counter-based generator, so the others need not be drawn first.
    """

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
        return _GAMMA_SCALE**2 if self.skewed else 1.0

    def take(self, positions: Ints) -> Panel:
        m = len(positions)
        n_i, p, q = self.n_i, self.p, self.q
        what = f"Simulating {m:,} subjects with n_i = {n_i}"
        require_memory(8.0 * m * n_i * (p + q + 1), what, "Ask for fewer, or use blb with on_demand=true.")
        x = np.empty((p, m, n_i))
        z = np.empty((q, m, n_i))
        y = np.empty((m, n_i))
        x[0] = z[0] = 1
        for start in range(0, m, _SUBJECTS_AT_ONCE):
            part = slice(start, start + _SUBJECTS_AT_ONCE)
            draws, effects = self._draw(positions[part])
            columns = draws.transpose(1, 0, 2)
            x[1:, part] = columns[: p - 1]
            z[1:, part] = columns[p - 1 : -1]
            noise = columns[-1]
            y[part] = x[:, part].sum(axis=0) + (z[:, part] * effects.T[:, :, None]).sum(axis=0) + noise
        return Panel(
            y=y.ravel(),
            x=x.reshape(p, -1).T,
            z=z.reshape(q, -1).T,
            offsets=n_i * np.arange(m + 1),
            subjects=positions + 1,
            x_names=column_names("x", p),
            z_names=column_names("z", q),
        )

    def _draw(self, positions: Ints) -> tuple[Floats, Floats]:
        """(m, p + q - 1, n_i) X and Z without their intercepts, then the noise; and (m, q) effects."""
        shapes = np.concatenate((np.linspace(1, 6, self.p)[1:], np.linspace(1, 6, self.q)[1:], [1.0]))
        shapes = np.repeat(shapes, self.n_i)  # of each gamma draw of a subject, in the skewed design
        block_size = max(1, _DRAWS_A_BLOCK // len(shapes))
        blocks, block_of_subject = np.unique(positions // block_size, return_inverse=True)
        bits = np.random.Philox(key=self.key)
        rng = np.random.Generator(bits)
        state = bits.state
        effects = np.empty((len(blocks), block_size, self.q))
        draws = np.empty((len(blocks), block_size, len(shapes)))
        for k, block in enumerate(blocks):
            state["state"]["counter"][-1] = block
            bits.state = state
            rng.standard_normal(out=effects[k])
            if self.skewed:
                rng.standard_gamma(shapes, out=draws[k])
            else:
                rng.standard_normal(out=draws[k])
        wanted = (block_of_subject, positions % block_size)
        columns = _GAMMA_SCALE * (draws[wanted] - shapes) if self.skewed else draws[wanted]
        return columns.reshape(len(positions), -1, self.n_i), effects[wanted] * np.sqrt(self.random_variances)


def _data_and_truth(subjects: SimulatedSubjects, on_demand: bool) -> tuple[Panel | Source, Truth]:
    q = subjects.q
    cov = vech(np.diag(subjects.random_variances))
    truth: Truth = dict.fromkeys(column_names("x", subjects.p), 1.0)
    truth |= {
        term.key: float(value) for term, value in zip(random_terms(column_names("z", q)), cov, strict=True)
    }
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
    key = int(rng.integers(2**63))
    return _data_and_truth(SimulatedSubjects(key, m, n_i, p, q, skewed=False), on_demand)


@register_dgp
def lmm_skewed(
    rng: np.random.Generator, m: int = 1000, n_i: int = 10, p: int = 5, q: int = 2, on_demand: bool = False
) -> tuple[Panel | Source, Truth]:
    """A linear mixed model with centred gamma covariates and noise, and normal random effects."""
    key = int(rng.integers(2**63))
    return _data_and_truth(SimulatedSubjects(key, m, n_i, p, q, skewed=True), on_demand)
