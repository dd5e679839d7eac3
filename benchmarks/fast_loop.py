"""What hedging and tracking cost, as ratios in one run: `python -m benchmarks.fast_loop [SITE...]`.

The house is made up here, at one-minute steps. Each SITE is a further site file, such as a large feeder, on
which a tracking step is set against a plan.
"""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from controller.control.decision import Decision, FallbackLevel, OperatorCommands
from controller.control.step import ControlStep
from controller.planning.result import Plan
from controller.studies.backtest import backtest
from controller.studies.closed_loop import ClosedLoop
from controller.studies.span import choose_span
from controller.studies.workers import Workers
from gridmodel import load_site
from gridmodel.examples import example_site
from gridmodel.mpc import Snapshot, State
from gridmodel.site import Site
from simulator.plant import Plant

HISTORY_DAYS, DAYS = 14, 3
HOUSE = """
format = 1
name = "house"
timezone = "UTC"
series = { file = "series.csv", start = 2026-05-15T00:00:00Z }
control = { slot_minutes = 15 }

[tariff]
import_price = 0.3
export_price = 0.08
period = [{ start = "00:00", end = "05:00", import_price = 0.15 }]

[[microgrid]]
name = "house"
load_kw = "load_kw"
pv_kw = "pv_kw"
max_import_kw = 15
battery = { capacity_kwh = 10, max_charge_kw = 5, max_discharge_kw = 5 }
"""


def house(folder: Path, minutes: int) -> Site:
    generator, days = np.random.default_rng(0), HISTORY_DAYS + DAYS + 2
    times = pd.date_range("2026-05-01", periods=1440 * days, freq="min", tz="UTC", name="time")
    clear_kw = 4 * np.sin(np.pi * (np.arange(len(times)) % 1440 - 360) / 720).clip(0)
    series = {
        "load_kw": 0.3 + 2.5 * (generator.random(len(times) // 5) < 0.15).repeat(5),
        "pv_kw": clear_kw
        * generator.uniform(0.1, 1, days).repeat(1440)
        * generator.uniform(0.7, 1, len(times)),
    }
    pd.DataFrame(series, times).resample(f"{minutes}min").mean().round(3).to_csv(folder / "series.csv")
    (folder / "site.toml").write_text(HOUSE)
    return load_site(folder / "site.toml")


def seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def on_the_mean(control: ControlStep, seen: Snapshot, previous: Plan | None) -> None:
    """Forecast, plan and check, with no rule made of the plan."""
    site = control.site
    forecast = control.forecaster.forecast(seen, site.time_grid.window(seen.time, site.control.horizon_slots))
    plan = control.planner.plan(State.measured(site, seen), forecast, previous)
    control.plant_model.check(State.measured(site, seen), forecast, plan.step())


def tracking_step(loop: ClosedLoop, chosen: Decision, seen: Snapshot) -> None:
    """From a reading to setpoints, with the state estimator and the gate."""
    held = loop.observer.book.held(seen.time, renewing=False)
    tracked = loop.control.fallback.renew(chosen, seen, OperatorCommands(), 1 / 60, held)
    tracked.setpoints("a", seen.time, timedelta(minutes=1))


def costs(site: Site, forecast: str, slots: int) -> tuple[float, float, float]:
    """Median CPU-seconds of a decision on the mean alone, of a whole decision, and of a tracking step."""
    assert site.start
    loop, times = ClosedLoop(site, Plant(site, site.start), forecast), []
    for _ in range(slots):
        previous = loop.chosen.plan if loop.chosen else None
        loop.step()
        assert loop.chosen and loop.chosen.rung is FallbackLevel.PLAN
        control, seen, chosen = loop.control, loop.chosen.seen, loop.chosen
        later = replace(seen, time=seen.time + timedelta(seconds=5))
        track = partial(tracking_step, loop, chosen, later)
        decide = partial(control.decide, seen, previous)
        tracking = statistics.median(seconds(track) for _ in range(5))
        times.append((seconds(partial(on_the_mean, control, seen, previous)), seconds(decide), tracking))
        while loop.plant.time != site.time_grid.floor(loop.plant.time):
            loop.step()
    mean, whole, tracking = np.median(times, axis=0)
    return mean, whole, tracking


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        fine, coarse = house(Path(folder), 1), house(Path(folder), 15)
    mean, whole, tracking = costs(fine, "learned", 96)
    rows = [
        ("house: a decision / one on the mean alone", whole, mean, 5.0),
        ("house: a tracking step / a decision", tracking, whole, 0.1),
    ]
    for path in example_site("feeder34"), *sys.argv[1:]:
        site = load_site(path)
        _, whole, tracking = costs(site, "noisy", 5)
        rows.append((f"{site.name}: a tracking step / a decision", tracking, whole, 0.1))
    by_minute, by_slot = (
        seconds(partial(backtest, choose_span(site, None, DAYS), "learned", Workers()))
        for site in (fine, coarse)
    )
    rows.append(("house: a backtest at 1 minute / one at 15", by_minute, by_slot, 4.0))
    for name, above, below, most in rows:
        print(
            f"{name:<45} {1000 * above:9.2f} / {1000 * below:8.2f} ms = {above / below:.3f}, at most {most:g}"
        )
    raise SystemExit(any(above > most * below for _, above, below, most in rows))


if __name__ == "__main__":
    main()
