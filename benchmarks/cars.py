"""A month of workplace charging in closed loop, beside earliest-deadline-first (EDF) and foresight.

python -m benchmarks.cars SESSIONS.csv [--start 2019-05-01] [--days 31] [--limit-kw 100]

The table is an export of ACN-Data (Lee, Li and Low, Caltech; CC BY 4.0). A car is unknown until it arrives,
and then tells its true departure and the energy that it took. The baselines and the bill stand alone.
"""

import argparse
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from scipy import sparse
from scipy.optimize import linprog

from controller.studies.closed_loop import ClosedLoop
from gridmodel import load_site
from gridmodel.arrays import Floats
from simulator.plant import Plant

ZONE = "America/Los_Angeles"
MAX_KW, MIN_KW = 6.656, 1.248  # 32 A and 6 A at 208 V
SLOT, STEP = 900, 300  # seconds: the demand charge's interval, and between two readings
OFF_PEAK, WEEKDAY_PRICES, DEMAND_CHARGE = 0.06, {(8, 12): 0.09, (12, 18): 0.27, (18, 23): 0.09}, 15.5


@dataclass(frozen=True)
class Stays:
    """Times are seconds from the start."""

    arrival: Floats
    departure: Floats
    kwh: Floats
    prices: Floats  # of each slot


@dataclass(frozen=True)
class Result:
    slot_kwh: Floats
    highest_kw: float  # at any instant

    def bill(self, stays: Stays) -> float:
        return float(self.slot_kwh @ stays.prices + DEMAND_CHARGE * self.slot_kwh.max() * 3600 / SLOT)


