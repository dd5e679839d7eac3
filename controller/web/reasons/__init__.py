"""Why each battery does what it does: an operator command, a fallback, a limit or the price."""

from controller.control.decision import FallbackLevel
from controller.control.present import slot_in
from controller.control.protection import Protection
from controller.daemon.status import Status
from controller.web.reasons.reason import IDLE_KW, Reason
from controller.web.reasons.tracked import TrackedReasons
from gridmodel.site import Site

__all__ = ["Reason", "reasons"]


def reasons(site: Site, status: Status) -> list[Reason]:
    """One for each microgrid."""
    decision, tracked = status.decision, None
    if decision and decision.plan and decision.step:
        # A fresh plan's first step stays in force past its slot, until the next plan is ready.
        slot = (
            0 if decision.rung is FallbackLevel.PLAN else slot_in(site, decision.plan.forecast, decision.seen)
        )
        tracked = None if slot is None else TrackedReasons(site, decision, slot)
    return [
        _outside_the_plan(site, status, name)
        or (tracked.reason(n) if tracked else Reason("fallback", "No plan covers this slot."))
        for name, n in site.index.items()
    ]


def _outside_the_plan(site: Site, status: Status, name: str) -> Reason | None:
    decision, n, device = status.decision, site.index[name], status.devices.get(name)
    if status.role == "standby":
        return Reason("standby", "Another controller is in charge.")
    if device and device.reading is None and Protection.OUTAGE in device.protections:
        return Reason("silent", "After a grid outage, it is released to its own mode.")
    if device is None or device.reading is None:
        return Reason("silent", "Planned as uncontrolled load, with its links idle.")
    if decision and (reading := decision.seen.readings.get(name)) and site.microgrids[n].battery:
        if reading.soc is None:
            return Reason("device", "It reports no state of charge, so it is released to its own mode.")
        if name in decision.seen.own_mode:
            return Reason("device", "It cannot be controlled reliably, so it is released to its own mode.")
    if decision and name in decision.overridden and (override := status.commands.overrides.get(name)):
        return Reason("override", f"Held by the operator until {override.until.astimezone(site.zone):%H:%M}.")
    if status.commands.paused:
        return Reason("pause", "The operator has paused control.")
    if decision is None or name not in decision.seen.readings:
        return Reason("waiting", "Waiting for its first plan.")
    if decision.step is None:
        return Reason("fallback", "Nothing is safe to send, so it follows its own default.")
    if decision.rung is FallbackLevel.RULE:
        moving = abs(decision.step.battery_kw[n]) > IDLE_KW or decision.step.curtail_kw[n] > IDLE_KW
        action = "moves it only to meet a grid or feeder limit" if moving else "keeps it idle"
        return Reason("fallback", f"With no usable plan, the fallback rule {action}.")
    return None
