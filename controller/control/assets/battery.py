"""The battery holds the meter: in the policy's band, under the month's peak, and within every limit."""

from typing import ClassVar

import numpy as np

from controller.control.assets.base import AssetControl
from controller.control.assets.sharing import shared_kw, together_kw
from controller.control.cycle import Cycle, Held, clip
from gridmodel.arrays import Flags, Floats
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import inverter_ratings_kva
from gridmodel.site import Site
from gridmodel.storage import floor_kwh, room_kwh
from simulator.gate import NEGLIGIBLE_KW, Bands

OVERLOAD_HOURS = 4.0  # nobody knows how long an overload lasts, so energy is kept to hold it this long
RESPONSE_HOURS = 30 / 3600  # of a slot's unused import, this much time's worth is left for the loop's own lag


def reach_kw(site: Site, state: State, hours: Floats | float, aim_kwh: Floats | float = np.inf) -> Floats:
    """(2, K): the lowest and highest power that keeps each battery in its SoC band for `hours`."""
    each = state.each
    give_kwh, take_kwh = room_kwh(site, each, aim_kwh)
    return np.array(
        [
            -np.minimum(each.max_discharge_kw, give_kwh / hours),
            np.minimum(each.max_charge_kw, take_kwh / hours),
        ]
    )


def ruled_kw(site: Site, range_kw: Floats, solar_kw: Floats, other_kw: Floats) -> Floats:
    """(2, K): a range cut to what the rules allow, beside `solar_kw` and with `other_kw` at each meter."""
    cells, owner = site.each_battery, site.assets["battery"].owner
    if not cells.has_rules:
        return range_kw
    # Clipped sun never reaches the meter. Only its own battery can store it, and not while the meter imports.
    idle_kw = (other_kw + (solar_kw - cells.inverter_kw[: len(solar_kw)]).clip(0))[owner]
    stores = np.isfinite(cells.inverter_kw) & (idle_kw <= 0)
    solar_kw, balancing_kw = solar_kw[owner], -np.where(stores, other_kw[owner], idle_kw)
    lowest_kw = np.maximum(solar_kw - cells.inverter_kw, np.where(cells.grid_export, -np.inf, balancing_kw))
    highest_kw = np.minimum(solar_kw + cells.inverter_kw, np.where(cells.grid_charge, np.inf, balancing_kw))
    return clip(range_kw, lowest_kw.clip(max=0), highest_kw.clip(0))


def rated_kw(site: Site, range_kw: Floats, solar_kw: Floats) -> Floats:
    """(2, K): a range cut in proportion, so that each meter's batteries stay within its `max_kva`."""
    if np.isinf(max_kva := inverter_ratings_kva(site)).all():
        return range_kw
    room_kw = np.array([max_kva - solar_kw, max_kva + solar_kw]).clip(0)
    fraction = room_kw / np.abs(site.batteries_at_meters(range_kw.T).T).clip(1e-12)
    cut_kw: Floats = range_kw * fraction.clip(max=1)[:, site.assets["battery"].owner]
    return cut_kw


class BatteryControl(AssetControl, kind="battery"):
    priority: ClassVar[int] = 1

    def range_kw(self, state: State, present: Forecast) -> Floats:
        solar_kw, load_kw = present.renewable_kw[:, 0], present.load_kw[:, 0]
        site, range_kw = self.site, reach_kw(self.site, state, present.hours[0])
        return rated_kw(site, ruled_kw(site, range_kw, solar_kw, load_kw - solar_kw), solar_kw)


