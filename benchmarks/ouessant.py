"""Fuel on the island of Ouessant in 2016: `python -m benchmarks.ouessant FOLDER [--case C] [--weeks ...]`.

FOLDER holds ouessant_2016.csv and ouessant_wind_capacity_factor.csv, from the example of Microgrids.py (MIT;
load by EDF, weather by PVGIS). `published` is that example: its genset burns by the kWh alone. `commitment`
adds a least load and idle fuel. A litre costs 1, so a cost is litres. The two rules use no part of coopgrid.
"""

import argparse
import tempfile
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pandas as pd
import tomli_w

from controller.studies.optimum import optimum
from controller.studies.runs import Run, controlled
from controller.studies.span import Span
from gridmodel import load_site

PUBLISHED_LITRES = 401_492.2
NEW_YEAR = datetime(2016, 1, 1, tzinfo=UTC)
PV_KW, WIND_KW, GENSET_KW, BATTERY_KWH, BATTERY_KW = 3000.0, 900.0, 1800.0, 5000.0, 5000.0
STORED, DRAWN = 0.95, 1.05  # kWh in the cells, per kWh charged and per kWh discharged
LITRES_PER_KWH = 0.24
SETPOINTS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)  # of SoC, at which cycle charging stops


@dataclass(frozen=True)
class Engine:
    min_kw: float = 0.0
    litres_per_hour: float = 0.0


CASES = {"published": Engine(), "commitment": Engine(0.3 * GENSET_KW, 0.08 * GENSET_KW)}


@dataclass(frozen=True)
class Result:
    litres: float
    hours: int
    shed_kwh: float
    left_kwh: float  # in the battery at the end


def by_rule(net_kw: list[float], engine: Engine, setpoint: float | None = None) -> Result:
    """Load following: the genset gives what the battery cannot. With a `setpoint`, cycle charging: it gives
    all that the load and the battery can take, and goes on until the battery has reached that SoC."""
    stored_kwh, litres, hours, shed_kwh, genset_kw = 0.0, 0.0, 0, 0.0, 0.0
    for kw in net_kw:
        gives_kw = min(BATTERY_KW, stored_kwh / DRAWN)
        takes_kw = min(BATTERY_KW, (BATTERY_KWH - stored_kwh) / STORED)
        goes_on = genset_kw > 0 and kw > 0 and stored_kwh < (setpoint or 0.0) * BATTERY_KWH - 1e-6
        genset_kw = 0.0
        if kw > gives_kw or goes_on:
            wanted_kw = kw - gives_kw if setpoint is None else kw + takes_kw
            genset_kw = min(max(wanted_kw, engine.min_kw), GENSET_KW)
            litres, hours = litres + LITRES_PER_KWH * genset_kw + engine.litres_per_hour, hours + 1
        battery_kw = min(max(genset_kw - kw, -gives_kw), takes_kw)
        stored_kwh += battery_kw * (STORED if battery_kw > 0 else DRAWN)
        shed_kwh += max(kw + battery_kw - genset_kw, 0.0)
    return Result(litres, hours, shed_kwh, stored_kwh)


def read_year(folder: Path) -> pd.DataFrame:
    year = pd.read_csv(folder / "ouessant_2016.csv", skiprows=1)
    wind = pd.read_csv(folder / "ouessant_wind_capacity_factor.csv")["wind_capacity_factor"]
    columns = {"load_kw": year["Load"], "pv_kw": PV_KW * year["Ppv1k"] / 1000, "wind_kw": WIND_KW * wind}
    return pd.DataFrame(columns).set_index(pd.date_range(NEW_YEAR, periods=len(year), freq="h", name="time"))


def write_site(folder: Path, year: pd.DataFrame, engine: Engine) -> Path:
    year.to_csv(folder / "series.csv")
    battery = {"capacity_kwh": BATTERY_KWH, "max_charge_kw": BATTERY_KW, "max_discharge_kw": BATTERY_KW}
    battery |= {"charge_efficiency": STORED, "discharge_efficiency": 1 / DRAWN, "initial_soc": 0.0}
    genset = {"name": "diesel", "max_kw": GENSET_KW, "cost_per_kwh": LITRES_PER_KWH}
    genset |= {"min_kw": engine.min_kw, "cost_per_hour": engine.litres_per_hour}
    island = {"name": "ouessant", "off_grid": True, "battery": battery, "genset": [genset]}
    document = {
        "format": 1,
        "name": "ouessant",
        "currency": "L",
        "control": {"slot_minutes": 60, "horizon_hours": 24},
        "series": {"file": "series.csv"},
        "microgrid": [island | {key: key for key in year.columns}],
    }
    (folder / "site.toml").write_text(tomli_w.dumps(document), encoding="utf-8")
    return folder / "site.toml"


def burnt(run: Run, engine: Engine) -> Result:
    """Counted from the genset's power in the plant, and not from the controller's costs."""
    kw = -run.schedule["genset"][0]
    hours = int((kw > 0.01).sum())
    litres = LITRES_PER_KWH * kw.sum() + engine.litres_per_hour * hours
    return Result(litres, hours, run.tally.shed_kwh, run.stored_kwh[0, -1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--case", choices=CASES, default="published")
    parser.add_argument("--weeks", type=int, nargs="+", help="only these, from 0; each starts empty")
    methods = ["optimum", "perfect", "learned"]
    parser.add_argument("--methods", choices=methods, nargs="*", default=methods)
    options = parser.parse_args()
    year, engine = read_year(options.folder), CASES[options.case]
    with tempfile.TemporaryDirectory() as folder:
        site = load_site(write_site(Path(folder), year, engine))
    parts = [(168 * week, 168) for week in options.weeks] if options.weeks else [(0, len(year))]
    net_kw = (year["load_kw"] - year["pv_kw"] - year["wind_kw"]).tolist()

    def show(name: str, results: list[Result], note: str = "") -> None:
        total = Result(*(sum(vars(result)[key] for result in results) for key in vars(results[0])))
        if options.case == "published" and not options.weeks:
            note = f"{total.litres / PUBLISHED_LITRES - 1:+.4%} on the published figure; {note}"
        figures = f"{total.litres:12,.1f} L {total.hours:5} h {total.shed_kwh:8.1f} kWh shed"
        print(f"{name:24}{figures} {total.left_kwh:6.0f} kWh left  {note}", flush=True)

    for setpoint in None, *SETPOINTS:
        name = "load following" if setpoint is None else f"cycle charging to {setpoint:.0%}"
        show(name, [by_rule(net_kw[first : first + count], engine, setpoint) for first, count in parts])
    spans = [Span(site, NEW_YEAR + timedelta(hours=first), count) for first, count in parts]
    for method in options.methods:
        began = time.process_time()
        runs = [optimum(s).run if method == "optimum" else controlled(s, method) for s in spans]
        unplanned = sum(count for run in runs for level, count in run.rungs.items() if level != "plan")
        note = f"{unplanned} slots with no plan; {time.process_time() - began:.0f} CPU-seconds"
        show(method, [burnt(run, engine) for run in runs], note)


if __name__ == "__main__":
    main()
