"""Why each scheduled asset runs or waits, read from its channels and the plan. No kind is named here."""

from collections.abc import Iterator

import numpy as np

from controller.control.decision import Decision, FallbackLevel
from controller.control.present import slot_in
from controller.daemon.status import Status
from controller.planning.result import Plan, Relaxed
from controller.web.reasons.reason import IDLE_KW, Reason, clock
from gridmodel.arrays import Floats
from gridmodel.assets.base import Asset
from gridmodel.settings.equipment import Microgrid
from gridmodel.site import Site

RUNNING_KW = 0.01
NOTABLE = 0.02  # of a price, or of an asset's highest planned power


def is_island(microgrid: Microgrid, status: Status) -> bool:
    reading = status.devices[microgrid.name].reading
    return microgrid.off_grid or (reading is not None and reading.on_grid is False)


def shed_kw(site: Site, microgrid: Microgrid, status: Status) -> float | None:
    """As measured; or else the shortfall that the step in force foresees. None where no load is ever shed."""
    reading, step = status.devices[microgrid.name].reading, status.decision and status.decision.step
    for row, _, asset in _scheduled(site, microgrid):
        if asset.implicit and reading:
            kw = asset.values(reading).get("kw", step.asset_kw[row] if step else None)
            return None if kw is None else max(0.0, -float(kw))
    return None


def unmet_needs(site: Site, status: Status) -> dict[tuple[str, str], list[Relaxed]]:
    """By microgrid and asset, the limits of scheduled assets that the plan in force has relaxed."""
    found: dict[tuple[str, str], list[Relaxed]] = {}
    if (decision := status.decision) and decision.plan and _slot(site, decision) is not None:
        places = {
            site.asset_place(group, k): (site.microgrids[n].name, asset.name)
            for group in site.assets.scheduled
            for k, n, asset in group
            if not asset.implicit
        }
        for limit in (limit for limit in decision.plan.relaxed if limit.where in places):
            found.setdefault(places[limit.where], []).append(limit)
    return found


def asset_reasons(site: Site, status: Status) -> dict[tuple[str, str], Reason]:
    """By microgrid and asset."""
    found, unmet = {}, unmet_needs(site, status)
    for microgrid in (site.microgrids[site.index[name]] for name in status.devices):
        for row, k, asset in _scheduled(site, microgrid):
            reason = _reason(site, status, microgrid, asset, row, k)
            for limit in unmet.get((microgrid.name, asset.name), ()):
                assert status.decision and status.decision.plan
                by = clock(
                    site, site.time_grid.end(status.decision.plan.forecast.slots[limit.slot]), status.time
                )
                missed = f"{limit.limit} is missed by {limit.amount:.3g} {limit.unit} at {by}"
                reason = Reason("unmet", f"Its need cannot be met: {missed}.").then(reason.text)
            found[microgrid.name, asset.name] = reason
    return found


def _scheduled(site: Site, microgrid: Microgrid) -> Iterator[tuple[int, int, Asset]]:
    """Each with its row in a step, and in its kind's arrays."""
    own = site.index[microgrid.name]
    return ((g.rows.start + k, k, asset) for g in site.assets.scheduled for k, n, asset in g if n == own)


def _slot(site: Site, decision: Decision) -> int | None:
    """A fresh plan's first step stays in force past its slot, until the next plan is ready."""
    if decision.plan is None:
        return None
    slot = slot_in(site, decision.plan.forecast, decision.seen)
    return 0 if slot is None and decision.rung is FallbackLevel.PLAN else slot


def _reason(site: Site, status: Status, microgrid: Microgrid, asset: Asset, row: int, k: int) -> Reason:
    decision, reading = status.decision, status.devices[microgrid.name].reading
    if status.role == "standby" or reading is None:
        return Reason("standby" if reading else "silent", "")
    if asset.implicit:
        return _shedding(site, status, microgrid, asset, k)
    values = asset.values(reading)
    if missing := [c.name for c in asset.measured() if c.required and c.name not in values]:
        return Reason("device", f"With no {' or '.join(missing)} reading, it is left to its own control.")
    switches = [channel for channel in asset.measured() if channel.unit == "switch"]
    for channel in (c for c in switches if c.required and not values[c.name]):
        return Reason("idle", f"Not {channel.label.lower()}.")
    if decision is None or decision.step is None:
        return Reason("fallback", "Nothing is sent, so it follows its own control.")
    if not decision.state.assets[asset.kind].available[k]:
        return Reason("device", "It is not commanded just now, and follows its own control.")
    kw, slot = float(decision.step.asset_kw[row]), _slot(site, decision)
    if status.commands.paused or decision.rung is FallbackLevel.RULE or slot is None:
        cause = "While control is paused" if status.commands.paused else "With no usable plan"
        return Reason("fallback", f"{cause}, it {'runs at' if kw else 'is off, which is'} its safe default.")
    assert decision.plan
    asked = " ".join(f"\u201c{c.label}\u201d is on." for c in switches if c.settable and values.get(c.name))
    planned = _Planned(site, status, decision.plan, slot, site.index[microgrid.name])
    reason = planned.reason(decision.plan.outputs[asset.kind]["kw"][k, slot:], kw)
    return Reason("operator", asked).then(reason.text) if asked else reason


