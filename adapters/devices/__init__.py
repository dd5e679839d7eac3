"""Device adapters, chosen for each microgrid or asset in the site file."""

from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

from adapters.clock import Clock, WallClock
from adapters.devices.interface import Device, Timed
from adapters.devices.mapped import MappedAdapter
from adapters.devices.modbus.mapped import ModbusAdapter
from adapters.devices.modbus.overlap import require_apart
from adapters.devices.modbus.sunspec import SunSpecAdapter
from adapters.devices.native import NativeAdapter
from adapters.devices.port import Port
from adapters.devices.scope import Scope, scope_of, scopes
from adapters.devices.victron import VictronAdapter
from adapters.endpoint import NO_BROKER, Endpoint, site_endpoint
from adapters.mqtt import Connection
from adapters.ocpp.adapter import OcppAdapter
from gridmodel.errors import InputError, quoted
from gridmodel.settings.devices import PLUGIN_GROUP, PluginDevice
from gridmodel.site import Site

ADAPTERS: dict[str, Callable[[Port, Any, Site, Scope], Device]] = {
    "native": lambda port, _, site, scope: NativeAdapter(port, site, scope),
    "mapped": MappedAdapter,
    "victron": VictronAdapter,
    "sunspec": SunSpecAdapter,
    "modbus": ModbusAdapter,
    "ocpp": OcppAdapter,
}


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
        if isinstance(settings, PluginDevice):
            return entry_points(group=PLUGIN_GROUP)[settings.adapter].load()(port), port
        return ADAPTERS[settings.adapter](port, settings, site, scope), port
    except (ValueError, ImportError) as error:
        port.close()
        raise InputError(f"{device_place(site, scope)}: {error}") from None


def unconnected_device(site: Site, name: str) -> tuple[Device, Port]:
    """An adapter that reaches no broker, to be asked about itself."""
    return make_device(site, scope_of(site, name), Connection(NO_BROKER), WallClock(), lambda: None)


def crash_notes(site: Site) -> list[str]:
    """What stays in force after a crash, for each device that has no lease. Checks the adapters' settings."""
    require_apart(site)
    notes = (crash_note(scope, unconnected_device(site, name)[0]) for name, scope in scopes(site).items())
    return list(filter(None, notes))


def crash_note(scope: Scope, device: Device) -> str:
    note, start = (
        device.after_crash,
        "after" if isinstance(device, Timed) else "the device has no lease. After",
    )
    return f"{scope.name}: {start} a crash {note}. `coopgrid release` frees it." if note else ""


def needs_broker(site: Site) -> bool:
    """A site with an [mqtt] table has one anyway, for a standby controller or for Home Assistant."""
    return (
        bool(site.mqtt.model_fields_set)
        or any(source.source == "mqtt" for source in site.sources.values())
        or any(scope.settings.uses_broker for scope in scopes(site).values())
    )


def control_endpoint(site: Site, url: str | None = None) -> Endpoint:
    """The site's broker, if it needs one or `url` names one."""
    return site_endpoint(site, url) if url is not None or needs_broker(site) else NO_BROKER
