"""The fast loop: a policy and the present readings give a command, with no solver.

Each stage can only narrow what the one after it may do: ratings and the SoC band, then the grid limits, the
feeder's headroom, the month's peak, and last the price.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from controller.control.headroom import Headroom, sizes_kw
from controller.control.policy import Policy
from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.messages import Setpoint
from gridmodel.mpc import Forecast, Snapshot, State
from gridmodel.site import Site
from gridmodel.storage import floor_kwh
from simulator.gate import NEGLIGIBLE_KW, Bands, Command, doubts_kw
from simulator.physics import Physics

OVERLOAD_HOURS = 4.0  # nobody knows how long an overload lasts, so energy is kept to hold it this long
RESPONSE_HOURS = 30 / 3600  # of a slot's unused import, this much time's worth is left for the loop's own lag
NEAR_LIMIT = 0.8  # a source under this fraction of its limit is not held back by it


class Mode(StrEnum):
    """What sets a battery's power just now."""

    FIXED = "fixed"
    SELF_CONSUMPTION = "self_consumption"
    CHARGE = "charge"  # buy now, and store any surplus too
    HOLD = "hold"  # keep the energy for later, but store a surplus
    SELL = "sell"  # serve the load, and sell the surplus
    PEAK_LIMIT = "peak_limit"
    FEEDER_LIMIT = "feeder_limit"
    GRID_LIMIT = "grid_limit"
    OWN_MODE = "own_mode"


MODES = tuple(Mode)


@dataclass(frozen=True)
class Held:
    """The leases in force, and by how much a battery's power must change to be worth a write."""

    leases: Mapping[str, Setpoint] = field(default_factory=dict)
    deadband_kw: Mapping[str, float] = field(default_factory=dict)  # infinite while writes are used up


@dataclass(frozen=True)
class Tracked:
    command: Command
    modes: Ints  # (N,) indices into MODES


class Tracker:
    def __init__(self, site: Site) -> None:
        self.site, self.physics = site, Physics(site)
        self.generates = np.array([bool(m.pv_kw or m.wind_kw) for m in site.microgrids])

    def track(
        self, policy: Policy, headroom: Headroom, seen: Snapshot, state: State, present: Forecast, held: Held
    ) -> Tracked:
        """The command for the span of `present`, a forecast of one slot that holds the readings."""
        return _Cycle(self, policy, seen, state, present).run(headroom, held)


