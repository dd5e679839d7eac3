"""The one gate: it checks all that a command permits, and it alone turns a command into setpoints."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.checked import Checked
from gridmodel.messages import Setpoint
from gridmodel.mpc import Forecast, Snapshot, State
from gridmodel.schedule import Step
from gridmodel.seal import SEAL
from gridmodel.site import Site
from gridmodel.storage import room_kwh
from simulator.assets.battery import max_solar_kw
from simulator.check import PlantModel, Verdict
from simulator.fuses import Fuses
from simulator.inputs import Surroundings
from simulator.islands import absorbable_kw
from simulator.limits import TOLERANCE
from simulator.physics import Physics

NEGLIGIBLE_KW = 1e-3
BRIDGE = timedelta(seconds=5)  # a lease outlasts its slot by this much, so that the next arrives in time


@dataclass(frozen=True)
class Bands:
    """How far the devices that hold their own meter may depart from `battery_kw`."""

    rows: Flags  # (N,) which do
    grid_kw: Floats  # (2, N) the lowest and highest; infinite with no bound
    battery_kw: Floats  # (2, N)

    def applied(self, battery_kw: Floats, other_kw: Floats) -> Floats:
        """What those devices do, while all else at the meter draws `other_kw`."""
        return np.where(
            self.rows, battery_kw.clip(*self.grid_kw - other_kw).clip(*self.battery_kw), battery_kw
        )

    def laid_over(self, each_kw: Floats, battery_kw: Floats) -> Floats:
        """(K,): `each_kw`, with `battery_kw` (N,) for those devices. None of them has several batteries."""
        count = len(self.rows)
        return np.concatenate([np.where(self.rows, battery_kw, each_kw[:count]), each_kw[count:]])


@dataclass(frozen=True)
class Command:
    """The values that would be sent."""

    battery_kw: Floats  # (K,)
    renewable_limit_kw: Floats  # (N,) infinite with no limit
    sent_kw: Floats  # (L,)
    bands: Bands | None = None
    scheduled_kw: Mapping[str, Floats] = field(default_factory=dict)  # (K,) by kind; one left out idles
    kvar: Floats | None = None  # (N,) NaN leaves it to the device, and None to all of them
    may_rise: Flags | None = None  # (N,) sources that are checked up to their limits, though read under them


@dataclass(frozen=True)
class Clearance:
    """The gate's verdict on a command."""

    site: Site
    seen: Snapshot
    state: State
    hours: float  # for how long it was checked
    command: Command
    step: Step  # what it leads to under the present readings
    verdict: Verdict
    range_kw: tuple[Floats, Floats]  # (N,) each: the meters' limits that it was checked against
    past_fuses: Mapping[str, str]  # by microgrid: a phase that stays overloaded, through no fault of it
    seal: object = field(default=None, init=False, repr=False)  # so a changed copy has none

    def setpoints(self, serial: str, issued_at: datetime, lease: timedelta) -> dict[str, Checked]:
        """A lease for each microgrid that is to be commanded. Each id is `serial`, a dash and the row."""
        site, command, bands = self.site, self.command, self.command.bands
        links: list[dict[str, float]] = [{} for _ in site.microgrids]
        for link, ends, sent_kw in zip(site.links, site.link_ends.T, command.sent_kw, strict=True):
            for end in ends:
                links[end][link.name] = _tidy(sent_kw)
        assets: list[dict[str, Any]] = [{} for _ in site.microgrids]
        for group in site.assets.scheduled:
            for k, n, asset in group:
                if self.state.assets[group.kind].available[k]:
                    asset.enter({"kw": _tidy(self.step[group.kind][k])}, True, assets[n])
        islands = self.state.islands  # there, the battery forms the grid and must be left free
        for k, n, battery in site.assets["battery"]:
            if battery.is_named and self.state.each.movable[k] and not islands[n]:
                battery.enter({"kw": _tidy(command.battery_kw[k])}, True, assets[n])
        battery_kw = site.batteries_at_meters(command.battery_kw) * ~islands
        checked_until = self.seen.time + timedelta(hours=self.hours) + BRIDGE
        released, in_band, leases = self.seen.released(site) | islands, self._hours_in_band().tolist(), {}
        falls_at = self.state.limits.falls_at if self.state.limits else ()
        for name, n in site.index.items():
            limit_kw = _bound(command.renewable_limit_kw[n])
            has_work = not released[n] or limit_kw is not None or assets[n] or (islands[n] and links[n])
            kvar = None if command.kvar is None else _bound(command.kvar[n])
            if name not in self.seen.readings or not (has_work or kvar is not None):
                continue
            safe_until = max(checked_until, self.seen.time + timedelta(hours=in_band[n]))
            if falls_at and falls_at[n] < safe_until.timestamp():
                safe_until = datetime.fromtimestamp(falls_at[n], UTC)
            setpoint = Setpoint(
                id=f"{serial}-{n}",
                issued_at=issued_at,
                valid_until=min(issued_at + lease, safe_until),
                battery_kw=_tidy(battery_kw[n]),
                grid_kw=_tidy(self._meter_target_kw(n)),
                renewable_limit_kw=limit_kw,
                links=links[n],
                battery_released=bool(released[n]),
                reactive_kvar=kvar,
                **assets[n],
            )
            if bands and bands.rows[n]:
                setpoint = replace(
                    setpoint,
                    grid_min_kw=_bound(bands.grid_kw[0, n]),
                    grid_max_kw=_bound(bands.grid_kw[1, n]),
                    battery_min_kw=_bound(bands.battery_kw[0, n]),
                    battery_max_kw=_bound(bands.battery_kw[1, n]),
                )
            leases[name] = Checked(name, setpoint, self.seal)
        return leases

    def _meter_target_kw(self, n: int) -> float:
        """A target past a grid limit would have the battery hold the meter there once the load has gone."""
        if self.state.islands[n]:
            return 0.0
        grid_kw, (floor_kw, cap_kw) = self.verdict.grid_kw[n], self.range_kw
        microgrid = self.site.microgrids[n]
        is_target = microgrid.battery_device.takes_meter_target
        return float(min(max(grid_kw, floor_kw[n]), cap_kw[n]) if is_target else grid_kw)

    def _hours_in_band(self) -> Floats:
        """A lease that outlasts its check stops at the SoC band, in case no renewal ever comes."""
        give_kwh, take_kwh = room_kwh(self.site, self.state.each, self.verdict.stored_kwh)
        lowest_kw = highest_kw = self.step["battery"]
        if bands := self.command.bands:
            lowest_kw, highest_kw = (bands.laid_over(lowest_kw, end_kw) for end_kw in bands.battery_kw)
        room, power_kw = np.array([give_kwh, take_kwh]), np.array([-lowest_kw, highest_kw])
        hours = np.where(power_kw > NEGLIGIBLE_KW, room / np.maximum(power_kw, NEGLIGIBLE_KW), np.inf)
        shortest = np.full(len(self.site.microgrids), 48.0)
        np.minimum.at(shortest, self.site.assets["battery"].owner, hours.min(axis=0))
        for group in self.site.assets.scheduled:  # these were checked no further
            shortest[group.owner[np.abs(self.step[group.kind]) > NEGLIGIBLE_KW]] = 0.0
        return shortest