def _shedding(site: Site, status: Status, microgrid: Microgrid, asset: Asset, k: int) -> Reason:
    decision, reading = status.decision, status.devices[microgrid.name].reading
    if (kw := shed_kw(site, microgrid, status) or 0.0) > IDLE_KW:
        if reading and asset.is_available(reading):
            return Reason("shed", f"{kw:.1f} kW of load is being shed.")
        return Reason("shed", f"Supply is {kw:.1f} kW short, and no device sheds load on command.")
    if decision and decision.plan and (slot := _slot(site, decision)) is not None:
        ahead_kw = -decision.plan.outputs[asset.kind]["kw"][k, slot:]
        if len(short := np.flatnonzero(ahead_kw > IDLE_KW)):
            start = clock(site, max(decision.plan.forecast.slots[slot + short[0]], status.time), status.time)
            return Reason("will_shed", f"The plan sheds up to {ahead_kw.max():.1f} kW of load from {start}.")
    return Reason("idle", "No load is shed.")


class _Planned:
    """An asset's power against its plan, and against what energy is worth at its meter."""

    def __init__(self, site: Site, status: Status, plan: Plan, slot: int, n: int) -> None:
        self._site, self._now, self._slots = site, status.time, plan.forecast.slots[slot:]
        self._price = plan.local_price[n, slot:] / (site.weights.purchase or 1.0)
        self._tariff = plan.forecast.import_price[slot:]
        self._is_island = is_island(site.microgrids[n], status)

    def reason(self, planned_kw: Floats, kw: float) -> Reason:
        runs = np.abs(planned_kw) > max(RUNNING_KW, NOTABLE * np.abs(planned_kw).max())
        expected_kw = abs(planned_kw.item(0))
        if abs(kw) > RUNNING_KW:
            if expected_kw <= RUNNING_KW:
                return Reason("running", "Running, as the readings call for more than the plan did.")
            runs[0] = True
            until = f"until {self._clock(int(np.argmin(runs)))}" if not runs.all() else "to the plan's end"
            held = f" The plan expected {expected_kw:.1f} kW." * (abs(kw) < 0.9 * expected_kw)
            return Reason("running", f"Planned to run {until}.{held}")
        if runs[0]:
            return Reason("waiting", "Planned for this slot, but off just now: for a limit, or for its turn.")
        if not runs.any():
            return Reason("idle", f"Nothing is planned for it before {self._clock(len(runs))}.")
        start = int(np.argmax(runs))
        waiting, unit = f"Waiting until {self._clock(start)}", f"{self._site.currency}/kWh"
        if planned_kw[start] < 0:
            return Reason("waiting", f"{waiting}, when its power is needed.")
        if self._is_island:
            return Reason("waiting", f"{waiting}, when the island has power to spare for it.")
        now, then = self._tariff[[0, start]]
        if now - then > NOTABLE * abs(now) + 1e-4:
            return Reason("waiting", f"{waiting}, when import costs {then:z.3f} {unit} and not {now:z.3f}.")
        now, then = self._price[[0, start]]
        if now - then <= NOTABLE * abs(now) + 1e-4:
            return Reason("waiting", f"{waiting}, as sooner is no cheaper.")
        if now > (1 + NOTABLE) * self._tariff[0] + 1e-4:  # a limit sets the price
            return Reason("waiting", f"{waiting}, when there is more power to spare.")
        return Reason("waiting", f"{waiting}, when energy is worth {then:z.3f} {unit} and not {now:z.3f}.")

    def _clock(self, slot: int) -> str:
        return clock(self._site, self._slots[0] + slot * self._site.time_grid.length, self._now)
