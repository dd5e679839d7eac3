"""The daemon's memory and state on feeder118: `python -m benchmarks.daemon_memory`.

`coopgrid run`, with the learned forecast, follows a simulated plant over Mosquitto for four days,
and reloads its site halfway.
"""

import asyncio
import shutil
import sys
import tempfile
from pathlib import Path

from adapters.mqtt import Connection
from benchmarks.processes import DaemonProcess
from controller.service import in_background
from gridmodel import load_site
from simulator.live.service import PlantService
from simulator.plant import Plant
from tests.brokers import Mosquitto
from tests.sites import case_path

DAYS = 4
LIMIT_MEGABYTES = 250
SAMPLE_SECONDS = 0.05


async def sample(daemon: DaemonProcess, megabytes: list[float]) -> None:
    while True:
        megabytes.append(daemon.resident_megabytes())
        await asyncio.sleep(SAMPLE_SECONDS)


async def measure(folder: Path) -> bool:
    path = shutil.copytree(case_path("feeder118").parent, folder / "site") / "site.toml"
    path.write_text(path.read_text() + '\n[forecast]\nmethod = "learned"\n')
    site = load_site(path)
    between: list[float] = []
    throughout: list[float] = []
    assert site.start
    slots = DAYS * 86400 // site.time_grid.seconds
    with Mosquitto(folder) as broker, DaemonProcess(path, broker.url, "--follow-clock") as daemon:

        def stepped(_: object) -> None:
            between.append(daemon.resident_megabytes())
            if len(between) == slots // 2:
                daemon.reload()

        async with Connection(broker.endpoint) as connection, in_background(sample(daemon, throughout)):
            plant = PlantService(Plant(site, site.start), connection)
            plant.listen(stepped)
            await plant.run_simulated(None, slots, patience_seconds=120)
    stored_bytes = (daemon.state / "simulated" / "state.sqlite").stat().st_size
    print(f"{slots} slots, {plant.setpoints_applied} setpoints applied")
    print(f"daemon and solver between plans: {between[0]:.0f} MB at first, {max(between):.0f} MB at most")
    print(f"at any time, solves and reload included: {max(throughout):.0f} MB at most")
    print(f"state: {stored_bytes / slots / 1000:.0f} kB for each slot")
    return max(throughout) < LIMIT_MEGABYTES


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if asyncio.run(measure(Path(scratch))) else 1)
