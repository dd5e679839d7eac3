"""What a curtailed generator could have given. Its reading is a right-censored sample: a lower bound."""

import numpy as np

from forecasting.days import ratio
from gridmodel.arrays import Flags, Floats, Ints

LOW_SUN = 0.1  # of the peak; below it, output says little about how clear the sky is
NEAR_HOURS = 0.5
DAY_CLASSES = 6  # days are compared with those that were about as bright
AT_CEILING = 0.98


def imputed(output: Floats, curtailed: Flags, drivers: Floats) -> Floats:
    """(D, P) `output`, with each curtailed slot raised to its mean given that it was at least the reading.

    Slots are compared by their clearness, the output as a fraction of a curve that follows the (2, D, P)
    sun and wind `drivers`. Its distribution at each time of day, on days about as bright, is Beran's
    weighted Kaplan-Meier estimate. So no slot is taken for clearer than the site has been seen to be.
    """
    exact = np.isfinite(output) & ~curtailed
    if not (curtailed.any() and exact.any()):
        return output
    curve = _curve(output, exact, drivers)
    usable = np.isfinite(output) & (curve > LOW_SUN * curve.max())
    if not (usable & exact).any():
        return output
    clearness = ratio(output, curve, 0.0)
    day, tick = np.nonzero(usable)
    order = np.lexsort((curtailed[day, tick], clearness[day, tick]))
    day, tick = day[order], tick[order]
    levels, observed = clearness[day, tick], exact[day, tick]

    per_day = output.shape[1]
    width = max(round(NEAR_HOURS * per_day / 24), 1)
    classes = _brightness(output, curve, exact & usable)
    at_day, at_tick = np.nonzero(curtailed & (curve > 0))
    groups, group = np.unique(at_tick // width * DAY_CLASSES + classes[at_day], return_inverse=True)
    centres = groups // DAY_CLASSES * width + (width - 1) / 2
    apart_hours = np.abs((np.arange(per_day) - centres[:, None] + per_day / 2) % per_day - per_day / 2)
    apart_hours *= 24 / per_day
    # Heavy tails: the nearest uncurtailed hours inform a time of day that is curtailed every day.
    by_time = 1 / (1 + (apart_hours / NEAR_HOURS) ** 2) ** 2
    by_day = np.maximum(0.1 ** ((classes - groups[:, None] % DAY_CLASSES) ** 2), 1e-6)
    means = _tail_means(levels, observed, by_time[:, tick] * by_day[:, day])

    above = np.searchsorted(levels, clearness[at_day, at_tick] * (1 - 1e-6)).clip(max=len(levels) - 1)
    likely = np.zeros_like(output)
    likely[at_day, at_tick] = means[group, above] * curve[at_day, at_tick]
    filled: Floats = np.maximum(output, np.minimum(likely, _ceiling(output, curve, exact)))
    return filled


def mean_above(bound: Floats, mean: Floats, size: Floats) -> Floats:
    """The mean of a logistic variable whose mean absolute error is `size`, given that it reached `bound`."""
    scale = size / np.log(4)
    z = np.clip(ratio(bound - mean, scale, 0.0), -30, 30)
    above: Floats = bound + scale * (1 + np.exp(z)) * np.log1p(np.exp(-z))
    return np.maximum(above, mean)


def _tail_means(levels: Floats, observed: Flags, weights: Floats) -> Floats:
    """(G, n): the mean from each of the rising `levels` up, under each row of `weights`."""
    hazard = weights * observed / _from_right(weights)
    hazard[:, -1] = 1.0  # the mass beyond every sample is put at the last
    surviving = np.ones_like(hazard)
    surviving[:, 1:] = np.cumprod(1 - hazard[:, :-1], axis=1)
    mass = surviving * hazard
    return ratio(_from_right(mass * levels), _from_right(mass), 0.0)


def _from_right(rows: Floats) -> Floats:
    return rows[:, ::-1].cumsum(axis=1)[:, ::-1]


def _brightness(output: Floats, curve: Floats, exact: Flags) -> Ints:
    """(D,): each day's class, by the clearness of its uncurtailed hours."""
    made, possible = (np.where(exact, table, 0.0).sum(axis=1) for table in (output, curve))
    clearness = ratio(made, possible, made.sum() / possible.sum())
    return np.rint(ratio(clearness, clearness.max(), 0.0) * (DAY_CLASSES - 1)).astype(np.int64)


def _ceiling(output: Floats, curve: Floats, exact: Flags) -> Floats:
    """(D, P): an inverter clips. The highest output is exceeded only under a higher sun than it had."""
    highest = np.nanmax(output)
    sun = curve[exact & (output >= AT_CEILING * highest)].max(initial=0.0)
    ceiling: Floats = highest * np.maximum(ratio(curve, sun, np.inf), 1.0)
    return ceiling


def _curve(output: Floats, exact: Flags, drivers: Floats) -> Floats:
    """(D, P): the mix of sun and wind that best fits the uncurtailed slots. Zero with no driver."""
    known = np.isfinite(drivers).all(axis=0)
    sun, wind = np.where(known, drivers, 0.0)
    if (sun[known] == 1).all():
        sun = known * _daylight(output)
    rows = np.array([sun[exact], wind[exact]])
    normal, moments = rows @ rows.T + 1e-6 * np.eye(2), rows @ output[exact]
    # A calm night shows that there is no turbine. Dull days must not pass for one.
    gains = np.linalg.solve(normal, moments)
    if (dark := exact & (sun == 0) & (wind > 0)).any():
        gains[1] = output[dark].sum() / wind[dark].sum()
        gains[0] = (moments[0] - normal[0, 1] * gains[1]) / normal[0, 0]
    sun_gain, wind_gain = np.maximum(gains, 0.0)
    curve: Floats = sun_gain * sun + wind_gain * wind
    return curve


def _daylight(output: Floats) -> Floats:
    """(P,): a sun curve between the site's own dawn and dusk, which no limit hides. Flat with no night."""
    seen = np.isfinite(output)
    usual = ratio(np.where(seen, output, 0.0).sum(axis=0), seen.sum(axis=0).astype(float), 0.0)
    lit = usual > 0.01 * usual.max()
    if lit.all() or not lit.any() or seen.any(axis=0).mean() < 0.9:
        return np.ones(len(lit))
    angles = 2 * np.pi * np.arange(len(lit)) / len(lit)
    noon = np.angle(np.exp(1j * angles[lit]).sum())
    height = np.maximum(np.cos(angles - noon) - np.cos(np.pi * lit.mean()), 0.0)
    curve: Floats = height**1.15  # a low sun shines through more air
    return curve
