"""The sampler and its scores, against numerical integration over the mixing variables of one small subject.

Each point of the grid is handed to the sampler as a subject of its own.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from workbench.estimators.ngme.coordinates import SearchCoordinates
from workbench.estimators.ngme.mesh import Mesh
from workbench.estimators.ngme.parameters import EFFECTS, LAWS, NOISE, PROCESS, NgmeParameters, RandomPart
from workbench.estimators.ngme.sampler_chain import GibbsChain, MeshModel
from workbench.estimators.ngme.sampler_fit import cumulant_scores
from workbench.estimators.ngme.sampler_mixing import MixingState
from workbench.estimators.ngme.scaling import ScaledPanel
from workbench.kernels.ngme.codes import OPERATORS

TIME, Y = np.array([0.5, 1.3]), np.array([1.9, -0.4])
X = Z = np.array([np.ones(2), TIME])
CASES = [
    *((EFFECTS, law, "matern", False) for law in ("nig", "t")),
    *((NOISE, law, "exponential", shared) for law in ("nig", "t") for shared in (False, True)),
    *((PROCESS, law, process, False) for law in ("nig", "gal", "cauchy") for process in OPERATORS[1:]),
]


def mixing_law(name, nu, h):
    return {
        "nig": lambda: stats.invgauss(1 / (nu * h), scale=nu * h * h),
        "gal": lambda: stats.gamma(nu * h, scale=1 / nu),
        "cauchy": lambda: stats.levy(scale=h * h),
        "t": lambda: stats.invgamma(nu / 2 + 0 * h, scale=nu / 2),
    }[name]()


def dense_process(process, kappa):
    """The nodes, K for a process of unit scale, h, and the rows' weights on the two unknowns."""
    if process == "matern":
        h, stiffness = np.array([0.7, 0.7]), np.array([[1, -1], [-1, 1]]) / 1.4
        operator = (kappa**2 * np.diag(h) + stiffness) / (2 * kappa**1.5)
        return [0, 1.4], operator, h, np.column_stack([1 - TIME / 1.4, TIME / 1.4])
    cells, weights = np.array([0.8, 0.6]), np.array([[0.5 / 0.8, 0], [1 / 6, 5 / 6]])
    difference, lag = np.array([[1, 0], [-1, 1]]), np.array([[0, 0], [1, 0]])
    if process == "exponential":
        operator = (difference + kappa * cells[:, None] * np.abs(difference) / 2) / np.sqrt(2 * kappa)
        return [0, 0.8, 1.4], operator, cells, weights
    h, operator = np.array([0.4, 0.7]), difference @ (difference / cells[:, None])
    if process == "matern_asymmetric":  # (κ + ∂)², centred on the node before
        operator = (operator + kappa * np.eye(2) + kappa**2 * h[:, None] * lag) / (2 * kappa**1.5)
    return [0, 0.8, 1.4], operator, h, weights


def log_joint(parameters, process, index, v):
    """log p(y, log V) for each row of `v`, the mixing variables of one part."""
    _, operator, lengths, weights = dense_process(process, parameters.kappa)
    effects, path, noise = parameters.parts
    loadings = Z.T @ effects.root, path.root * weights @ np.linalg.inv(operator), noise.root * np.eye(2)
    mean, covariance, prior = parameters.beta @ X, 0, 0
    for k, (part, loading) in enumerate(zip(parameters.parts, loadings, strict=True)):
        h = lengths if k == PROCESS else np.ones(2)
        variances = h[None]
        if k == index:
            law = mixing_law(part.law.name, part.nu, h[: v.shape[1]])
            prior, variances = (law.logpdf(v) + np.log(v)).sum(axis=1), v + part.law.normal_share * h
            if part.law.has_shape:
                mean = mean + (part.skew * (v - law.mean()) * np.ones(2)) @ loading.T
        covariance = covariance + np.einsum("ak,gk,bk->gab", loading, variances * np.ones(2), loading)
    miss = (Y - mean) * np.ones((len(covariance), 1))
    squares = np.einsum("ga,gab,gb->g", miss, np.linalg.inv(covariance), miss)
    return prior - (np.linalg.slogdet(covariance)[1] + squares) / 2


