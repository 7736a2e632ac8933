"""Q–Q curves of each part's predicted shocks, against simulated data (Asar et al. 2020, Section 5)."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.linalg import solve_banded
from scipy.special import ndtr, ndtri

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError, require_count, require_level
from workbench.estimators.ngme.fitted import Fitted
from workbench.estimators.ngme.mesh import build_mesh
from workbench.estimators.ngme.mixing import Mixing
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, PROCESS
from workbench.estimators.ngme.quadrature import effect_moments
from workbench.estimators.ngme.sampler import Chain
from workbench.estimators.ngme.scaling import Scaled
from workbench.kernels.ngme.banded import MEAN, PAD

_BURN_IN, _SWEEPS = 15, 25  # data and simulations get the same, so that the envelope allows for their error
_POINTS = 99


def quantile_envelopes(
    fitted: Fitted, panel: Panel, simulations: int, level: float, seed: int
) -> pd.DataFrame:
    require_level(level)
    require_count("simulations", simulations)
    require_count("seed", seed, least=0)
    if simulations < (least := max(math.ceil(level / (1 - level) - 1e-9), 2)):
        raise InputError(f"An envelope at the level {level:g} needs at least {least} simulations.")
    rng, data = np.random.default_rng(seed), fitted.units.scale(panel)
    mesh = build_mesh(data.time, data.offsets, fitted.operator, fitted.spacing, fitted.parameters.kappa)
    template = fitted.chain(rng, data, mesh, burn_in=0)
    curves = []
    for k in range(simulations + 1):
        drawn = replace(data, y=simulate_response(rng, template)) if k else data
        if fitted.parameters.mixed and fitted.by_quadrature:
            shocks = _integrated_shocks(fitted, drawn)
        else:
            shocks = _predicted_shocks(fitted, fitted.chain(rng, drawn, mesh, _BURN_IN))
        curves.append([np.quantile(each, _probabilities(len(each))) for each in shocks])
    names = (
        [("random", name) for name in panel.z_names]
        + [("process", "")] * bool(fitted.operator)
        + [("noise", "")]
    )
    frames = [
        pd.DataFrame(
            {
                "component": component,
                "term": term,
                "probability": _probabilities(len(each)),
                **_envelope(np.array(curve), level),
            }
        )
        for (component, term), each, curve in zip(names, shocks, zip(*curves, strict=True), strict=True)
    ]
    return pd.concat(frames, ignore_index=True)


def simulate_response(rng: Generator, chain: Chain) -> Floats:
    """A draw of y from the model of `chain`, on its mesh."""
    model, shocks = chain.model, []
    for each in chain.mixings:
        mixing = Mixing.from_prior(rng, each.shocks, each.part)
        shocks.append(
            mixing.mean + rng.standard_normal(mixing.mean.shape) / np.sqrt(mixing.precision)[:, None]
        )
    data, rows, operator = model.data, model.rows, model.operator[0]
    owners = np.repeat(np.arange(data.n_subjects), np.diff(data.offsets))
    y = model.parameters.beta @ data.x + model.parameters.parts[NOISE].scale * shocks[NOISE][:, 0]
    y += np.einsum("aj,ja->j", rows.loadings, shocks[EFFECTS][owners])
    if shocks[PROCESS].size:
        diagonals = [np.roll(operator.bands[a], a + operator.lead - 2) for a in (2, 1, 0)]
        w = solve_banded((2 - operator.lead, operator.lead), diagonals, shocks[PROCESS][:, 0])
        left = operator.starts[owners] + rows.cells - PAD
        y += rows.hats[0] * w[left] + rows.hats[1] * w[left + 1]
    return y


def _predicted_shocks(fitted: Fitted, chain: Chain) -> list[Floats]:
    """Posterior means in the user's units: each effect, the process's shocks over √h, and the noise."""
    sweeps = _SWEEPS if fitted.parameters.mixed else 1
    totals = [np.zeros_like(each) for each in chain.shocks(MEAN)]
    for _ in range(sweeps):
        chain.condition()
        totals = [total + each / sweeps for total, each in zip(totals, chain.shocks(MEAN), strict=True)]
        chain.mix()
    units, parts = fitted.units, fitted.parameters.parts
    effects = units.spread * units.z_map @ parts[EFFECTS].root @ totals[EFFECTS].T
    process = totals[PROCESS].T / np.sqrt(chain.model.mesh.lengths)
    return [*effects, *process, *(units.spread * parts[NOISE].scale * totals[NOISE].T)]


def _integrated_shocks(fitted: Fitted, data: Scaled) -> list[Floats]:
    """The same for a model with no process and at most one effect."""
    effect, units = effect_moments(data, fitted.parameters)[0], fitted.units
    noise = (
        data.y
        - fitted.parameters.beta @ data.x
        - data.z.sum(axis=0) * np.repeat(effect, np.diff(data.offsets))
    )
    return [*(units.spread * units.z_map.reshape(-1, 1) * effect), units.spread * noise]


def _probabilities(n: int) -> Floats:
    """Evenly spread on the normal scale, so that the tails show."""
    edge = ndtri(0.5 / n)
    return ndtr(np.linspace(edge, -edge, min(n, _POINTS)))


def _envelope(curves: Floats, level: float) -> dict[str, Floats]:
    """A global envelope from the largest studentised deviation of each curve (Myllymäki et al. 2017).

    The data's curve is the first. Under the model it is exchangeable with the others, and so leaves the
    envelope anywhere with a probability of at most 1 − `level`.
    """
    centre, spread = curves.mean(axis=0), np.maximum(curves.std(axis=0), 1e-300)
    deviations = np.sort(np.abs((curves[1:] - centre) / spread).max(axis=1))
    half = spread * deviations[math.ceil(level * len(curves) - 1e-9) - 1]
    return {
        "expected": curves[1:].mean(axis=0),
        "observed": curves[0],
        "lower": centre - half,
        "upper": centre + half,
    }
