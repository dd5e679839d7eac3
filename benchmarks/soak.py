"""The daemon over Mosquitto under random faults: `python -m benchmarks.soak`.

One run restarts the broker and kills the daemon. The other only restarts the broker, and watches memory.
"""

import argparse
import asyncio
import json
import logging
import random
import sys
import tempfile
import time
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from adapters.mqtt import Connection
from benchmarks.audit import Audit
from benchmarks.processes import DaemonProcess, feeder34_copy
from controller.state.database import database_path
from controller.state.store import reading
from gridmodel import Site, load_site
from simulator.live.service import PlantService
from simulator.plant import Plant
from simulator.scenario import Scenario
from tests.brokers import Mosquitto

SLOTS = 600
STEP_MINUTES = 5  # of the plant, within the half-hour slots
NOISE = 0.05  # of each microgrid's load and generation, from one step to the next
SLOTS_BETWEEN_FAULTS = 12
SLOTS_BETWEEN_BLOWS = 125  # for broker restarts, and again for kills
LONGEST_OUTAGE_SECONDS = 6
PATIENCE_SECONDS = 2
MEMORY_SAMPLES = 5  # growth is counted from the first

MAX_IMPORT_KW = {"mg1": 150, "mg2": 100, "mg3": 120}
TRUNK_AMPS = 270
HABITS = {
    "battery": {
        "mg1": {"charge_taper": [[0.8, 0.5], [0.9, 0.25]], "reports_limits": True},
        "mg2": {"soc_resolution": 0.01},
        "mg3": {"soc_jump": [0.21, 0.19], "charge_taper": [[0.95, 0.5]]},
    },
    "device": {"mg2": {"tracks_band": True}, "mg3": {"own_mode": "self_consumption"}},
}


