"""Why each battery does what it does: an order, a fallback, a limit or the price."""

from dataclasses import dataclass

import numpy as np

from controller.loop.decision import Decision, Rung
from controller.loop.outlooks import slot_in
from controller.loop.records import Status
from controller.planning.result import Plan
from controller.web.binding import Binding, Limit
from gridmodel.site import Site

IDLE_KW = 0.05
NEAR_SOC = 0.005


@dataclass(frozen=True)
class Reason:
    driver: str
    text: str


def reasons(site: Site, status: Status) -> list[Reason]:
    """One for each microgrid."""
    decision, reading = status.decision, None
    if decision and decision.plan:
        # A fresh plan's first step stays in force past its slot, until the next plan is ready.
        slot = 0 if decision.rung is Rung.PLAN else slot_in(site, decision.plan.outlook, decision.seen)
        reading = None if slot is None else _PlanReading(site, decision, decision.plan, slot)
    return [
        _outside_the_plan(site, status, name)
        or (reading.reason(n) if reading else Reason("fallback", "No plan covers this slot."))
        for name, n in site.index.items()
    ]


def _outside_the_plan(site: Site, status: Status, name: str) -> Reason | None:
    decision, n = status.decision, site.index[name]
    if status.role == "standby":
        return Reason("standby", "Another controller is in charge.")
    if name not in status.devices or status.devices[name].reading is None:
        return Reason("silent", "Planned as uncontrolled load, with its links at rest.")
    if decision and name in decision.overridden and (override := status.orders.overrides.get(name)):
        return Reason("override", f"Held by the operator until {override.until.astimezone(site.zone):%H:%M}.")
    if status.orders.paused:
        return Reason("pause", "The operator has paused control.")
    if decision is None or name not in decision.seen.readings:
        return Reason("waiting", "Waiting for its first plan.")
    if decision.step is None:
        return Reason("fallback", "Nothing is safe to send, so it follows its own default.")
    if decision.rung is Rung.RULE:
        moving = abs(decision.step.battery_kw[n]) > IDLE_KW or decision.step.curtail_kw[n] > IDLE_KW
        action = "moves it only to meet a grid or feeder limit" if moving else "rests it"
        return Reason("fallback", f"With no usable plan, the fallback rule {action}.")
    return None


