"""State estimation: the microgrids' voltages correct the feeder loads that nobody measures.

There are two answers. The shapes, which the check relies on, only ever tighten, and each further sensor can
only add to that. The sigmas, which set the planner's margin, reach from them to the posterior's quantile.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from controller.control.estimation.feeder_model import FeederModel, Linearised
from controller.control.estimation.least_squares import GATE, SENSOR_PU, Prior, outlier, posterior
from controller.control.estimation.silent_microgrids import with_unheard
from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.mpc import Forecast, Snapshot
from gridmodel.site import Site

SUBSTATION_PU = 0.005  # how far a substation usually strays from the site file
MODEL_ERROR = 0.1  # of a voltage drop, as loads are never spread quite as the site file says
ROUNDING_PU = 1e-6
MIN_SCALE = 0.01  # of the sigmas: the planner puts the present slot first only while that has a margin
# The largest change of the feeder's loads, as a fraction of the forecast, that two sensors can bring about:
MAX_USUAL = 0.2  # where loads or the substation's voltage would explain them equally
MAX_PROXY = 0.5  # as a proxy for the substation's voltage, which a forecast cannot state
MAX_PROVEN = 2.0  # where only loads explain them


@dataclass(frozen=True)
class Estimate:
    """Both mappings go from a microgrid's name to a sentence for the operator."""

    forecast: Forecast
    left_out: Mapping[str, str] = field(default_factory=dict)  # its voltage is not to be used at all
    disputed: Mapping[str, str] = field(default_factory=dict)  # outvoted, but it may be right: it can tighten
    substation_pu: float | None = None  # estimated from two or more sensors


@dataclass(frozen=True)
class _Sensors:
    """M voltage sensors against the model."""

    residual_pu: Floats  # (M,) measured less modelled
    slope: Floats  # (M, S + 1)
    drop_pu: Floats  # (M,) how far each falls when all feeder loads double
    sigma_pu: Floats  # (M,) what the forecast's error explains

    def only(self, kept: Flags) -> "_Sensors":
        return _Sensors(self.residual_pu[kept], self.slope[kept], self.drop_pu[kept], self.sigma_pu[kept])

    @cached_property
    def variance(self) -> Floats:
        """(M,) of a residual, for a sensor that works."""
        return self.sigma_pu**2 + SENSOR_PU**2 + SUBSTATION_PU**2

    @cached_property
    def agree(self) -> tuple[Flags, Flags, Flags]:
        """(M, M) each: the pairs explained by a change of all loads; of the substation's voltage; of both."""
        residual, drop = self.residual_pu, self.drop_pu
        noise = np.hypot(SENSOR_PU, MODEL_ERROR / GATE * residual)
        by_loads = np.outer(residual, drop) - np.outer(drop, residual)
        loads_room = GATE * np.hypot(np.outer(noise, drop), np.outer(drop, noise))
        by_source = residual[:, None] - residual
        source_room = GATE * np.hypot(noise[:, None], noise)
        pairs = (np.outer(residual, residual) > 0) & ~np.eye(len(residual), dtype=bool)
        loads, source = np.abs(by_loads) < loads_room, np.abs(by_source) < source_room
        return pairs & loads, pairs & source, pairs & (loads | source | (by_loads * by_source < 0))

    def plausible(self) -> Flags:
        """(M,): plausible on its own, or borne out by another. No sensor can discredit another."""
        significant = np.abs(self.residual_pu) > GATE * SENSOR_PU
        confirmed = (self.agree[2] & significant).any(axis=1)
        plausible: Flags = (self.residual_pu**2 <= GATE**2 * self.variance) | confirmed
        return plausible


