"""What the adapters share whose readings and commands the site file maps, to topics or to registers."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from adapters.devices.scope import Scope
from gridmodel.errors import quoted, suggestion
from gridmodel.messages import PHASE_READINGS, PHASES, Setpoint
from gridmodel.plausibility import channel_key
from gridmodel.settings.equipment import Microgrid
from gridmodel.settings.mapping import BATTERY_COMMANDS, Command, MappingTable, Reading, Scaled
from gridmodel.site import Site


def summed(
    values: Iterable[tuple[Reading, float | None]], settings: MappingTable, microgrid: Microgrid
) -> dict[str, Any]:
    """The fields of a reading. One is missing if any part is. For `on_grid`, a part is 1 if off the grid."""
    absent = {"battery_kw", "renewable_kw"} - {c.field for a in microgrid.assets for c in a.channels}
    fields: dict[str, Any] = {field: 0.0 for field in absent if not settings.reads(field)}
    links: dict[str, float | None] = {}
    assets: dict[str, dict[str, float | None]] = defaultdict(dict)
    phases: dict[str, dict[str, float | None]] = defaultdict(dict)
    for mapping, value in values:
        sums = assets[mapping.asset] if mapping.asset else links if mapping.link else fields
        key = mapping.link or mapping.channel
        if mapping.phase:
            sums, key = phases[key], mapping.phase
        so_far = sums.get(key, 0.0)
        sums[key] = None if so_far is None or value is None else so_far + value
    for field, own in phases.items():
        if len(known := _known(own)) == len(own):  # `check` lets only a phase that is not connected be absent
            parts = (known.get(phase, 0.0) for phase in PHASES)
            fields[field] = tuple(map(abs, parts) if field == "phase_amps" else parts)
    if "phase_kw" in fields and not settings.reads("grid_kw"):
        fields["grid_kw"] = sum(fields["phase_kw"])
    if fields.get("on_grid") is not None:
        fields["on_grid"] = not fields["on_grid"]
    return fields | {"links": _known(links), "assets": {name: _known(own) for name, own in assets.items()}}


def _known(values: dict[str, float | None]) -> dict[str, float]:
    return {key: value for key, value in values.items() if value is not None}


def objection(settings: MappingTable, scope: Scope, setpoint: Setpoint) -> str:
    """What a setpoint asks that no command carries; empty if nothing."""
    if scope.has_battery and not setpoint.battery_released and not settings.commands(*BATTERY_COMMANDS):
        return "no command is mapped for the battery; add one, or run with --shadow"
    if setpoint.renewable_limit_kw is not None and not settings.can_curtail:
        return "no command is mapped for renewable_limit_kw"
    if setpoint.reactive_kvar is not None and not settings.can_set_reactive:
        return "no command is mapped for reactive_kvar"
    asked = (f"{name}.{channel}" for name, values in setpoint.assets.items() for channel in values)
    return next((f"no command is mapped for {key}" for key in asked if not settings.commands(key)), "")


def wanted_kw(command: Command, setpoint: Setpoint) -> float | None:
    """The setpoint's value for one command. None: the command is to be released."""
    if command.link:
        return setpoint.links.get(command.link, 0.0)
    if command.asset:
        return setpoint.assets.get(command.asset, {}).get(command.channel)
    if command.field == "renewable_limit_kw":
        return setpoint.renewable_limit_kw
    if command.field == "reactive_kvar":
        return setpoint.reactive_kvar
    if setpoint.battery_released:
        return None
    return {
        "battery_kw": setpoint.battery_kw,
        "charge_kw": max(setpoint.battery_kw, 0.0),
        "discharge_kw": max(-setpoint.battery_kw, 0.0),
        "grid_kw": setpoint.grid_kw,
    }[command.field]


def check(settings: MappingTable, site: Site, scope: Scope) -> None:
    """Raises `ValueError` unless the mapping fits the site."""
    for mapping in (*settings.reading, *settings.command):
        _check_mapping(mapping, scope)
    _check_phases(settings, scope.microgrid)
    _check_against_site(settings, site, scope)


