"""The little that a microgrid tells of itself, made coarse enough to hide the values behind it."""

import math

import numpy as np

from controller.distributed.admm.messages import Terms
from controller.distributed.admm.validation import MAX_SIZE_KW, MIN_SIZE_KW
from controller.planning.assets.renewable import clipped_kw
from controller.planning.problem import Problem
from gridmodel.arrays import Floats


def size_kw(problem: Problem) -> float:
    """The scale of the powers at stake, to the nearest power of two."""
    assets = problem.site.assets  # all that are scheduled are its own
    rated_kw = np.hstack([np.zeros((2, 1)), *(np.abs(group.rated_kw()) for group in assets.scheduled)])
    scheduled_kw = np.nan_to_num(rated_kw, posinf=0.0).sum(axis=1)
    size = max(*problem.state.rated_kw[:, 0], *scheduled_kw, np.abs(problem.net_kw[0]).mean() / 4)
    return _power_of_two(min(max(size or problem.usual_kw, MIN_SIZE_KW), MAX_SIZE_KW / 2))


def reactive_kvar(problem: Problem) -> Floats:
    """(T,). It follows the load, so only the operator hears it, and only for slots in which it matters."""
    kvar: Floats = problem.fixed_kvar[0]
    return kvar


def feeder_terms(problem: Problem, warm: bool) -> Terms:
    """One band for the reactive power, two figures for the forecast's error, and the idle draw.

    That draw is in steps of the size, which is about as much as the battery blurs it by anyway.
    """
    kvar, sigmas = reactive_kvar(problem), problem.forecast.sigmas
    middle = tolerance = 0.0
    if step := _power_of_two(float(np.abs(kvar).max()) / 4):
        middle = step * round(float(kvar.max() + kvar.min()) / 2 / step)
        tolerance = step * (math.floor(np.abs(kvar - middle).max() / step) + 1)
    if not problem.max_kvar[0, 0]:  # inverters that are not counted on may do anything, or follow a probe
        tolerance += 2 * _power_of_two(problem.site.microgrids[0].max_kvar)
    variance = sigmas.load_kw[0] ** 2 + sigmas.renewable_kw[0] ** 2 if sigmas else np.zeros(1)
    later = variance[1:].mean() if len(variance) > 1 else 0.0
    sigma_now_kw, sigma_later_kw = _power_of_two(variance[0]) ** 0.5, _power_of_two(later) ** 0.5
    step_kw = size_kw(problem)
    idle_kw = step_kw * np.round((problem.net_kw + clipped_kw(problem))[0] / step_kw) + 0.0
    return Terms(
        warm=warm,
        kvar=middle,
        kvar_tolerance=tolerance,
        sigma_now_kw=sigma_now_kw,
        sigma_later_kw=sigma_later_kw,
        idle_tolerance_kw=step_kw / 2,
        idle_kw=idle_kw,
    )


def _power_of_two(value: float) -> float:
    return 2.0 ** round(math.log2(value)) if value > 1e-9 else 0.0
