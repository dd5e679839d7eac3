"""Sites for tests, and the command run as a user runs it."""

import os
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import tomli_w

from gridmodel.examples import example_site

CASES = Path(__file__).parent / "cases"
START = datetime(2026, 1, 5, tzinfo=UTC)  # a Monday
COOPGRID = [sys.executable, "-m", "controller"]


def case_path(name):
    return example_site(name) if name == "feeder34" else CASES / name / "site.toml"


def battery(**changes):
    """10 kWh, 5 kW, lossless and half full, so that sums can be done by hand."""
    sizes = {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5, "initial_soc": 0.5}
    return sizes | {"charge_efficiency": 1, "discharge_efficiency": 1} | changes


def write_site(folder, columns=None, start=START, **tables):
    """A one-house site with hourly slots. `tables` replace its own; `columns` become its series."""
    document = {
        "format": 1,
        "name": "home",
        "timezone": "UTC",
        "control": {"slot_minutes": 60, "horizon_hours": len(next(iter(columns.values()))) if columns else 4},
        "tariff": {"import_price": 0.3},
        "microgrid": [{"name": "house", "load_kw": 1, "battery": battery()}],
    } | tables
    folder.mkdir(parents=True, exist_ok=True)
    if columns:
        step = timedelta(minutes=document["control"]["slot_minutes"])
        rows = zip(*columns.values(), strict=True)
        lines = [",".join([(start + k * step).isoformat(), *map(str, row)]) for k, row in enumerate(rows)]
        (folder / "series.csv").write_text("\n".join([",".join(["time", *columns]), *lines]) + "\n")
        document.setdefault("series", {"file": "series.csv", "start": start})
    (folder / "site.toml").write_text(tomli_w.dumps(document))
    return folder / "site.toml"


def coopgrid(*arguments, env=None, **options):
    """Run the command in a real process."""
    command = [*COOPGRID, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | (env or {}), **options)