def read_table(path: Path, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    """The sessions that lie wholly within the span."""
    table = pd.read_csv(path)
    for key in "arrival", "departure":
        table[key] = pd.to_datetime(table[key], utc=True)
    return table[(table["arrival"] >= start) & (table["departure"] <= end)]


def stays_of(table: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp) -> Stays:
    slots = pd.date_range(start, end, freq=f"{SLOT}s", inclusive="left")
    prices = np.full(len(slots), OFF_PEAK)
    for (first, last), price in WEEKDAY_PRICES.items():
        prices[(slots.weekday < 5) & (slots.hour >= first) & (slots.hour < last)] = price
    arrival, departure = ((table[k] - start).dt.total_seconds().to_numpy() for k in ("arrival", "departure"))
    return Stays(arrival, departure, table["delivered_energy (kWh)"].to_numpy(dtype=float), prices)


def earliest_deadline_first(stays: Stays, limit_kw: float) -> Result:
    """It decides at the same readings as the controller does."""
    left_kwh, slot_kwh, highest_kw = stays.kwh.copy(), np.zeros(len(stays.prices)), 0.0
    for now in range(0, SLOT * len(slot_kwh), STEP):
        waiting = np.flatnonzero((stays.arrival <= now) & (now < stays.departure) & (left_kwh > 1e-6))
        total_kw = 0.0
        for k in waiting[np.argsort(stays.departure[waiting])]:
            if (kw := min(MAX_KW, limit_kw - total_kw)) >= MIN_KW:
                kwh = min(kw * min(STEP, stays.departure[k] - now) / 3600, left_kwh[k])
                left_kwh[k], total_kw = left_kwh[k] - kwh, total_kw + kw
                slot_kwh[now // SLOT] += kwh
        highest_kw = max(highest_kw, total_kw)
    return Result(slot_kwh, highest_kw)


def foresight(stays: Stays, limit_kw: float) -> Result:
    """The most energy that can be delivered, at the least bill: an LP in continuous time, with no min_kw."""
    slots = len(stays.prices)
    edges = np.unique(np.concatenate([SLOT * np.arange(slots + 1), stays.arrival, stays.departure]))
    hours, slot = np.diff(edges) / 3600, (edges[:-1] // SLOT).astype(int)
    car, span = np.nonzero((stays.arrival[:, None] <= edges[:-1]) & (edges[1:] <= stays.departure[:, None]))

    def sums(rows: np.ndarray, count: int) -> "sparse.csr_array[np.float64]":
        return sparse.csr_array((np.ones(len(car)), (rows, np.arange(len(car)))), shape=(count, len(car)))

    # The variables are each car's energy in each span, and the peak. A kWh is worth more than it can cost.
    energies = sparse.vstack([sums(car, len(stays.kwh)), sums(span, len(hours)), sums(slot[span], slots)])
    peak = np.concatenate([np.zeros(len(stays.kwh) + len(hours)), np.full(slots, -SLOT / 3600)])
    found = linprog(
        np.append(stays.prices[slot[span]] - 1000, DEMAND_CHARGE),
        sparse.hstack([energies, sparse.csr_array(peak[:, None])]),
        np.concatenate([stays.kwh, limit_kw * hours, np.zeros(slots)]),
        bounds=[(0, kwh) for kwh in [*(MAX_KW * hours[span]), limit_kw]],
    )
    assert found.x is not None, found.message
    kwh = found.x[:-1]
    return Result(
        np.bincount(slot[span], kwh, slots).astype(float), (np.bincount(span, kwh, len(hours)) / hours).max()
    )


def controlled(table: pd.DataFrame, start: pd.Timestamp, slots: int, limit_kw: float) -> Result:
    """The daemon's control against the simulated plant."""
    periods = [
        {"start": f"{a}:00", "end": f"{b}:00", "days": ["mon", "tue", "wed", "thu", "fri"], "import_price": p}
        for (a, b), p in WEEKDAY_PRICES.items()
    ]
    charger = {"max_kw": MAX_KW, "min_kw": MIN_KW, "sessions": "sessions.csv"}
    chargers = [{"name": name} | charger for name in sorted(set(table["station_id"]))]
    document = {"format": 1, "name": "garage", "timezone": ZONE, "currency": "USD"} | {
        "control": {"slot_minutes": SLOT // 60, "horizon_hours": 24},
        "tariff": {"import_price": OFF_PEAK, "demand_charge_per_kw": DEMAND_CHARGE, "period": periods},
        "microgrid": [{"name": "garage", "load_kw": 0, "max_import_kw": limit_kw, "ev": chargers}],
    }
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "sessions.csv"), index=False)
        Path(folder, "site.toml").write_text(tomli_w.dumps(document))
        site = load_site(Path(folder, "site.toml"))
    began = start.tz_convert("UTC").to_pydatetime()
    loop = ClosedLoop(site, Plant(site, began), "perfect", STEP)  # of the load, which is zero
    slot_kwh, highest_kw, unplanned = np.zeros(slots), 0.0, 0
    while (slot := int((loop.plant.time - began).total_seconds() // SLOT)) < slots:
        outcome = loop.step()
        slot_kwh[slot] += outcome.flows.grid_kw[0] @ outcome.hours
        highest_kw = max(highest_kw, outcome.flows.grid_kw.max())
        unplanned += bool(loop.in_force and loop.in_force.because)
    print(f"{len(table)} sessions at {len(chargers)} chargers; {unplanned} steps on a fallback")
    return Result(slot_kwh, highest_kw)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sessions", type=Path)
    parser.add_argument("--start", default="2019-05-01")
    parser.add_argument("--days", type=int, default=31)
    parser.add_argument("--limit-kw", type=float, default=100.0)
    options = parser.parse_args()
    start, limit_kw = pd.Timestamp(options.start, tz=ZONE), options.limit_kw
    end = start + pd.DateOffset(days=options.days)
    table = read_table(options.sessions, start, end)
    stays, began = stays_of(table, start, end), time.process_time()
    results = {"coopgrid": controlled(table, start, len(stays.prices), limit_kw)}
    print(f"{time.process_time() - began:.0f} s of CPU")
    results["EDF"] = earliest_deadline_first(stays, limit_kw)
    results["foresight"] = best = foresight(stays, limit_kw)
    results["no control"] = earliest_deadline_first(stays, np.inf)
    for cap_kw in np.arange(5, limit_kw, 5).tolist():  # the lowest that serves as well, found in hindsight
        capped = earliest_deadline_first(stays, cap_kw)
        if capped.slot_kwh.sum() >= 0.99 * best.slot_kwh.sum():
            results[f"EDF at {cap_kw:g} kW"] = capped
            break
    print(f"{'':14}{'kWh':>9}{'of foresight':>14}{'highest kW':>12}{'billed kW':>11}{'bill':>10}")
    for name, result in results.items():
        kwh, billed_kw = result.slot_kwh.sum(), result.slot_kwh.max() * 3600 / SLOT
        print(
            f"{name:14}{kwh:9.1f}{kwh / best.slot_kwh.sum():14.2%}{result.highest_kw:12.3f}"
            f"{billed_kw:11.1f}{result.bill(stays):10.2f}"
        )


if __name__ == "__main__":
    main()
