"""Runs that both the release and today's code can make, each in a copy of the frozen folder."""

import contextlib
import json
import shlex
import shutil
from types import SimpleNamespace

from tests.brokers import Mosquitto
from tests.released.observe import (
    Server,
    coopgrid,
    document,
    listening,
    metrics,
    output,
    python,
    shape,
    topics,
    wait_for,
)

OVERRIDE = b'{"microgrid": "farm", "battery_kw": 2, "minutes": 30}'
REQUESTS = {
    "GET /": ("/",),
    "GET /healthz": ("/healthz",),
    "GET /readyz": ("/readyz",),
    "GET /metrics": ("/metrics",),
    "GET site": ("/api/v1/site",),
    "GET status": ("/api/v1/status",),
    "GET series": ("/api/v1/series",),
    "GET series of one": ("/api/v1/series?microgrid=farm",),
    "GET series of nobody": ("/api/v1/series?microgrid=nobody",),
    "GET events": ("/api/v1/events",),
    "GET pause": ("/api/v1/pause",),
    "POST override": ("/api/v1/override", OVERRIDE),
    "POST override of nobody": ("/api/v1/override", OVERRIDE.replace(b"farm", b"nobody")),
    "POST override with a list": ("/api/v1/override", b"[]"),
    "POST pause with a wrong token": ("/api/v1/pause", b"", "wrong"),
    "POST pause": ("/api/v1/pause", b""),
    "POST resume": ("/api/v1/resume", b""),
}


def answer(status, text):
    return {"status": status, "fields": shape(json.loads(text)) if text.startswith("{") else {}}


def file_command(folder, line):
    """Its exit status, its JSON keys or CSV columns, and the files that it writes."""
    before = set(folder.rglob("*"))
    with contextlib.chdir(folder):
        status, text = coopgrid(*shlex.split(line))
    written = [path.relative_to(folder).as_posix() for path in set(folder.rglob("*")) - before]
    columns = text.partition("\n")[0].split(",") if "--csv" in line else []
    return answer(status, text) | {"columns": columns, "written": sorted(written)}


def play(folder, broker, start, slots, *flags):
    timing = "--speed", "max", "--start", start, "--slots", slots
    return document("plant", folder / "site.toml", "--broker", broker.url, *timing, *flags)


def daemon(folder):
    """The daemon starts on the frozen database, which is paused, and then controls the simulated plant."""
    shutil.copytree(folder / "state", folder / "state/simulated")  # where a simulated clock has it look

    def switched_off():
        """Again and again, because the daemon subscribes to the switch a moment after it is active."""
        client.publish("coopgrid/v1/village/pause", "OFF", qos=1)
        return not server.get("status")["paused"]

    def shown(topic, key):
        """Home Assistant is told only once a second."""
        payloads = [json.loads(message.payload) for message in client.heard if message.topic.endswith(topic)]
        return any(payload.get(key) not in (None, []) for payload in payloads)

    with Mosquitto(folder) as broker, listening(broker) as client:
        flags = "--broker", broker.url, "--state", folder / "state", "--follow-clock"
        with Server("run", folder / "site.toml", *flags) as server:
            wait_for(server.serving)
            wait_for(lambda: server.get("status")["role"] == "active")
            play(folder, broker, "2026-06-02T17:00", 1)
            at_start = {name: server.get(name) for name in ("status", "series", "peak")}
            wait_for(switched_off)
            plant = play(folder, broker, "2026-06-02T19:00", 3, "--scenario", folder / "scenario.toml")
            wait_for(lambda: server.request("/readyz")[0] == 200)
            wait_for(lambda: shown("mill/plan", "slots") and shown("mill/overview", "battery_kw"))
            seen = {"plant": shape(plant), "metrics": metrics(server.metrics())}
            seen["routes"] = {name: answer(*server.request(*sent)) for name, sent in REQUESTS.items()}
            seen["orders"] = {
                line: answer(*coopgrid(*line.split(), "--http", server.address, "--json"))
                for line in (
                    "override farm --battery-kw 2",
                    "override nobody --battery-kw 2",
                    "pause",
                    "resume",
                )
            }
            seen["exit status"] = server.stop()
        wait_for(lambda: any(message.payload == b"offline" for message in client.heard))
    seen["topics"] = topics(client.heard)
    seen["discovery"] = next(json.loads(m.payload) for m in client.heard if m.topic.endswith("/config"))
    return SimpleNamespace(seen=seen, at_start=at_start, plant=plant)


