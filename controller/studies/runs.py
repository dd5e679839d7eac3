"""One way of running a site over a span, as the plant measured it. Every comparison is between these."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from controller.studies.closed_loop import closed_loop
from controller.studies.needs import assets_after
from controller.studies.span import Span
from controller.studies.uncontrolled import uncontrolled, with_islands_balanced
from controller.studies.variants import closing, closing_c, closing_kwh, with_whole_needs
from gridmodel.arrays import Floats
from gridmodel.assets.thermal import MIN_COP
from gridmodel.schedule import Schedule
from gridmodel.site import Site
from simulator.accounts import connected
from simulator.inputs import Inputs
from simulator.outcome import Outcome, Tally
from simulator.physics import Physics
from simulator.schedule import following

NO_SAVING = 1e-9  # of the idle cost, or of 1,000 if that is less


@dataclass(frozen=True)
class Run:
    tally: Tally
    schedule: Schedule  # slot means of what the devices carried out
    grid_kw: Floats  # (N, T)
    schedule_by_step: Schedule  # the same two at the data's own step
    grid_kw_by_step: Floats
    stored_kwh: Floats  # (N, T) at each slot's end
    slot_cost: Floats  # (T,)
    demand_cost: Floats  # (T,) the part of it that is a demand charge
    substation_kw: Floats  # (T,)
    lowest_pu: Floats  # (T,) of any phase; ones with no feeder; NaN where the power flow has no solution
    broken: Floats  # (T,) how many limits
    bus_lowest_pu: Floats  # (B,)
    bus_highest_pu: Floats  # (B,)
    branch_amps: Floats  # (B,) the highest in the branch that feeds each bus
    settlement: Floats  # for ending with other stored energy: (N,), or only the sum after an open end
    rungs: Counter[str] = field(default_factory=Counter)  # a closed loop's decisions, by fallback level

    @property
    def cost(self) -> float:
        return self.tally.cost + float(self.settlement.sum())

    def metered_kw(self, site: Site) -> Floats:
        """(M, T): the import at each meter."""
        return self.substation_kw[None] if site.metered_at_substation else self.grid_kw


@dataclass(frozen=True)
class Extremes:
    """Of a run on a feeder, at each bus and in the branch that feeds it. P is 1 or 3 phases."""

    lowest_pu: Floats  # (B, P)
    highest_pu: Floats  # (B, P)
    kva: Floats  # (B,) the highest sum of the phases' apparent powers, at the sending end
    unbalance_pu: Floats  # (B,)


def saving_kept(idle: float, achieved: float, optimum: float) -> float:
    """(idle - achieved) / (idle - optimum). With nothing to save: 1, or 0 if money was lost."""
    tolerance = NO_SAVING * max(abs(idle), 1000.0)
    if abs(idle - optimum) <= tolerance:
        return float(achieved <= idle + tolerance)
    return (idle - achieved) / (idle - optimum) + 0.0


def controlled(
    span: Span, forecast: str, each_slot: Callable[[], object] | None = None, closed_end: bool = True
) -> Run:
    """The closed loop. With a `closed_end` it knows when the span ends, and returns to its opening level."""
    span = with_whole_needs(span)
    last_windows = closing(span.site) if closed_end else None
    rungs: Counter[str] = Counter()

    def outcomes() -> Iterator[Outcome]:
        for decision, outcome in closed_loop(span.site, span.start, span.slots, forecast, last_windows):
            rungs[decision.rung.value] += 1
            yield outcome
            if each_slot:
                each_slot()

    run = replace(_recorded(span, outcomes()), rungs=rungs)
    if span.site.assets.scheduled:  # the plant's own baseline would leave them all off
        run.tally.idle_cost = when_idle(span).cost
    return run


def scheduled(span: Span, schedule: Schedule) -> Run:
    """A schedule that was made beforehand, by slot or by step, and is sent with no check."""
    repeats = span.slots * span.steps_per_slot // schedule.battery_kw.shape[1]
    by_step = schedule.map(lambda kw: kw.repeat(repeats, axis=1))
    return _recorded(span, following(span.site, span.start, by_step))


def when_idle(span: Span) -> Run:
    """Batteries and links idle, and the other assets as they run without coopgrid."""
    run = scheduled(span, with_islands_balanced(span.site, span.truth_by_step, uncontrolled(span)))
    return replace(run, settlement=_missing_heat(span, run.schedule_by_step))


def extremes(span: Span, run: Run) -> Extremes:
    """The feeder is solved again at each step, as an outcome holds only its fullest phase's current."""
    site, feeder, steps = span.site, span.site.feeder, span.steps_per_slot
    assert feeder
    physics, inputs, parent = Physics(site), Inputs(site, span.start), feeder.parent.clip(0)
    kv = feeder.settings.nominal_kv * 3**0.5 / feeder.settings.phases
    highest: list[Floats] = []
    for t, start in enumerate(span.starts):
        own, around = slice(t * steps, (t + 1) * steps), connected(inputs.slot(start), ~site.off_grid)
        kvar = run.schedule_by_step.reactive_kvar[:, own].T
        state = physics.feeder(around, run.grid_kw_by_step[:, own].T, kvar)
        pu = state.voltage_pu[..., None] if state.phase_pu is None else state.phase_pu
        amps = state.amps[..., None] if state.phase_amps is None else state.phase_amps
        unbalance_pu = 0 * state.amps if state.unbalance_pu is None else state.unbalance_pu
        now = [np.fmax.reduce(v) for v in (-pu, pu, kv * (amps * pu[:, parent]).sum(axis=2), unbalance_pu)]
        highest = [np.fmax(a, b) for a, b in zip(now, highest or now, strict=True)]
    return Extremes(-highest[0], *highest[1:])


