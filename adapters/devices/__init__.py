"""Device adapters, chosen for each microgrid in the site file."""

from collections.abc import Callable

from adapters.clock import Clock, WallClock
from adapters.devices.native import NativeAdapter
from adapters.devices.port import Device, DevicePort
from adapters.endpoint import Endpoint
from adapters.mqtt import Connection
from gridmodel.site import Site


def make_device(
    site: Site, name: str, connection: Connection, clock: Clock, heard: Callable[[], object]
) -> tuple[Device, DevicePort]:
    """The adapter of the microgrid `name`, and the port that it listens on."""
    port = DevicePort(name, {}, connection, clock, heard)
    return NativeAdapter(port, site), port


def crash_notes(site: Site) -> list[str]:
    """What stays in force after a crash, for each device that has no lease. Reaches no broker."""
    unused = Connection(Endpoint("", 0))
    devices = {name: make_device(site, name, unused, WallClock(), lambda: None)[0] for name in site.index}
    return [f"{name}: {device.after_crash}" for name, device in devices.items() if device.after_crash]
