"""The distributed solve in one process, beside the plain form: `python -m benchmarks.admm [SITE ...]`.

Time is processor time. With a machine for each party, a round lasts as long as its slowest party, plus the
way through the broker; the last column takes that way as 50 ms.
"""

import json
import statistics
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from time import process_time
from typing import Any

from controller.distributed.admm.planner import AdmmPlanner, Negotiation, Said
from controller.planning.result import Plan
from controller.studies.closed_loop import closed_loop
from gridmodel import load_site
from gridmodel.mpc import Forecast, State
from gridmodel.site import Site
from simulator.outcome import Tally
from tests.oracle import judge
from tests.sites import CASES, case_path

SITES = ("feeder34", "feeder69", "feeder118", "feeder1171", "negative-price", "overvoltage")
LINK_SECONDS = 0.05
PLAIN_RHO = 1.0  # the paper's choice for its larger feeders
PLAIN_ROUNDS = {"feeder1171": 100}  # else 300


@dataclass(frozen=True)
class Measured:
    plan: Plan
    kilobytes: float
    seconds: float  # all parties together
    slowest_seconds: float  # the sum over rounds of the slowest party's time
    objectives: list[float]  # after each round


def measured(negotiation: Negotiation) -> Measured:
    spent = dict.fromkeys(negotiation.parties, 0.0)
    rounds: list[tuple[int, float, float]] = []
    objectives: list[float] = []

    def timed(name: str, work: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: object) -> object:
            began = process_time()
            result = work(*arguments)
            spent[name] += process_time() - began
            return result

        return call

    def overhear(said: Said) -> None:
        seen = negotiation.measure(said)
        rounds.append((seen.bytes, sum(spent.values()), max(spent.values())))
        objectives.append(seen.objective)
        spent.update(dict.fromkeys(spent, 0.0))

    for name, party in negotiation.parties.items():
        party.speak, party.hear = timed(name, party.speak), timed(name, party.hear)
    negotiation.run(overhear)
    size, seconds, slowest = map(sum, zip(*rounds, strict=True))
    return Measured(negotiation.plan(), size / 1000, seconds, slowest, objectives)


def forecast(site: Site, shift: int = 0) -> Forecast:
    return Forecast.recorded(
        site, site.time_grid.window(site.start + shift * site.time_grid.length, site.control.horizon_slots)
    )


def show(site: Site, form: str, run: Measured, worth: str) -> None:
    rounds = run.plan.iterations
    print(
        f"| {site.name} | {len(site.index)} | {form} | {rounds} | {worth} | {run.kilobytes:,.0f} "
        f"| {run.seconds:.2f} | {run.slowest_seconds + rounds * LINK_SECONDS:.1f} |",
        flush=True,
    )


def plans(name: str) -> None:
    site, expected = load_site(case_path(name)), json.loads((CASES / "expected.json").read_text())[name]
    forms = {"default": AdmmPlanner(site), "plain": AdmmPlanner(site, PLAIN_RHO, PLAIN_ROUNDS.get(name, 300))}
    for form, planner in forms.items():
        run = measured(planner.convene(State.initial(site), forecast(site)))
        objective, refused, broken = judge(site, run.plan)
        over = objective - expected["best"]
        saving = abs(expected["idle"] - expected["best"])
        far = [
            k + 1 for k, cost in enumerate(run.objectives) if not abs(cost - expected["best"]) <= saving / 100
        ]
        kept = f"{1 - over / saving:.2%}" if expected["relaxation_exact"] else ""
        fault = ", breaks a limit" * bool(refused or broken or run.plan.relaxed)
        near = "never" if far[-1:] == [run.plan.iterations] else max(far, default=0) + 1
        show(site, form, run, f"{near} | {kept} | {over:+.2f}{fault}")
        if form == "default":
            state = replace(State.initial(site), stored_kwh=run.plan.energy_kwh[:, 0])
            show(site, "next slot", measured(planner.convene(state, forecast(site, 1), run.plan)), " | | ")


def day(name: str) -> None:
    site, tallies, rounds = load_site(case_path(name)), {}, []
    for method in ("sequential", "admm"):
        own = replace(site, control=site.control.model_copy(update={"method": method}))
        tallies[method], rounds = Tally(site), []
        for decision, outcome in closed_loop(own, site.start, 48, "noisy"):
            tallies[method].add(outcome)
            rounds.append(decision.plan.iterations)
    best, own_tally = tallies.values()
    print(
        f"{name}, a day in closed loop: median {statistics.median(rounds):g} rounds, at most {max(rounds)}; "
        f"{(best.idle_cost - own_tally.cost) / (best.idle_cost - best.cost):.2%} of the central saving; "
        f"{own_tally.violations} violations",
        flush=True,
    )


def main(names: list[str]) -> None:
    columns = "Site | Microgrids | Form | Rounds | Within 1% from | Saving kept | Over best | kB | CPU s"
    print(f"| {columns} | s at 50 ms |")
    print("|---" * 10 + "|")
    for name in names:
        plans(name)
    for name in names:
        if name in SITES[:3]:
            day(name)


if __name__ == "__main__":
    main(sys.argv[1:] or list(SITES))