class BatteryTracking:
    """The batteries in one cycle, added up at each meter. Arrays are (N,) unless they are marked."""

    def __init__(self, cycle: Cycle) -> None:
        self.cycle, site, state, policy = cycle, cycle.site, cycle.state, cycle.policy
        hours = cycle.present.hours[0] + cycle.seen.ages_hours(site)  # from when the SoC was read
        cells, total = site.batteries, site.batteries_at_meters
        self.per_kwh = cells.discharge_efficiency / hours, 1 / cells.charge_efficiency / hours
        each, owner = state.each, site.assets["battery"].owner
        self.stored_kwh = total(np.maximum(each.stored_kwh - floor_kwh(site, each, policy.aim_kwh), 0.0))
        self.reserve_kwh = total(np.maximum(each.stored_kwh - each.min_kwh(site), 0.0))  # with the backup
        # While the sun is curtailed in order to import, there is no surplus.
        self._other_kw = np.maximum(cycle.other_kw, np.where(policy.curtail_at_kw > 0, 0.0, -np.inf))
        self._range_kw, self._deep_range_kw = (
            ruled_kw(site, reach_kw(site, state, hours[owner], aim_kwh), cycle.sun_kw, self._other_kw)
            for aim_kwh in (policy.aim_kwh, 0.0)
        )
        self.lowest_kw, self.highest_kw = together_kw(site, self._range_kw, self._other_kw)
        self.deepest_kw = together_kw(site, self._deep_range_kw, self._other_kw)[0]
        if (max_kw := cycle.inverter_max_kw) is not None:
            floor_kw = np.minimum(cycle.sun_kw - max_kw, 0.0)
            self.lowest_kw, self.deepest_kw = np.maximum([self.lowest_kw, self.deepest_kw], floor_kw)
            self.highest_kw = np.minimum(self.highest_kw, cycle.surely_kw + max_kw)

    def each_kw(self, battery_kw: Floats, safe_kw: tuple[Floats, Floats]) -> Floats:
        """(K,): each meter's power shared among its batteries, none of them under its `min_kw`."""
        site, owner = self.cycle.site, self.cycle.site.assets["battery"].owner
        if len(owner) == len(battery_kw) and not site.each_battery.min_kw.any():
            return battery_kw
        range_kw = np.where((battery_kw < self.lowest_kw)[owner], self._deep_range_kw, self._range_kw)
        return shared_kw(
            site, battery_kw, self.cycle.policy.step["battery"], range_kw, self._other_kw, safe_kw
        )

    def free_range_kw(self) -> tuple[Floats, Floats]:
        """What price may do. Energy that a limit hangs on is not its to sell."""
        lowest_kw, highest_kw, seen = self.lowest_kw, self.highest_kw, self.cycle.seen
        needed_kw = self.cycle.worst_kw - self.cycle.limits_kw[1]
        if (needed_kw > 0).any() and not self.cycle.policy.foresight:
            short = self.reserve_kwh < needed_kw * OVERLOAD_HOURS
            lowest_kw = np.where(short, np.maximum(lowest_kw, -needed_kw), lowest_kw)
        if seen.at_floor or seen.at_ceiling:
            return lowest_kw * ~self.cycle.flags(seen.at_floor), highest_kw * ~self.cycle.flags(
                seen.at_ceiling
            )
        return lowest_kw, highest_kw

    def pool(self, values: Floats) -> Floats:
        return values.sum(keepdims=True) if self.cycle.policy.pooled else values

    def metered_kw(self, battery_kw: Floats) -> Floats:
        """(M,)"""
        return self.pool(self.cycle.other_kw + battery_kw) + self.cycle.policy.offset_kw

    def priced_kw(
        self, planned_kw: Floats, free_kw: tuple[Floats, Floats], stray_kw: Floats
    ) -> tuple[Floats, Floats]:
        """The planned power, moved to keep the meter in its band; and how far it may so move, (2, N).

        The meter shows what the scheduled assets draw, which is `stray_kw` beyond their commands.
        """
        policy, stored_kwh = self.cycle.policy, self.pool(self.stored_kwh)
        count = len(planned_kw) if policy.pooled else 1
        give_kw = np.maximum(stored_kwh - policy.level_kwh[0], 0.0) * self.pool(self.per_kwh[0]) / count
        take_kw = np.maximum(policy.level_kwh[1] - stored_kwh, 0.0) * self.pool(self.per_kwh[1]) / count
        total_kw = self.pool(planned_kw)
        span_kw = np.array([np.minimum(-give_kw - total_kw, 0.0), np.maximum(take_kw - total_kw, 0.0)])
        metered_kw = self.metered_kw(planned_kw + stray_kw)
        change_kw = clip(clip(metered_kw, *policy.band_kw) - metered_kw, *span_kw)
        follows_kw = clip(planned_kw + np.where(np.isfinite(policy.band_kw[::-1]), span_kw, 0.0), *free_kw)
        return self._moved(planned_kw, change_kw, *free_kw), follows_kw

    def peak_allowance_kw(self) -> Floats:
        """(2, M): the import from now on that brings the slot's mean to each of the policy's caps."""
        seen, caps_kw = self.cycle.seen, self.cycle.policy.peak_cap_kw
        if not seen.slot_hours or np.isinf(caps_kw).all():
            return caps_kw
        so_far_kw = np.array(seen.slot_grid_kw)
        so_far_kw = (
            self.pool(np.where(np.isnan(so_far_kw), self.cycle.other_kw, so_far_kw))
            + self.cycle.policy.offset_kw
        )
        unused_kwh = (caps_kw - so_far_kw) * seen.slot_hours
        hours = (self.cycle.site.time_grid.end(seen.time) - seen.time).total_seconds() / 3600
        spans = np.where(unused_kwh > 0, hours + RESPONSE_HOURS, max(hours, RESPONSE_HOURS / 6))
        return np.maximum(caps_kw + unused_kwh / spans, 0.0)

    def under_the_peak(self, battery_kw: Floats, lowest_kw: Floats) -> Floats:
        if not self.cycle.site.demand:
            return battery_kw
        charging_kw, shaving_kw = self.peak_allowance_kw() - self.metered_kw(battery_kw)
        change_kw = np.minimum(np.maximum(charging_kw, -self.pool(np.maximum(battery_kw, 0.0))), shaving_kw)
        return self._moved(battery_kw, np.minimum(change_kw, 0.0), lowest_kw, self.highest_kw)

    def _moved(self, battery_kw: Floats, change_kw: Floats, lowest_kw: Floats, highest_kw: Floats) -> Floats:
        """Share each meter's change (M,). None starts to charge while another discharges, nor the reverse."""
        if not self.cycle.policy.pooled:
            return clip(battery_kw + change_kw, lowest_kw, highest_kw)
        sign, left_kw = np.sign(change_kw[0]), abs(change_kw[0])
        for end_kw in 0 * battery_kw, highest_kw if sign > 0 else lowest_kw:
            room_kw = np.maximum(sign * (end_kw - battery_kw), 0.0)
            moved_kw = min(left_kw, room_kw.sum())
            battery_kw = battery_kw + sign * moved_kw * room_kw / max(room_kw.sum(), 1e-12)
            left_kw -= moved_kw
        return battery_kw

    def within(self, floor_kw: Floats, cap_kw: Floats) -> tuple[Floats, Floats]:
        """The battery powers that keep the meter between these, or as near as the battery can."""
        spills = self.cycle.curtails & ~self.cycle.policy.absorbs
        low_kw = floor_kw - np.where(spills, self.cycle.base_kw, self.cycle.other_kw)
        room_kw = cap_kw - self.cycle.worst_kw
        if self.cycle.seen.unconfirmed_kw:  # what only a sub-meter shows stops a charge, but spends no energy
            room_kw = np.maximum(room_kw - self.cycle.unconfirmed_kw, np.minimum(room_kw, 0.0))
        high_kw = np.maximum(
            room_kw, floor_kw - np.where(self.cycle.curtails, self.cycle.base_kw, self.cycle.other_kw)
        )
        high_kw = clip(high_kw, self.lowest_kw, self.highest_kw)
        return clip(low_kw, self.lowest_kw, high_kw), high_kw

    def with_deadband(self, battery_kw: Floats, safe_kw: tuple[Floats, ...], held: Held) -> Floats:
        """Keep what a device holds while that is near enough and safe. It is checked like a new value."""
        battery_kw = battery_kw.copy()
        for name, deadband_kw in held.deadband_kw.items():
            n = self.cycle.site.index[name]
            if (lease := held.leases.get(name)) and not (
                lease.battery_released or self.cycle.policy.locked[n]
            ):
                kw = lease.battery_kw
                if self.cycle.site.microgrids[n].battery_device.takes_meter_target:
                    kw = lease.grid_kw - self.cycle.other_kw[n]
                stops = abs(battery_kw[n]) < NEGLIGIBLE_KW and np.isfinite(deadband_kw)
                if (
                    abs(kw - battery_kw[n]) <= deadband_kw
                    and safe_kw[0][n] <= kw <= safe_kw[1][n]
                    and not stops
                ):
                    battery_kw[n] = kw
        return battery_kw

    def bands(
        self,
        tracks: Flags,
        other_kw: Floats,
        battery_kw: Floats,
        planned_kw: Floats,
        follows_kw: Floats,
        caps_kw: tuple[Floats, Floats],
    ) -> tuple[Bands, Floats]:
        """The policy's own rule where that gives `battery_kw` just now; else that power, within the caps."""
        policy, meter_kw = self.cycle.policy, other_kw + battery_kw
        floor_kw = np.minimum(caps_kw[0], meter_kw)
        cap_kw = np.maximum(caps_kw[1] - self.cycle.unconfirmed_kw, meter_kw)
        widest_kw = np.array([np.minimum(self.lowest_kw, battery_kw), self.highest_kw])
        if (
            self.cycle.site.limits.dims
        ):  # a cap that counts on the load would let it charge once that has gone
            cycle, limits = self.cycle, self.cycle.state.limits_now(self.cycle.site, self.cycle.present)
            others_kw = cycle.base_kw - cycle.present.load_kw[:, 0] + limits.uncommanded_kw
            left_kw = np.maximum(limits.controllable_kw - others_kw, battery_kw)
            top_kw = np.where(cap_kw > limits.controllable_kw, left_kw, np.inf)
            widest_kw, follows_kw = np.minimum(widest_kw, top_kw), np.minimum(follows_kw, top_kw)
        guarded = Bands(tracks, np.array([floor_kw, cap_kw]), widest_kw)
        if policy.pooled:  # no device sees that meter
            return guarded, battery_kw
        cap_kw = np.maximum(np.minimum(cap_kw, self.peak_allowance_kw()[1]), meter_kw)
        moves = np.array([follows_kw[1] > planned_kw, follows_kw[0] < planned_kw])
        moves[0] |= planned_kw < 0
        moves[1] |= planned_kw > 0
        priced = moves & np.isfinite(policy.band_kw)
        band_kw = np.where(priced, clip(policy.band_kw, floor_kw, cap_kw), [floor_kw, cap_kw])
        ruled = Bands(tracks, band_kw, np.where(priced[::-1], follows_kw, widest_kw))
        fits = tracks & (np.abs(ruled.applied(planned_kw, other_kw) - battery_kw) < NEGLIGIBLE_KW)
        bands = Bands(
            tracks, np.where(fits, band_kw, guarded.grid_kw), np.where(fits, ruled.battery_kw, widest_kw)
        )
        return bands, np.where(fits, planned_kw, battery_kw)
