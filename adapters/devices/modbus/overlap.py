"""Two device tables of one site may name one Modbus unit, but never command the same thing in it."""

from collections.abc import Iterator

from adapters.devices.modbus.mapped import within
from adapters.devices.scope import Scope, scopes
from gridmodel.errors import InputError
from gridmodel.settings.modbus import ModbusDevice, SunSpecDevice
from gridmodel.site import Site


def require_apart(site: Site) -> None:
    senders: dict[tuple[str, str], str] = {}
    for name, scope in scopes(site).items():
        for what in _commanded(scope):
            if (first := senders.setdefault((scope.settings.identity, what), name)) != name:
                raise InputError(
                    f"{site.path}: the device of {name}: {what} is also commanded for {first}; "
                    "give each device its own host, port or unit_id"
                )


def _commanded(scope: Scope) -> Iterator[str]:
    settings, kinds = scope.settings, {asset.kind for asset in scope.assets.values()}
    if isinstance(settings, ModbusDevice):
        yield from (f"register {command.address}" for command in within(settings, scope).command)
        if settings.profile and scope.has_battery:
            yield "its battery"
    elif isinstance(settings, SunSpecDevice):
        if "battery" in kinds:
            yield "its battery"
        if "renewable" in kinds and settings.can_curtail:
            yield "its solar limit"
        if scope.microgrid.max_kvar and scope.has("reactive_kvar"):
            yield "its reactive power"
