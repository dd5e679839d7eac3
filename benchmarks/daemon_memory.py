"""The daemon's memory and state on feeder118: `python -m benchmarks.daemon_memory`.

`coopgrid run`, with the learned forecast, follows a simulated plant over Mosquitto for four days.
"""

import asyncio
import shutil
import sys
import tempfile
from pathlib import Path

from adapters.mqtt import Connection
from benchmarks.processes import DaemonProcess
from gridmodel import load_site
from simulator.plant import Plant
from simulator.service import PlantService
from tests.brokers import Mosquitto
from tests.sites import case_path

DAYS = 4
LIMIT_MEGABYTES = 250


async def measure(folder: Path) -> bool:
    path = shutil.copytree(case_path("feeder118").parent, folder / "site") / "site.toml"
    path.write_text(path.read_text() + '\n[forecast]\nmethod = "learned"\n')
    site, samples = load_site(path), []
    assert site.start
    slots = DAYS * 86400 // site.grid.seconds
    with Mosquitto(folder) as broker, DaemonProcess(path, broker.url, "--follow-clock") as daemon:
        async with Connection(broker.endpoint) as connection:
            plant = PlantService(Plant(site, site.start), connection)
            plant.listen(lambda _: samples.append(daemon.resident_megabytes()))
            await plant.run_simulated(None, slots, patience_seconds=120)
    stored_bytes = (daemon.state / "state.sqlite").stat().st_size
    print(f"{slots} slots, {plant.setpoints_applied} setpoints applied")
    print(f"resident, with the solver's process: {samples[0]:.0f} MB at first, {max(samples):.0f} MB at most")
    print(f"state: {stored_bytes / slots / 1000:.0f} kB for each slot")
    return max(samples) < LIMIT_MEGABYTES


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if asyncio.run(measure(Path(scratch))) else 1)
