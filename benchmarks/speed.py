"""The default planner against the SOCP, as ratios of processor time in one run.

python -m benchmarks.speed [SITE_NAME ...]
"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from statistics import median

from controller.planning.methods.sequential import SequentialPlanner
from controller.planning.methods.socp import SocpPlanner
from controller.planning.result import Plan
from controller.studies.closed_loop import closed_loop
from gridmodel import Site, load_site
from gridmodel.mpc import Forecast, State
from tests.sites import CASES, case_path

EXPECTED = json.loads((CASES / "expected.json").read_text())


def timed(work: Callable[[], Plan]) -> tuple[float, Plan]:
    before = time.process_time()
    plan = work()
    return time.process_time() - before, plan


def forecast(site: Site, shift: int = 0) -> Forecast:
    assert site.start
    return Forecast.recorded(
        site, site.time_grid.window(site.start + shift * site.time_grid.length, site.control.horizon_slots)
    )


def first_plan(name: str, method: type[SequentialPlanner | SocpPlanner]) -> tuple[float, Plan, float]:
    """Seconds from a freshly loaded site to its plan, the plan, and the fraction spent in Clarabel."""
    site, made = load_site(case_path(name)), []

    def work() -> Plan:
        made.append(method(site))
        return made[0].plan(State.initial(site), forecast(site))

    wall = time.perf_counter()
    seconds, plan = timed(work)
    return seconds, plan, getattr(made[0], "solver_seconds", 0.0) / (time.perf_counter() - wall)


def next_plans(name: str, count: int) -> tuple[float, float]:
    """Mean seconds and QPs for the slots that follow, each started from the plan before."""
    site = load_site(case_path(name))
    planner, state = SequentialPlanner(site), State.initial(site)
    plan, seconds, qps = planner.plan(state, forecast(site)), 0.0, 0
    for shift in range(1, count + 1):
        state = replace(state, stored_kwh=plan.energy_kwh[:, 0])
        taken, plan = timed(lambda: planner.plan(state, forecast(site, shift), plan))  # noqa: B023
        seconds, qps = seconds + taken, qps + plan.iterations
    return seconds / count, qps / count


def closed_loop_slot(name: str, count: int) -> float:
    """Mean seconds for a whole slot of a backtest: telemetry, forecast, plan, check and plant."""
    site = load_site(case_path(name))
    assert site.start
    before = time.process_time()
    slots = sum(1 for _ in closed_loop(site, site.start, count, "noisy"))
    return (time.process_time() - before) / slots


def main(names: list[str]) -> None:
    for method in SequentialPlanner, SocpPlanner:  # pay for imports and caches before the clock runs
        first_plan("feeder34", method)
    print(
        "| Site | `socp` | In Clarabel | First plan | Ratio | Next slot | Ratio | Loop slot | Ratio | QPs |"
    )
    print("|---" * 10 + "|")
    for name in names:
        large = name == "feeder1171"
        relaxed = [first_plan(name, SocpPlanner) for _ in range(1 if large else 3)]
        fast = [first_plan(name, SequentialPlanner) for _ in range(3 if large else 9)]
        for _, plan, _ in relaxed + fast:
            if (
                plan.status != "optimal"
                or plan.objective > EXPECTED[name]["best"] + EXPECTED[name]["tolerance"]
            ):
                sys.exit(
                    f"{name}: {plan.method} gave {plan.objective} ({plan.status}), so its time does not count"
                )
        socp, first = (median(run[0] for run in runs) for runs in (relaxed, fast))
        later, qps = next_plans(name, 6 if large else 48)
        slot = closed_loop_slot(name, 6 if large else 48)
        print(
            f"| {name} | {socp * 1e3:,.0f} ms | {median(run[2] for run in relaxed):.0%} "
            f"| {first * 1e3:.1f} ms | {socp / first:.0f} | {later * 1e3:.1f} ms | {socp / later:.0f} "
            f"| {slot * 1e3:.1f} ms | {socp / slot:.0f} | {fast[0][1].iterations} / {qps:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or [name for name, known in EXPECTED.items() if known["relaxation_exact"]])
