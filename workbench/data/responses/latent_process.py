"""Draw a response from the non-Gaussian model that `ngme` fits: Y = xβ + dU + W(t) + Z.

U is the random effects, W a process in continuous time, and Z the noise. Each is a normal variance-mean
mixture, μ (V − E V) + σ √V N(0, 1). The distribution of the mixing variable V decides whether that part is
normal, t, Cauchy, generalised asymmetric Laplace or normal inverse Gaussian.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.size_limits import require_memory
from workbench.data.terms import random_terms, skew_terms
from workbench.errors import InputError
from workbench.kernels.ngme.codes import INTEGRATED_RANDOM_WALK, OPERATORS
from workbench.kernels.ngme.gig import draw_gig
from workbench.kernels.ngme.mesh import locate, place_nodes
from workbench.kernels.ngme.paths import convolve
from workbench.vech import vech_indices

_MAX_STEP = 0.04  # of a simulated path, in units of 1 / κ
_BURN_IN = 8.0  # how long a stationary path runs before the first visit, in units of 1 / κ
_RANDOM_WALK_STEPS = 200  # up to the latest visit
_SPARE_NODES = 50  # for each subject
_BYTES_PER_NODE = 80


class DrawnResponse(NamedTuple):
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
) -> DrawnResponse:
    """A response for the rows of `design`.

    `values` are the parameters under their names in a study, as an `ngme` fit reports them. `laws` name the
    distribution of each of the components `random`, `process` and `noise`. `noise_mixing` says whether the
    noise has one mixing variable for each `row` or for each `subject`.
    """
    signal = design.x @ np.array([values[name] for name in design.x_names])
    effects = np.empty((design.n_subjects, 0))
    if design.z_names:
        effects = _draw_effects(rng, design, values, laws["random"])
        signal += (design.z * effects[design.subject_index]).sum(axis=1)
    slope = np.zeros(design.n_obs)
    if process is not None:
        path, slope = _draw_process(rng, design, values, OPERATORS.index(process), laws["process"])
        signal += path

    by_subject = noise_mixing == "subject"
    n_mixing = design.n_subjects if by_subject else design.n_obs
    v, centred_v = _draw_mixing(rng, laws["noise"], np.ones(n_mixing), values, "noise")
    if by_subject:
        v = v[design.subject_index]
        centred_v = centred_v[design.subject_index]
    noise = np.sqrt(values["noise.variance"] * v) * rng.standard_normal(design.n_obs)
    y = signal + noise + values.get("noise.mu", 0.0) * centred_v
    return DrawnResponse(y, signal, effects, slope)


def _draw_mixing(
    rng: Generator, distribution: str, h: Floats, values: Mapping[str, float], part: str
) -> tuple[Floats, Floats]:
    """V and V − E V, for steps of the lengths h. V is generalised inverse Gaussian, GIG(p, a, b)."""
    zero = np.zeros(len(h))
    if distribution == "normal":
        return h, zero
    if distribution == "cauchy":  # V has no mean, so this part cannot be skewed
        return draw_gig(rng, zero - 0.5, zero, h * h), zero

    nu = values[f"{part}.nu"]
    min_nu = 2 if distribution == "t" else 0
    if not min_nu < nu < math.inf:
        raise InputError(
            f"The {distribution} law of the {part} part needs a finite nu above {min_nu}, not {nu!r}."
        )
    if distribution == "t":  # V is inverse gamma
        v = draw_gig(rng, zero - nu / 2, zero, zero + nu)
        return v, v - nu / (nu - 2)
    if distribution == "gal":  # V is gamma
        v = draw_gig(rng, nu * h, zero + 2 * nu, zero)
    else:  # V is inverse Gaussian
        v = draw_gig(rng, zero - 0.5, zero + nu, nu * h * h)
    return v, v - h


def _draw_effects(rng: Generator, design: Panel, values: Mapping[str, float], distribution: str) -> Floats:
    """(m, q) the random effects U. Those of one subject share a mixing variable."""
    m = design.n_subjects
    q = len(design.z_names)
    covariance = np.zeros((q, q))
    covariance[vech_indices(q)] = [values[term.key] for term in random_terms(design.z_names)]
    eigenvalues, eigenvectors = np.linalg.eigh(covariance, "U")
    if eigenvalues[0] < -1e-10 * eigenvalues[-1] or eigenvalues[-1] < 0:
        raise InputError("The covariance of the random effects must be positive semi-definite.")
    root = eigenvectors * np.sqrt(eigenvalues.clip(0)) @ eigenvectors.T
    v, centred_v = _draw_mixing(rng, distribution, np.ones(m), values, "random")
    skew = [values.get(term.key, 0.0) for term in skew_terms("random", design.z_names)]
    return np.outer(centred_v, skew) + np.sqrt(v)[:, None] * rng.standard_normal((m, q)) @ root


def _draw_process(
    rng: Generator, design: Panel, values: Mapping[str, float], operator: int, distribution: str
) -> tuple[Floats, Floats]:
    """(N,) W and (N,) its slope at the visits, from a mesh that is much finer than that of any fit."""
    assert design.time is not None
    time = design.time.copy()  # the kernels are compiled for writable arrays
    offsets = design.offsets.copy()
    last_times = time[offsets[1:] - 1]
    if operator == INTEGRATED_RANDOM_WALK:  # it starts at time zero
        kappa = 0.0
        step = (last_times.max() or 1.0) / _RANDOM_WALK_STEPS
        burn_in = 0.0
        total_time = last_times.sum()
    else:
        kappa = float(values["process.kappa"])
        step = _MAX_STEP / kappa
        burn_in = _BURN_IN / kappa
        total_time = (last_times - time[offsets[:-1]]).sum()

    max_nodes = design.n_obs + total_time / step + _SPARE_NODES * design.n_subjects
    remedy = "Lower kappa, or ask for fewer subjects."
    require_memory(_BYTES_PER_NODE * max_nodes, "Simulating this process", remedy)
    min_step = 1e-6 * step
    nodes, starts = place_nodes(
        time, offsets, operator, min_step, step, burn_in, int(max_nodes), np.empty((0, 0))
    )

    h = np.diff(nodes, append=0.0)
    h[starts[1:] - 1] = step  # no step begins at a subject's last node, so that shock goes unused
    v, centred_v = _draw_mixing(rng, distribution, h, values, "process")
    shocks = values.get("process.mu", 0.0) * centred_v + np.sqrt(v) * rng.standard_normal(len(h))
    path, slope = convolve(nodes, starts, shocks, operator, kappa)

    left = locate(time, offsets, nodes, starts)  # the node at or before each visit
    right_is_nearer = time - nodes[left] > nodes[left + 1] - time
    nearest = left + right_is_nearer
    scale = math.sqrt(values["process.variance"])
    return scale * path[nearest], scale * slope[nearest]
