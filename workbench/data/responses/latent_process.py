"""Draw Y = xβ + dU + W(t) + Z on any design, with a law of its own for each random part."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats
from workbench.data.memory import require_memory
from workbench.data.panel import Panel
from workbench.data.terms import random_terms, skew_terms
from workbench.errors import InputError
from workbench.kernels.ngme.codes import INTEGRATED_RANDOM_WALK, OPERATORS
from workbench.kernels.ngme.gig import draw_gig
from workbench.kernels.ngme.mesh import locate, place_nodes
from workbench.kernels.ngme.paths import convolve

_STEP = 0.04  # the longest step of a path, in units of 1 / κ
_MARGIN = 8.0  # how long it runs before the first visit, likewise
_RANDOM_WALK_STEPS = 200


class Draw(NamedTuple):
    y: Floats
    signal: Floats  # y without its noise
    effects: Floats  # (m, q)
    process_slope: Floats  # dW / dt; NaN for the exponential process, which has none


def draw_response(
    rng: Generator,
    design: Panel,
    values: Mapping[str, float],
    process: str | None,
    laws: Mapping[str, str],
    noise_mixing: str = "row",
) -> Draw:
    """A response for the rows of `design`.

    `values` are the parameters under their names in a study, as an `ngme` fit reports them, and `laws` name
    the law of the components `random`, `process` and `noise`.
    """
    signal = design.x @ np.array([values[name] for name in design.x_names])
    effects, slope = np.empty((design.n_subjects, 0)), np.zeros(design.n_obs)
    if design.z_names:
        effects = _effects(rng, design, values, laws["random"])
        signal += (design.z * effects[design.subject_index]).sum(axis=1)
    if process is not None:
        path, slope = _path(rng, design, values, OPERATORS.index(process), laws["process"])
        signal += path
    shared = noise_mixing == "subject"
    v, excess = _mixing(
        rng, laws["noise"], np.ones(design.n_subjects if shared else design.n_obs), values, "noise"
    )
    if shared:
        v, excess = v[design.subject_index], excess[design.subject_index]
    noise = np.sqrt(values["noise.variance"] * v) * rng.standard_normal(design.n_obs)
    return Draw(signal + noise + values.get("noise.mu", 0.0) * excess, signal, effects, slope)


def _mixing(
    rng: Generator, law: str, h: Floats, values: Mapping[str, float], part: str
) -> tuple[Floats, Floats]:
    """V and V − E V, for shocks that stand for the lengths h."""
    zero = np.zeros(len(h))
    if law == "normal":
        return h, zero
    if law == "cauchy":
        return draw_gig(rng, zero - 0.5, zero, h * h), zero
    nu, least = values[f"{part}.nu"], 2 if law == "t" else 0
    if not least < nu < math.inf:
        raise InputError(f"The {law} law of the {part} part needs a finite nu above {least}, not {nu!r}.")
    if law == "t":
        v = draw_gig(rng, zero - nu / 2, zero, zero + nu)
        return v, v - nu / (nu - 2)
    if law == "gal":
        v = draw_gig(rng, nu * h, zero + 2 * nu, zero)
    else:
        v = draw_gig(rng, zero - 0.5, zero + nu, nu * h * h)
    return v, v - h


def _effects(rng: Generator, design: Panel, values: Mapping[str, float], law: str) -> Floats:
    m, q = design.n_subjects, len(design.z_names)
    covariance = np.zeros((q, q))
    covariance[np.triu_indices(q)] = [values[term.key] for term in random_terms(design.z_names)]
    variances, axes = np.linalg.eigh(covariance, "U")
    if variances[0] < -1e-10 * variances[-1] or variances[-1] < 0:
        raise InputError("The covariance of the random effects must be positive semi-definite.")
    root = axes * np.sqrt(variances.clip(0)) @ axes.T
    v, excess = _mixing(rng, law, np.ones(m), values, "random")
    skew = [values.get(term.key, 0.0) for term in skew_terms("random", design.z_names)]
    return np.outer(excess, skew) + np.sqrt(v)[:, None] * rng.standard_normal((m, q)) @ root


def _path(
    rng: Generator, design: Panel, values: Mapping[str, float], operator: int, law: str
) -> tuple[Floats, Floats]:
    """W and its slope at the visits, from steps much shorter than those of any fit."""
    assert design.time is not None
    time, offsets = design.time.copy(), design.offsets.copy()
    last = time[offsets[1:] - 1]
    if operator == INTEGRATED_RANDOM_WALK:
        kappa, step, margin, total = 0.0, (last.max() or 1.0) / _RANDOM_WALK_STEPS, 0.0, last.sum()
    else:
        kappa = float(values["process.kappa"])
        step, margin, total = _STEP / kappa, _MARGIN / kappa, (last - time[offsets[:-1]]).sum()
    room = design.n_obs + total / step + 50 * design.n_subjects
    require_memory(80 * room, "Simulating this process", "Lower kappa, or ask for fewer subjects.")
    nodes, starts = place_nodes(
        time, offsets, operator, 1e-6 * step, step, margin, int(room), np.empty((0, 0))
    )
    h = np.diff(nodes, append=0.0)
    h[starts[1:] - 1] = step  # no cell begins at a subject's last node, so that shock goes unused
    v, excess = _mixing(rng, law, h, values, "process")
    shocks = values.get("process.mu", 0.0) * excess + np.sqrt(v) * rng.standard_normal(len(h))
    value, slope = convolve(nodes, starts, shocks, operator, kappa)
    cells = locate(time, offsets, nodes, starts)
    nearest = cells + (time - nodes[cells] > nodes[cells + 1] - time)
    scale = math.sqrt(values["process.variance"])
    return scale * value[nearest], scale * slope[nearest]
