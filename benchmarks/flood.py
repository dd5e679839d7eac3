"""How late a flood of messages makes the daemon's slots: `python -m benchmarks.flood`.

The daemon and the plant run on the wall clock with one-minute slots, on a Mosquitto of their own.
"""

import argparse
import asyncio
import itertools
import json
import logging
import multiprocessing
import sys
import tempfile
import time
import urllib.request
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from adapters.mqtt import Connection, Message
from adapters.protocol import Topics, decode_setpoint
from benchmarks.processes import DaemonProcess, feeder34_copy
from gridmodel import load_site
from simulator.live.service import PlantService
from simulator.plant import Plant
from tests.brokers import Mosquitto, until

LEAD_SECONDS = 20  # of flood before the first slot boundary in it
BURSTS_PER_SECOND = 100


def flood(port: int, topics: Topics, names: list[str], rate: int, begin: float, end: float) -> float:
    """On the topics that the daemon reads, send half true telemetry, a quarter junk, a quarter stray acks.

    Returns the rate that was reached.
    """
    client, latest = mqtt.Client(CallbackAPIVersion.VERSION2), dict[str, bytes]()
    client.connect("127.0.0.1", port)
    client.on_message = lambda _, __, message: latest.update({message.topic: bytes(message.payload)})
    client.subscribe([(topics.telemetry(name), 0) for name in names])
    while len(latest) < len(names) or time.time() < begin:
        client.loop(0.05)
    client.unsubscribe([topics.telemetry(name) for name in names])
    ack, sent = b'{"id": "stray", "accepted": false}', 0
    while (now := time.time()) < end:
        mix = []
        for name in names:
            topic = topics.telemetry(name)
            fresh = json.dumps(json.loads(latest[topic]) | {"time": datetime.now(UTC).isoformat()}).encode()
            mix += [
                (topic, b'{"soc": NaN, "time": ['),
                (topic, fresh),
                (topic, fresh),
                (topics.ack(name), ack),
            ]
        for topic, payload in itertools.islice(itertools.cycle(mix), sent % len(mix), None):
            if sent >= rate * (now - begin):
                break
            client.publish(topic, payload)
            sent += 1
        client.loop(1 / BURSTS_PER_SECOND)
    client.disconnect()
    return sent / (end - begin)


async def measure(folder: Path, rate: int, minutes: int) -> dict[str, Any]:
    # With this lease no renewal falls within a slot, so a slot's first setpoint is that of its new plan.
    site = load_site(
        feeder34_copy(folder / "site", control={"slot_minutes": 1, "horizon_hours": 1, "lease_seconds": 600})
    )
    topics, grid, late_seconds = Topics(site.name), site.time_grid, dict[int, float]()

    def hear(message: Message) -> None:
        slot = grid.number(decode_setpoint(message.payload).issued_at)
        late_seconds.setdefault(slot, time.time() - grid.start(slot).timestamp())

    with (
        Mosquitto(folder) as broker,
        DaemonProcess(site.path, broker.url, "--simulated") as daemon,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as flooder,
    ):
        async with Connection(broker.endpoint) as connection:
            connection.subscribe(topics.setpoint(site.microgrids[-1].name), hear)
            plant = PlantService(Plant(site, datetime.now(UTC)), connection)
            serving = asyncio.create_task(plant.run_on_wall_clock())
            await until(lambda: late_seconds, 120)
            quiet = grid.number(datetime.now(UTC)) + 1
            flooded = range(quiet + 1, quiet + 1 + minutes)
            begin = grid.start(flooded[0]).timestamp() - LEAD_SECONDS
            arguments = broker.port, topics, list(site.index), rate, begin, begin + 60 * minutes
            reached = await asyncio.wrap_future(flooder.submit(flood, *arguments))
            serving.cancel()
        with urllib.request.urlopen(f"http://{daemon.http}/metrics") as reply:
            dropped = [
                line for line in reply.read().decode().splitlines() if "dropped" in line and line[0] != "#"
            ]
    return {
        "messages_per_second": round(reached),
        "seconds_to_setpoint_quiet": late_seconds.get(quiet),
        "seconds_to_setpoint_flooded": [late_seconds.get(slot) for slot in flooded],
        "junk_counted_by_the_daemon": dropped,
        "exceptions": daemon.exceptions(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=2000, help="messages a second")
    parser.add_argument("--minutes", type=int, default=3)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        found = asyncio.run(measure(Path(folder), options.rate, options.minutes))
    print(json.dumps(found, indent=1))
    in_time = all(seconds is not None and seconds <= 1 for seconds in found["seconds_to_setpoint_flooded"])
    sys.exit(not in_time or bool(found["exceptions"]) or found["messages_per_second"] < 0.99 * options.rate)


if __name__ == "__main__":
    main()