class StateEstimator:
    """A pure function of the site, a forecast and a snapshot. It costs one power flow."""

    def __init__(self, site: Site) -> None:
        self._site, normal, count = site, NormalDist(), len(site.microgrids)
        self._margin_sigmas = normal.inv_cdf(1 - site.forecast.risk)
        # How far noise alone puts a pair of sensors. Among many, the outermost pair is further out.
        self._chance_pu = SENSOR_PU * (1 + normal.inv_cdf(max((count - 1) / (count + 1), 0.5)))

    def estimate(self, forecast: Forecast, seen: Snapshot) -> Estimate:
        """Correct the first slot of a forecast. One that is already corrected would count twice."""
        site = self._site
        measured = {
            name: reading.voltage_pu
            for name, reading in sorted(seen.readings.items())
            if site.feeder and reading.voltage_pu and math.isfinite(reading.voltage_pu)
        }
        if not (site.feeder and measured and (model := self._model.around(forecast, seen))):
            return Estimate(forecast)
        names, read_pu, network = np.array([*measured]), np.array([*measured.values()]), self._model.network
        meters = np.array([site.index[name] for name in measured])
        if len(seen.readings) < len(site.index):
            unheard = np.array([name not in seen.readings for name in site.index])
            told = with_unheard(network, forecast, unheard, meters, read_pu, model.voltage_pu[meters])
            if told is not forecast and (corrected_model := self._model.around(told, seen)):
                forecast, model = told, corrected_model
        shapes = forecast.shapes[:, 0]
        prior = Prior.of(
            shapes, forecast.sigmas.shapes[:, 0] if forecast.sigmas else 0 * shapes, self._model.heavier
        )
        residual_pu, slope = read_pu - model.voltage_pu[meters], model.voltage_slope[meters]
        residual_pu[np.abs(residual_pu) < ROUNDING_PU] = 0.0
        sensors = _Sensors(residual_pu, slope, -slope[:, :-1] @ prior.direction, prior.sigma_of(slope))

        def sentences(which: Flags, verdict: str) -> dict[str, str]:
            return {
                str(name): f"{name} measures {measured[name]:.3f} pu where the feeder's model gives "
                f"{model.voltage_pu[n]:.3f}, and {verdict}. Check that sensor and its `bus`."
                for name, n in zip(names[which], meters[which], strict=True)
            }

        used = sensors.plausible()
        left_out = sentences(~used, "no other sensor bears it out, so its voltage is left out")
        if not used.any():
            return Estimate(forecast, left_out)
        sensors_used = sensors if used.all() else sensors.only(used)
        corrected = shapes + self._tightening(model, prior, sensors_used) * prior.direction
        corrected = np.where(corrected * shapes < 0, 0.0, corrected)
        forecast = replace(forecast, shapes=np.column_stack([corrected, forecast.shapes[:, 1:]]), sensed=True)

        agreeing = used.copy()
        while (worst := outlier(prior, slope[agreeing], residual_pu[agreeing])) is not None:
            agreeing[np.flatnonzero(agreeing)[worst]] = False
        disputed = sentences(used & ~agreeing, "the other sensors disagree with it")
        forecast, offset_pu = self._with_sigmas(
            forecast, corrected - shapes, model, prior, sensors.only(agreeing)
        )
        substation_pu = site.feeder.settings.substation_pu + offset_pu if agreeing.sum() > 1 else None
        return Estimate(forecast, left_out, disputed, substation_pu)

    def _tightening(self, model: Linearised, prior: Prior, sensors: _Sensors) -> float:
        """The fraction by which to raise the feeder's loads, or to lower them if it is negative.

        It is the most that any sensor or pair shows, so that leaving one out never gives more.
        """
        effect = model.slope[:, :-1] @ prior.direction  # (K,)
        room = -model.excess - model.reach
        needed = np.full(len(room), np.inf)  # to bring each limit within the microgrids' reach
        np.divide(room, np.abs(effect), out=needed, where=effect != 0)
        nearest = 1 if effect[needed.argmin()] > 0 else -1
        alone = 0.0
        for side in (nearest, -nearest):
            if not (tightened := side * effect > 0).any():
                continue
            limit = np.flatnonzero(tightened)[needed[tightened].argmin()]
            change = self._shown_by_two(sensors, side, model.slope[limit, -1] / effect[limit])
            least = max(needed[limit], 0.0)
            if (needed[side * effect < 0] <= 0).any():
                # It would loosen another limit that is in reach. That takes two sensors and a broken limit.
                if change and (model.excess + side * change * effect)[tightened].max() > 0:
                    return side * change
                continue
            by_one = _shown_by_one(sensors, side) if side == nearest else 0.0
            if change > least:
                return side * max(change, by_one)
            if by_one > least:
                alone = side * by_one
        return alone

    def _shown_by_two(self, sensors: _Sensors, side: int, loads_per_pu: float) -> float:
        """The largest change towards `side` that both sensors of an agreeing pair show."""
        shown_pu = np.maximum(-side * sensors.residual_pu, self._chance_pu)
        shown_pu -= self._chance_pu**2 / shown_pu  # none of the noise, and nearly all of a large sag
        shown = shown_pu / np.maximum(sensors.drop_pu, SENSOR_PU)
        by_loads, by_source, by_both = sensors.agree
        loads = np.minimum(np.minimum.outer(shown, shown), np.where(by_source, MAX_USUAL, MAX_PROVEN))
        proxy = np.minimum(np.minimum.outer(shown_pu, shown_pu) * max(-loads_per_pu, 0.0), MAX_PROXY)
        return float(max((loads * by_loads).max(), (proxy * by_both).max()))

    def _with_sigmas(
        self, forecast: Forecast, change: Floats, model: Linearised, prior: Prior, sensors: _Sensors
    ) -> tuple[Forecast, float]:
        """The forecast with the first slot's sigmas after the measurements, and the substation's offset."""
        room = -(model.excess + model.slope[:, :-1] @ change)
        places = _nearest(model, room, prior)
        slope = model.slope[places]
        targets = np.vstack([slope, np.eye(1, slope.shape[1], slope.shape[1] - 1)])
        mean, tail = posterior(prior, sensors.slope, sensors.residual_pu, targets, self._site.forecast.risk)
        offset_pu, sigmas = float(mean[-1]), forecast.sigmas
        if not (sigmas and self._margin_sigmas > 0):
            return forecast, offset_pu
        stated = np.linalg.norm(slope[:, :-1] * sigmas.shapes[:, 0], axis=1)
        sigma = np.clip(tail[:-1] / self._margin_sigmas, 0.0, stated) if len(sensors.slope) > 1 else stated
        wanted = sigma + (mean[:-1] - slope[:, :-1] @ change) / self._margin_sigmas
        if len(sensors.slope) < 2:
            wanted = np.maximum(wanted, stated)
        free = room[places] - model.reach[places]
        matters = self._margin_sigmas * np.maximum(wanted, stated) > free
        if not matters.any():
            return forecast, offset_pu
        pattern, least = (
            (sigmas.shapes[:, 0], MIN_SCALE) if (stated[matters] > 0).all() else (prior.sigma, 0.0)
        )
        unit = np.maximum(np.linalg.norm(slope[:, :-1] * pattern, axis=1), 1e-12)
        # A margin is kept from both voltage limits, so it must not grow until it meets the far one.
        widest = (free / (self._margin_sigmas * unit))[~matters].min(initial=np.inf)
        scale = np.clip((wanted / unit)[matters].max(), least, max(widest, 1.0))
        shapes = np.column_stack([scale * pattern, sigmas.shapes[:, 1:]])
        return replace(forecast, sigmas=replace(sigmas, shapes=shapes)), offset_pu

    @cached_property
    def _model(self) -> FeederModel:
        assert self._site.feeder
        return FeederModel(self._site, self._site.feeder)


def _shown_by_one(sensors: _Sensors, side: int) -> float:
    """The largest change towards `side` that one sensor shows, by least squares, up to one sigma."""
    gain = np.minimum(-side * sensors.residual_pu * sensors.sigma_pu / sensors.variance, 1.0)
    return float((gain * sensors.sigma_pu / np.maximum(sensors.drop_pu, SENSOR_PU)).max(initial=0.0))


def _nearest(model: Linearised, room: Floats, prior: Prior) -> Ints:
    """Of each kind of limit, the place that is fewest standard deviations from it, if the shapes move any."""
    sigma = prior.sigma_of(model.slope)
    distance = np.divide(room, sigma, out=np.full(len(room), np.inf), where=sigma > 0)
    places = np.array([kind[distance[kind].argmin()] for kind in model.kinds])
    moved: Ints = places[sigma[places] > 0]
    return moved
