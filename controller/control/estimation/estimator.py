"""State estimation: the microgrids' voltages correct the feeder loads that nobody measures.

There are two answers. The shapes, which the check relies on, only ever tighten, and each further sensor can
only add to that. The sigmas, which set the planner's margin, reach from them to the posterior's quantile.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import compress
from statistics import NormalDist

import numpy as np

from controller.control.estimation.feeder_model import FeederModel, Linearised
from controller.control.estimation.least_squares import GATE, SENSOR_PU, Prior, outlier, posterior
from controller.control.estimation.silent_microgrids import with_unheard
from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.feeder import PHASES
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
    phase_drop_pu: Floats  # (M, 3 or 0) the same as `drop_pu`, for the loads of each phase
    meter: Ints  # (M,) the phases of one meter share its faults, so they do not bear each other out

    def only(self, kept: Flags) -> "_Sensors":
        return _Sensors(*(getattr(self, own.name)[kept] for own in fields(self)))

    @cached_property
    def sag_pu(self) -> Floats:
        """(M,) the residual, positive where it points to more load. That can raise a lightly loaded phase."""
        return np.where(self.drop_pu < -SENSOR_PU, self.residual_pu, -self.residual_pu)

    @cached_property
    def variance(self) -> Floats:
        """(M,) of a residual, for a sensor that works."""
        return self.sigma_pu**2 + SENSOR_PU**2 + SUBSTATION_PU**2

    @cached_property
    def agree(self) -> tuple[Flags, Flags, Flags]:
        """(M, M) each: the pairs explained by a change of all loads; of the substation's voltage; of both."""
        residual, apart = self.residual_pu, self.meter[:, None] != self.meter
        by_loads, loads = self._in_proportion(self.drop_pu)
        by_source = residual[:, None] - residual
        source = np.abs(by_source) < GATE * np.hypot(self._noise_pu[:, None], self._noise_pu)
        pairs = apart & (np.outer(residual, residual) > 0)
        loads &= apart & (np.outer(self.sag_pu, self.sag_pu) > 0)
        return loads, pairs & source, loads | (pairs & (source | (by_loads * by_source < 0)))

    @cached_property
    def _noise_pu(self) -> Floats:
        return np.hypot(SENSOR_PU, MODEL_ERROR / GATE * self.residual_pu)

    def _in_proportion(self, drop: Floats) -> tuple[Floats, Flags]:
        """(M, M) each: how far a pair's residuals are from the proportion of `drop`, and if noise does it."""
        across = np.outer(self.residual_pu, drop) - np.outer(drop, self.residual_pu)
        room = GATE * np.hypot(np.outer(self._noise_pu, drop), np.outer(drop, self._noise_pu))
        return across, np.abs(across) < room

    def plausible(self) -> Flags:
        """(M,): plausible on its own, or borne out by another. No sensor can discredit another."""
        significant, explained = np.abs(self.residual_pu) > GATE * SENSOR_PU, self.agree[2]
        for drop in self.phase_drop_pu.T:
            alike = np.outer(self.residual_pu * drop, self.residual_pu * drop) > 0
            explained = explained | (
                alike & self._in_proportion(drop)[1] & (self.meter[:, None] != self.meter)
            )
        confirmed = (explained & significant).any(axis=1)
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
        readings = self._model.readings(seen) if site.feeder else []
        if not (site.feeder and readings and (model := self._model.around(forecast, seen, readings))):
            return Estimate(forecast)
        read_pu = np.array([reading.pu for reading in readings])
        meters = np.array([site.index[reading.name] for reading in readings])
        if len(seen.readings) < len(site.index):
            unheard = np.array([name not in seen.readings for name in site.index])
            per_kw = self._model.drop_per_kw(readings)
            told = with_unheard(site, forecast, unheard, per_kw, read_pu, model.voltage_pu)
            if told is not forecast and (corrected_model := self._model.around(told, seen, readings)):
                forecast, model = told, corrected_model
        shapes = forecast.shapes[:, 0]
        prior = Prior.of(
            shapes, forecast.sigmas.shapes[:, 0] if forecast.sigmas else 0 * shapes, self._model.heavier
        )
        residual_pu, slope = read_pu - model.voltage_pu, model.voltage_slope
        residual_pu[np.abs(residual_pu) < ROUNDING_PU] = 0.0
        drop_pu, by_phase = -slope[:, :-1] @ prior.direction, model.phase_drop_pu
        sensors = _Sensors(residual_pu, slope, drop_pu, prior.sigma_of(slope), by_phase, meters)

        def sentences(which: Flags, verdict: str) -> dict[str, str]:
            places = "`bus` and `phase`" if phases == 3 else "`bus`"
            return {
                own.name: f"{own.name} measures {own.pu:.3f} pu"
                + ("" if own.phase is None else f" on phase {PHASES[own.phase]}")
                + f" where the feeder's model gives {pu:.3f}, and {verdict}. "
                + f"Check that sensor and its {places}."
                for own, pu in compress(zip(readings, model.voltage_pu, strict=True), which)
            }

        plausible, phases = sensors.plausible(), site.feeder.settings.phases
        left_out = sentences(~plausible, "no other sensor bears it out, so its voltage is left out")
        used = ~np.isin(meters, meters[~plausible])
        if not used.any():
            return Estimate(forecast, left_out)
        sensors_used = sensors if used.all() else sensors.only(used)
        corrected = shapes + self._tightening(model, prior, sensors_used) * prior.direction
        corrected = np.where(corrected * shapes < 0, 0.0, corrected)
        forecast = replace(forecast, shapes=np.column_stack([corrected, forecast.shapes[:, 1:]]), sensed=True)

        agreeing = used.copy()
        while (
            worst := outlier(prior, slope[agreeing], residual_pu[agreeing], by_phase[agreeing])
        ) is not None:
            agreeing[np.flatnonzero(agreeing)[worst]] = False
        disputed = sentences(used & ~agreeing, "the other sensors disagree with it")
        forecast, offset_pu = self._with_sigmas(
            forecast, corrected - shapes, model, prior, sensors.only(agreeing)
        )
        several = len(set(meters[agreeing].tolist())) > 1
        substation_pu = site.feeder.settings.substation_pu + offset_pu if several else None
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
        both_pu = np.maximum(side * np.array([sensors.sag_pu, -sensors.residual_pu]), self._chance_pu)
        sag_pu, shown_pu = both_pu - self._chance_pu**2 / both_pu  # none of the noise, most of a large sag
        shown = sag_pu / np.maximum(np.abs(sensors.drop_pu), SENSOR_PU)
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
        several = len(set(sensors.meter.tolist())) > 1
        sigma = np.clip(tail[:-1] / self._margin_sigmas, 0.0, stated) if several else stated
        wanted = sigma + (mean[:-1] - slope[:, :-1] @ change) / self._margin_sigmas
        if not several:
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
    gain = np.minimum(side * sensors.sag_pu * sensors.sigma_pu / sensors.variance, 1.0)
    return float((gain * sensors.sigma_pu / np.maximum(np.abs(sensors.drop_pu), SENSOR_PU)).max(initial=0.0))


def _nearest(model: Linearised, room: Floats, prior: Prior) -> Ints:
    """Of each kind of limit, the place that is fewest standard deviations from it, if the shapes move any."""
    sigma = prior.sigma_of(model.slope)
    distance = np.divide(room, sigma, out=np.full(len(room), np.inf), where=sigma > 0)
    places = np.array([kind[distance[kind].argmin()] for kind in model.kinds])
    moved: Ints = places[sigma[places] > 0]
    return moved
