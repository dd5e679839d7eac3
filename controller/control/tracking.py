"""The fast loop: a policy and the present readings give a command, with no solver.

Each stage can only narrow what the one after it may do: ratings and the SoC band, then the grid limits, the
feeder's headroom, the month's peak, and last the price.
"""

from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import product

import numpy as np

from controller.control.assets.base import AssetControl, asset_controls
from controller.control.assets.battery import BatteryTracking
from controller.control.assets.genset import GensetControl
from controller.control.assets.inverters import within_ratings
from controller.control.assets.island import Balanced, IslandBalance
from controller.control.assets.renewable import renewable_limit_kw
from controller.control.cycle import Cycle, Held, clip
from controller.control.headroom import Headroom, sizes_kw
from controller.control.policy import Policy
from gridmodel.arrays import Floats, Ints
from gridmodel.mpc import Forecast, Snapshot, State
from gridmodel.site import Site
from simulator.fuses import Fuses
from simulator.gate import NEGLIGIBLE_KW, Bands, Command
from simulator.physics import Physics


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
class Tracked:
    command: Command
    modes: Ints  # (N,) indices into MODES


class Tracker:
    def __init__(self, site: Site) -> None:
        self._site, self._physics, controls = site, Physics(site), asset_controls(site)
        self._fuses = Fuses(site)
        self._scheduled = {kind: c for kind, c in controls.items() if c.group in site.assets.scheduled}

    def track(
        self,
        policy: Policy,
        headroom: Headroom,
        seen: Snapshot,
        state: State,
        present: Forecast,
        held: Held,
        kvar: Floats | None = None,
    ) -> Tracked:
        """The command for the span of `present`, a forecast of one slot that holds the readings.

        Scheduled assets run as planned, and yield where the battery and curtailment cannot hold a limit.
        They yield to the month's peak too, as far as each kind allows. `headroom` counts on `kvar` (N,).
        """
        physics, max_kw = self._physics, None
        kvar = np.zeros(len(state.controllable)) if kvar is None else kvar
        if physics.has_kva:
            max_kw = np.where(state.islands, np.inf, np.sqrt((physics.max_kva**2 - kvar**2).clip(0)))
        site, load_kw, on_grid = self._site, present.load_kw[:, 0], ~state.islands
        sent_kw = clip(policy.step.sent_kw, -state.max_link_kw, state.max_link_kw)
        ranges_kw = {kind: control.range_kw(state, present) for kind, control in self._scheduled.items()}
        powers_kw = {
            kind: c.planned_kw(policy.step[kind], ranges_kw[kind], state, present)
            for kind, c in self._scheduled.items()
        }
        islands = None
        if state.islanded is not None:
            hours = present.hours[0] + seen.ages_hours(site)
            planned = policy.step.with_kw(sent_kw, **{k: kw for k, kw in powers_kw.items() if k != "load"})
            islands = IslandBalance(
                self._physics, self._scheduled, state, present, hours, policy.aim_kwh
            ).balanced(planned, leases=held.leases)
            sent_kw = islands.step.sent_kw
            for kind, kw in powers_kw.items():
                powers_kw[kind] = np.where(on_grid[site.assets[kind].owner], kw, islands.step[kind])
        if site.links:
            drawn_kw = self._physics.link_draw_kw(sent_kw).ravel()
            load_kw = load_kw + np.bincount(site.link_ends.ravel(), drawn_kw, len(load_kw))

        fuses = self._fuses.as_read(seen, state)

        def balanced() -> _Balance:
            base_kw = sum((c.at_meters(powers_kw[kind]) for kind, c in self._scheduled.items()), load_kw)
            cycle = Cycle(site, policy, seen, state, present, base_kw, max_kw)
            stray_kw = np.zeros((2, len(load_kw)))
            for kind, control in self._scheduled.items():
                kw = control.stray_kw(powers_kw[kind], state, held.leases)
                stray_kw += [control.at_meters(kw.clip(max=0)), control.at_meters(kw.clip(0))]
            fused_kw = None
            if fuses:
                idle_kw = present.load_kw[:, 0] - cycle.sun_kw
                fused_kw = fuses.meter_range_kw(powers_kw, cycle.other_kw, idle_kw)
            balance = _balanced(cycle, sent_kw, headroom, held, stray_kw * on_grid, fused_kw)
            if fuses and (bands := (command := balance.tracked.command).bands):
                other_kw = cycle.base_kw - np.minimum(cycle.sun_kw, command.renewable_limit_kw)
                reach_kw = fuses.meter_range_kw(powers_kw, other_kw, idle_kw) - other_kw
                command = _narrowed(command, bands, reach_kw, balance.battery_kw)
                balance = replace(balance, tracked=replace(balance.tracked, command=command))
            if physics.has_reactive or physics.has_kva:
                command = within_ratings(physics, cycle, balance.tracked.command, kvar)
                balance = replace(balance, tracked=replace(balance.tracked, command=command))
            return (
                replace(balance, tracked=_with_islands(balance.tracked, cycle, islands, held))
                if islands
                else balance
            )

        def with_kw(kind: str, kw: Floats) -> _Balance:
            before_kw = powers_kw[kind]
            powers_kw[kind] = kw = np.where(on_grid[site.assets[kind].owner], kw, before_kw)
            return balance if np.array_equal(before_kw, kw) else balanced()

        def for_the_fuse(control: AssetControl, phase: int, battery_kw: Floats, alone: bool) -> Floats:
            """Its powers, less what overloads this phase. Those `alone` on it yield, or those on all."""
            assert fuses
            kind, cycle = control.group.kind, balance.battery.cycle
            kw, share = powers_kw[kind], 1.0 if alone else 1 / 3
            powers = powers_kw | {"battery": site.shared_among_batteries(battery_kw)}
            other_kw = cycle.base_kw - np.minimum(cycle.sun_kw, balance.tracked.command.renewable_limit_kw)
            over_kw = fuses.over_kw(powers, other_kw + battery_kw)[1, phase]
            yields = (self._fuses.shares[kind][phase] == share) & (over_kw > NEGLIGIBLE_KW)[
                control.group.owner
            ]
            if not yields.any():
                return kw
            range_kw = np.where(yields, ranges_kw[kind], kw)
            return np.where(yields, control.moved_kw(kw, range_kw, -over_kw.clip(0) / share), kw)

        balance = balanced()
        if not powers_kw:
            return balance.tracked
        for kind, control in reversed(self._scheduled.items()):
            kw = control.with_room_kw(powers_kw[kind], ranges_kw[kind], balance.room_kw, state, present)
            balance = with_kw(kind, kw)
        # Spread over three phases, a battery would give 3 kW for each that a one-phase asset can yield.
        for kind, control in self._scheduled.items() if fuses else ():
            for phase in range(3):
                balance = with_kw(
                    kind, for_the_fuse(control, phase, policy.battery_kw.clip(max=0), alone=True)
                )
        for kind, control in self._scheduled.items():
            if (over_kw := balance.over_peak_kw[1]).max() > NEGLIGIBLE_KW:
                kw = powers_kw[kind]
                flexible_kw = control.flexible_kw(kw, ranges_kw[kind], state, present)
                if policy.pooled:
                    spare_kw = control.at_meters(kw - flexible_kw[0])
                    over_kw = over_kw * spare_kw / max(spare_kw.sum(), 1e-12)
                balance = with_kw(kind, control.moved_kw(kw, flexible_kw, -over_kw.clip(0)))
        yielding = list(self._scheduled.items())
        if isinstance(gensets := self._scheduled.get("genset"), GensetControl):
            lowest_kw = ranges_kw["genset"][0]
            if (lags := gensets.missing_kw(lowest_kw, state, held.leases) > 0).any():
                # More would bring nothing. Its lag counts once it is asked, so gensets move twice.
                read_kw, kw = state.assets["genset"].values["kw"], powers_kw["genset"]
                last_kw = read_kw - gensets.stray_kw(lowest_kw, state, held.leases)
                lowest_kw[lags] = np.where(kw < 0, np.minimum(kw, read_kw), last_kw)[lags]
                yielding.insert(yielding.index(("genset", gensets)), ("genset", gensets))
        for kind, control in yielding:
            if np.abs(balance.undone_kw).max() > NEGLIGIBLE_KW:
                balance = with_kw(kind, control.moved_kw(powers_kw[kind], ranges_kw[kind], balance.undone_kw))
        for kind, control in self._scheduled.items() if fuses else ():
            for phase, alone in product(range(3), (True, False)):
                battery_kw = np.maximum(balance.battery_kw, balance.battery.lowest_kw)
                balance = with_kw(kind, for_the_fuse(control, phase, battery_kw, alone))
        return replace(balance.tracked, command=replace(balance.tracked.command, scheduled_kw=powers_kw))