class Gate:
    """Loads are taken as measured. A source that is curtailed or `may_rise` is checked up to its limit."""

    def __init__(self, site: Site, plant_model: PlantModel) -> None:
        self._site, self._plant_model, self._physics = site, plant_model, Physics(site)
        self._idle, self._fuses = Step.idle(site), Fuses(site)

    def check(self, seen: Snapshot, state: State, forecast: Forecast, command: Command) -> Clearance:
        """Check `command` over the forecast's first slot. Only a safe clearance gives setpoints."""
        around, bands = Surroundings.of(forecast), command.bands
        step = self.outcome(around, command)
        if command.kvar is not None and state.max_kvar is not None:
            step = replace(
                step, kvar=np.where(np.isnan(command.kvar) | (state.max_kvar == 0), 0.0, command.kvar)
            )
        verdict = self._plant_model.check(state, forecast, step)
        asks_kvar = command.kvar is not None and not np.isnan(command.kvar).all()
        sun_moves = seen.curtailed or command.may_rise is not None
        if verdict.safe and (bands or sun_moves or seen.unconfirmed_kw or command.scheduled_kw or asks_kvar):
            verdict = replace(
                verdict, reasons=self._past_range(seen, state, forecast, command, step, verdict.grid_kw)
            )
        past: dict[str, str] = {}
        if verdict.safe and (fuses := self._fuses.as_read(seen, state)):
            harmed, past = fuses.past(step, verdict.grid_kw, self._physics.idle_kw(around))
            for end_kw in bands.battery_kw if bands else ():
                assert bands
                end = step.with_kw(battery=bands.laid_over(step["battery"], end_kw))
                ends = self._physics.grid_kw(around, end), self._physics.idle_kw(around)
                harmed = fuses.past(end, *ends)[0] | harmed
            verdict = replace(verdict, reasons=tuple(f"{name}: {text}" for name, text in harmed.items()))
        range_kw = state.grid_limits_kw(self._site, forecast)
        clearance = Clearance(self._site, seen, state, around.hours, command, step, verdict, range_kw, past)
        if verdict.safe:
            for values in step.asset_kw, *vars(command).values(), *(vars(bands).values() if bands else ()):
                if isinstance(values, np.ndarray):
                    values.setflags(write=False)
            object.__setattr__(clearance, "seal", SEAL)
        return clearance

    def outcome(self, around: Surroundings, command: Command) -> Step:
        """The active powers that `command` leads to."""
        step = self._idle.with_kw(
            command.sent_kw,
            battery=command.battery_kw,
            renewable=np.maximum(around.renewable_kw - command.renewable_limit_kw, 0.0),
            **command.scheduled_kw,
        )
        if bands := command.bands:
            other_kw = self._physics.grid_kw(around, step) - step.battery_kw
            step = step.with_kw(
                battery=bands.laid_over(step["battery"], bands.applied(step.battery_kw, other_kw))
            )
        return self._physics.clipped(around, step)

    def _past_range(
        self, seen: Snapshot, state: State, forecast: Forecast, command: Command, step: Step, grid_kw: Floats
    ) -> tuple[str, ...]:
        """Try the worst mixes of all that the meters may do. The feeder's model says which those are."""
        site, model, limit_kw = self._site, self._plant_model, command.renewable_limit_kw
        around = Surroundings.of(forecast)
        surely_kw, unconfirmed_kw = doubts_kw(site, seen, around.renewable_kw)
        curtailed = np.array([name in seen.curtailed for name in site.index])
        if command.may_rise is not None:
            curtailed |= command.may_rise
        base_kw = grid_kw + around.renewable_kw - step.curtail_kw  # with no renewables
        if site.each_battery.has_rules or self._physics.has_kva:  # the inverters are a limit too
            limit_kw = np.minimum(limit_kw, max_solar_kw(site, step))
        highest_kw = base_kw - np.minimum(surely_kw, limit_kw)
        lowest_kw = np.where(curtailed & np.isfinite(limit_kw), base_kw - limit_kw, grid_kw)
        sunniest_kw = lowest_kw
        for group in site.assets.scheduled:
            less_kw, more_kw = model.assets[group.kind].permitted_kw(step[group.kind]) - step[group.kind]
            lowest_kw = lowest_kw + np.bincount(group.owner, less_kw, len(grid_kw))
            highest_kw = highest_kw + np.bincount(group.owner, more_kw, len(grid_kw))
        open_ended = np.array([curtailed & np.isinf(limit_kw), np.zeros_like(curtailed)])
        reasons = self._past_ratings(state, around, command, step, surely_kw)
        limits = state.limits_now(site, forecast)
        bounds = limits.bounds_kw(around.idle_kw)
        if bands := command.bands:
            if site.limits.dims:
                drawn_kw = grid_kw - around.idle_kw - step.curtail_kw + limits.uncommanded_kw
                rise_kw = bands.battery_kw[1] - step.battery_kw
                most_kw = np.minimum(bands.grid_kw[1], drawn_kw + rise_kw)
                past = bands.rows & (most_kw > np.maximum(limits.controllable_kw, drawn_kw) + TOLERANCE["kW"])
                reasons += [
                    f"if its load fell, {site.microgrids[n].name} would pass max_controllable_kw"
                    for n in np.flatnonzero(past)
                ]
            reasons += [
                text
                for end in (
                    step.with_kw(battery=bands.laid_over(step["battery"], kw)) for kw in bands.battery_kw
                )
                for text in model.past_assets(
                    "battery", state, around, end, self._physics.grid_kw(around, end)
                )
            ]
            bounded = bands.rows & np.isfinite(bands.grid_kw)
            lowest_kw = np.where(bounded[0], np.minimum(lowest_kw, bands.grid_kw[0]), lowest_kw)
            highest_kw = np.where(bounded[1], np.maximum(highest_kw, bands.grid_kw[1]), highest_kw)
            open_ended |= bands.rows & ~bounded
        if (
            state.islanded is not None
        ):  # no meter moves there: the device that forms the grid takes the change
            over_kw = grid_kw - sunniest_kw - absorbable_kw(site, state, step, around.hours)
            reasons += [
                f"at its solar limit, {site.microgrids[n].name} would have {over_kw[n]:.4g} kW too much"
                for n in np.flatnonzero(state.islanded & curtailed & (over_kw > TOLERANCE["kW"]))
            ]
            open_ended &= ~state.islanded
            lowest_kw, highest_kw, grid_kw, surely_kw, unconfirmed_kw = (
                np.array([lowest_kw, highest_kw, grid_kw, surely_kw, unconfirmed_kw]) * ~state.islanded
            )
            around = replace(around, load_kw=around.load_kw * ~state.islanded)
        endless = (open_ended & (np.isfinite(bounds[:2]) | bool(site.feeder))).any(axis=0)
        reasons += [f"nothing bounds the meter of {site.microgrids[n].name}" for n in np.flatnonzero(endless)]
        idle_kw = around.load_kw - surely_kw
        own_kvar = np.zeros(len(grid_kw)) if state.own_kvar is None else state.own_kvar
        kvar, more_kvar = around.load_kw * self._physics.kvar_per_kw + own_kvar, [step.reactive_kvar] * 2
        if command.kvar is not None:  # one that is not counted on may follow, or go on as it is measured
            more_kvar[1] = np.nan_to_num(command.kvar - own_kvar)
        ranges_kva = np.add(
            [lowest_kw, highest_kw + unconfirmed_kw], 1j * (kvar + np.sort(more_kvar, axis=0))
        )
        for after_kva in self._physics.network.corners(ranges_kva[0], ranges_kva[1], around.shapes):
            after_kw, added_kvar = after_kva.real, after_kva.imag - kvar
            before_kw = idle_kw + unconfirmed_kw * (after_kw > lowest_kw + NEGLIGIBLE_KW)
            if np.hypot(after_kw - grid_kw, added_kvar - more_kvar[0]).max() > TOLERANCE["kW"]:
                harmed, _ = model.at_meters(before_kw, after_kw, kvar, around.shapes, added_kvar, bounds)
                reasons += [f"at the end of its range, {text}" for text in harmed]
        ends_kw = np.where(open_ended, [[-np.inf], [np.inf]], [lowest_kw, highest_kw + unconfirmed_kw])
        reasons += model.past_agreement(
            forecast, step, np.array([idle_kw, idle_kw + unconfirmed_kw]), ends_kw
        )
        return tuple(reasons)

    def _past_ratings(
        self, state: State, around: Surroundings, command: Command, step: Step, surely_kw: Floats
    ) -> list[str]:
        """Reactive power must fit beside any solar power up to its limit, and at both ends of a band."""
        if command.kvar is None:
            return []
        kvar, limit_kw = np.where(np.isnan(command.kvar), 0.0, command.kvar), command.renewable_limit_kw
        battery_kw = np.array([step.battery_kw] * 2)
        if bands := command.bands:
            battery_kw = np.where(bands.rows, bands.battery_kw, battery_kw)
        sun_kw = (
            np.where(np.isfinite(limit_kw), limit_kw, around.renewable_kw),
            np.minimum(surely_kw, limit_kw),
        )
        inverter_kw = np.abs(battery_kw - sun_kw).max(axis=0) * (
            kvar != 0
        )  # with none, they clip by themselves
        past = self._plant_model.past_inverters(inverter_kw, kvar, self._physics.max_kvar * ~state.islands)
        return [f"at the end of its range, {text}" for text in past]


def doubts_kw(site: Site, seen: Snapshot, renewable_kw: Floats) -> tuple[Floats, Floats]:
    """(N,) each: the renewable power that is surely there, and the import that only sub-meters show."""
    surely_kw, unconfirmed_kw = renewable_kw.copy(), np.zeros(len(renewable_kw))
    for name in seen.curtailed:
        n = site.index[name]
        surely_kw[n] = min(surely_kw[n], seen.readings[name].renewable_kw or 0.0)
    for name, kw in seen.unconfirmed_kw.items():
        unconfirmed_kw[site.index[name]] = kw
    return surely_kw, unconfirmed_kw


def _bound(power_kw: float) -> float | None:
    return _tidy(power_kw) if np.isfinite(power_kw) else None


def _tidy(power_kw: float) -> float:
    """Cut to the milliwatt toward zero, so that rounding never passes a rating."""
    return int(round(float(power_kw) * 1e6, 3)) / 1e6
