"""The reasons of a battery that runs at the plan's power."""

import numpy as np

from controller.planning.result import Plan
from controller.web.reasons.binding import Binding, Limit
from controller.web.reasons.reason import IDLE_KW, Reason, clock
from gridmodel.site import Site


class PlannedReasons:
    """Reads a battery's reason from the plan: its local price now, and where the plan takes it next."""

    def __init__(self, site: Site, binding: Binding, plan: Plan, slot: int) -> None:
        self._site, self._binding, self._plan, self._slot = site, binding, plan, slot

    def reason(self, n: int) -> Reason:
        planned_kw = self._plan.battery_kw[n, self._slot]
        if abs(planned_kw) <= IDLE_KW:
            return self._waiting(n)
        limit = self._binding.at(n, self._slot)
        return self._charging(n, limit) if planned_kw > 0 else self._discharging(n, limit)

    def without_battery(self, n: int) -> Reason:
        return Reason("none", f"Energy is worth {self._price(n, self._slot)} here.")

    def kept_for(self, n: int) -> Limit | None:
        """The limit that the plan's next period of discharging serves."""
        later = self._next_period(n, sign=-1)
        limit = None if later is None else self._binding.at(n, later)
        return limit if limit and limit.scarce else None

    def _charging(self, n: int, limit: Limit | None) -> Reason:
        if limit and not limit.scarce:
            return Reason(limit.driver, f"Taking power to {limit.aim}.")
        storing = f"Storing energy at {self._price(n, self._slot)}"
        if self._metered_kw(n) <= IDLE_KW:
            storing = f"Storing surplus, which would sell at {self._tariff('export_price')},"
        capped = f" No faster, to {limit.aim}." if limit else ""
        if (later := self._next_period(n, sign=-1)) is not None:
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
        if (later := self._next_period(n, sign=1)) is None:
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

    def _next_period(self, n: int, sign: int) -> int | None:
        """The best-priced slot of the next period of charging (1) or discharging (-1)."""
        signed_kw = sign * self._plan.battery_kw[n, self._slot :]
        period = np.flatnonzero(signed_kw > IDLE_KW)
        if not len(period):
            return None
        reversals = period[0] + np.flatnonzero(signed_kw[period[0] :] < -IDLE_KW)
        period = self._slot + (period[period < reversals[0]] if len(reversals) else period)
        return int(period[np.argmin(np.round(sign * self._plan.local_price[n, period], 4))])

    def _metered_kw(self, n: int) -> float:
        plan = self._plan
        return float(
            (plan.flows.substation_kw if self._site.metered_at_substation else plan.grid_kw[n])[self._slot]
        )

    def _tariff(self, key: str) -> str:
        return f"{getattr(self._plan.forecast, key)[self._slot]:.3f} {self._site.currency}/kWh"

    def _price(self, n: int, slot: int) -> str:
        return f"{round(self._plan.local_price[n, slot], 3) + 0.0:.3f} {self._site.currency}/kWh"

    def _clock(self, slot: int) -> str:
        return clock(self._site, self._plan.forecast.slots[slot], self._plan.forecast.slots[self._slot])