def devices(folder):
    """The example device is `house`, and `shop` is behind the plug-in. Each is told to hold a power."""
    plugin, site = folder / "plugin", folder / "devices.toml"
    shutil.copy(plugin / "acme_coopgrid.py.txt", plugin / "acme_coopgrid.py")

    def said(topic):
        return [message.payload.decode() for message in client.heard if message.topic == topic]

    def powers():
        """The batteries' own word. This also plays the shop's inverter, and the feed of prices."""
        asked = ["auto", *said("acme/set")][-1]
        shop_kw = 0.0 if asked == "auto" else float(asked)
        client.publish("acme/state", f"0.5;4;{shop_kw}")
        client.publish("market/price", "0.3")
        reports = said("coopgrid/v1/street/house/telemetry")
        return reports and (round(json.loads(reports[-1])["battery_kw"], 1), round(shop_kw, 1))

    def reported():
        return powers() and tuple(each["battery_kw"] for each in server.get("status")["microgrids"])

    with (
        Mosquitto(folder) as broker,
        listening(broker) as client,
        python(folder / "device.py.txt", "127.0.0.1", broker.port, "street", "house"),
        Server("run", site, "--broker", broker.url, "--state", folder / "new", path=plugin) as server,
    ):
        wait_for(server.serving)
        wait_for(lambda: powers() and server.request("/readyz")[0] == 200 and None not in reported())
        for name, kw in ("house", 2.5), ("shop", -1.5):
            output("override", name, "--battery-kw", kw, "--http", server.address)
        with contextlib.suppress(AssertionError):  # the caller judges
            wait_for(lambda: powers() == (2.5, -1.5) and reported() == (2.5, -1.5), 20)
        held, shown = powers(), reported()
        seen = {"feeds": shape(server.get("status")["feeds"])}
        seen["metrics"] = metrics(each for each in server.metrics() if "_feed_" in each.name)
        seen["exit status"] = server.stop()
        with contextlib.suppress(AssertionError):
            wait_for(lambda: powers() == (0, 0), 20)
        freed, last_command = powers(), said("acme/set")[-1]
        house = folder / "house.toml"
        live = coopgrid("check", house, "--live", "--seconds", 1.5, "--broker", broker.url, "--json")
        seen |= {
            "check --live": answer(*live),
            "release": coopgrid("release", house, "--broker", broker.url)[0],
        }
    acks = [json.loads(ack) for ack in said("coopgrid/v1/street/house/ack")]
    return SimpleNamespace(
        seen=seen, held=held, shown=shown, freed=freed, last_command=last_command, acks=acks
    )


@contextlib.contextmanager
def agents(folder):
    """The frozen parties negotiate four slots, and are then left running."""
    with Mosquitto(folder) as broker, listening(broker) as client, contextlib.ExitStack() as stack:
        servers = {}
        for name in ("operator", "farm", "mill"):
            flags = "--broker", broker.url, "--state", folder / name, "--follow-clock"
            servers[name] = stack.enter_context(
                Server("agent", folder / "parties" / name / "party.toml", *flags)
            )
        for server in servers.values():
            wait_for(server.serving)
            wait_for(lambda server=server: server.get("status")["role"] == "active")
        plant = play(folder, broker, "2026-06-02T19:00", 4)

        def between():
            return [message for message in client.heard if "/to/" in message.topic]

        def heartbeats():
            return [m for m in between() if json.loads(m.payload).get("kind") == "beacon"]

        with contextlib.suppress(AssertionError):  # the caller judges
            wait_for(lambda: len({m.topic for m in heartbeats() if b"_kw" in m.payload}) == 4, 20)
        yield SimpleNamespace(plant=plant, servers=servers, client=client, messages=between())
