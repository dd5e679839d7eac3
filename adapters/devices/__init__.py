"""Device adapters, chosen for each microgrid or asset in the site file."""

from collections.abc import Callable
from importlib.metadata import entry_points

from adapters.clock import Clock, WallClock
from adapters.devices.interface import Device
from adapters.devices.mapped import MappedAdapter
from adapters.devices.native import NativeAdapter
from adapters.devices.port import Port
from adapters.devices.scope import Scope, scope_of, scopes
from adapters.devices.victron import VictronAdapter
from adapters.endpoint import Endpoint
from adapters.mqtt import Connection
from gridmodel.errors import InputError, quoted
from gridmodel.settings.devices import PLUGIN_GROUP, MappedDevice, PluginDevice, VictronDevice
from gridmodel.site import Site


def device_place(site: Site, scope: Scope) -> str:
    """How an error about a device table begins."""
    asset = f"{scope.asset.kind} {quoted(scope.asset.name)}: " if scope.asset else ""
    return f"{site.path}: microgrid {quoted(scope.microgrid.name)}: {asset}device"


def make_device(
    site: Site, scope: Scope, connection: Connection, clock: Clock, heard: Callable[[], object]
) -> tuple[Device, Port]:
    """A device's adapter, and the port that it listens on."""
    settings, asset = scope.settings, scope.asset.name if scope.asset else None
    options = settings.options if isinstance(settings, PluginDevice) else {}
    port = Port(scope.microgrid.name, asset, options, connection, clock, heard)
    try:
        if isinstance(settings, MappedDevice):
            return MappedAdapter(port, settings, site, scope), port
        if isinstance(settings, VictronDevice):
            return VictronAdapter(port, settings, site, scope), port
        if isinstance(settings, PluginDevice):
            return entry_points(group=PLUGIN_GROUP)[settings.adapter].load()(port), port
        return NativeAdapter(port, site, scope), port
    except (ValueError, ImportError) as error:
        port.close()
        raise InputError(f"{device_place(site, scope)}: {error}") from None


def unconnected_device(site: Site, name: str) -> tuple[Device, Port]:
    """An adapter that reaches no broker, to be asked about itself."""
    return make_device(site, scope_of(site, name), Connection(Endpoint("", 0)), WallClock(), lambda: None)


def crash_notes(site: Site) -> list[str]:
    """What stays in force after a crash, for each device that has no lease. Checks the adapters' settings."""
    notes = {name: unconnected_device(site, name)[0].after_crash for name in scopes(site)}
    return [
        f"{name}: the device has no lease. After a crash {note}. `coopgrid release` frees it."
        for name, note in notes.items()
        if note
    ]
