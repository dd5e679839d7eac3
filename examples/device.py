"""A microgrid that speaks coopgrid's MQTT protocol, in plain paho-mqtt.

    python device.py HOST PORT SITE MICROGRID

It pretends to be a 10 kWh battery, a 1 kW load and 3 kW of solar. For real hardware, rewrite `Hardware`.
It tracks the meter's band itself. Leave `tracks_band` out, and the controller does that and sends no band.
It is sent `reactive_kvar` only where the site file gives the microgrid `max_kvar`.
"""

import json
import math
import sys
import time
from datetime import UTC, datetime
from typing import NamedTuple

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

REPORT_SECONDS = 1.0
DEFAULT_KW = 0.0  # what the battery does in its own mode
BOUNDS = ("grid_min_kw", "grid_max_kw", "battery_min_kw", "battery_max_kw")


class Lease(NamedTuple):
    issued: datetime
    ends: datetime
    battery_kw: float | None  # None: released to its own mode
    limit_kw: float | None
    bounds: list[float]
    kvar: float  # > 0 absorbs

    def tracked_kw(self, other_kw: float) -> float:
        """The power nearest to `battery_kw` that keeps the meter in its band, within the battery's bounds."""
        if self.battery_kw is None:
            return DEFAULT_KW
        grid_min_kw, grid_max_kw, battery_min_kw, battery_max_kw = self.bounds
        in_band_kw = min(max(self.battery_kw, grid_min_kw - other_kw), grid_max_kw - other_kw)
        return min(max(in_band_kw, battery_min_kw), battery_max_kw)


class Hardware:
    """Powers are in kW. The battery's is positive when it charges, and the grid's when it imports."""

    def __init__(self) -> None:
        self.soc, self.battery_kw, self.solar_kw, self.updated = 0.5, 0.0, 3.0, time.monotonic()
        self.kvar = 0.0

    def drive(self, battery_kw: float, renewable_limit_kw: float | None, kvar: float = 0.0) -> None:
        hours, self.updated = (time.monotonic() - self.updated) / 3600, time.monotonic()
        self.soc = min(max(self.soc + self.battery_kw * hours / 10, 0.0), 1.0)
        self.battery_kw = min(max(battery_kw, -5.0 if self.soc > 0 else 0.0), 5.0 if self.soc < 1 else 0.0)
        self.solar_kw = 3.0 if renewable_limit_kw is None else min(3.0, renewable_limit_kw)
        self.kvar = min(max(kvar, -2.5), 2.5)

    def meter_kw(self) -> float:
        return 1.0 - self.solar_kw + self.battery_kw

    def read(self) -> dict[str, object]:
        powers = {"load_kw": 1.0, "renewable_kw": self.solar_kw, "battery_kw": self.battery_kw}
        optional = {"reactive_kvar": self.kvar, "phase_kw": [self.meter_kw() / 3] * 3}
        return {"soc": self.soc, **powers, **optional, "grid_kw": self.meter_kw()}


def main(host: str, port: str, site: str, microgrid: str) -> None:
    root, hardware = f"coopgrid/v1/{site}/{microgrid}", Hardware()
    lease: Lease | None = None

    def on_message(client: mqtt.Client, _: object, message: mqtt.MQTTMessage) -> None:
        nonlocal lease
        if message.retain:  # stored by the broker, at some unknown time
            return
        try:
            asked = json.loads(message.payload)
            ack = {"id": asked["id"], "accepted": False, "reason": ""}
            issued, ends = (datetime.fromisoformat(asked[key]) for key in ("issued_at", "valid_until"))
            power, limit = float(asked["battery_kw"]), asked.get("renewable_limit_kw")
            kvar = float(asked.get("reactive_kvar") or 0)
            unbounded = zip(BOUNDS, (-math.inf, math.inf) * 2, strict=True)
            bounds = [none if asked.get(key) is None else float(asked[key]) for key, none in unbounded]
            if ends <= datetime.now(UTC):
                ack["reason"] = "expired"
            elif lease and issued < lease.issued:
                ack["reason"] = "older than the setpoint in force"
            elif asked.get("assets"):
                ack["reason"] = f"this device has no asset {min(asked['assets'])}"
            elif not math.isfinite(power + kvar) or any(map(math.isnan, bounds)) or not (limit or 0) >= 0:
                ack["reason"] = "not a valid power"
            else:
                battery_kw = None if asked.get("battery_released") else power
                lease = Lease(issued, ends, battery_kw, limit, bounds, kvar)
                ack["accepted"] = True
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            return
        client.publish(f"{root}/ack", json.dumps(ack), qos=1)

    client = mqtt.Client(CallbackAPIVersion.VERSION2, client_id=f"{site}-{microgrid}")
    client.on_connect = lambda client, *_: client.subscribe(f"{root}/setpoint", qos=1)
    client.on_message = on_message
    client.connect_async(host, int(port))
    client.loop_start()  # a thread that also reconnects

    while True:  # the lease is timed here, so that it ends even when the broker is gone
        now, held = datetime.now(UTC), lease
        if held and now < held.ends:
            hardware.drive(
                held.tracked_kw(hardware.meter_kw() - hardware.battery_kw), held.limit_kw, held.kvar
            )
        else:
            hardware.drive(DEFAULT_KW, None)
        if client.is_connected():
            telemetry = {"time": now.isoformat(), "tracks_band": True, **hardware.read()}
            client.publish(f"{root}/telemetry", json.dumps(telemetry), qos=1)
        time.sleep(REPORT_SECONDS)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 5 else sys.exit(__doc__)
