"""`coopgrid discover`: read one SunSpec device, and print its lines for the site file."""

import sys
from typing import Annotated, Any

import typer

from controller.cli.options import TEST, AsJson, print_json

app = typer.Typer()
PARTS = {
    "solar": ("rating_kw", "renewable_kw"),
    "battery": ("capacity_kwh", "max_charge_kw", "max_discharge_kw", "soc", "battery_kw"),
    "inverter": ("max_kva", "max_kvar", "reactive_kvar"),
    "meter": ("meter_kw",),
}


@app.command(rich_help_panel=TEST)
def discover(
    host: Annotated[str, typer.Argument(metavar="HOST", help="The device's name or address.")],
    port: Annotated[int, typer.Option(min=1, max=65535, help="SolarEdge uses 1502.")] = 502,
    unit_id: Annotated[int, typer.Option(min=0, max=255, help="SMA uses 126, a Fronius meter 200.")] = 1,
    as_json: AsJson = False,
) -> None:
    """Read one SunSpec device, and print its lines for the site file. Writes nothing; scans no network."""
    import asyncio

    from adapters.devices.modbus.link import ModbusError, require_extra
    from adapters.devices.modbus.survey import survey
    from gridmodel.errors import InputError
    from gridmodel.settings.modbus import check_host

    try:
        host, port = _with_port(host, port)
        check_host(host)
        require_extra()
    except (ValueError, ImportError) as error:
        raise InputError(str(error)) from None
    try:
        found = asyncio.run(survey(host, port, unit_id))
    except ModbusError as error:
        sys.exit(str(error))
    lines = _site_lines(found, {"adapter": "sunspec", "host": host, "port": port, "unit_id": unit_id})
    if as_json:
        print_json(found | {"site_file": lines})
    else:
        print(*(f"# {line}" for line in _summary(found)), "", lines, sep="\n")


def _with_port(host: str, port: int) -> tuple[str, int]:
    """HOST:PORT is too natural to refuse."""
    name, _, given = host.partition(":")
    is_port = given.isascii() and given.isdigit() and len(given) < 6 and 0 < int(given) < 65536
    return (name, int(given)) if is_port else (host, port)


def _summary(found: dict[str, Any]) -> list[str]:
    values, has = found["values"], found["has"] | {"inverter": _has_inverter(found)}
    lines = [
        "{manufacturer} {model}, version {version}, serial {serial}".format(**found),
        f"Models from register {found['base_address']}: {', '.join(map(str, found['models']))}",
    ]
    for part, keys in PARTS.items():
        shown = (f"{key} {'not implemented' if values[key] is None else f'{values[key]:g}'}" for key in keys)
        lines.append(f"{part.capitalize()}: {', '.join(shown) if has[part] else 'none'}")
    if found["has"]["solar"] and values["renewable_kw"] is None:
        lines.append(
            "It gives no solar power now. If that is so only at night, add invalid_means_zero = true."
        )
    for name, control in found["controls"].items():
        if name == "battery" or has["solar" if name == "solar_limit" else "inverter"]:
            timer = "with a reversion timer" if control["timer"] else "with NO timer: it stays after a crash"
            how = f"no; {control['refused']}" if control["refused"] else f"model {control['model']}, {timer}"
            lines.append(f"{name.replace('_', ' ').capitalize()} command: {how}")
    return lines


def _has_inverter(found: dict[str, Any]) -> bool:
    return bool(found["has"]["solar"] or found["has"]["battery"])


def _reactive_lines(found: dict[str, Any]) -> list[str]:
    """As comments: the grid operator may have a say in whether reactive power is commanded."""
    if not _has_inverter(found) or found["controls"]["reactive_power"]["refused"]:
        return []
    kva, kvar = found["values"]["max_kva"], found["values"]["max_kvar"]
    ratings = {"max_kvar": min(kvar, kva) if kvar and kva else kvar, "max_kva": kva}
    lines = (
        f"# {key} = {f'{value:g}' if value else '?  (not reported)'}\n" for key, value in ratings.items()
    )
    return ["# To have its reactive power commanded, add to its [[microgrid]]:\n" + "".join(lines)]


def _site_lines(found: dict[str, Any], device: dict[str, Any]) -> str:
    """With a meter it is the microgrid's device, and else that of its battery or its solar power."""
    import tomli_w

    has, controls, tables = found["has"], found["controls"], _reactive_lines(found)
    if has["solar"] and controls["solar_limit"]["refused"]:
        device |= {"can_curtail": False}
    if battery := has["battery"] and not controls["battery"]["refused"]:
        ratings = {key: found["values"][key] for key in PARTS["battery"][:3]}
        missing = "".join(f"# {key} = ?  (not reported)\n" for key, value in ratings.items() if not value)
        known = tomli_w.dumps({key: value for key, value in ratings.items() if value})
        tables.append(f"[microgrid.battery]\n{known}{missing}")
    if has["meter"] or (battery and has["solar"]):
        meter = (
            "# meter = { sign = -1 }  if export is positive" if has["meter"] else "# meter = { unit_id = ? }"
        )
        tables.append(f"[microgrid.device]\n{tomli_w.dumps(device)}{meter}\n")
    elif battery or has["solar"]:
        tables.append(f"[microgrid.{'battery' if battery else 'renewable'}.device]\n{tomli_w.dumps(device)}")
    return "\n".join(tables).rstrip() or "# Nothing here can be read or commanded by coopgrid."