def long_site(folder: Path, slots: int, seed: int) -> Site:
    """feeder34 with import limits and a rated trunk. Its six weeks are repeated, in finer and noisy steps."""
    path = feeder34_copy(
        folder, control={"keep_days": 3000, "keep_megabytes": 10_000}, forecast={"method": "learned"}
    )
    document = tomllib.loads(path.read_text())
    for microgrid in document["microgrid"]:
        microgrid["max_import_kw"] = MAX_IMPORT_KW[microgrid["name"]]
    path.write_text(tomli_w.dumps(document))
    branches = pd.read_csv(folder / "branches.csv")
    branches.assign(max_amps=TRUNK_AMPS).to_csv(folder / "branches.csv", index=False)

    series = pd.read_csv(folder / "series.csv", index_col="time", parse_dates=True)
    weeks = series.iloc[: 42 * 48]
    repeated = pd.concat([weeks] * (slots // len(weeks) + 2))
    repeated.index = pd.date_range(series.index[0], periods=len(repeated), freq="30min", name="time")
    steps = repeated.resample(f"{STEP_MINUTES}min")
    fine = steps.interpolate().assign(price=steps.ffill()["price"])
    own = [column for column in fine.columns if column.endswith("_kw")]
    fine[own] *= np.random.default_rng(seed).lognormal(0, NOISE, fine[own].shape)
    fine.round(4).to_csv(folder / "series.csv")
    return load_site(path)


def random_scenario(site: Site, slots: int, dice: random.Random) -> Scenario:
    """Faults begin and end at any minute, so most do so between two readings."""

    def fault() -> dict[str, Any]:
        at = {"microgrid": dice.choice(list(site.index))}
        power, bias = dice.choice(["load_kw", "renewable_kw", "battery_kw", "grid_kw"]), "biased_sensor"
        kinds: list[dict[str, Any]] = [
            at | {"kind": "dropout"},
            at | {"kind": "delay", "seconds": dice.uniform(1, 3600)},
            at | {"kind": "duplicates"},
            at | {"kind": "stuck_sensor", "reading": dice.choice(["soc", power])},
            at | {"kind": bias, "reading": power, "scale": dice.choice([-1, 0.9, 1.1, 1000])},
            at | {"kind": bias, "reading": "soc", "scale": dice.choice([0.97, 1.03, 100])},
            at | {"kind": bias, "reading": "voltage_pu", "scale": dice.choice([0.96, 0.99, 1.01, 1.08])},
            at | {"kind": "soc_drift", "per_hour": dice.uniform(-0.05, 0.05)},
            at | {"kind": "derated_battery", "share": dice.random(), "reported": dice.random() < 0.5},
            at | {"kind": "load_step", "kw": dice.uniform(-40, 80)},
            at | {"kind": "unmetered_load", "kw": dice.uniform(5, 60)},
            at | {"kind": "unmetered_generation", "kw": dice.uniform(5, 60)},
            at | {"kind": "outage", "reported": dice.random() < 0.5},
            {"kind": "link_trip", "link": dice.choice(site.links).name},
            {"kind": "cloud_front", "share": dice.uniform(0, 0.5)},
        ]
        slot = site.time_grid.minutes
        span = {"after_minutes": dice.randrange(slot, slots * slot), "minutes": dice.randint(1, 12 * slot)}
        return dice.choice(kinds) | span

    faults = [fault() for _ in range(slots // SLOTS_BETWEEN_FAULTS)]
    return Scenario.model_validate({"format": 1, "fault": faults} | HABITS)


class Soak:
    def __init__(self, folder: Path, slots: int, seed: int, kills: bool) -> None:
        self._dice, self._slots, self._kills = random.Random(seed), slots, kills
        self._site = long_site(folder / "site", slots, seed)
        self._scenario = random_scenario(self._site, slots, self._dice)
        self._broker = Mosquitto(folder)
        self._daemon = DaemonProcess(self._site.path, self._broker.url, "--follow-clock")
        self._blows: Counter[str] = Counter()
        self._megabytes: dict[int, float] = {}
        self._missed: set[int] = set()

    async def run(self) -> dict[str, Any]:
        assert self._site.start
        began, plant = time.monotonic(), Plant(self._site, self._site.start, self._scenario)
        with self._broker, self._daemon:
            async with Connection(self._broker.endpoint) as connection:
                audit = Audit(plant, connection)
                service = PlantService(plant, connection)
                service.listen(audit.judge_outcome)
                async with asyncio.TaskGroup() as tasks:
                    others = [self._watch(service), self._strike(service, audit, "broker_restarts")]
                    others += [self._strike(service, audit, "kills")] if self._kills else []
                    started = [tasks.create_task(work) for work in others]
                    await service.run_simulated(None, self._slots, PATIENCE_SECONDS)
                    for task in started:
                        task.cancel()
                self._megabytes[self._slots] = self._daemon.resident_megabytes()
        return {
            "minutes": round((time.monotonic() - began) / 60, 1),
            "faults": len(self._scenario.fault),
            **self._blows,
            "setpoints": audit.setpoints,
            "unsafe_setpoints": audit.unsafe_setpoints,
            "unsafe_breaches": audit.unsafe_breaches,
            **self._accounts(),
            "exceptions": self._daemon.exceptions(),
            "megabytes": {} if self._kills else self._megabytes,
            "breaches_by_cause": audit.breaches(),
            "plant": service.summary(),
        }

    async def _strike(self, service: PlantService, audit: Audit, blow: str) -> None:
        """At random moments, but not so late that the daemon cannot come back and count the outage."""
        stop, start = (
            (self._daemon.kill, self._daemon.start)
            if blow == "kills"
            else (self._broker.stop, self._broker.start)
        )
        while (
            due := service.tally.slots + self._dice.randint(1, 2 * SLOTS_BETWEEN_BLOWS)
        ) < self._slots - 50:
            while service.tally.slots < due:
                await asyncio.sleep(0.1)
            stop()
            audit.controller_is_down()
            self._blows[blow] += 1
            await asyncio.sleep(self._dice.uniform(0, LONGEST_OUTAGE_SECONDS))
            audit.controller_is_down()  # a setpoint may have been on its way at the blow
            await asyncio.to_thread(start)

    async def _watch(self, service: PlantService) -> None:
        for slot in (k * self._slots // MEMORY_SAMPLES for k in range(1, MEMORY_SAMPLES)):
            while service.tally.slots < slot:
                await asyncio.sleep(0.1)
            if not self._kills:
                self._megabytes[slot] = self._daemon.resident_megabytes()
            self._collect_outages()  # before the store drops its oldest events
            print(f"slot {slot}", file=sys.stderr, flush=True)

    def _collect_outages(self) -> None:
        with reading(database_path(self._daemon.state, False, simulated=True)) as store:
            for event in store.events():
                if event.kind == "missed":
                    back = self._site.time_grid.number(event.time)
                    self._missed.update(range(back - int(event.text.split()[0]), back))

    def _accounts(self) -> dict[str, Any]:
        """Each slot must have left a record, or be part of an outage that the daemon counted."""
        grid, start = self._site.time_grid, self._site.start
        assert start
        self._collect_outages()
        with reading(database_path(self._daemon.state, False, simulated=True)) as store:
            recorded = {grid.number(record.start) for record, *_ in store.slots()}
            decisions = [(grid.number(decision.time), decision.rung) for decision in store.decisions()]
        decided = {slot for slot, _ in decisions}
        lost = set(range(grid.number(start), grid.number(start + self._slots * grid.length)))
        lost -= recorded | decided | self._missed
        return {
            "slots_recorded": len(recorded),
            "slots_with_only_a_decision": len(decided - recorded),
            "slots_counted_as_missed": len(self._missed - recorded - decided),
            "slots_unaccounted": [grid.start(slot).isoformat() for slot in sorted(lost)],
            "decisions": Counter(rung for _, rung in decisions),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=SLOTS, help="for each run")
    parser.add_argument("--seed", type=int, default=1, help="of the noise and the faults, not of the kills")
    parser.add_argument("--only", choices=["kills", "memory"])
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the daemon's state and log")
    options, passed = parser.parse_args(), True
    logging.disable(logging.WARNING)
    for run in [options.only] if options.only else ["kills", "memory"]:
        with tempfile.TemporaryDirectory() as folder:
            soak = Soak((options.keep or Path(folder)) / run, options.slots, options.seed, run == "kills")
            found = asyncio.run(soak.run())
        if base := found["megabytes"].get(options.slots // MEMORY_SAMPLES):
            found["memory_growth"] = found["megabytes"][options.slots] / base - 1
        print(json.dumps({"run": run, **found}, indent=1), flush=True)
        failures = "unsafe_setpoints", "unsafe_breaches", "slots_unaccounted", "exceptions"
        passed &= not any(found[key] for key in failures)
        passed &= abs(found.get("memory_growth", 0)) <= 0.1
    sys.exit(not passed)


if __name__ == "__main__":
    main()
