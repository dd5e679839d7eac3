"""The fallback chain, and the tracking of a decision. No command leaves here but through the gate."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import repeat

import numpy as np

from controller.control.assets.battery import rated_kw, reach_kw, ruled_kw
from controller.control.cycle import Held
from controller.control.decision import Decision, FallbackLevel, OperatorCommands
from controller.control.estimation.estimator import StateEstimator
from controller.control.fallback_rule import FallbackRule
from controller.control.headroom import AgreedLimits, FeederHeadroom, Headroom, NoHeadroom
from controller.control.policy import Policy, planned_policy
from controller.control.present import as_read, from_readings, present_slot, probing, slot_in, unhoped
from controller.control.reactive_power import ReactiveControl
from controller.control.solar_limits import SolarLimits
from controller.control.tracking import Tracked, Tracker
from controller.planning.result import Plan
from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast, Snapshot, State
from gridmodel.schedule import Step
from gridmodel.site import Site
from simulator.check import PlantModel
from simulator.gate import NEGLIGIBLE_KW, Clearance, Gate

NOTHING_HELD = Held()


class FallbackChain:
    """A pending decision has no step yet. It comes back with one, or with the reason why not.

    `attempt` tries a step on the plant model, as the point around which a rule may move. `engaged` then runs
    that rule on the readings, and only what the gate passes there can be sent.
    """

    def __init__(self, site: Site, plant_model: PlantModel) -> None:
        self._site, self._plant_model = site, plant_model
        self._agreed = plant_model if isinstance(plant_model, AgreedLimits) else None
        self._gate, self._tracker, self.estimator = (
            Gate(site, plant_model),
            Tracker(site),
            StateEstimator(site),
        )

    def attempt(self, pending: Decision, level: FallbackLevel, step: Step) -> Decision:
        forecast = pending.present or pending.forecast
        assert forecast is not None
        verdict = self._plant_model.check(pending.state, forecast, step)
        if verdict.safe:
            return replace(pending, rung=level, step=step, verdict=verdict)
        return _rejected(pending, level, verdict.reasons)

    def engaged(self, tried: Decision, policy: Policy | None = None, held: Held = NOTHING_HELD) -> Decision:
        """Put a rule in force around a step that has passed. By default it holds that step's powers."""
        assert tried.forecast and tried.step and tried.verdict
        site, step, verdict = self._site, tried.step, tried.verdict
        planned = tried.rung in (FallbackLevel.PLAN, FallbackLevel.LAST_PLAN)
        if planned and self._agreed and not self._agreed.may_track(tried.present or tried.forecast):
            policy = None
        if tried.present is None:
            slot = present_slot(site, tried.forecast, tried.seen)
            tried = replace(
                tried, prior=slot, present=as_read(site, slot, tried.seen, tried.forecast.hours[0])
            )
        policy = policy or Policy.fixed(step, verdict.grid_kw, verdict.stored_kwh)
        if step.kvar is not policy.step.kvar:  # the headroom is taken with the step that was checked
            policy = replace(policy, step=replace(policy.step, kvar=step.kvar))
        return self._tracked(replace(tried, policy=policy, headroom=self._headroom(tried)), held)

    def descend(self, pending: Decision) -> Decision:
        """With no fresh plan: this slot of the last good one, else the rule, else nothing."""
        plan = pending.plan
        if plan and (slot := slot_in(self._site, plan.forecast, pending.seen)) is not None:
            last = self.attempt(pending, FallbackLevel.LAST_PLAN, self._fitted(pending, plan, slot))
            broken = last.verdict.tolerated if last.verdict else ()
            if last.step:
                policy = planned_policy(self._site, pending.state, plan, slot)
                step = policy.step.with_kw(
                    policy.step.sent_kw, **{k: last.step[k] for k in pending.state.assets}
                )
                last = self.engaged(last, replace(policy, step=step))
            if last.step is None:
                return self._by_rule(last)
            if broken:  # harmless, but made for other readings: can the rule fix it?
                because = f"the last plan leaves a limit broken: {'; '.join(broken)}"
                ruled = self._by_rule(replace(pending, because=(*pending.because, because)))
                if ruled.verdict and len(ruled.verdict.tolerated) < len(broken):
                    return ruled
            return last
        return self._by_rule(pending)

    def without_forecast(self, seen: Snapshot, previous: Plan | None, because: str) -> Decision:
        """The fallback chain on present readings alone."""
        state, forecast = State.measured(self._site, seen), from_readings(self._site, seen)
        pending = Decision(seen, state, forecast, FallbackLevel.RELEASE, plan=previous, because=(because,))
        if forecast is None:
            return replace(pending, because=(because, "a load is neither measured nor on file"))
        return self.descend(pending)

    def renew(
        self,
        decision: Decision,
        seen: Snapshot,
        commands: OperatorCommands,
        hours: float,
        held: Held = NOTHING_HELD,
    ) -> Decision:
        """One cycle of the fast loop: `decision` under present readings and commands, checked for `hours`."""
        site, state = self._site, State.measured(self._site, seen)
        if decision.forecast is None:
            return replace(decision, seen=seen, state=state)
        prior = present_slot(site, decision.prior or decision.forecast, seen)
        estimate = self.estimator.estimate(as_read(site, prior, seen, hours), seen)
        pending = Decision(
            *(seen, state, decision.forecast, FallbackLevel.RELEASE),
            plan=decision.plan,
            because=decision.because,
            prior=prior,
            present=estimate.forecast,
            bad_sensors=estimate.left_out,
        )
        if commands.paused:
            tracked = self._commanded(
                pending, FallbackLevel.PAUSE, self._ruled(pending, {}, helping=False), None, held
            )
        elif decision.policy and decision.rung is not FallbackLevel.RULE:
            tracked = replace(pending, rung=decision.rung, policy=decision.policy, headroom=decision.headroom)
            tracked = self._tracked(tracked, held)
            tracked = tracked if tracked.step else self._by_rule(tracked, held)
        else:
            tracked = self._by_rule(pending, held)
        return self._overridden(tracked, commands, held) if commands.overrides else tracked

    def _tracked(self, pending: Decision, held: Held) -> Decision:
        """The only way by which a decision gets a command. Each try asks for less."""
        assert pending.policy and pending.headroom and pending.present
        seen, state = pending.seen, pending.state
        # An agreement can change, or run out, while a decision is in force.
        allowed = self._agreed.headroom(pending.present) if self._agreed else pending.headroom
        passed: list[tuple[Clearance, Forecast, Tracked]] = []
        for forecast, tracked in self._commands(pending, allowed, held):
            clearance = self._gate.check(seen, state, forecast, tracked.command)
            if clearance.verdict.safe:
                passed.append((clearance, forecast, tracked))
                # The gate passes a broken limit that idling breaks worse, but a later try may hold it.
                if self._agreed or not clearance.verdict.breaks_feeder:
                    break
        if not passed:
            return _rejected(pending, pending.rung, clearance.verdict.reasons)
        clearance, forecast, tracked = min(passed, key=lambda each: len(each[0].verdict.tolerated))
        clearance = self._with_probes(clearance, forecast)
        pending = replace(pending, headroom=allowed, modes=tracked.modes, present=forecast)
        return replace(pending, step=clearance.step, verdict=clearance.verdict, clearance=clearance)

    def _commands(
        self, pending: Decision, allowed: Headroom, held: Held
    ) -> Iterator[tuple[Forecast, Tracked]]:
        """Each try's command. The first is also made with solar limits that suit these readings."""
        assert pending.policy
        seen, state, policy = pending.seen, pending.state, pending.policy
        solar = self._solar if self._site.feeder and not self._agreed else None
        for forecast, headroom, kvar in self._tries(pending, allowed, held):
            if seen.curtailed and state.islanded is not None:
                forecast = unhoped(self._site, forecast, seen)
            afresh = solar.tries(pending, forecast, headroom, kvar, held) if solar else iter(())
            if not policy.foresight:  # else the plan is the optimum, if the gate passes it
                yield from zip(repeat(forecast), afresh)
            tracked = self._tracker.track(policy, headroom, seen, state, forecast, held, kvar)
            if solar and solar.would_free_sun(pending, forecast, tracked):
                yield from zip(repeat(forecast), afresh)
            yield forecast, tracked
            yield from zip(repeat(forecast), afresh)
            solar = None

    def _tries(
        self, pending: Decision, allowed: Headroom, held: Held
    ) -> Iterator[tuple[Forecast, Headroom, Floats | None]]:
        """With the least reactive power that serves; with the checked step's; and by the readings alone."""
        assert pending.policy and pending.present
        seen, state, policy, present = pending.seen, pending.state, pending.policy, pending.present
        hoped = probing(self._site, present, seen) if seen.curtailed and not policy.foresight else present
        kvar = None
        if state.max_kvar is not None:
            kvar = self._agreed.kvar(present) if self._agreed else policy.step.reactive_kvar
            kvar = kvar.clip(-state.max_kvar, state.max_kvar)
            if self._site.feeder and (least := self._reactive.least(pending, kvar, held)):
                yield hoped, *least
        yield hoped, allowed, kvar
        if seen.curtailed:
            read = as_read(self._site, present, replace(seen, curtailed=frozenset()), 0.0)
            present = replace(present, renewable_kw=read.renewable_kw)
        if self._site.feeder or seen.curtailed:
            yield present, NoHeadroom(allowed), kvar

    def _with_probes(self, clearance: Clearance, forecast: Forecast) -> Clearance:
        """Each is sent only if the gate passes it both followed and ignored."""
        seen, state = clearance.seen, clearance.state
        if seen.probe_kvar and self._agreed and not self._agreed.may_probe(forecast):
            return clearance
        for name, probe_kvar in seen.probe_kvar.items():
            if clearance.command.kvar is not None:
                kvar = clearance.command.kvar.copy()
                kvar[self._site.index[name]] = probe_kvar
                probed = self._gate.check(seen, state, forecast, replace(clearance.command, kvar=kvar))
                clearance = probed if probed.verdict.safe else clearance
        return clearance

    def _headroom(self, tried: Decision) -> Headroom:
        assert tried.forecast and tried.verdict and tried.present and tried.step
        grid_kw, kvar = tried.verdict.grid_kw, tried.step.reactive_kvar
        return self._feeder.around(tried.state, tried.forecast, tried.present, grid_kw, kvar)

    def _commanded(
        self, pending: Decision, level: FallbackLevel, step: Step, rows: list[int] | None, held: Held
    ) -> Decision:
        """`step`, with the batteries of these rows, or all, locked at its powers."""
        tried = self.attempt(pending, level, step)
        if tried.verdict is None:
            return tried
        policy = Policy.fixed(step, tried.verdict.grid_kw, tried.verdict.stored_kwh)
        policy.locked[slice(None) if rows is None else rows] = True
        return self.engaged(tried, replace(policy, absorbs=policy.absorbs & ~policy.locked), held)

    def _overridden(self, tracked: Decision, commands: OperatorCommands, held: Held) -> Decision:
        """`tracked` with the overrides that its batteries can follow, if the site can carry them."""
        lowest_kw, highest_kw = map(
            self._site.batteries_at_meters, self._reach_kw(tracked, np.inf, tracked.step)
        )
        asked, because = {}, list(tracked.because)
        for name, override in commands.overrides.items():
            n = self._site.index[name]
            if override.until <= tracked.seen.time:
                continue
            if name not in tracked.seen.readings:
                because.append(f"{name} has no fresh telemetry")
            elif tracked.state.islands[n]:
                because.append(f"the battery of {name} forms an island's grid")
            elif tracked.seen.released(self._site)[n]:
                because.append(f"the battery of {name} is released to its own mode")
            elif lowest_kw[n] - NEGLIGIBLE_KW <= override.battery_kw <= highest_kw[n] + NEGLIGIBLE_KW:
                asked[n] = override.battery_kw
            else:
                span = f"{lowest_kw[n] + 0.0:.4g} to {highest_kw[n]:.4g} kW"
                because.append(f"the ratings and SoC band of {name} allow {span} just now")
        tracked = replace(tracked, because=tuple(because))
        if not asked:
            return tracked
        tried = pending = _pending(tracked)
        rows = None if commands.paused else list(asked)
        total_kw = np.array([asked.get(n, np.nan) for n in range(len(self._site.microgrids))])
        if tracked.step:
            battery_kw = self._site.shared_among_batteries(total_kw)
            battery_kw = np.where(np.isnan(battery_kw), tracked.step["battery"], battery_kw)
            tried = self._commanded(
                pending, FallbackLevel.OVERRIDE, tracked.step.with_kw(battery=battery_kw), rows, held
            )
        if tried.step is None and tracked.policy and self._site.assets.scheduled:  # those yield first
            locked = tracked.policy.locked | np.isfinite(total_kw)
            policy = replace(
                tracked.policy,
                battery_kw=np.where(np.isnan(total_kw), tracked.policy.battery_kw, total_kw),
                locked=locked,
                absorbs=tracked.policy.absorbs & ~locked,
            )
            overriding = replace(
                pending, rung=FallbackLevel.OVERRIDE, policy=policy, headroom=tracked.headroom
            )
            tried = self._tracked(overriding, held)
        if tried.step is None:  # the others make room, as far as the rule can
            step = self._ruled(pending, asked, helping=not commands.paused)
            tried = self._commanded(
                replace(pending, rejected=tried.rejected), FallbackLevel.OVERRIDE, step, rows, held
            )
        if tried.step is None:
            return replace(tracked, because=tried.because)
        if tried.modes is not None and tracked.modes is not None and tried.step and tracked.step:
            unmoved = np.abs(tried.step.battery_kw - tracked.step.battery_kw) <= NEGLIGIBLE_KW
            unmoved[list(asked)] = False
            tried = replace(tried, modes=np.where(unmoved, tracked.modes, tried.modes))
        return replace(tried, overridden=frozenset(self._site.microgrids[n].name for n in asked))

    def _by_rule(self, pending: Decision, held: Held = NOTHING_HELD) -> Decision:
        for step in self._ruled(pending, {}, helping=True), Step.idle(self._site):
            pending = self.attempt(pending, FallbackLevel.RULE, step)
            if pending.step and (pending := self.engaged(pending, None, held)).step:
                break
        return pending

    def _ruled(self, pending: Decision, fixed: dict[int, float], helping: bool) -> Step:
        forecast = pending.present or pending.forecast
        assert forecast is not None
        count = len(self._site.microgrids)
        fixed_kw = np.array([fixed.get(n, 0.0) for n in range(count)])
        movable = np.array([helping and n not in fixed for n in range(count)])
        return self._rule.step(pending.state, forecast, fixed_kw, movable)

    @cached_property
    def _rule(self) -> FallbackRule:
        return FallbackRule(self._site)

    @cached_property
    def _feeder(self) -> FeederHeadroom:
        return FeederHeadroom(self._site)

    @cached_property
    def _solar(self) -> SolarLimits:
        return SolarLimits(self._site, self._feeder, self._tracker, self._gate)

    @cached_property
    def _reactive(self) -> ReactiveControl:
        return ReactiveControl(self._site, self._feeder, self._tracker, self._gate)

    def _fitted(self, pending: Decision, plan: Plan, slot: int) -> Step:
        """An earlier plan's step, cut back to what the equipment can do now. A limit stays where it was."""
        assert pending.forecast is not None
        state, step = pending.state, plan.step(slot)
        over_kw = pending.forecast.renewable_kw[:, 0] - (
            plan.forecast.renewable_kw[:, slot] - step.curtail_kw
        )
        controls, forecast = self._rule.controls, pending.forecast
        scheduled_kw = {
            kind: controls[kind].outdated_kw(step[kind], state, forecast) for kind in state.assets
        }
        aim_kwh = plan.outputs["battery"]["energy_kwh"][:, slot]
        battery_kw = self._reach_kw(pending, aim_kwh, step.with_kw(step.sent_kw, **scheduled_kw))
        fitted = step.with_kw(
            np.clip(step.sent_kw, -state.max_link_kw, state.max_link_kw),
            battery=controls["battery"].planned_kw(step["battery"], battery_kw, state, forecast),
            renewable=np.maximum(over_kw, 0.0) * (step.curtail_kw > NEGLIGIBLE_KW) * state.controllable,
            **scheduled_kw,
        )
        fitted = self._agreed.cut_back(pending.forecast, fitted) if self._agreed else fitted
        fitted = self._rule.with_kvar(state, forecast, fitted, fitted.kvar)
        return self._rule.with_islands(state, forecast, fitted)

    def _reach_kw(self, pending: Decision, aim_kwh: Floats | float, beside: Step | None) -> Floats:
        """The lowest and highest battery powers that stay in the band, from when the SoC was read.

        The scheduled assets run as in `beside`.
        """
        forecast, state = pending.present or pending.forecast, pending.state
        assert forecast is not None
        site, solar_kw = self._site, forecast.renewable_kw[:, 0]
        hours = (forecast.hours[0] + pending.seen.ages_hours(site))[site.assets["battery"].owner]
        range_kw, other_kw = reach_kw(site, state, hours, aim_kwh), forecast.load_kw[:, 0] - solar_kw
        if beside:
            other_kw += sum(self._rule.controls[kind].at_meters(beside[kind]) for kind in state.assets)
        return rated_kw(site, ruled_kw(site, range_kw, solar_kw, other_kw), solar_kw)


def _pending(decision: Decision) -> Decision:
    untracked = replace(decision, policy=None, headroom=None, clearance=None, modes=None)
    return replace(untracked, rung=FallbackLevel.RELEASE, step=None, verdict=None)


def _rejected(decision: Decision, level: FallbackLevel, reasons: tuple[str, ...]) -> Decision:
    because = f"the {level.replace('_', ' ')}'s step was rejected: {'; '.join(reasons)}"
    return replace(_pending(decision), because=(*decision.because, because), rejected=decision.rejected + 1)