class _PlanReading:
    """Reads a battery's motive off the plan: its local price now, and where the plan takes it next."""

    def __init__(self, site: Site, decision: Decision, plan: Plan, slot: int) -> None:
        self._site, self._state, self._plan, self._slot = site, decision.state, plan, slot
        self._step, self._seen = decision.step or plan.step(slot), decision.seen
        self._binding = Binding(site, decision.state, plan)

    def reason(self, n: int) -> Reason:
        limit = self._binding.at(n, self._slot)
        reason = self._battery(n, limit)
        if (curtail_kw := self._step.curtail_kw[n]) <= IDLE_KW:
            return reason
        cause = f"to {limit.aim}" if limit and not limit.scarce else "as exporting it would not pay"
        return Reason(reason.driver, f"{reason.text} Curtailing {curtail_kw:.1f} kW {cause}.")

    def _battery(self, n: int, limit: Limit | None) -> Reason:
        microgrid, planned_kw = self._site.microgrids[n], self._plan.battery_kw[n, self._slot]
        battery, soc = microgrid.battery, self._seen.readings[microgrid.name].soc
        if battery is None:
            return Reason("none", f"Energy is worth {self._price(n, self._slot)} here.")
        if soc is None:
            return Reason("device", "It reports no state of charge, so it stays at rest.")
        if abs(self._step.battery_kw[n] - planned_kw) > IDLE_KW:
            return Reason("device", f"The plan's {planned_kw:+.1f} kW is cut to what is safe just now.")
        floor = max(battery.min_soc, battery.reserve_soc)
        if planned_kw > IDLE_KW:
            if soc < floor - NEAR_SOC:
                return Reason("soc_limit", f"Returning to its floor of {floor:.0%}.")
            return self._charging(n, limit)
        if planned_kw < -IDLE_KW:
            if soc > battery.max_soc + NEAR_SOC:
                return Reason("soc_limit", f"Returning to its ceiling of {battery.max_soc:.0%}.")
            return self._discharging(n, limit)
        if max(self._state.max_charge_kw[n], self._state.max_discharge_kw[n]) <= IDLE_KW:
            return Reason("device", "The battery allows no power just now.")
        if soc <= floor + NEAR_SOC:
            return Reason("soc_limit", f"At its floor of {floor:.0%}. {self._waiting(n).text}")
        if soc >= battery.max_soc - NEAR_SOC:
            return Reason("soc_limit", f"Full. {self._waiting(n).text}")
        return self._waiting(n)

    def _charging(self, n: int, limit: Limit | None) -> Reason:
        if limit and not limit.scarce:
            return Reason(limit.driver, f"Taking power to {limit.aim}.")
        storing = f"Storing energy at {self._price(n, self._slot)}"
        if self._metered_kw(n) <= IDLE_KW:
            storing = f"Storing surplus, which would sell at {self._tariff('export_price')},"
        capped = f" No faster, to {limit.aim}." if limit else ""
        if (later := self._turn(n, sign=-1)) is not None:
            use = self._use(n, later)
            return Reason(use.driver, f"{storing} {use.text}.{capped}")
        battery = self._site.microgrids[n].battery
        if battery and battery.final_soc and self._plan.local_price[n, self._slot] > 0:
            return Reason("soc_limit", f"{storing} to end the plan at {battery.final_soc[0]:.0%}.{capped}")
        return Reason("price", f"{storing} for after the plan ends.{capped}")

    def _discharging(self, n: int, limit: Limit | None) -> Reason:
        if limit and limit.scarce:
            return Reason(limit.driver, f"Giving power to {limit.aim}.")
        worth = f"Energy is worth {self._price(n, self._slot)} here now"
        if abs(self._metered_kw(n)) <= IDLE_KW:
            worth = f"Covering load that would cost {self._tariff('import_price')}"
        capped = f" No faster, to {limit.aim}." if limit else ""
        if (later := self._turn(n, sign=1)) is None:
            return Reason("price", f"{worth}; keeping the energy would not pay more.{capped}")
        if (coming := self._binding.at(n, later)) and not coming.scarce:
            return Reason(coming.driver, f"Making room for {self._clock(later)}, to {coming.aim}.{capped}")
        refill = f"it refills at {self._plan.local_price[n, later]:.3f} around {self._clock(later)}"
        return Reason("price", f"{worth}; {refill}.{capped}")

    def _waiting(self, n: int) -> Reason:
        ahead_kw = self._plan.battery_kw[n, self._slot :]
        moves, now = np.flatnonzero(np.abs(ahead_kw) > IDLE_KW), self._price(n, self._slot)
        if not len(moves):
            return Reason("price", f"At {now}, no price ahead would repay its losses and wear.")
        later = self._slot + int(moves[0])
        if ahead_kw[moves[0]] < 0:
            use = self._use(n, later)
            return Reason(use.driver, f"At {now}, keeping its energy {use.text}.")
        price = self._plan.local_price[n, later]
        if price > self._plan.local_price[n, self._slot] - 0.001:
            return Reason("price", f"No hurry at {now}: it charges for as little from {self._clock(later)}.")
        return Reason("price", f"At {now}, waiting to charge at {price:.3f} from {self._clock(later)}.")

    def _use(self, n: int, later: int) -> Reason:
        if (limit := self._binding.at(n, later)) and limit.scarce:
            return Reason(limit.driver, f"for {self._clock(later)}, to {limit.aim}")
        worth = self._plan.local_price[n, later]
        return Reason("price", f"for {self._clock(later)}, when it is worth {worth:.3f}")

    def _turn(self, n: int, sign: int) -> int | None:
        """The best-priced slot of the next spell of charging (1) or discharging (-1)."""
        signed_kw = sign * self._plan.battery_kw[n, self._slot :]
        spell = np.flatnonzero(signed_kw > IDLE_KW)
        if not len(spell):
            return None
        reversals = spell[0] + np.flatnonzero(signed_kw[spell[0] :] < -IDLE_KW)
        spell = self._slot + (spell[spell < reversals[0]] if len(reversals) else spell)
        return int(spell[np.argmin(np.round(sign * self._plan.local_price[n, spell], 4))])

    def _metered_kw(self, n: int) -> float:
        plan = self._plan
        return float(
            (plan.flows.substation_kw if self._site.metered_at_substation else plan.grid_kw[n])[self._slot]
        )

    def _tariff(self, key: str) -> str:
        return f"{getattr(self._plan.outlook, key)[self._slot]:.3f} {self._site.currency}/kWh"

    def _price(self, n: int, slot: int) -> str:
        return f"{round(self._plan.local_price[n, slot], 3) + 0.0:.3f} {self._site.currency}/kWh"

    def _clock(self, slot: int) -> str:
        now, then = (self._plan.outlook.slots[k].tz_convert(self._site.zone) for k in (self._slot, slot))
        return f"{then:%H:%M}" if then.date() == now.date() else f"{then:%a %H:%M}"
