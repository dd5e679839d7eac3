"""The fallback ladder, and the renewal of a step. No step leaves here without the plant model's word."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from controller.loop.decision import NEGLIGIBLE_KW, Decision, Orders, Rung, limit_kw, room_kwh
from controller.loop.outlooks import brought_forward, from_readings, slot_in
from controller.loop.rule import Rule
from controller.planning.result import Plan
from gridmodel.arrays import Floats
from gridmodel.conditions import Snapshot, State, Step
from gridmodel.site import Site
from simulator.check import PlantModel


class Ladder:
    """A pending decision has no step yet. It comes back with one, or with the reason why not."""

    def __init__(self, site: Site, plant_model: PlantModel) -> None:
        self._site, self._plant_model = site, plant_model

    def attempt(self, pending: Decision, rung: Rung, step: Step) -> Decision:
        """The only way by which a decision gets a step."""
        assert pending.outlook is not None
        verdict = self._plant_model.check(pending.state, pending.outlook, step)
        if verdict.safe:
            checked = replace(pending, rung=rung, step=step, verdict=verdict)
            return self._lifted_gently(checked) if pending.seen.curtailed else checked
        because = f"the {rung.replace('_', ' ')}'s step was rejected: {'; '.join(verdict.reasons)}"
        return replace(pending, because=(*pending.because, because), rejected=pending.rejected + 1)

    def descend(self, pending: Decision) -> Decision:
        """With no fresh plan: this slot of the last good one, else the rule, else nothing."""
        plan = pending.plan
        if plan and (slot := slot_in(self._site, plan.outlook, pending.seen)) is not None:
            limits_kw = limit_kw(plan.outlook.renewable_kw[:, slot], plan.curtail_kw[:, slot])
            step = self._fitted(pending, plan.step(slot), limits_kw, plan.energy_kwh[:, slot])
            last = self.attempt(pending, Rung.LAST_PLAN, step)
            if last.verdict is None:
                return self._by_rule(last)
            if (
                broken := last.verdict.tolerated
            ):  # harmless, but made for other readings: can the rule mend it?
                because = f"the last plan leaves a limit broken: {'; '.join(broken)}"
                ruled = self._by_rule(replace(pending, because=(*pending.because, because)))
                if ruled.verdict and len(ruled.verdict.tolerated) < len(broken):
                    return ruled
            return last
        return self._by_rule(pending)

    def without_forecast(self, seen: Snapshot, previous: Plan | None, because: str) -> Decision:
        """The ladder on present readings alone."""
        state, outlook = State.measured(self._site, seen), from_readings(self._site, seen)
        pending = Decision(seen, state, outlook, Rung.RELEASE, plan=previous, because=(because,))
        if outlook is None:
            return replace(pending, because=(because, "a load is neither measured nor on file"))
        return self.descend(pending)

    def renew(self, decision: Decision, seen: Snapshot, orders: Orders, hours: float) -> Decision:
        """`decision` under present readings and the operator's orders, checked for the next `hours`."""
        state = State.measured(self._site, seen)
        if decision.outlook is None:
            return replace(decision, seen=seen, state=state)
        outlook = brought_forward(self._site, decision.outlook, seen, hours)
        pending = Decision(seen, state, outlook, Rung.RELEASE, plan=decision.plan, because=decision.because)
        if orders.paused:
            held = self.attempt(pending, Rung.PAUSE, self._ruled(pending, {}, helping=False))
        elif decision.step and decision.verdict:
            limits_kw = decision.renewable_limit_kw
            step = self._fitted(pending, decision.step, limits_kw, decision.verdict.stored_kwh)
            held = self.attempt(pending, decision.rung, step)
            held = replace(held, kept_limit_kw=limits_kw) if held.step else self._by_rule(held)
        else:
            held = self._by_rule(pending)
        return self._overridden(held, orders) if orders.overrides else held

    def _lifted_gently(self, checked: Decision) -> Decision:
        """Nobody knows how much a curtailed source holds back, so it is freed only up to the export limit."""
        assert checked.outlook is not None
        assert checked.step is not None
        assert checked.verdict is not None
        site, made_kw = self._site, checked.outlook.renewable_kw[:, 0] - checked.step.curtail_kw
        held = np.array([name in checked.seen.curtailed for name in site.index]) & site.can_curtail
        room_kw = np.maximum(checked.verdict.grid_kw - site.grid_limits_kw[0], 0.0)
        limits_kw = np.where(held, np.maximum(made_kw, 0.0) + room_kw, np.inf)
        return replace(checked, kept_limit_kw=np.minimum(limits_kw, checked.renewable_limit_kw))

    def _overridden(self, held: Decision, orders: Orders) -> Decision:
        """`held` with the overrides that its batteries can follow, if the site can carry them."""
        lowest_kw, highest_kw = self._reach_kw(held, np.inf)
        asked, because = {}, list(held.because)
        for name, override in orders.overrides.items():
            n = self._site.index[name]
            if override.until <= held.seen.time:
                continue
            if name not in held.seen.readings:
                because.append(f"{name} has no fresh telemetry")
            elif lowest_kw[n] - NEGLIGIBLE_KW <= override.battery_kw <= highest_kw[n] + NEGLIGIBLE_KW:
                asked[n] = override.battery_kw
            else:
                span = f"{lowest_kw[n] + 0.0:.4g} to {highest_kw[n]:.4g} kW"
                because.append(f"the ratings and SoC band of {name} allow {span} just now")
        held = replace(held, because=tuple(because))
        if not asked:
            return held
        tried = replace(held, rung=Rung.RELEASE, step=None, verdict=None)
        if held.step:
            battery_kw = held.step.battery_kw.copy()
            battery_kw[list(asked)] = list(asked.values())
            tried = self.attempt(tried, Rung.OVERRIDE, replace(held.step, battery_kw=battery_kw))
        if tried.step is None:  # the others make room, as far as the rule can
            step = self._ruled(tried, asked, helping=not orders.paused)
            tried = self.attempt(
                replace(tried, because=held.because, kept_limit_kw=None), Rung.OVERRIDE, step
            )
        if tried.step is None:
            return replace(held, because=tried.because)
        return replace(tried, overridden=frozenset(self._site.microgrids[n].name for n in asked))

    def _by_rule(self, pending: Decision) -> Decision:
        ruled = self.attempt(pending, Rung.RULE, self._ruled(pending, {}, helping=True))
        return ruled if ruled.step else self.attempt(ruled, Rung.RULE, Step.rest(self._site))

    def _ruled(self, pending: Decision, fixed: dict[int, float], helping: bool) -> Step:
        assert pending.outlook is not None
        count = len(self._site.microgrids)
        fixed_kw = np.array([fixed.get(n, 0.0) for n in range(count)])
        movable = np.array([helping and n not in fixed for n in range(count)])
        return self._rule.step(pending.state, pending.outlook, fixed_kw, movable)

    @cached_property
    def _rule(self) -> Rule:
        return Rule(self._site)

    def _fitted(self, pending: Decision, step: Step, limits_kw: Floats, aim_kwh: Floats) -> Step:
        """An earlier step, cut back to what the equipment can do now. A limit stays where it was."""
        assert pending.outlook is not None
        state, available_kw = pending.state, pending.outlook.renewable_kw[:, 0]
        return Step(
            battery_kw=np.clip(step.battery_kw, *self._reach_kw(pending, aim_kwh)),
            curtail_kw=np.maximum(available_kw - limits_kw, 0.0) * state.controllable,
            sent_kw=np.clip(step.sent_kw, -state.max_link_kw, state.max_link_kw),
        )

    def _reach_kw(self, pending: Decision, aim_kwh: Floats | float) -> tuple[Floats, Floats]:
        """The lowest and highest battery powers that stay in the band, from when the SoC was read."""
        assert pending.outlook is not None
        seen, state = pending.seen, pending.state
        hours = np.full(len(self._site.microgrids), pending.outlook.hours[0])
        for name, reading in seen.readings.items():
            hours[self._site.index[name]] += max((seen.time - reading.time).total_seconds(), 0.0) / 3600
        give_kwh, take_kwh = room_kwh(self._site, state, aim_kwh)
        return -np.minimum(state.max_discharge_kw, give_kwh / hours), np.minimum(
            state.max_charge_kw, take_kwh / hours
        )
