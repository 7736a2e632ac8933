"""Check each part's law by a Q–Q curve of its predicted shocks (Asar et al. 2020, Section 5).

Predicted shocks do not have the law of the true ones. So their quantiles are compared with those of data that
are simulated from the fit and then treated in the same way.
"""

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
from workbench.estimators.ngme.fitted import FittedModel
from workbench.estimators.ngme.mesh import Mesh
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, PROCESS
from workbench.estimators.ngme.quadrature_likelihood import effect_moments
from workbench.estimators.ngme.sampler_chain import GibbsChain
from workbench.estimators.ngme.sampler_mixing import MixingState
from workbench.estimators.ngme.scaling import ScaledPanel, subject_of_rows
from workbench.kernels.ngme.banded import LEFT, MEAN, PAD, RIGHT, BandedOperator
from workbench.kernels.ngme.codes import ABSENT

# The data and the simulations get equally short chains, so that the envelope allows for their error.
_BURN_IN = 15
_SWEEPS = 25
_MAX_POINTS = 99


def quantile_envelopes(
    fitted: FittedModel, panel: Panel, simulations: int, level: float, seed: int
) -> pd.DataFrame:
    """The table of `NgmeFit.qq`: a curve for each random effect, for the process and for the noise."""
    require_level(level)
    require_count("simulations", simulations)
    require_count("seed", seed, least=0)
    min_simulations = max(math.ceil(level / (1 - level) - 1e-9), 2)
    if simulations < min_simulations:
        raise InputError(f"An envelope at the level {level:g} needs at least {min_simulations} simulations.")

    rng = np.random.default_rng(seed)
    data = fitted.units.scale(panel)
    mesh = fitted.mesh(data)
    template = fitted.chain(rng, data, mesh, burn_in=0)
    observed = _predicted_shocks(rng, fitted, data, mesh)
    probabilities = [_probabilities(len(shocks)) for shocks in observed]
    curves = [[np.quantile(shocks, grid)] for shocks, grid in zip(observed, probabilities, strict=True)]
    for _ in range(simulations):
        simulated = replace(data, y=simulate_response(rng, template))
        for k, shocks in enumerate(_predicted_shocks(rng, fitted, simulated, mesh)):
            curves[k].append(np.quantile(shocks, probabilities[k]))

    names = [("random", name) for name in panel.z_names]
    if fitted.operator != ABSENT:
        names.append(("process", ""))
    names.append(("noise", ""))
    frames = []
    for k, (component, term) in enumerate(names):
        envelope = _envelope(np.array(curves[k]), level)
        frames.append(
            pd.DataFrame({"component": component, "term": term, "probability": probabilities[k], **envelope})
        )
    return pd.concat(frames, ignore_index=True)


def simulate_response(rng: Generator, chain: GibbsChain) -> Floats:
    """A draw of y from the model of `chain`, on its mesh."""
    shocks = []
    for state in chain.mixings:
        prior = MixingState.from_prior(rng, state.layout, state.part)
        shocks.append(prior.mean + rng.standard_normal(prior.mean.shape) / np.sqrt(prior.precision)[:, None])
    model = chain.model
    rows = model.rows
    subjects = subject_of_rows(rows.offsets)
    y = model.parameters.beta @ model.data.x + model.parameters.parts[NOISE].scale * shocks[NOISE][:, 0]
    y += np.einsum("aj,ja->j", rows.loadings, shocks[EFFECTS][subjects])
    if shocks[PROCESS].size:
        w = _process_from_shocks(model.operator, shocks[PROCESS][:, 0])
        left_node = model.operator.starts[subjects] + rows.cells - PAD
        y += rows.hats[LEFT] * w[left_node] + rows.hats[RIGHT] * w[left_node + 1]
    return y


def _process_from_shocks(operator: BandedOperator, shocks: Floats) -> Floats:
    """Solve K W = shocks. K is stored by rows, and SciPy wants it by columns with the top diagonal first."""
    n_above = operator.lead
    n_below = 2 - operator.lead
    diagonals = [np.roll(operator.bands[band], band - n_below) for band in (2, 1, 0)]
    return solve_banded((n_below, n_above), diagonals, shocks)


def _predicted_shocks(rng: Generator, fitted: FittedModel, data: ScaledPanel, mesh: Mesh) -> list[Floats]:
    """Posterior means: each effect and the noise in the user's units, and the process's shocks over √h."""
    if fitted.parameters.non_normal and fitted.by_quadrature:
        return _shocks_by_quadrature(fitted, data)
    chain = fitted.chain(rng, data, mesh, _BURN_IN)
    sweeps = _SWEEPS if fitted.parameters.non_normal else 1
    means = [np.zeros_like(shocks) for shocks in chain.shocks(MEAN)]
    for _ in range(sweeps):
        chain.condition()
        for mean, given_v in zip(means, chain.shocks(MEAN), strict=True):
            mean += given_v / sweeps
        chain.draw_mixing()
    parts = fitted.parameters.parts
    effects = fitted.units.effects_map @ parts[EFFECTS].root @ means[EFFECTS].T
    process = means[PROCESS].T / np.sqrt(mesh.lengths)
    noise = fitted.units.spread * parts[NOISE].scale * means[NOISE].T
    return [*effects, *process, *noise]


def _shocks_by_quadrature(fitted: FittedModel, data: ScaledPanel) -> list[Floats]:
    """The same for a model with no process and at most one effect."""
    effect, _ = effect_moments(data, fitted.parameters)
    noise = data.residual(fitted.parameters.beta) - data.z.sum(axis=0) * np.repeat(effect, data.counts)
    effects = fitted.units.effects_map.reshape(-1, 1) * effect  # one row, or none
    return [*effects, fitted.units.spread * noise]


def _probabilities(n: int) -> Floats:
    """Evenly spread on the normal scale, so that the tails show."""
    edge = ndtri(0.5 / n)
    return ndtr(np.linspace(edge, -edge, min(n, _MAX_POINTS)))


def _envelope(curves: Floats, level: float) -> dict[str, Floats]:
    """A global envelope from the largest studentised deviation of each curve (Myllymäki et al. 2017).

    The data's curve is the first. Under the model it is exchangeable with the others, and so leaves the
    envelope anywhere with a probability of at most 1 − `level`.
    """
    observed, simulated = curves[0], curves[1:]
    centre = curves.mean(axis=0)
    spread = np.maximum(curves.std(axis=0), 1e-300)
    deviations = np.sort(np.abs((simulated - centre) / spread).max(axis=1))
    rank = math.ceil(level * len(curves) - 1e-9)
    half_width = spread * deviations[rank - 1]
    return {
        "expected": simulated.mean(axis=0),
        "observed": observed,
        "lower": centre - half_width,
        "upper": centre + half_width,
    }