def _recorded(span: Span, outcomes: Iterable[Outcome]) -> Run:
    """Each outcome is one slot. Of the buses only the extremes are kept, so that a year stays small."""
    site, feeder, tally, steps = span.site, span.site.feeder, Tally(span.site), span.steps_per_slot
    count, assets = len(site.microgrids), len(site.assets.owner)
    by_step = np.zeros((2 * count + assets + len(site.links), span.slots, steps))
    stored_kwh, by_slot = np.zeros((count, span.slots)), np.zeros((5, span.slots))
    highest = np.full((3, len(feeder.buses) if feeder else 1), -np.inf)
    for t, outcome in enumerate(outcomes):
        tally.add(outcome)
        flows, by_phase = outcome.flows, outcome.phase_pu
        low_pu, high_pu = [outcome.voltage_pu] * 2 if by_phase is None else (by_phase.min(1), by_phase.max(1))
        pieces_kw = np.vstack([flows.grid_kw, outcome.reactive_kvar, outcome.asset_kw, outcome.sent_kw])
        by_step[:, t] = _step_means(pieces_kw, outcome.hours, steps)
        stored_kwh[:, t], costs = outcome.stored_kwh[:, -1], outcome.costs
        broken = {(violation.limit, violation.where) for violation in outcome.violations}
        substation_kw = flows.substation_kw @ outcome.hours / outcome.hours.sum()
        by_slot[:, t] = costs.total, costs.demand.sum(), substation_kw, low_pu.min(), len(broken)
        highest = np.fmax(highest, np.fmax.reduce([-low_pu, high_pu, outcome.amps], axis=2))
    rows = by_step.reshape(len(by_step), -1)
    grid_kw, kvar, asset_kw, sent_kw = np.split(rows, np.cumsum([count, count, assets]))
    schedule = Schedule(site.assets.rows, asset_kw, sent_kw, kvar if kvar.any() else None)
    return Run(
        tally=tally,
        schedule=schedule.map(span.slot_means),
        grid_kw=span.slot_means(grid_kw),
        schedule_by_step=schedule,
        grid_kw_by_step=grid_kw,
        stored_kwh=stored_kwh,
        slot_cost=by_slot[0],
        demand_cost=by_slot[1],
        substation_kw=by_slot[2],
        lowest_pu=by_slot[3],
        broken=by_slot[4],
        bus_lowest_pu=-highest[0],
        bus_highest_pu=highest[1],
        branch_amps=highest[2],
        settlement=_settlement(span, stored_kwh[:, -1]) + _missing_heat(span, schedule),
    )


def _step_means(pieces_kw: Floats, hours: Floats, steps: int) -> Floats:
    """No piece of a slot crosses the end of a step, but a step may have several."""
    if len(hours) == steps:
        return pieces_kw
    lengths = hours * steps / hours.sum()
    within = (lengths.cumsum() - lengths / 2).astype(int)
    means_kw: Floats = (pieces_kw * lengths) @ (within[:, None] == np.arange(steps))
    return means_kw


def _settlement(span: Span, end_kwh: Floats) -> Floats:
    """Missing energy is bought, and extra earns only as far as it was asked for."""
    batteries, asked_kwh = span.site.batteries, closing_kwh(span.site)
    extra_kwh = asked_kwh - batteries.capacity_kwh * batteries.initial_soc
    missing_kwh = np.round(asked_kwh - end_kwh, 3).clip(0) + (-extra_kwh).clip(0)
    return priced_kwh(span, missing_kwh, extra_kwh.clip(0))


def _missing_heat(span: Span, by_step: Schedule) -> Floats:
    """(N,): the heat that the stores lack at the end is bought at the last day's highest price."""
    if not (stores := span.site.assets.get("thermal")):
        return np.zeros(len(span.site.microgrids))
    end_c = assets_after(span, by_step, span.slots)["thermal"].values["temperature_c"]
    cop = span.truth.inputs["thermal.cop"][:, -span.slots_a_day :].clip(MIN_COP).mean(axis=1)
    kwh = (closing_c(span.site) - end_c).round(3).clip(0) * stores.column("kwh_per_kelvin") / cop
    return span.site.assets.rows.at_meters("thermal", kwh) * _last_prices(span)[1]


def _last_prices(span: Span) -> tuple[Floats, Floats]:
    """(N,) each: the lowest and highest of a kWh on the last day. Off the grid, of fuel or shed load."""
    site = span.site
    prices = site.weights.purchase * span.truth.import_price[-span.slots_a_day :].clip(0)
    fuel = [min((genset.full_load_price for genset in m.gensets), default=0.0) for m in site.microgrids]
    missing = np.where([bool(m.gensets) for m in site.microgrids], fuel, site.shed_price)
    return np.where(site.off_grid, fuel, prices.min()), np.where(site.off_grid, missing, prices.max())


def priced_kwh(span: Span, missing_kwh: Floats, extra_kwh: Floats) -> Floats:
    """(N,): the cost of missing energy at the last day's highest price, less extra at its lowest."""
    lowest, highest = _last_prices(span)
    bought: Floats = missing_kwh * highest - extra_kwh * lowest
    return bought / span.site.batteries.charge_efficiency
