"""Accuracy and speed of the learned forecast: `python -m benchmarks.forecast`."""

import time
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from forecasting.forecasters import make_forecaster
from forecasting.scoring import score
from gridmodel import Site, Telemetry, load_site
from gridmodel.examples import example_site
from gridmodel.mpc import Forecast, SlotMeans, Snapshot

YEAR = Path(__file__).parents[1] / "tests" / "cases" / "year.csv"
LOADS = ["G3-A", "G1-A", "H0-A", "lv_semiurb4", "mv_comm"]
LEAD_HOURS = [0.5, 3, 20]


def day_ahead() -> bool:
    year = pd.read_csv(YEAR, index_col="time")
    year.index = pd.to_datetime(year.index, utc=True).tz_convert("Europe/Berlin")
    scores = {name: score(year[name], days=366) for name in LOADS}
    table = pd.DataFrame({name: vars(result) | {"ratio": result.ratio} for name, result in scores.items()}).T
    table.loc["mean"] = table.mean()
    print("A day ahead from each midnight of 2016 after the first week; mean absolute errors")
    print(table[["learned", "yesterday", "last_week", "ratio", "coverage"]].round(4))
    return bool(table["ratio"]["mean"] <= 0.85 and table["coverage"].between(0.72, 0.88).all())


def in_the_loop(site: Site, method: str, days: int) -> dict[str, float]:
    """Errors as a share of the mean, when the forecaster hears each slot as the daemon's does."""
    assert site.start
    count, horizon = timedelta(days=days) // site.time_grid.length, site.control.horizon_slots
    truth = Forecast.recorded(site, site.time_grid.window(site.start, count + horizon))
    forecaster, uncurtailed = make_forecaster(site, method), np.zeros(len(site.microgrids), dtype=bool)
    errors = {kind: np.zeros(horizon) for kind in ("load_kw", "renewable_kw", "shapes")}
    seconds = 0.0
    for k in range(count):
        due = truth.part(slice(k, k + horizon))
        now, load_kw, renewable_kw = due.slots[0].to_pydatetime(), due.load_kw[:, 0], due.renewable_kw[:, 0]
        reading = Telemetry(time=now)
        readings = {
            name: replace(reading, load_kw=load_kw[n], renewable_kw=renewable_kw[n])
            for name, n in site.index.items()
        }
        began = time.process_time()
        forecast = forecaster.forecast(Snapshot(now, readings), due.slots)
        forecaster.learn(SlotMeans(now, load_kw, renewable_kw, uncurtailed))
        seconds += time.process_time() - began
        for kind, total in errors.items():
            total += np.abs(getattr(forecast, kind) - getattr(due, kind)).mean(axis=0)
    shares = {
        f"{kind} +{hours:g} h": total[round(hours / site.time_grid.hours)]
        / count
        / getattr(truth, kind).mean()
        for kind, total in errors.items()
        for hours in LEAD_HOURS
    }
    return shares | {"ms a slot": 1e3 * seconds / count}


def main() -> None:
    met = day_ahead()
    site = load_site(example_site("feeder34"))
    print("\nfeeder34 over 14 days with no weather; mean absolute error as a share of the mean")
    print(
        pd.DataFrame({method: in_the_loop(site, method, 14) for method in ("learned", "persistence")}).round(
            3
        )
    )
    raise SystemExit(0 if met else "the day-ahead target is missed: a ratio of 0.85, coverage of 72% to 88%")


if __name__ == "__main__":
    main()