def _check_mapping(mapping: Scaled, scope: Scope) -> None:
    commanded = isinstance(mapping, Command)
    role, names = "command" if commanded else "reading", list(scope.assets)
    if not mapping.asset:
        if not scope.has("battery_kw" if commanded and mapping.field == "grid_kw" else mapping.field):
            if mapping.field == "reactive_kvar" and not scope.microgrid.max_kvar:
                raise ValueError(f"the {role} for reactive_kvar needs max_kvar on the microgrid")
            raise ValueError(f"the {role} for {mapping.field} belongs to another of this microgrid's devices")
    elif mapping.asset not in names:
        raise ValueError(
            f"this device has no asset {quoted(mapping.asset)}{suggestion(mapping.asset, names)}"
        )
    else:
        channels = {c.name: c for c in scope.assets[mapping.asset].channels if c.commanded == commanded}
        if mapping.channel not in channels:
            known = ", ".join(channels)
            raise ValueError(
                f"{quoted(mapping.asset)} has no {role} {quoted(mapping.channel)}; it has {known}"
            )
        if field := channels[mapping.channel].field:
            raise ValueError(f'for {mapping.field}, leave out asset and write field = "{field}"')


def _check_phases(settings: MappingTable, microgrid: Microgrid) -> None:
    for field in filter(settings.reads, PHASE_READINGS):
        needed = (microgrid.phase,) if microgrid.phase and field != "phase_pu" else PHASES
        if lacking := set(needed) - {reading.phase for reading in settings.reading if reading.field == field}:
            fix = "map voltage_pu instead" if field == "phase_pu" else "give the microgrid its phase"
            raise ValueError(
                f'{field} has no reading with phase = "{min(lacking)}"; for a connection on one phase, {fix}'
            )


def _check_against_site(settings: MappingTable, site: Site, scope: Scope) -> None:
    microgrid = scope.microgrid
    links = [link.name for link in site.links_of(microgrid.name)]
    for link in filter(None, (mapping.link for mapping in (*settings.reading, *settings.command))):
        if link not in links:
            raise ValueError(f"no link {quoted(link)} ends at this microgrid{suggestion(link, links)}")
    for link in () if scope.asset else links:
        if not any(command.link == link for command in settings.command):
            raise ValueError(f'link {quoted(link)} needs a command with field = "sent_kw"')
    if links and (settings.commands("grid_kw") or not (scope.asset or settings.reads("load_kw"))):
        raise ValueError("with links, map a load_kw reading, and command the battery and not grid_kw")
    if scope.has_battery and not (settings.reads("soc") and settings.reads("battery_kw")):
        raise ValueError("a microgrid with a battery needs readings for soc and battery_kw")
    if len(microgrid.batteries) > 1 and settings.commands(*BATTERY_COMMANDS):
        raise ValueError('with several batteries, command each by asset = "NAME" and field = "kw"')
    if not microgrid.battery and settings.commands(*BATTERY_COMMANDS):
        raise ValueError("there is a battery command but no battery; add [microgrid.battery]")
    for asset in scope.assets.values():
        for channel in (c for c in asset.channels if c.required and (scope.asset or not asset.balancing)):
            is_mapped = settings.commands if channel.commanded else settings.reads
            if not (is_mapped(channel_key(asset, channel)) or (channel.commanded and asset.balancing)):
                keys = "" if channel.field else f'asset = "{asset.name}" and '
                role = "command" if channel.commanded else "reading"
                raise ValueError(f'needs a {role} with {keys}field = "{channel.field or channel.name}"')
    if not (scope.asset or settings.reads("load_kw")):
        if not (settings.reads("grid_kw") or settings.reads("phase_kw")):
            raise ValueError("needs a reading for load_kw or grid_kw")
        generates = (microgrid.pv_kw or microgrid.wind_kw) and scope.has("renewable_kw")
        if generates and not settings.reads("renewable_kw"):
            raise ValueError(
                "the load cannot be told from grid_kw without renewable_kw; map that, or load_kw"
            )