def _clip(values: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Several times quicker than np.clip on short arrays."""
    return np.minimum(np.maximum(values, lowest), highest)


class _Cycle:
    """One reading of every microgrid. Arrays are (N,) unless they are marked."""

    def __init__(
        self, tracker: Tracker, policy: Policy, seen: Snapshot, state: State, present: Forecast
    ) -> None:
        site, count = tracker.site, len(state.stored_kwh)
        self.site, self.policy, self.seen, self.state, self.present = site, policy, seen, state, present
        self.sent_kw = _clip(policy.sent_kw, -state.max_link_kw, state.max_link_kw)
        self.base_kw = present.load_kw[:, 0]  # all but the battery and the renewables
        if site.links:
            drawn_kw = tracker.physics.link_draw_kw(self.sent_kw).ravel()
            self.base_kw = self.base_kw + np.bincount(site.link_ends.ravel(), drawn_kw, count)
        self.sun_kw = present.renewable_kw[:, 0]
        self.surely_kw, self.unconfirmed_kw = doubts_kw(site, seen, self.sun_kw)
        self.other_kw = self.base_kw - self.sun_kw
        self.worst_kw = self.base_kw - self.surely_kw  # the most that `other_kw` may be, by the meter
        self.curtailed = self.flags(seen.curtailed)
        self.curtails = (
            site.can_curtail & state.controllable & (tracker.generates | self.curtailed | (self.sun_kw > 0))
        )

        self.hours = present.hours[0] + seen.ages_hours(site)  # from when the SoC was read
        cells = site.batteries
        self.per_kwh = cells.discharge_efficiency / self.hours, 1 / cells.charge_efficiency / self.hours
        self.stored_kwh = np.maximum(state.stored_kwh - floor_kwh(site, state, policy.aim_kwh), 0.0)
        self.reserve_kwh = np.maximum(state.stored_kwh - state.min_kwh(site), 0.0)  # with the backup reserve
        room_kwh = np.maximum(cells.max_soc * cells.capacity_kwh - state.stored_kwh, 0.0)
        self.deepest_kw = -np.minimum(state.max_discharge_kw, self.reserve_kwh * self.per_kwh[0])
        self.lowest_kw = -np.minimum(state.max_discharge_kw, self.stored_kwh * self.per_kwh[0])
        self.highest_kw = np.minimum(state.max_charge_kw, room_kwh * self.per_kwh[1])

    def flags(self, names: frozenset[str]) -> Flags:
        flags = np.zeros(len(self.base_kw), dtype=bool)
        if names:
            flags[[self.site.index[name] for name in names]] = True
        return flags

    def run(self, headroom: Headroom, held: Held) -> Tracked:
        policy, (export_kw, import_kw) = self.policy, self.site.grid_limits_kw
        free_kw = self._free_range_kw()
        planned_kw = _clip(policy.battery_kw, *free_kw)
        priced_kw, follows_kw = self._priced_kw(planned_kw, free_kw)
        wanted_kw = self._under_the_peak(priced_kw, free_kw[0])

        floor_kw, cap_kw = export_kw, import_kw
        safe_kw = self._within(floor_kw, cap_kw)
        spill_kw = np.where(self.curtails, np.maximum(floor_kw, policy.curtail_at_kw), -np.inf)
        likely_kw = _clip(wanted_kw, *safe_kw)
        meter_kw = _clip(spill_kw, self.other_kw + likely_kw, self.base_kw + likely_kw)
        feeder_kw = headroom.caps_kw(meter_kw)
        for_feeder_kw = wanted_kw
        if np.isfinite(feeder_kw).any():
            for_feeder_kw = _clip(wanted_kw, *(feeder_range_kw := self._within(feeder_kw[0], feeder_kw[1])))
            floor_kw, cap_kw = _clip(feeder_kw, export_kw, import_kw)
            safe_kw = _clip(feeder_range_kw[0], *safe_kw), _clip(feeder_range_kw[1], *safe_kw)
        # A measured overload may use the backup reserve.
        overload_kw = np.maximum(
            import_kw - self.worst_kw, np.maximum(self.deepest_kw, export_kw - self.base_kw)
        )
        if (deep := overload_kw < self.lowest_kw).any():
            safe_kw = np.where(deep, overload_kw, safe_kw[0]), np.where(deep, overload_kw, safe_kw[1])
        battery_kw = _clip(wanted_kw, *safe_kw)
        if policy.locked.any():
            battery_kw = np.where(
                policy.locked, _clip(policy.battery_kw, self.lowest_kw, self.highest_kw), battery_kw
            )
        modes = self._modes(planned_kw, follows_kw, priced_kw, wanted_kw, for_feeder_kw, battery_kw)

        battery_kw = self._with_deadband(battery_kw, safe_kw, held)
        tracks = np.array(
            [r is not None and r.tracks_band for r in map(self.seen.readings.get, self.site.index)]
        )
        if self.site.feeder:  # a move that no limit bounds must still be one that can be checked
            open_ended = np.isinf(feeder_kw) & (tracks | self.curtailed)
            reach_kw = meter_kw + sizes_kw(self.state, self.present) * [[-1], [1]]
            floor_kw, cap_kw = np.where(open_ended, _clip(reach_kw, floor_kw, cap_kw), [floor_kw, cap_kw])
        limit_kw = self._renewable_limit_kw(battery_kw, floor_kw, cap_kw, follows_kw[1], held)
        tracks &= self.state.movable & ~policy.locked
        if not tracks.any():
            return Tracked(Command(battery_kw, limit_kw, self.sent_kw), modes)
        other_kw = self.base_kw - np.minimum(self.sun_kw, limit_kw)
        bands, nominal_kw = self._bands(
            tracks, other_kw, battery_kw, planned_kw, follows_kw, (floor_kw, cap_kw)
        )
        return Tracked(Command(nominal_kw, limit_kw, self.sent_kw, bands), modes)

    def _free_range_kw(self) -> tuple[Floats, Floats]:
        """What price may do. Energy that a limit hangs on is not its to sell."""
        lowest_kw, highest_kw, seen = self.lowest_kw, self.highest_kw, self.seen
        needed_kw = self.worst_kw - self.site.grid_limits_kw[1]
        if (needed_kw > 0).any() and not self.policy.foresight:
            short = self.reserve_kwh < needed_kw * OVERLOAD_HOURS
            lowest_kw = np.where(short, np.maximum(lowest_kw, -needed_kw), lowest_kw)
        if seen.at_floor or seen.at_ceiling:
            return lowest_kw * ~self.flags(seen.at_floor), highest_kw * ~self.flags(seen.at_ceiling)
        return lowest_kw, highest_kw

    def _pool(self, values: Floats) -> Floats:
        return values.sum(keepdims=True) if self.policy.pooled else values

    def _metered_kw(self, battery_kw: Floats) -> Floats:
        """(M,)"""
        return self._pool(self.other_kw + battery_kw) + self.policy.offset_kw

    def _priced_kw(self, planned_kw: Floats, free_kw: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        """The planned power, moved to keep the meter in its band; and how far it may so move, (2, N)."""
        policy, stored_kwh = self.policy, self._pool(self.stored_kwh)
        count = len(planned_kw) if policy.pooled else 1
        give_kw = np.maximum(stored_kwh - policy.level_kwh[0], 0.0) * self._pool(self.per_kwh[0]) / count
        take_kw = np.maximum(policy.level_kwh[1] - stored_kwh, 0.0) * self._pool(self.per_kwh[1]) / count
        total_kw = self._pool(planned_kw)
        reach_kw = np.array([np.minimum(-give_kw - total_kw, 0.0), np.maximum(take_kw - total_kw, 0.0)])
        metered_kw = self._metered_kw(planned_kw)
        change_kw = _clip(_clip(metered_kw, *policy.band_kw) - metered_kw, *reach_kw)
        follows_kw = _clip(planned_kw + np.where(np.isfinite(policy.band_kw[::-1]), reach_kw, 0.0), *free_kw)
        return self._moved(planned_kw, change_kw, *free_kw), follows_kw

    def _peak_allowance_kw(self) -> Floats:
        """(2, M): the import from now on that brings the slot's mean to each of the policy's caps."""
        seen, caps_kw = self.seen, self.policy.peak_cap_kw
        if not seen.slot_hours or np.isinf(caps_kw).all():
            return caps_kw
        so_far_kw = np.array(seen.slot_grid_kw)
        so_far_kw = (
            self._pool(np.where(np.isnan(so_far_kw), self.other_kw, so_far_kw)) + self.policy.offset_kw
        )
        unused_kwh = (caps_kw - so_far_kw) * seen.slot_hours
        hours = (self.site.time_grid.end(seen.time) - seen.time).total_seconds() / 3600
        spans = np.where(unused_kwh > 0, hours + RESPONSE_HOURS, max(hours, RESPONSE_HOURS / 6))
        return np.maximum(caps_kw + unused_kwh / spans, 0.0)

    def _under_the_peak(self, battery_kw: Floats, lowest_kw: Floats) -> Floats:
        if not self.site.tariff.demand_charge_per_kw:
            return battery_kw
        charging_kw, shaving_kw = self._peak_allowance_kw() - self._metered_kw(battery_kw)
        change_kw = np.minimum(np.maximum(charging_kw, -self._pool(np.maximum(battery_kw, 0.0))), shaving_kw)
        return self._moved(battery_kw, np.minimum(change_kw, 0.0), lowest_kw, self.highest_kw)

    def _moved(self, battery_kw: Floats, change_kw: Floats, lowest_kw: Floats, highest_kw: Floats) -> Floats:
        """Share each meter's change (M,). None starts to charge while another discharges, nor the reverse."""
        if not self.policy.pooled:
            return _clip(battery_kw + change_kw, lowest_kw, highest_kw)
        sign, left_kw = np.sign(change_kw[0]), abs(change_kw[0])
        for end_kw in 0 * battery_kw, highest_kw if sign > 0 else lowest_kw:
            room_kw = np.maximum(sign * (end_kw - battery_kw), 0.0)
            moved_kw = min(left_kw, room_kw.sum())
            battery_kw = battery_kw + sign * moved_kw * room_kw / max(room_kw.sum(), 1e-12)
            left_kw -= moved_kw
        return battery_kw

    def _within(self, floor_kw: Floats, cap_kw: Floats) -> tuple[Floats, Floats]:
        """The battery powers that keep the meter between these, or as near as the battery can."""
        spills = self.curtails & ~self.policy.absorbs
        least_kw = floor_kw - np.where(spills, self.base_kw, self.other_kw)
        room_kw = cap_kw - self.worst_kw
        if self.seen.unconfirmed_kw:  # what only a sub-meter shows stops a charge, but spends no energy
            room_kw = np.maximum(room_kw - self.unconfirmed_kw, np.minimum(room_kw, 0.0))
        most_kw = np.maximum(room_kw, floor_kw - np.where(self.curtails, self.base_kw, self.other_kw))
        most_kw = _clip(most_kw, self.lowest_kw, self.highest_kw)
        return _clip(least_kw, self.lowest_kw, most_kw), most_kw

    def _with_deadband(self, battery_kw: Floats, safe_kw: tuple[Floats, ...], held: Held) -> Floats:
        """Keep what a device holds while that is near enough and safe. It is checked like a new value."""
        battery_kw = battery_kw.copy()
        for name, deadband_kw in held.deadband_kw.items():
            n = self.site.index[name]
            if (lease := held.leases.get(name)) and not (lease.battery_released or self.policy.locked[n]):
                kw = lease.battery_kw
                if self.site.microgrids[n].device.takes_meter_target:
                    kw = lease.grid_kw - self.other_kw[n]
                stops = abs(battery_kw[n]) < NEGLIGIBLE_KW and np.isfinite(deadband_kw)
                if (
                    abs(kw - battery_kw[n]) <= deadband_kw
                    and safe_kw[0][n] <= kw <= safe_kw[1][n]
                    and not stops
                ):
                    battery_kw[n] = kw
        return battery_kw

    def _renewable_limit_kw(
        self, battery_kw: Floats, floor_kw: Floats, cap_kw: Floats, follows_kw: Floats, held: Held
    ) -> Floats:
        """What keeps the meter above its floor. A free source may grow into what the battery would take."""
        policy = self.policy
        takes_kw = np.where(policy.absorbs & ~policy.locked, self.highest_kw, follows_kw)
        short_kw = np.zeros(len(battery_kw))
        # A battery that takes less is still asked for more, so that it can show when it takes more again.
        for name, most_kw in self.seen.taking_kw.items():
            n = self.site.index[name]
            short_kw[n], takes_kw[n] = max(battery_kw[n] - most_kw, 0.0), min(takes_kw[n], most_kw)
        raised_kw = np.maximum(floor_kw + short_kw, policy.curtail_at_kw)
        floor_kw = _clip(cap_kw - self.unconfirmed_kw, floor_kw, raised_kw)
        limit_kw = np.where(self.curtails, np.maximum(self.base_kw + battery_kw - floor_kw, 0.0), np.inf)
        if np.isinf(limit_kw).all():
            return limit_kw
        free = ~self.curtailed & (self.sun_kw <= limit_kw + NEGLIGIBLE_KW)
        limit_kw += free * np.maximum(takes_kw - battery_kw, 0.0)
        idle = free & (self.sun_kw <= NEAR_LIMIT * limit_kw)
        limit_kw[idle & self.seen.released(self.site)] = np.inf  # so that the whole device can be released
        for name, deadband_kw in held.deadband_kw.items():
            n, lease = self.site.index[name], held.leases.get(name)
            if lease and (kw := lease.renewable_limit_kw) is not None and np.isfinite(limit_kw[n]):
                unused = idle[n] and self.sun_kw[n] < NEAR_LIMIT * kw and kw <= limit_kw[n] / NEAR_LIMIT
                if unused or 0 <= limit_kw[n] - kw <= deadband_kw:
                    limit_kw[n] = kw
        return limit_kw

    def _bands(
        self,
        tracks: Flags,
        other_kw: Floats,
        battery_kw: Floats,
        planned_kw: Floats,
        follows_kw: Floats,
        caps_kw: tuple[Floats, Floats],
    ) -> tuple[Bands, Floats]:
        """The policy's own rule where that gives `battery_kw` just now; else that power, within the caps."""
        policy, meter_kw = self.policy, other_kw + battery_kw
        floor_kw = np.minimum(caps_kw[0], meter_kw)
        cap_kw = np.maximum(caps_kw[1] - self.unconfirmed_kw, meter_kw)
        widest_kw = np.array([np.minimum(self.lowest_kw, battery_kw), self.highest_kw])
        guarded = Bands(tracks, np.array([floor_kw, cap_kw]), widest_kw)
        if policy.pooled:  # no device sees that meter
            return guarded, battery_kw
        cap_kw = np.maximum(np.minimum(cap_kw, self._peak_allowance_kw()[1]), meter_kw)
        moves = np.array([follows_kw[1] > planned_kw, follows_kw[0] < planned_kw])
        moves[0] |= planned_kw < 0
        moves[1] |= planned_kw > 0
        priced = moves & np.isfinite(policy.band_kw)
        band_kw = np.where(priced, _clip(policy.band_kw, floor_kw, cap_kw), [floor_kw, cap_kw])
        ruled = Bands(tracks, band_kw, np.where(priced[::-1], follows_kw, widest_kw))
        fits = tracks & (np.abs(ruled.applied(planned_kw, other_kw) - battery_kw) < NEGLIGIBLE_KW)
        bands = Bands(
            tracks, np.where(fits, band_kw, guarded.grid_kw), np.where(fits, ruled.battery_kw, widest_kw)
        )
        return bands, np.where(fits, planned_kw, battery_kw)

    def _modes(self, planned_kw: Floats, follows_kw: Floats, *stages_kw: Floats) -> Ints:
        """The row of the policy, or the last limit that changed the power."""
        policy, stored_kwh = self.policy, self._pool(self.stored_kwh)
        stores = np.isfinite(policy.band_kw[0]) & (stored_kwh <= policy.level_kwh[1] + 1e-3)
        serves = np.isfinite(policy.band_kw[1]) & (stored_kwh >= policy.level_kwh[0] - 1e-3)
        rows = Mode.FIXED, Mode.HOLD, Mode.SELL, Mode.SELF_CONSUMPTION
        modes = np.array([MODES.index(mode) for mode in rows])[
            stores + 2 * serves + np.zeros(len(planned_kw), int)
        ]
        modes[stores & ~serves & (policy.battery_kw > NEGLIGIBLE_KW)] = MODES.index(Mode.CHARGE)
        changed = np.abs(np.diff(stages_kw, axis=0)) > NEGLIGIBLE_KW
        for where, mode in zip(changed, (Mode.PEAK_LIMIT, Mode.FEEDER_LIMIT, Mode.GRID_LIMIT), strict=True):
            modes[where] = MODES.index(mode)
        overloaded = (self.worst_kw > self.site.grid_limits_kw[1]) & (stages_kw[-1] < 0)
        modes[overloaded] = MODES.index(Mode.GRID_LIMIT)
        modes[policy.locked] = MODES.index(Mode.FIXED)
        modes[self.seen.released(self.site)] = MODES.index(Mode.OWN_MODE)
        result: Ints = modes
        return result
