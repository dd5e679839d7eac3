"""What the planner's margin buys and costs on feeder34 over 14 days: `python -m benchmarks.margin`."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from controller.loop.decision import setpoints
from controller.loop.guard import held_at_limit
from controller.loop.step import ControlStep
from controller.planning.methods import make_planner
from forecasting.forecasters import make_forecaster
from gridmodel import load_site
from gridmodel.conditions import Snapshot
from gridmodel.examples import example_site
from gridmodel.settings.forecast import ForecastSettings
from gridmodel.site import Site
from simulator.check import PlantModel
from simulator.outcome import Outcome, Tally
from simulator.plant import Plant

DAYS = 14
LOAD_SIGMA = 0.05
NO_MARGIN, DEFAULT = 0.5, ForecastSettings().risk
# The standard deviation of each voltage sensor's fixed bias, and also that of its noise.
SENSORS_PU = {"none": None, "exact": 0.0, "0.1%": 0.001, "0.2%": 0.002}


def outcomes(site: Site, method: str, error_pu: float | None) -> Iterator[Outcome]:
    """The control step against the plant, with voltage sensors of this accuracy."""
    assert site.start
    forecaster, plant = make_forecaster(site, method), Plant(site, site.start)
    control = ControlStep(site, forecaster, make_planner(site), PlantModel(site))
    generator, decision = np.random.default_rng(site.forecast.seed), None
    bias_pu = generator.normal(0, error_pu or 0.0, len(site.index))
    for slot in range(timedelta(days=DAYS) // site.grid.length):
        readings = plant.telemetry(error_pu is not None)
        for name, off_pu in zip(site.index, generator.normal(bias_pu, error_pu or 0.0), strict=True):
            if true_pu := readings[name].voltage_pu:
                readings[name] = replace(readings[name], voltage_pu=true_pu + off_pu)
        held = held_at_limit(site, readings, decision.renewable_limit_kw) if decision else frozenset()
        decision = control.decide(Snapshot(plant.time, readings, held), decision.plan if decision else None)
        for name, lease in setpoints(site, decision, str(slot), plant.time, site.grid.length).items():
            plant.apply(name, lease)
        outcome = plant.advance(site.grid.end(plant.time))
        forecaster.learn(outcome.means())
        yield outcome


def run(method: str, sensors: str, risk: float, seed: int) -> dict[str, object]:
    """Counts are of slots with a voltage out of bounds."""
    load_sigma = LOAD_SIGMA if method == "noisy" else 0.0
    settings = ForecastSettings(risk=risk, seed=seed, load_sigma=load_sigma)
    site = replace(load_site(example_site("feeder34")), forecast=settings)
    tally, broken, preventable = Tally(site), 0, 0
    for outcome in outcomes(site, method, SENSORS_PU[sensors]):
        tally.add(outcome)
        voltages = [found for found in outcome.violations if found.limit in ("v_min_pu", "v_max_pu")]
        broken += bool(voltages)
        preventable += any(found.preventable for found in voltages)
    case = {"sensors": sensors, "risk": risk, "at_rest": tally.idle_violations}
    return case | {"violations": broken, "preventable": preventable, "saving": tally.idle_cost - tally.cost}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forecast", choices=["learned", "noisy"], default="learned")
    parser.add_argument("--sensors", choices=list(SENSORS_PU), nargs="+", default=list(SENSORS_PU))
    parser.add_argument("--seeds", type=int, default=3, help="one run has few violations, so several add up")
    options, rows = parser.parse_args(), []
    for sensors in options.sensors:
        seeds = options.seeds if SENSORS_PU[sensors] or options.forecast == "noisy" else 1
        for seed in range(seeds):
            for risk in (NO_MARGIN, DEFAULT):
                rows.append(run(options.forecast, sensors, risk, seed))
                print(f"seed {seed}: {rows[-1]}", flush=True)
    totals, met = pd.DataFrame(rows).groupby(["sensors", "risk"]).sum(), True
    for sensors in options.sensors:
        bare, kept = (totals.loc[[(sensors, risk)]].iloc[0] for risk in (NO_MARGIN, DEFAULT))
        before, after = int(bare["preventable"]), int(kept["preventable"])
        print(f"{sensors}: {before} preventable with no margin, and {after} at a risk of {DEFAULT}")
        print(f"  for {1 - kept['saving'] / bare['saving']:.0%} of a saving of {bare['saving']:,.0f}")
        met &= before > 0 and before >= 5 * after
    raise SystemExit(0 if met else "the margin does not cut preventable violations to a fifth")


if __name__ == "__main__":
    main()
