"""One way of running a site over a span, as the plant saw it. Every comparison is between these."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from controller.planning.physics import Schedule
from controller.studies.closed_loop import closed_loop
from controller.studies.span import Span
from controller.studies.variants import closing, closing_soc
from gridmodel.arrays import Floats
from gridmodel.messages import Setpoint
from simulator.outcome import Outcome, Tally
from simulator.plant import Plant

NO_SAVING = 1e-9  # of the idle cost, or of 1,000 if that is less


@dataclass(frozen=True)
class Run:
    tally: Tally
    schedule: Schedule  # as the devices carried it out
    grid_kw: Floats  # (N, T)
    stored_kwh: Floats  # (N, T) at each slot's end
    slot_cost: Floats  # (T,)
    demand_cost: Floats  # (T,) the part of it that is a demand charge
    substation_kw: Floats  # (T,)
    lowest_pu: Floats  # (T,) ones with no feeder; NaN where the power flow has no solution
    broken: Floats  # (T,) how many limits
    bus_lowest_pu: Floats  # (B,)
    bus_highest_pu: Floats  # (B,)
    branch_amps: Floats  # (B,) the highest in the branch that feeds each bus
    branch_kva: Floats  # (B,) at its sending end
    settlement: Floats  # (N,) for ending with other stored energy than it began with
    rungs: Counter[str] = field(default_factory=Counter)  # of a closed loop's decisions

    @property
    def cost(self) -> float:
        return self.tally.cost + float(self.settlement.sum())


def saving_kept(idle: float, achieved: float, optimum: float) -> float:
    """(idle - achieved) / (idle - optimum). With nothing to save: 1, or 0 if money was lost."""
    nothing = NO_SAVING * max(abs(idle), 1000.0)
    if abs(idle - optimum) <= nothing:
        return float(achieved <= idle + nothing)
    return (idle - achieved) / (idle - optimum) + 0.0


def controlled(span: Span, forecast: str, each_slot: Callable[[], object] | None = None) -> Run:
    """The closed loop."""
    rungs: Counter[str] = Counter()

    def outcomes() -> Iterator[Outcome]:
        for decision, outcome in closed_loop(span.site, span.start, span.slots, forecast, closing(span.site)):
            rungs[decision.rung.value] += 1
            yield outcome
            if each_slot:
                each_slot()

    return replace(_recorded(span, outcomes()), rungs=rungs)


def scheduled(span: Span, schedule: Schedule) -> Run:
    """A schedule that was made beforehand, sent with no check."""
    return _recorded(span, _following(span, schedule))


def at_rest(span: Span) -> Run:
    """Batteries and links at rest, and nothing curtailed."""
    microgrids, links = (np.zeros((len(rows), span.slots)) for rows in (span.site.index, span.site.links))
    run = scheduled(span, Schedule(microgrids, microgrids, links))
    return replace(run, settlement=0 * run.settlement)


def _following(span: Span, schedule: Schedule) -> Iterator[Outcome]:
    site, plant = span.site, Plant(span.site, span.start)
    limit_kw = np.maximum(span.truth.renewable_kw - schedule.curtail_kw, 0.0)
    links = [{link.name: site.links.index(link) for link in site.links_of(name)} for name in site.index]
    for t in range(span.slots):
        end = site.grid.end(plant.time)
        for name, n in site.index.items():
            setpoint = Setpoint(
                id=str(t),
                issued_at=plant.time,
                valid_until=end,
                battery_kw=schedule.battery_kw[n, t],
                grid_kw=0.0,
                renewable_limit_kw=limit_kw[n, t] if schedule.curtail_kw[n, t] else None,
                links={link: schedule.sent_kw[k, t] for link, k in links[n].items()},
            )
            plant.apply(name, setpoint)
        yield plant.advance(end)


def _recorded(span: Span, outcomes: Iterable[Outcome]) -> Run:
    """Each outcome is one slot. Of the buses only the extremes are kept, so that a year stays small."""
    site, feeder, tally = span.site, span.site.feeder, Tally(span.site)
    by_microgrid = np.zeros((4, len(site.microgrids), span.slots))
    sent_kw, by_slot = np.zeros((len(site.links), span.slots)), np.zeros((5, span.slots))
    parent = feeder.parent.clip(0) if feeder else np.zeros(1, dtype=int)
    kva_per_amp = 3**0.5 * feeder.settings.nominal_kv if feeder else 0.0
    highest = np.full((4, len(parent)), -np.inf)
    for t, outcome in enumerate(outcomes):
        tally.add(outcome)
        flows, voltage_pu, amps = outcome.flows, outcome.voltage_pu[:, 0], outcome.amps[:, 0]
        columns = flows.battery_kw, outcome.curtail_kw, flows.grid_kw, outcome.stored_kwh
        by_microgrid[..., t], sent_kw[:, t] = [column[:, 0] for column in columns], outcome.sent_kw[:, 0]
        costs = outcome.costs.total, outcome.costs.demand[0]
        by_slot[:, t] = *costs, flows.substation_kw[0], voltage_pu.min(), len(outcome.violations)
        highest = np.fmax(highest, [-voltage_pu, voltage_pu, amps, kva_per_amp * amps * voltage_pu[parent]])
    battery_kw, curtail_kw, grid_kw, stored_kwh = by_microgrid
    return Run(
        tally=tally,
        schedule=Schedule(battery_kw, curtail_kw, sent_kw),
        grid_kw=grid_kw,
        stored_kwh=stored_kwh,
        slot_cost=by_slot[0],
        demand_cost=by_slot[1],
        substation_kw=by_slot[2],
        lowest_pu=by_slot[3],
        broken=by_slot[4],
        bus_lowest_pu=-highest[0],
        bus_highest_pu=highest[1],
        branch_amps=highest[2],
        branch_kva=highest[3],
        settlement=_settlement(span, stored_kwh[:, -1]),
    )


def _settlement(span: Span, end_kwh: Floats) -> Floats:
    """Missing energy is bought at the last day's highest price. Extra that was asked for earns its lowest."""
    site, cells = span.site, span.site.batteries
    prices = site.weights.purchase * span.truth.import_price[-span.slots_a_day :].clip(0)
    asked_kwh = cells.capacity_kwh * [closing_soc(m.battery)[0] if m.battery else 0 for m in site.microgrids]
    extra_kwh = asked_kwh - cells.capacity_kwh * cells.initial_soc
    missing_kwh = np.round(asked_kwh - end_kwh, 3).clip(0) + (-extra_kwh).clip(0)
    bought: Floats = missing_kwh * prices.max() - extra_kwh.clip(0) * prices.min()
    return bought / cells.charge_efficiency
