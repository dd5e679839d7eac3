"""How the time of a day's plan grows from 5 cars to 52, behind a fuse that grows with them.

python -m benchmarks.cars_scaling
"""

import tempfile
import time
from datetime import timedelta
from pathlib import Path
from statistics import median

import numpy as np

import controller
from benchmarks.cars import DEMAND_CHARGE, MAX_KW, MIN_KW, OFF_PEAK, WEEKDAY_PRICES
from gridmodel import load_site
from tests.sites import START, write_site

FUSE_KW_PER_CAR, SEEDS = 100 / 52, range(5)


def plan_seconds(folder: Path, count: int, min_kw: float, demand_charge: float, seed: int) -> float:
    """Each car comes in the morning, stays 4 to 10 hours, and needs 4 to 20 kWh."""
    random, cars = np.random.default_rng(seed), []
    for k in range(count):
        arrival = START + timedelta(minutes=int(random.integers(6 * 60, 11 * 60)))
        departure = arrival + timedelta(minutes=int(random.integers(4 * 60, 10 * 60)))
        session = {"arrival": arrival, "departure": departure, "energy_kwh": random.uniform(4, 20)}
        cars.append({"name": f"car{k}", "max_kw": MAX_KW, "min_kw": min_kw, "sessions": [session]})
    periods = [
        {"start": f"{a}:00", "end": f"{b}:00", "import_price": p} for (a, b), p in WEEKDAY_PRICES.items()
    ]
    path = write_site(
        folder,
        control={"slot_minutes": 15, "horizon_hours": 24},
        tariff={"import_price": OFF_PEAK, "demand_charge_per_kw": demand_charge, "period": periods},
        microgrid=[{"name": "garage", "load_kw": 0, "max_import_kw": FUSE_KW_PER_CAR * count, "ev": cars}],
    )
    site, began = load_site(path), time.process_time()
    controller.plan(site, START)
    return time.process_time() - began


def main() -> None:
    print(
        f"{'min_kw':>7}{'demand charge':>15}{'5 cars, ms':>12}{'52 cars, ms':>13}{'ratio':>7}{'slowest':>9}"
    )
    with tempfile.TemporaryDirectory() as folder:
        plan_seconds(Path(folder), 5, MIN_KW, 0.0, 0)  # loads the solvers
        for min_kw in 0.0, MIN_KW:
            for charge in 0.0, DEMAND_CHARGE:
                few, many = (
                    [1000 * plan_seconds(Path(folder), count, min_kw, charge, seed) for seed in SEEDS]
                    for count in (5, 52)
                )
                print(
                    f"{min_kw:7g}{charge:15g}{median(few):12.1f}{median(many):13.1f}"
                    f"{median(many) / median(few):7.1f}{max(many):9.0f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