@dataclass(frozen=True)
class _Balance:
    """What the batteries and renewables do, and what that leaves to the scheduled assets."""

    tracked: Tracked
    battery: BatteryTracking
    battery_kw: Floats  # (N,)
    cap_kw: Floats  # (N,) on each meter, by the grid and the feeder
    undone_kw: Floats  # (N,) the change that those limits still need

    @property
    def over_peak_kw(self) -> Floats:
        """(2, M): the import beyond each of the caps on the slot's mean."""
        return self.battery.metered_kw(self.battery_kw) - self.battery.peak_allowance_kw()

    @property
    def room_kw(self) -> Floats:
        """(N,): behind a shared meter, each has an equal part of the room under the peak."""
        cycle = self.battery.cycle
        peak_kw = -self.over_peak_kw[0] / (len(self.cap_kw) if cycle.policy.pooled else 1)
        meter_kw = cycle.worst_kw + cycle.unconfirmed_kw + self.battery_kw
        return np.asarray(np.minimum(self.cap_kw - meter_kw, peak_kw).clip(0))


def _balanced(
    cycle: Cycle, sent_kw: Floats, headroom: Headroom, held: Held, stray_kw: Floats, fused_kw: Floats | None
) -> _Balance:
    """Hold each meter with its battery and renewables."""
    battery = BatteryTracking(cycle)
    policy, (export_kw, import_kw) = cycle.policy, cycle.limits_kw
    if fused_kw is not None:  # no further than the battery reaches, as a yield on another phase is no help
        floor_kw = np.minimum(fused_kw[0], cycle.base_kw + battery.highest_kw)
        cap_kw = np.maximum(fused_kw[1], cycle.worst_kw + battery.lowest_kw)
        export_kw, import_kw = clip(np.array([floor_kw, cap_kw]), export_kw, import_kw)
    if cycle.site.each_battery.has_rules:  # a shared inverter bounds the export, so the excess is stored
        export_kw = np.maximum(export_kw, cycle.base_kw - cycle.site.batteries.inverter_kw)
    if cycle.inverter_max_kw is not None:
        export_kw = np.maximum(export_kw, np.minimum(cycle.base_kw - cycle.inverter_max_kw, import_kw))
    if stray_kw.any():  # the meter is the truth: the limits allow for assets that are off their commands
        import_kw = np.maximum(import_kw - stray_kw[1], export_kw)
        export_kw = np.minimum(export_kw - stray_kw[0], import_kw)
    free_kw = battery.free_range_kw()
    planned_kw = clip(policy.battery_kw, *free_kw)
    priced_kw, follows_kw = battery.priced_kw(planned_kw, free_kw, stray_kw.sum(axis=0))
    wanted_kw = battery.under_the_peak(priced_kw, free_kw[0])

    floor_kw, cap_kw = export_kw, import_kw
    safe_kw = battery.within(floor_kw, cap_kw)
    spill_kw = np.where(cycle.curtails, np.maximum(floor_kw, policy.curtail_at_kw), -np.inf)
    likely_kw = clip(wanted_kw, *safe_kw)
    meter_kw = clip(spill_kw, cycle.other_kw + likely_kw, cycle.base_kw + likely_kw)
    feeder_kw = headroom.caps_kw(meter_kw)
    for_feeder_kw = wanted_kw
    if np.isfinite(feeder_kw).any():
        for_feeder_kw = clip(wanted_kw, *(feeder_range_kw := battery.within(feeder_kw[0], feeder_kw[1])))
        floor_kw, cap_kw = clip(feeder_kw, export_kw, import_kw)
        safe_kw = clip(feeder_range_kw[0], *safe_kw), clip(feeder_range_kw[1], *safe_kw)
    # A measured overload may use the backup reserve.
    overload_kw = np.maximum(
        import_kw - cycle.worst_kw, np.maximum(battery.deepest_kw, export_kw - cycle.base_kw)
    )
    if (deep := overload_kw < battery.lowest_kw).any():
        safe_kw = np.where(deep, overload_kw, safe_kw[0]), np.where(deep, overload_kw, safe_kw[1])
    battery_kw = clip(wanted_kw, *safe_kw)
    if policy.locked.any():
        battery_kw = np.where(
            policy.locked, clip(policy.battery_kw, battery.lowest_kw, battery.highest_kw), battery_kw
        )
    modes = _modes(battery, planned_kw, priced_kw, wanted_kw, for_feeder_kw, battery_kw)

    each_kw = battery.each_kw(battery.with_deadband(battery_kw, safe_kw, held), safe_kw)
    battery_kw = cycle.site.batteries_at_meters(each_kw)
    tracks = np.array(
        [
            r is not None and r.tracks_band and (b := m.sole_battery) is not None and b.follows_bands
            for m, r in zip(
                cycle.site.microgrids, map(cycle.seen.readings.get, cycle.site.index), strict=True
            )
        ]
    )
    if cycle.site.feeder:  # a move that no limit bounds must still be one that can be checked
        open_ended = np.isinf(feeder_kw) & (tracks | cycle.curtailed)
        reach_kw = meter_kw + sizes_kw(cycle.state, cycle.present) * [[-1], [1]]
        floor_kw, cap_kw = np.where(open_ended, clip(reach_kw, floor_kw, cap_kw), [floor_kw, cap_kw])
    takes_kw = np.where(policy.absorbs & ~policy.locked, battery.highest_kw, follows_kw[1])
    limit_kw = renewable_limit_kw(cycle, battery_kw, floor_kw, cap_kw, takes_kw, held)
    other_kw = cycle.base_kw - np.minimum(cycle.sun_kw, limit_kw)
    # What is undone is taken before any backup reserve is used.
    over_kw = cycle.worst_kw + np.maximum(battery_kw, battery.lowest_kw) - cap_kw
    undone_kw = np.where(over_kw > NEGLIGIBLE_KW, -over_kw, np.maximum(floor_kw - other_kw - battery_kw, 0.0))
    tracks &= cycle.state.movable & ~policy.locked & ~cycle.state.islands
    bands = None
    if tracks.any():
        bands, nominal_kw = battery.bands(
            tracks, other_kw, battery_kw, planned_kw, follows_kw, (floor_kw, cap_kw)
        )
        each_kw = bands.laid_over(each_kw, nominal_kw)
    tracked = Tracked(Command(each_kw, limit_kw, sent_kw, bands), modes)
    return _Balance(tracked, battery, battery_kw, cap_kw, undone_kw)


