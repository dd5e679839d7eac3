"""How fast a 3 kW load step leaves the meter, on the wall clock: `python -m benchmarks.step_response`.

Each mix of delays has a Mosquitto and a `coopgrid run` of its own, with one house for each kind of device.
The load steps up and down at different points between two readings, and the worst step is reported.
"""

import argparse
import asyncio
import logging
import sys
import tempfile
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from adapters.mqtt import Connection
from benchmarks.processes import DaemonProcess
from controller.service import in_background
from gridmodel import Site, load_site
from gridmodel.arrays import Floats
from simulator.live.service import PlantService
from simulator.outcome import Outcome
from simulator.plant import Plant
from simulator.scenario import Scenario
from tests.brokers import Mosquitto
from tests.sites import battery, write_site

STEP_KW, SETTLED_KW, TARGET_SECONDS = 3.0, 0.1, 10.0
START_SECONDS = 40.0  # for the daemons to start, and the meters to reach zero
HOLD_SECONDS = 40.25  # of each step; the odd part moves it against the readings
QUIET_SECONDS = 10.0  # at the end of a step, in which any oscillation is a lasting one
PLANT_SECONDS = 0.1

FIELDS = ("soc", "load_kw", "battery_kw", "grid_kw")
DEVICES: dict[str, dict[str, Any]] = {
    "native": {},
    "band": {},
    "mapped": {
        "adapter": "mapped",
        "reading": [{"field": field, "topic": f"inverter/{field}"} for field in FIELDS],
        "command": [{"field": "battery_kw", "topic": "inverter/set", "release": "auto"}],
    },
    "victron": {"adapter": "victron", "portal_id": "gx"},
}


@dataclass(frozen=True)
class Mix:
    """Seconds, but for the ramp in kW a second."""

    interval: float
    delay: float
    late: str  # the reading that is older than the others,
    skew: float  # by this much
    lag: float
    ramp: float

    def habits(self, device: str) -> dict[str, Any]:
        """A GX regulates on its own meter and battery, which it reads together. So its load is what lags."""
        return {
            "report_seconds": self.interval,
            "report_delay_seconds": self.delay,
            "late_seconds": {"load_kw" if device == "victron" else self.late: self.skew},
            "lag_seconds": self.lag,
            "ramp_kw_per_second": self.ramp,
            "tracks_band": device == "band",
        }

    def least_seconds(self, device: str, at: float) -> float:
        """For a step `at` seconds after the first reading, if the answer took no time once the meter told."""
        ramping = (STEP_KW - SETTLED_KW) / self.ramp
        if device == "band":
            return ramping
        skew: float = self.habits(device)["late_seconds"].get("grid_kw", 0.0)
        return skew + -(at + skew) % self.interval + self.delay + self.lag + ramping


MIXES = (
    Mix(1, 0, "grid_kw", 0, 1, 2),
    Mix(1, 1, "grid_kw", 2, 2, 1),
    Mix(2, 1, "battery_kw", 3, 2, 1),
    Mix(5, 1, "grid_kw", 0, 1, 2),
    Mix(10, 5, "grid_kw", 2, 2, 1),
)


def houses(folder: Path) -> Site:
    microgrids = [
        {"name": name, "load_kw": 0.5, "battery": battery(initial_soc=0.8), "device": device}
        for name, device in DEVICES.items()
    ]
    tariff, control = {"import_price": 0.3, "export_price": 0.05}, {"slot_minutes": 15, "horizon_hours": 4}
    return load_site(write_site(folder, microgrid=microgrids, tariff=tariff, control=control))


async def meter_trace(folder: Path, mix: Mix, steps: Floats) -> tuple[Floats, Floats]:
    """The end of each of the plant's pieces in seconds (T,), and the true meters over them (N, T)."""
    site, outcomes = houses(folder / "site"), list[Outcome]()
    loads = [
        {"kind": "load_step", "kw": STEP_KW, "after_minutes": at / 60, "minutes": HOLD_SECONDS / 60}
        for at in steps[::2].tolist()
    ]
    scenario = Scenario.model_validate(
        {"format": 1, "device": {name: mix.habits(name) for name in DEVICES}, "fault": loads}
    )
    with Mosquitto(folder) as broker, DaemonProcess(site.path, broker.url, "--simulated") as daemon:
        async with Connection(broker.endpoint) as connection:
            service = PlantService(Plant(site, datetime.now(UTC), scenario), connection)
            service.listen(outcomes.append)
            async with in_background(service.run_on_wall_clock(report_seconds=PLANT_SECONDS)):
                await asyncio.sleep(steps[-1] + HOLD_SECONDS)
        await asyncio.sleep(1)  # stopping the daemon blocks, so the other mixes must have ended
    if exceptions := daemon.exceptions():
        raise RuntimeError(f"the daemon failed: {exceptions}")
    whole = Outcome.joined(outcomes)
    return 3600 * whole.hours.cumsum(), whole.flows.grid_kw


def response(seconds: Floats, grid_kw: Floats, at: float, sign: int) -> tuple[float, float, float]:
    """Of one step: the time until the meter stays settled, its overshoot, and what is left at the end."""
    during = (at + 1e-3 < seconds) & (seconds < at + HOLD_SECONDS - 1e-3)
    since, error_kw = seconds[during] - at, sign * grid_kw[during]
    left_kw = np.abs(error_kw[since > HOLD_SECONDS - QUIET_SECONDS]).max()
    return since[np.abs(error_kw) > SETTLED_KW].max(initial=0.0), max(-error_kw.min(), 0.0), left_kw


async def measure(folder: Path, count: int) -> bool:
    """True if every step ends settled, and in time wherever the device's delays leave a second to spare."""
    steps, passed = START_SECONDS + 0.2 + HOLD_SECONDS * np.arange(count), True
    traces = await asyncio.gather(*(meter_trace(folder / str(k), mix, steps) for k, mix in enumerate(MIXES)))
    for mix, (seconds, meters_kw) in zip(MIXES, traces, strict=True):
        print(mix)
        for device, grid_kw in zip(DEVICES, meters_kw, strict=True):
            found = np.array([response(seconds, grid_kw, at, (-1) ** k) for k, at in enumerate(steps)])
            least = np.array([mix.least_seconds(device, at) for at in steps])
            settled, overshoot_kw, left_kw = found.max(axis=0)
            print(
                f"  {device:8} settled in {settled:4.1f} s (least {least[found[:, 0].argmax()]:4.1f} s),"
                f" overshoot {1000 * overshoot_kw:4.0f} W, at the end {1000 * left_kw:4.0f} W"
            )
            in_time = (found[:, 0] <= TARGET_SECONDS) | (least > TARGET_SECONDS - 1)
            passed &= bool(in_time.all() and left_kw <= SETTLED_KW)
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=4, help="up and down in turn")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not asyncio.run(measure(Path(folder), options.steps)))


if __name__ == "__main__":
    main()
