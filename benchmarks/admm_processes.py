"""The agents as real processes over Mosquitto, against the central planner on the same day.

`python -m benchmarks.admm_processes [RUN ...]`; the runs are day, killed, outage, lossy, far and twelve.
"""

import asyncio
import json
import statistics
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from adapters.mqtt import Connection
from controller.demo.agent_processes import AgentProcesses
from controller.studies.closed_loop import ClosedLoop
from gridmodel import Telemetry, load_site
from gridmodel.site import Site
from simulator.outcome import Tally
from simulator.plant import Plant
from tests.brokers import Mosquitto, until
from tests.relay import Relay, unreliable
from tests.sites import case_path
from tests.stepped_plant import SteppedPlant


@dataclass(frozen=True)
class Run:
    site: str = "feeder34"
    slots: int = 48
    lost: float = 0.0
    delay_seconds: float = 0.0
    killed: str | None = None  # in the middle of a negotiation
    killed_slot: int = 26  # 13:00, when the feeder is under its voltage limit at rest
    stays_dead: bool = False  # for the rest of that slot; the central planner then has the same outage


RUNS = {
    "day": Run(),
    "killed": Run(killed="mg2"),
    "outage": Run(killed="mg2", stays_dead=True),
    "lossy": Run(lost=0.05),
    "far": Run(slots=6, delay_seconds=0.05),
    "twelve": Run("feeder118"),
}


class PlantWithOutage(Plant):
    """In the slot of the run's outage, the dead microgrid's last reading only grows older."""

    def __init__(self, site: Site, run: Run) -> None:
        super().__init__(site, site.start)
        self._dead = run.killed if run.stays_dead else None
        self._dead_at = site.start + run.killed_slot * site.time_grid.length
        self._last: dict[str, Telemetry] = {}

    def telemetry(self, voltages: bool = True) -> dict[str, Telemetry]:
        readings = super().telemetry(voltages)
        if self._dead and self.site.time_grid.floor(self.time) == self._dead_at:
            readings[self._dead] = self._last[self._dead]
        self._last = readings
        return readings


def central(site: Site, run: Run) -> Tally:
    loop, tally = ClosedLoop(site, PlantWithOutage(site, run), "noisy"), Tally(site)
    while loop.plant.time < site.start + run.slots * site.time_grid.length:
        tally.add(loop.step())
    return tally


async def slot_with_a_kill(plant: SteppedPlant, agents: AgentProcesses, relay: Relay, run: Run) -> None:
    """The simulated clock waits for a restart, which takes seconds of a slot's half hour."""
    count = len(relay.sent)
    slot = asyncio.create_task(plant.slot([run.killed] * run.stays_dead))
    await until(lambda: any(b'"round":4' in payload for _, payload in relay.sent[count:]))
    agents.kill(run.killed)
    if run.stays_dead:
        await slot
    agents.start(run.killed)
    await agents.acquainted(plant.connection)
    await slot


async def distributed(site: Site, run: Run, folder: Path) -> tuple[Tally, str]:
    fate = (
        (lambda _, payload: [(run.delay_seconds, payload)]) if run.delay_seconds else unreliable(1, run.lost)
    )
    with Mosquitto(folder) as broker:
        async with (
            Relay(broker, fate) as relay,
            Connection(broker.endpoint) as connection,
            AgentProcesses(site, folder / "parties", relay.url) as agents,
        ):
            plant, seconds = SteppedPlant(site, connection), []
            await agents.acquainted(connection)
            for slot in range(run.slots):
                began, fatal = monotonic(), run.killed and slot == run.killed_slot
                await (slot_with_a_kill(plant, agents, relay, run) if fatal else plant.slot())
                seconds.append(monotonic() - began)
    records = [json.loads(line) for name in site.index for line in agents.log(name).read_text().splitlines()]
    rounds = [record["rounds"] for record in records if "rounds" in record]
    rungs = Counter(record["rung"] for record in records if "rung" in record)
    kilobytes = sum(len(payload) for _, payload in relay.sent) / 1000 / run.slots
    return plant.tally, (
        f"median {statistics.median(rounds):g} rounds and {statistics.median(seconds):.2f} s a slot, "
        f"{kilobytes:.0f} kB a slot, {relay.lost} of {len(relay.sent)} messages lost, decisions {dict(rungs)}"
    )


def main(names: list[str]) -> None:
    for name in names:
        run = RUNS[name]
        site = load_site(case_path(run.site))
        best = central(site, run)
        with tempfile.TemporaryDirectory(prefix="coopgrid-admm-") as folder:
            tally, traffic = asyncio.run(distributed(site, run, Path(folder)))
        kept = (best.idle_cost - tally.cost) / (best.idle_cost - best.cost)
        print(
            f"{name}: {len(site.index) + 1} processes, {run.slots} slots: {kept:.2%} of the central saving "
            f"of {best.idle_cost - best.cost:.2f}, {tally.violations} violations "
            f"({best.idle_violations} at rest); {traffic}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or list(RUNS))