def _narrowed(command: Command, bands: Bands, reach_kw: Floats, battery_kw: Floats) -> Command:
    """A band sees only the meter's total, so its battery may go no further than each phase has room."""
    reach_kw = np.array([np.minimum(reach_kw[0], battery_kw), np.maximum(reach_kw[1], battery_kw)])
    nominal_kw = clip(command.battery_kw[: len(battery_kw)], *reach_kw)
    return replace(
        command,
        battery_kw=bands.laid_over(command.battery_kw, nominal_kw),
        bands=replace(bands, battery_kw=clip(bands.battery_kw, *reach_kw)),
    )


def _with_islands(tracked: Tracked, cycle: Cycle, islands: Balanced, held: Held) -> Tracked:
    """An island's battery follows the load by itself, and the sun may give all that it could take."""
    site, command, step, here = cycle.site, tracked.command, islands.step, cycle.state.islands
    nothing = np.zeros(len(here))
    exact_kw, kept_kw = (
        renewable_limit_kw(cycle, step.battery_kw, nothing, nothing, islands.takes_kw.copy(), leases)
        for leases in (Held(), held)
    )
    limit_kw = np.where(kept_kw < cycle.sun_kw, exact_kw, kept_kw)
    command = replace(
        command,
        battery_kw=np.where(here[site.assets["battery"].owner], step["battery"], command.battery_kw),
        renewable_limit_kw=np.where(here, limit_kw, command.renewable_limit_kw),
    )
    follows = here & ~cycle.seen.released(site)
    return Tracked(command, np.where(follows, MODES.index(Mode.SELF_CONSUMPTION), tracked.modes))


def _modes(battery: BatteryTracking, planned_kw: Floats, *stages_kw: Floats) -> Ints:
    """The row of the policy, or the last limit that changed the power."""
    cycle = battery.cycle
    policy, stored_kwh = cycle.policy, battery.pool(battery.stored_kwh)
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
    overloaded = (cycle.worst_kw > cycle.limits_kw[1]) & (stages_kw[-1] < 0)
    modes[overloaded] = MODES.index(Mode.GRID_LIMIT)
    modes[policy.locked] = MODES.index(Mode.FIXED)
    modes[cycle.seen.released(cycle.site)] = MODES.index(Mode.OWN_MODE)
    result: Ints = modes
    return result
