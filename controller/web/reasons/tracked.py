"""A battery's reason under a plan's rule: a limit, the worth of stored energy, the meter, or the plan."""

from math import isfinite

import numpy as np

from controller.control.decision import Decision, FallbackLevel
from controller.control.lease_book import DEADBAND
from controller.control.tracking import Mode
from controller.web.reasons.binding import Binding
from controller.web.reasons.limits import LimitReasons
from controller.web.reasons.planned import PlannedReasons
from controller.web.reasons.reason import IDLE_KW, NEAR_SOC, Reason
from controller.web.regulation import COVERS_LOAD, STORES_SURPLUS
from gridmodel.arrays import Floats
from gridmodel.site import Site
from gridmodel.storage import floor_kwh


class TrackedReasons:
    """`slot` is the one of the decision's plan that its policy was made from."""

    def __init__(self, site: Site, decision: Decision, slot: int) -> None:
        plan, policy, step, verdict = decision.plan, decision.policy, decision.step, decision.verdict
        assert plan and policy and step and verdict
        self._site, self._decision, self._slot = site, decision, slot
        self._plan, self._policy, self._step, self._state = plan, policy, step, decision.state
        self._binding, self._limits = Binding(site, decision.state, plan), LimitReasons(site, decision)
        self._planned = PlannedReasons(site, self._binding, plan, slot)
        self._buy, self._sell = plan.forecast.import_price[slot], plan.forecast.export_price[slot]

        def pool(values: Floats) -> Floats:
            """Each microgrid's sum over those behind its meter."""
            return np.full_like(values, values.sum()) if policy.pooled else values

        capacity_kwh, bottom_kwh = site.batteries.capacity_kwh, floor_kwh(site, decision.state)
        self._floor_soc = bottom_kwh / capacity_kwh.clip(1e-9)
        movable = decision.state.movable
        self._level_soc = (policy.level_kwh + pool(bottom_kwh * movable)) / pool(capacity_kwh * movable).clip(
            1e-9
        )
        # What the meter would show at the policy's power; and the move that would bring it into the band.
        metered_kw = pool(verdict.grid_kw + policy.battery_kw - step.battery_kw) + policy.offset_kw
        self._to_band_kw = metered_kw.clip(*policy.band_kw) - metered_kw
        self._pooled_kw = pool(step.battery_kw - policy.battery_kw)

    def reason(self, n: int) -> Reason:
        return self._battery(n).then(self._curtailment(n))

    def _battery(self, n: int) -> Reason:
        microgrid, kw = self._site.microgrids[n], self._step.battery_kw[n]
        battery, soc = microgrid.battery, self._decision.seen.readings[microgrid.name].soc
        if self._state.islands[n]:
            return self._in_an_island(n, soc if battery else None)
        if battery is None or soc is None:
            return self._planned.without_battery(n)
        if limited := self._limits.reason(n):
            return limited
        if kw > IDLE_KW and self._policy.battery_kw[n] > IDLE_KW and soc < self._floor_soc[n] - NEAR_SOC:
            return Reason("soc_limit", f"Returning to its floor of {self._floor_soc[n]:.0%}.")
        if kw < -IDLE_KW and self._policy.battery_kw[n] < -IDLE_KW and soc > battery.max_soc + NEAR_SOC:
            return Reason("soc_limit", f"Returning to its ceiling of {battery.max_soc:.0%}.")
        if max(self._state.max_charge_kw[n], self._state.max_discharge_kw[n]) <= IDLE_KW:
            return Reason("device", "The battery allows no power just now.")
        stopped = self._stopped(n, soc)
        if priced := self._by_worth(n):
            return Reason(stopped.driver, priced.text).then(stopped.text) if stopped else priced
        planned_kw = self._plan.battery_kw[n, self._slot]
        if abs(kw - planned_kw) > self._tolerance_kw(n):
            return self._off_the_plan(n, planned_kw, stopped)
        reason = self._planned.reason(n)
        if abs(planned_kw) <= IDLE_KW and (edge := self._edge(n, soc, -1) or self._edge(n, soc, 1)):
            return edge.then(reason.text)
        return reason

    def _in_an_island(self, n: int, soc: float | None) -> Reason:
        """No tariff applies, and the limits of zero on its meter are none that a user has set."""
        if soc is None:
            return Reason("island", "With no grid and no battery, supply must match the load at each moment.")
        kw = self._step.battery_kw[n]
        edge = (self._edge(n, soc, -1) or self._edge(n, soc, 1)) if abs(kw) <= IDLE_KW else None
        balancing = Reason("island", "With no grid, the battery takes any surplus and covers any deficit.")
        return balancing.then(edge.text) if edge else balancing

    def _by_worth(self, n: int) -> Reason | None:
        """The worth was taken at the plan's start. A battery may since have reached the level that it set."""
        policy, purchase = self._policy, self._site.weights.purchase
        if policy.worth is None or not purchase:
            return None
        if not isfinite(worth := policy.worth[0 if policy.pooled else n] / purchase):
            return None
        prices = f"{self._buy:z.3f} to buy and {self._sell:z.3f} to sell"
        compared = f"A stored kWh is worth {worth:z.3f} {self._site.currency} against {prices}"
        match self._decision.mode(n):
            case Mode.SELF_CONSUMPTION:
                action = f", so it follows {self._meter}{self._between(n)}"
            case Mode.CHARGE if worth < self._buy:  # only the SoC band makes it buy at a loss
                return Reason(
                    "soc_limit", "It was under its floor, and charges as planned until the next plan."
                )
            case Mode.CHARGE:
                action = ", so it charges from the grid, and stores any surplus too"
            case Mode.SELL if policy.battery_kw[n] < -IDLE_KW:
                action = ", so it sells stored energy, and covers the load"
            case Mode.HOLD if worth >= self._buy:
                action = ", so it saves any charge for later, and stores a surplus"
            case Mode.HOLD if policy.pooled and np.isinf(policy.band_kw[1, 0]):
                action = "; while another battery behind the meter charges, it only stores a surplus"
            case Mode.HOLD:
                action = (
                    "; after losses and wear, discharging further would not pay, so it only stores a surplus"
                )
            case Mode.SELL if worth <= self._sell:
                action = ", so it covers the load, and a surplus is not stored"
            case Mode.SELL:
                action = "; after losses, storing more would not pay, so it only covers the load"
            case Mode.FIXED if abs(policy.battery_kw[n]) > IDLE_KW:
                action = f", so it {'buys' if policy.battery_kw[n] > 0 else 'sells'} at a fixed power"
            case _:
                action = "; after losses and wear, following the meter would not pay"
        reason = Reason("price", f"{compared}{action}.")
        beyond_prices = worth > self._plan.forecast.import_price.max()
        if beyond_prices and (kept := self._planned.kept_for(n)):
            return Reason(kept.driver, reason.text).then(f"The energy is there to {kept.aim}.")
        return reason

    def _between(self, n: int) -> str:
        """The levels at which the mode ends, where they lie inside the SoC band."""
        lowest, highest = self._level_soc[:, n]
        down = f"down to {lowest:.0%}" * bool(self._policy.level_kwh[0, 0 if self._policy.pooled else n] > 0)
        up = f"up to {highest:.0%}" * bool(highest < self._site.batteries.max_soc[n] - NEAR_SOC)
        return f" {' and '.join(filter(None, (down, up)))}".rstrip()

    def _off_the_plan(self, n: int, planned_kw: float, stopped: Reason | None) -> Reason:
        kw, mode = self._step.battery_kw[n], self._decision.mode(n)
        expected = f"The plan expected {planned_kw:+z.1f} kW."
        if self._decision.rung is FallbackLevel.OVERRIDE:
            return Reason("override", f"Set from the readings, around another battery's override. {expected}")
        follows = mode in (STORES_SURPLUS if kw > planned_kw else COVERS_LOAD)
        if follows and self._to_band_kw[n] * (kw - planned_kw) > 0:
            if not self._plan.sees_meter:
                action = "hold its agreed part of the shared meter"
            elif kw > planned_kw:
                action = f"export nothing at {self._sell:z.3f} {self._site.currency}/kWh"
            else:
                action = f"import nothing at {self._buy:z.3f} {self._site.currency}/kWh"
            following = Reason("price", f"Following {self._meter}, to {action}.")
            return following.then(stopped.text if stopped else expected)
        if stopped:
            return stopped.then(expected)
        return Reason("device", f"Held by its stored energy, or by its device's write limits. {expected}")

    def _stopped(self, n: int, soc: float) -> Reason | None:
        """What keeps the battery from the power that its mode asks for, if anything does."""
        mode, to_band_kw = self._decision.mode(n), self._to_band_kw[n]
        follows = mode in (STORES_SURPLUS if to_band_kw > 0 else COVERS_LOAD)
        short_kw = to_band_kw * follows - self._pooled_kw[n]
        if abs(short_kw) <= self._tolerance_kw(n):
            return None
        sign, state = (1 if short_kw > 0 else -1), self._state
        if edge := self._edge(n, soc, sign):
            return edge
        allowed_kw = (state.max_charge_kw if sign > 0 else state.max_discharge_kw)[n]
        if sign * self._step.battery_kw[n] < allowed_kw - IDLE_KW:
            return None
        if allowed_kw < state.rated_kw[int(sign < 0), n] - IDLE_KW:
            action = "charge" if sign > 0 else "discharge"
            return Reason("device", f"The battery can {action} at only {allowed_kw:.1f} kW just now.")
        return Reason("price", f"It is at its rating of {allowed_kw:g} kW.")

    def _edge(self, n: int, soc: float, sign: int) -> Reason | None:
        """The end of the SoC band that stops charging (1) or discharging (-1)."""
        name, seen = self._site.microgrids[n].name, self._decision.seen
        floor, ceiling = self._floor_soc[n], self._site.batteries.max_soc[n]
        if sign < 0 and soc <= floor + NEAR_SOC:
            return Reason("soc_limit", f"At its floor of {floor:.0%}.")
        if sign > 0 and soc >= ceiling - NEAR_SOC:
            return Reason("soc_limit", "It is full.")
        if name in (seen.at_ceiling if sign > 0 else seen.at_floor):
            action = "charge" if sign > 0 else "discharge"
            return Reason(
                "soc_limit", f"It left its SoC band, and will not {action} until it is well inside."
            )
        return None

    def _curtailment(self, n: int) -> str:
        if (curtail_kw := self._step.curtail_kw[n]) <= IDLE_KW:
            return ""
        limit = self._limits.curtailing(n) or self._binding.at(n, self._slot)
        cause = f"to {limit.aim}" if limit and not limit.scarce else "as exporting it would not pay"
        if self._state.islands[n]:
            cause = "as the island can neither use nor store it"
        if self._site.microgrids[n].name in self._decision.seen.curtailed:  # what it could give is unknown
            return f"Curtailing all above {self._decision.renewable_limit_kw[n]:.1f} kW {cause}."
        return f"Curtailing {curtail_kw:.1f} kW {cause}."

    def _tolerance_kw(self, n: int) -> float:
        return max(IDLE_KW, DEADBAND * float(self._state.rated_kw[:, n].max()))

    @property
    def _meter(self) -> str:
        return "the substation's meter" if self._policy.pooled else "the meter"
