"""Jang's ANFIS: linear rules, blended by Gaussian memberships, with hybrid learning."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import softmax


class Anfis(NamedTuple):
    premises: np.ndarray  # [2, rule, input]: the memberships' centres, and the logs of their widths
    consequents: np.ndarray  # [rule, 1 + input]

    @property
    def size(self) -> int:
        return self.premises.size + self.consequents.size

    def predict(self, x: np.ndarray) -> np.ndarray:
        return (_firing(self.premises, x)[0] * (_with_ones(x) @ self.consequents.T)).sum(axis=1)

    def premise_gradient(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of half the sum of squared errors."""
        shares, distances = _firing(self.premises, x)
        rules = _with_ones(x) @ self.consequents.T
        estimate = (shares * rules).sum(axis=1, keepdims=True)
        pull = ((estimate - y[:, None]) * shares * (rules - estimate))[:, :, None] * distances
        return np.array([pull.sum(axis=0) / np.exp(self.premises[1]), (pull * distances).sum(axis=0)])


def _with_ones(x: np.ndarray) -> np.ndarray:
    return np.c_[np.ones(len(x)), x]


def _firing(premises: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each rule's share of each row, and the row's distances from its centres in widths."""
    distances = (x[:, None] - premises[0]) / np.exp(premises[1])
    return softmax(-0.5 * np.square(distances).sum(axis=2), axis=1), distances


def fit_anfis(x: np.ndarray, y: np.ndarray, rules: int, rng: np.random.Generator, epochs: int = 30) -> Anfis:
    """Rules start at k-means centres. An epoch solves the consequents and takes a gradient step on the premises."""
    centres = kmeans2(x, rules, minit="++", seed=rng)[0]
    premises, step = np.array([centres, np.log(np.broadcast_to(x.std(axis=0), centres.shape))]), 0.3
    fits: list[tuple[float, Anfis]] = []
    for _ in range(epochs):
        design = (_firing(premises, x)[0][:, :, None] * _with_ones(x)[:, None]).reshape(len(x), -1)
        solved = np.linalg.solve(design.T @ design + 1e-6 * np.eye(design.shape[1]), design.T @ y)
        error = float(np.square(design @ solved - y).sum())
        step *= 0.5 if fits and error > fits[-1][0] else 1.1
        fits.append((error, Anfis(premises, solved.reshape(rules, -1))))
        gradient = fits[-1][1].premise_gradient(x, y)
        premises = premises - step * gradient / np.linalg.norm(gradient)
    return min(fits, key=lambda fit: fit[0])[1]
