"""WiSER written straight from the paper, with n_i x n_i matrices."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag


class Subject(NamedTuple):
    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    w: np.ndarray


def subjects_of(panel):
    parts = (np.split(each, panel.offsets[1:-1]) for each in (panel.y, panel.x, panel.z, panel.w))
    return [Subject(*each) for each in zip(*parts, strict=True)]


def derivatives(s, tau):
    """dV for each entry of (tau, vech Sigma)."""
    within = [np.diag(column * np.exp(s.w @ tau)) for column in s.w.T]
    pairs = zip(*np.triu_indices(s.z.shape[1]), strict=True)
    between = [
        (np.outer(s.z[:, a], s.z[:, b]) + np.outer(s.z[:, b], s.z[:, a])) / (1 + (a == b)) for a, b in pairs
    ]
    return np.array(within + between)


def covariance(s, theta):
    l = s.w.shape[1]
    return np.diag(np.exp(s.w @ theta[:l])) + np.tensordot(theta[l:], derivatives(s, theta[:l])[l:], 1)


def loglik(panel, estimate):
    beta, theta = np.split(estimate, [panel.x.shape[1]])
    total = 0
    for s in subjects_of(panel):
        v, r = covariance(s, theta), s.y - s.x @ beta
        total -= (np.linalg.slogdet(2 * np.pi * v)[1] + r @ np.linalg.solve(v, r)) / 2
    return total


def equations(subjects, precisions, beta, theta):
    """Each subject's estimating function for all the parameters, and the bread."""
    scores, bread = [], 0
    for s, p in zip(subjects, precisions, strict=True):
        r, weighted = s.y - s.x @ beta, p @ derivatives(s, theta[: s.w.shape[1]])
        misfit = p @ (np.outer(r, r) - covariance(s, theta))
        scores.append(np.r_[s.x.T @ p @ r, np.einsum("kab,ba->k", weighted, misfit)])
        bread = bread + block_diag(s.x.T @ p @ s.x, np.einsum("kab,lba->kl", weighted, weighted))
    return np.array(scores), bread


def start(panel):
    subjects, (l, q) = subjects_of(panel), (panel.w.shape[1], panel.z.shape[1])
    beta = np.linalg.lstsq(panel.x, panel.y)[0]
    r = panel.y - panel.x @ beta
    columns, products = [], []
    for s in subjects:
        off = ~np.eye(len(s.y), dtype=bool)
        columns.append(derivatives(s, np.zeros(l))[l:, off].T)
        products.append(np.outer(s.y - s.x @ beta, s.y - s.x @ beta)[off])
    sigma = np.linalg.lstsq(np.vstack(columns), np.concatenate(products))[0]
    a, b = np.triu_indices(q)
    target = r**2 - (panel.z[:, a] * panel.z[:, b]) @ (sigma * (2 - (a == b)))
    tau = np.linalg.lstsq(panel.w, np.log(r**2))[0]
    for _ in range(5):
        d = np.exp(panel.w @ tau)
        tau += np.linalg.lstsq(panel.w * d[:, None], target - d)[0]
    return beta, np.r_[tau, sigma]


def fit(panel, rounds):
    """The estimates and their sandwich covariance, where Sigma stays positive definite."""
    subjects, p = subjects_of(panel), panel.x.shape[1]
    beta, theta = start(panel)
    for _ in range(25 if rounds is None else max(rounds, 1)):
        precisions = [
            np.eye(len(s.y)) if rounds == 0 else np.linalg.inv(covariance(s, theta)) for s in subjects
        ]
        for _ in range(1 if rounds is None else 25):
            scores, bread = equations(subjects, precisions, beta, theta)
            step = np.linalg.solve(bread, scores.sum(axis=0))
            beta, theta = beta + step[:p], theta + step[p:]
    half = np.linalg.solve(bread, scores.T)
    return np.r_[beta, theta], half @ half.T
