"""What the planner's margin buys and costs on feeder34 over 14 days: `python -m benchmarks.margin`."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from datetime import timedelta

import pandas as pd

from controller.studies.closed_loop import closed_loop
from gridmodel import load_site
from gridmodel.examples import example_site
from gridmodel.settings.forecast import ForecastSettings
from simulator.outcome import Tally

DAYS = 14
LOAD_SIGMA = 0.05
SEEDS = range(10)  # one run has few violations, so several are added up
NO_MARGIN, DEFAULT = 0.5, ForecastSettings().risk


def run(settings: ForecastSettings) -> dict[str, object]:
    """Counts are of slots with a voltage out of bounds."""
    site = replace(load_site(example_site("feeder34")), forecast=settings)
    assert site.start and settings.method
    tally, broken, preventable = Tally(site), 0, 0
    for _, outcome in closed_loop(
        site, site.start, timedelta(days=DAYS) // site.grid.length, settings.method
    ):
        tally.add(outcome)
        voltages = [found for found in outcome.violations if found.limit in ("v_min_pu", "v_max_pu")]
        broken += bool(voltages)
        preventable += any(found.preventable for found in voltages)
    counts = {"at_rest": tally.idle_violations, "violations": broken, "preventable": preventable}
    return settings.model_dump() | counts | {"cost": tally.cost, "saving": tally.idle_cost - tally.cost}


def main() -> None:
    cases = [ForecastSettings(method="noisy", load_sigma=LOAD_SIGMA, seed=seed) for seed in SEEDS]
    cases.append(ForecastSettings(method="learned"))
    with ProcessPoolExecutor() as pool:
        runs = pool.map(
            run, [c.model_copy(update={"risk": risk}) for c in cases for risk in (NO_MARGIN, DEFAULT)]
        )
        table = pd.DataFrame(list(runs))
    print(table.round(2).to_string(index=False), end="\n\n")
    totals = table.groupby(["method", "risk"]).sum()
    met = True
    for method in ("noisy", "learned"):
        bare, kept = (totals.loc[[(method, risk)]].iloc[0] for risk in (NO_MARGIN, DEFAULT))
        before, after, price = int(bare["preventable"]), int(kept["preventable"]), kept["cost"] - bare["cost"]
        print(f"{method}: {before} preventable with no margin, and {after} at a risk of {DEFAULT}")
        print(f"  for {price / bare['cost']:.2%} of the bill, or {price / bare['saving']:.0%} of the saving")
        met &= before > 0 and before >= 5 * after
    raise SystemExit(0 if met else "the margin does not cut preventable violations to a fifth")


if __name__ == "__main__":
    main()