def model_parameters(index, law, process, nu=None, skew=1.0):
    roots = np.array([[0.6, 0], [0.2, 0.4]]), np.array([[1.1]]), np.array([[0.5]])
    kappa = 0.0 if process == "integrated_random_walk" else 0.9
    parameters = NgmeParameters(np.array([0.3, -0.2]), tuple(map(RandomPart.normal, roots)), kappa)
    skews = skew * np.array([0.5, -0.3])[: len(roots[index])] * bool(LAWS[law].has_shape)
    return parameters.with_part(
        index, RandomPart(roots[index], skews, LAWS[law], nu or {"t": 7.0}.get(law, 1.6))
    )


def copies(m, parameters, process, shared):
    nodes = dense_process(process, 1.0)[0]
    data = ScaledPanel(*(np.tile(each, m) for each in (Y, X, Z, TIME)), 2 * np.arange(m + 1))
    mesh = Mesh(OPERATORS.index(process), np.tile(nodes, m), len(nodes) * np.arange(m + 1))
    return GibbsChain.start(np.random.default_rng(1), MeshModel.on(mesh, data, parameters), shared)


def grid(values, size):
    return np.stack(np.meshgrid(*[values] * size), axis=-1).reshape(-1, size)


@pytest.mark.parametrize(("index", "law", "process", "shared"), CASES)
def test_scores_average_to_the_gradient_of_the_likelihood(index, law, process, shared):
    parameters = model_parameters(index, law, process)
    coordinates = SearchCoordinates(parameters, 1.0)
    span = {"gal": (-20, 3.5), "cauchy": (-6, 15), "nig": (-6, 4), "t": (-3, 8)}[law]
    v = grid(np.exp(np.arange(*span, 0.35)), 1 if index == EFFECTS or shared else 2)

    def loglik(step):
        moved = coordinates.parameters(coordinates.vector(parameters) + step)
        return logsumexp(log_joint(moved, process, index, v))

    gradient = [(loglik(step) - loglik(-step)) / 2e-4 for step in 1e-4 * np.eye(len(coordinates.keys))]
    posterior = np.exp(log_joint(parameters, process, index, v) - loglik(0))
    chain = copies(len(v), parameters, process, shared)
    chain.mixings[index] = MixingState(chain.mixings[index].layout, parameters.parts[index], v.ravel())
    chain.condition(draw=False)
    assert_allclose(posterior @ chain.scores(), gradient, atol=3e-4)

    chain = copies(3000, parameters, process, shared)
    for _ in range(25):
        chain.condition()
        chain.draw_mixing()
    logs = np.log(chain.mixings[index].v).reshape(3000, -1)
    for drawn, wanted in [(chain.sweep(), gradient), (logs, posterior @ np.log(v))]:
        assert (np.abs(drawn.mean(axis=0) - wanted) < 4 * drawn.std(axis=0) / np.sqrt(3000) + 3e-4).all()


@pytest.mark.parametrize("index", [PROCESS, NOISE])
def test_cumulant_scores_give_the_likelihood_near_the_normal_law(index):
    nu, v = 1e4, grid(np.exp(np.arange(-0.09, 0.09, 0.006)), 2)
    v *= [0.8, 0.6] if index == PROCESS else 1.0
    normal = model_parameters(index, "normal", "exponential")
    chain = copies(1, normal, "exponential", False)
    chain.condition(draw=False)
    scores = cumulant_scores(chain, index)[0].ravel()
    for skew in (0.0, 2.0):
        joint = log_joint(model_parameters(index, "nig", "exponential", nu, skew), "exponential", index, v)
        # The skewing term adds a little to the variance too.
        wider = normal.with_part(
            index, RandomPart.normal(normal.parts[index].root * np.sqrt(1 + (skew / 2) ** 2 / nu))
        )
        gain = logsumexp(joint) + 2 * np.log(0.006) - log_joint(wider, "exponential", None, v)[0]
        assert gain == pytest.approx(scores @ [3 * skew / 2 / nu, 3 / nu], rel=0.02)
