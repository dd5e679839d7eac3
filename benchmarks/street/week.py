"""A sunny week on the street: coopgrid against a fixed export limit and against volt-watt curves.

python -m benchmarks.street.week [--days 1] [--seed 1] [--kvar]

Load and sun jump every 5 minutes. coopgrid then reads the meters, and its answer holds until the next jump.
So there are two kinds of violation:

- Lasting: under the answer, for a step. It is preventable if any setpoints would have held the limit.
- Brief: the new load and sun under the old setpoints, before the answer. It counts as `ANSWER_SECONDS` long.
  Only foresight or a wider margin prevents it. The baselines act at once, so they have none.

A baseline is as safe if it is past `v_max_pu` + 0.002 for no more time than coopgrid, and by no more at its
worst. Both kinds count against coopgrid there. Each baseline gets its loosest such setting, in hindsight.
The exit status is 1 after a preventable violation past 0.002 pu, or if a baseline curtails or pays no more.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.street.baselines import RAMP_PU, STEEP_RAMP_PU, Baselines, loosest
from benchmarks.street.data import street, write_street
from controller.studies.closed_loop import ClosedLoop
from controller.studies.runs import priced_kwh
from controller.studies.span import Span
from controller.studies.variants import closing, closing_kwh
from gridmodel.arrays import Floats
from simulator.inputs import Surroundings
from simulator.limits import TOLERANCE
from simulator.outcome import Outcome
from simulator.physics import Physics
from simulator.plant import Plant
from simulator.schedule import following

ALLOWED_PU = 0.002
ANSWER_SECONDS = 10
MAX_KVAR = 2.2


@dataclass(frozen=True)
class Result:
    bill: float  # of all homes, with the stored energy settled to the opening level
    curtailed_kwh: float
    stored_kwh: float  # at the end
    cars_kwh: float
    kvarh: float
    lasting_pu: Floats  # (2, steps) the furthest under and over the voltage limits; negative within them
    brief_pu: Floats  # the same before each answer
    preventable_pu: float  # the worst that lasted


def measured(span: Span, outcomes: Iterable[Outcome]) -> Result:
    """No piece of an outcome crosses the end of a step."""
    site, truth = span.site, span.truth_by_step
    lasting_pu, totals, preventable_pu = np.full((2, len(truth.hours)), -np.inf), np.zeros(4), 0.0
    for outcome in outcomes:
        assert outcome.phase_pu is not None
        hours, grid_kw = outcome.hours, outcome.flows.grid_kw
        middles = (outcome.start - span.start).total_seconds() / 3600 + hours.cumsum() - hours / 2
        steps = (middles / truth.hours[0]).astype(int)
        np.maximum.at(lasting_pu.T, steps, _past_pu(span, outcome.phase_pu).T)
        paid = grid_kw * np.where(grid_kw > 0, truth.import_price[steps], truth.export_price[steps])
        cars_kw = outcome.asset_kw[site.assets.rows["ev"]]
        totals += [
            v.sum(axis=0) @ hours for v in (paid, outcome.curtail_kw, cars_kw, abs(outcome.reactive_kvar))
        ]
        amounts = (v.amount for v in outcome.violations if v.preventable and v.unit == "pu")
        preventable_pu = max([preventable_pu, *amounts])
    stored_kwh = outcome.stored_kwh[:, -1]
    missing_kwh = closing_kwh(site) - stored_kwh
    bill = totals[0] + priced_kwh(span, missing_kwh.clip(0), (-missing_kwh).clip(0)).sum()
    return Result(
        bill, totals[1], stored_kwh.sum(), *totals[2:], lasting_pu, np.zeros((2, 0)), preventable_pu
    )


def _past_pu(span: Span, phase_pu: Floats) -> Floats:
    """(2, T), from (B, 3, T)."""
    assert span.site.feeder
    limits = span.site.feeder.settings
    return np.array(
        [limits.v_min_pu - phase_pu.min(axis=(0, 1)), phase_pu.max(axis=(0, 1)) - limits.v_max_pu]
    )


def with_coopgrid(span: Span) -> Result:
    """The daemon's own loop with learned forecasts. Its last plans end with the opening stored energy."""
    site, plant = span.site, Plant(span.site, span.start)
    loop, physics, last = ClosedLoop(site, plant, "learned"), Physics(site), closing(site)
    brief_pu = []

    def outcomes() -> Iterable[Outcome]:
        for step in range(span.slots * span.steps_per_slot):
            if (left := span.slots - step // span.steps_per_slot) <= loop.window:
                loop.window = left
                if loop.control.site is not last:
                    loop.plan_for(last)
            read = [(r.grid_kw, r.reactive_kvar or 0.0) for r in plant.telemetry(voltages=False).values()]
            grid_kw, kvar = np.array(read).T
            feeder = physics.feeder(Surroundings.of(span.truth_by_step, step), grid_kw[None], kvar)
            assert feeder.phase_pu is not None
            brief_pu.append(_past_pu(span, feeder.phase_pu.transpose(1, 2, 0)))
            yield loop.step()

    return replace(measured(span, outcomes()), brief_pu=np.hstack(brief_pu))


def with_baselines(span: Span, ours: Result) -> dict[str, Result]:
    """The export limit and the volt-watt curves that are as safe as `ours`, by name and setting."""
    assert span.site.feeder
    rules, step_seconds, limits = Baselines(span), span.step.total_seconds(), span.site.feeder.settings
    lasting_pu, brief_pu = ours.lasting_pu[1], ours.brief_pu[1]
    seconds = step_seconds * (lasting_pu > ALLOWED_PU).sum() + ANSWER_SECONDS * (brief_pu > ALLOWED_PU).sum()
    worst_pu = max(lasting_pu.max(), brief_pu.max(), ALLOWED_PU)

    def as_safe(rule: Callable[[float], Floats]) -> Callable[[float], bool]:
        def is_safe(setting: float) -> bool:
            over_pu = rules.over_pu(rule(setting))
            return bool(over_pu.max() <= worst_pu and step_seconds * (over_pu > ALLOWED_PU).sum() <= seconds)

        return is_safe

    limit_kw = loosest(as_safe(rules.export_limit), 0.0, rules.rated_kw.max(), 0.01)
    curtail_kw = {f"Export limit of {limit_kw:.2f} kW": rules.export_limit(limit_kw)}
    for ramp_pu in RAMP_PU, STEEP_RAMP_PU:
        curve = partial(rules.volt_watt, ramp_pu=ramp_pu)
        knee_pu = loosest(as_safe(curve), limits.v_max_pu - ramp_pu - 0.01, limits.v_max_pu + 0.01, 2e-4)
        curtail_kw[f"Volt-watt from {knee_pu:.4f} to {knee_pu + ramp_pu:.4f} pu"] = curve(knee_pu)
    return {
        name: measured(span, following(span.site, span.start, rules.schedule(kw)))
        for name, kw in curtail_kw.items()
    }


def _violations(past_pu: Floats) -> str:
    counts = f"{(past_pu > TOLERANCE['pu']).sum()}, {(past_pu > ALLOWED_PU).sum()}"
    return f"{counts}, {past_pu.max():.4f}" if (past_pu > TOLERANCE["pu"]).any() else "none"


def _row(name: str, r: Result) -> str:
    energy = f"{r.curtailed_kwh:.1f} | {r.bill:.2f} | {r.stored_kwh:.1f} | {r.cars_kwh:.1f} | {r.kvarh:.0f}"
    kinds = r.lasting_pu[1], r.lasting_pu[0], r.brief_pu[1], r.brief_pu[0]
    return f"| {name} | {energy} | {r.preventable_pu:.4f} | {' | '.join(map(_violations, kinds))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=int, choices=range(1, 8), default=7)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kvar", action="store_true", help="add a run of coopgrid with reactive power")
    options, document = parser.parse_args(), street()
    columns = "Method", "Curtailed, kWh", "Bill", "Stored, kWh", "Cars, kWh", "kvarh", "Worst preventable, pu"
    columns += "Lasting over", "Lasting under", "Brief over", "Brief under"
    with tempfile.TemporaryDirectory() as folder:
        span = write_street(Path(folder), options.seed, options.days, document)
        print(f"{span}, with {span.truth.renewable_kw.sum(axis=0) @ span.truth.hours:.0f} kWh of sun.")
        print(f"Violations are: steps with any, steps past {ALLOWED_PU} pu, and the worst in pu.\n")
        print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
        print(_row("coopgrid", ours := with_coopgrid(span)), flush=True)
        for name, result in (baselines := with_baselines(span, ours)).items():
            print(_row(name, result), flush=True)
        if options.kvar:
            homes = [h | ({"max_kvar": MAX_KVAR} if "pv_kw" in h else {}) for h in document["microgrid"]]
            reactive = write_street(Path(folder), options.seed, options.days, document | {"microgrid": homes})
            print(_row(f"coopgrid with {MAX_KVAR} kvar", with_coopgrid(reactive)))
    print()
    for name, result in baselines.items():
        gain, sold = (
            result.bill - ours.bill,
            (result.curtailed_kwh - ours.curtailed_kwh) * span.truth.export_price[0],
        )
        print(
            f"{name}: coopgrid gains {gain:.2f}. Less curtailment at the export price is {sold:.2f} of that, "
            f"and the rest, {gain - sold:.2f}, comes from moving cars and batteries."
        )
    print(f"It took {time.process_time():.0f} CPU-seconds.")
    wins = all(ours.bill < r.bill and ours.curtailed_kwh < r.curtailed_kwh for r in baselines.values())
    sys.exit(0 if wins and ours.preventable_pu <= ALLOWED_PU else 1)


if __name__ == "__main__":
    main()
