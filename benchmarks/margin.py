"""What the planner's margin buys and costs on feeder34 over 14 days: `python -m benchmarks.margin`."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from controller.studies.closed_loop import ClosedLoop
from gridmodel import Telemetry, load_site
from gridmodel.examples import example_site
from gridmodel.settings.forecast import ForecastSettings
from gridmodel.site import Site
from simulator.outcome import Outcome, Tally
from simulator.plant import Plant

DAYS = 14
LOAD_SIGMA = 0.05
NO_MARGIN, DEFAULT = 0.5, ForecastSettings().risk
# The standard deviation of each voltage sensor's fixed bias, and also that of its noise.
SENSORS_PU = {"none": None, "exact": 0.0, "0.1%": 0.001, "0.2%": 0.002}


class _Sensed(Plant):
    """A plant whose voltage sensors have this accuracy. With None it has none."""

    def __init__(self, site: Site, error_pu: float | None) -> None:
        assert site.start
        super().__init__(site, site.start)
        self._error_pu, self._generator = error_pu, np.random.default_rng(site.forecast.seed)
        self._bias_pu = self._generator.normal(0, error_pu or 0.0, len(site.index))

    def telemetry(self, voltages: bool = True) -> dict[str, Telemetry]:
        readings = super().telemetry(self._error_pu is not None)
        errors_pu = self._generator.normal(self._bias_pu, self._error_pu or 0.0)
        return {
            name: replace(reading, voltage_pu=reading.voltage_pu and reading.voltage_pu + off_pu)
            for (name, reading), off_pu in zip(readings.items(), errors_pu, strict=True)
        }


def outcomes(site: Site, method: str, error_pu: float | None) -> Iterator[Outcome]:
    loop = ClosedLoop(site, _Sensed(site, error_pu), method)
    return (loop.step() for _ in range(timedelta(days=DAYS) // site.time_grid.length))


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
