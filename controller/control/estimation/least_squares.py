"""Weighted least squares on voltages. The unknowns are the errors of S shapes and the substation."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from gridmodel.arrays import Floats

SENSOR_PU = 0.002  # the standard deviation of a sensor that works: about accuracy class 0.5
GATE = 3.0  # standard deviations
MIN_SIGMA = 0.05  # of a shape, alone and together: a forecast that claims no error can still be wrong

# Nobody states how good the sensors are, so each accuracy counts by how well it explains the residuals.
ACCURACIES_PU = np.array([0.0002, 0.0005, 0.001, SENSOR_PU, 0.005, 0.01])
# The same for these states of the feeder: the sigma of all loads together, that of the substation's
# voltage in pu, and the state's prior probability.
USUAL, ANY = [MIN_SIGMA, 0.005], [0.5, 0.02]
STATES = np.array(
    [[MIN_SIGMA, 0.0, 0.45], [MIN_SIGMA, 0.002, 0.45], [MIN_SIGMA, 0.02, 0.05], [0.5, 0.002, 0.05]]
)


@dataclass(frozen=True)
class Prior:
    """How wrong the forecast of the shapes may be."""

    sigma: Floats  # (S,) each on its own
    direction: Floats  # (S,) the change when all loads double

    @classmethod
    def of(cls, shapes: Floats, sigmas: Floats, heavier: Floats) -> Self:
        size = np.maximum(np.maximum(np.abs(shapes), sigmas), MIN_SIGMA)
        return cls(np.maximum(sigmas, MIN_SIGMA * size), heavier * size)

    def factors(self, slope: Floats, states: Floats) -> Floats:
        """(H, M, S + 2): in each state, how the rows of `slope` (M, S + 1) follow independent unit errors."""
        rows = np.column_stack([slope[:, :-1] * self.sigma, slope[:, :-1] @ self.direction, slope[:, -1]])
        scales = np.ones((len(states), 1, rows.shape[1]))
        scales[:, 0, -2:] = states[:, :2]
        return rows * scales

    def sigma_of(self, slope: Floats) -> Floats:
        """(M,): the standard deviation that the shapes give each quantity."""
        alone, together = slope[:, :-1] ** 2 @ self.sigma**2, slope[:, :-1] @ self.direction
        sigma: Floats = np.sqrt(alone + (MIN_SIGMA * together) ** 2)
        return sigma


def outlier(prior: Prior, slope: Floats, residual_pu: Floats, phase_drop_pu: Floats) -> int | None:
    """The sensor to blame, by the largest normalised residual, if no state of the feeder fits all.

    The loads on each phase may be as wrong as all together.
    """
    if len(residual_pu) < 3:
        return None
    states = np.array([ANY, USUAL])
    factors = np.dstack([prior.factors(slope, states), states[:, :1, None] * phase_drop_pu])
    weights = np.linalg.inv(factors @ factors.transpose(0, 2, 1) + SENSOR_PU**2 * np.eye(len(slope)))
    at_best, usually = np.abs(weights @ residual_pu) / np.sqrt(weights.diagonal(axis1=1, axis2=2))
    gate = np.sqrt(GATE**2 + 2 * np.log(len(residual_pu) / 3))  # no more false alarms with more sensors
    return int(np.argmax(usually * (at_best > 0.8 * at_best.max()))) if at_best.max() > gate else None


def posterior(
    prior: Prior, slope: Floats, residual_pu: Floats, targets: Floats, risk: float
) -> tuple[Floats, Floats]:
    """The mean error of each quantity in `targets`, and what is added to it with probability `risk`."""
    left, singular, right = np.linalg.svd(prior.factors(slope, STATES), full_matrices=False)
    wanted = prior.factors(targets, STATES)  # (H, T, S + 2)
    explained = (residual_pu @ left)[:, None]  # (H, 1, R)
    unexplained = np.maximum(residual_pu @ residual_pu - (explained**2).sum(axis=2), 0.0)
    noise = ACCURACIES_PU**2
    variance = singular[:, None] ** 2 + noise[:, None]  # (H, A, R)
    misfit = (explained**2 / variance + np.log(variance)).sum(axis=2)
    misfit += unexplained / noise + (len(slope) - singular.shape[1]) * np.log(noise)
    weights = STATES[:, 2:] * np.exp((misfit.min() - misfit) / 2)
    weights = (weights / weights.sum()).ravel()

    covariance = singular[..., None] * (right @ wanted.transpose(0, 2, 1))  # (H, R, T)
    means = ((explained / variance) @ covariance).reshape(len(weights), -1)
    left_over = (wanted**2).sum(axis=2)[:, None] - (1 / variance) @ covariance**2
    sigmas = np.sqrt(left_over.reshape(means.shape).clip(1e-24))
    mean = weights @ means
    return mean, _upper_quantile(weights, means - mean, sigmas, risk)


def _upper_quantile(weights: Floats, means: Floats, sigmas: Floats, risk: float) -> Floats:
    """(T,): what a mixture of normals (H, T) with mean zero exceeds with probability `risk`.

    Its tail is heavier than a normal's: poor sensors may agree by chance.
    """
    levels = np.sqrt(weights @ (sigmas**2 + means**2)) * np.linspace(8, 0, 33)[:, None]
    beyond = weights @ ndtr((means - levels[:, None]) / sigmas)
    return np.array([np.interp(risk, *column) for column in zip(beyond.T, levels.T, strict=True)])
