"""The daemon's status, kept up to date in Home Assistant."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator

from adapters.homeassistant import Figure, HomeAssistant, Overview
from adapters.mqtt import Connection
from controller.daemon.daemon import Daemon
from controller.daemon.status import Status
from controller.web.documents import present_plan, rule_document
from controller.web.envelopes import present_envelopes
from controller.web.meter_limits import meter_limits
from controller.web.phases import is_three_phase, phases_document, present_phases
from controller.web.reasons import reasons
from controller.web.regulation import regulations
from gridmodel.errors import InputError
from gridmodel.messages import PHASES
from gridmodel.site import Site

SHOW_SECONDS = 1.0
BY_PHASE = (("phase_kw", "power", "kW"), ("phase_amps", "current", "A"), ("phase_pu", "voltage", "pu"))

log = logging.getLogger("controller.daemon")


async def show_in_home_assistant(daemon: Daemon, connection: Connection) -> None:
    """Only the active controller publishes, so a standby or a shadow changes nothing there."""

    def switch(paused: bool) -> None:
        try:
            (daemon.pause if paused else daemon.resume)()
        except InputError as error:
            log.warning("the pause switch was refused: %s", error)

    began: Status | None = None  # of this term as the active controller, from which the saving is counted
    while daemon.site.mqtt.home_assistant:
        site = daemon.site
        began = (began or status) if (status := daemon.status()).role == "active" else None
        if began:
            with contextlib.closing(HomeAssistant(site, connection, switch)) as assistant:
                while daemon.site is site and (status := daemon.status()).role == "active":
                    assistant.show(_overview(site, status, began))
                    await asyncio.sleep(SHOW_SECONDS)
        await asyncio.sleep(SHOW_SECONDS / 4)


def _overview(site: Site, status: Status, began: Status) -> Overview:
    plan, slot = present_plan(site, status) or (None, 0)
    regulated, explained = regulations(site, status), reasons(site, status)
    return Overview(
        problems=tuple(dict.fromkeys((*status.problems, *status.warnings))),
        paused=status.commands.paused,
        price=float(plan.forecast.import_price[slot]) if plan else None,
        saving=(status.idle_cost - status.cost) - (began.idle_cost - began.cost),
        saving_since=began.time,
        battery_kw={name: regulation.expected_kw for name, regulation in regulated.items()},
        modes={n: rule_document(r) | {"why": explained[site.index[n]].text} for n, r in regulated.items()},
        slots=list(plan.forecast.slots[slot:]) if plan else (),
        plan_kw={name: plan.battery_kw[n, slot:].tolist() for name, n in site.index.items()} if plan else {},
        readings={name: device.reading for name, device in status.devices.items()},
        setpoints={name: device.setpoint for name, device in status.devices.items()},
        figures=[*_of_the_feeder(site, status), *_of_the_meters(site, status)],
    )


def _of_the_feeder(site: Site, status: Status) -> Iterator[Figure]:
    if is_three_phase(site):
        phases = present_phases(site, status.decision)
        worst = phases_document(site, phases)["worst"] if phases else {}
        yield Figure("worst_phase", "Worst phase", None, worst.get("phase"))
        yield Figure("worst_pu", "Worst phase voltage", "pu", worst.get("voltage_pu"))
        yield Figure(
            "unbalance", "Voltage unbalance", "%", 100 * phases.unbalance_pu.max() if phases else None
        )


def _of_the_meters(site: Site, status: Status) -> Iterator[Figure]:
    envelopes, limits = present_envelopes(site, status), meter_limits(site, status)
    for name, device in status.devices.items():
        microgrid = site.microgrids[site.index[name]]
        for key, label in ("grid_min_kw", "envelope minimum"), ("grid_max_kw", "envelope maximum"):
            if site.feeder or name in envelopes:
                yield Figure(key, label, "kW", envelopes.get(name, {}).get(key), name)
        for each in limits[name]:
            if each.signal:
                yield Figure(each.limit, f"{each.limit} limit", "kW", each.kw, name)
                yield Figure(f"{each.limit}_stale", f"{each.limit} limit stale", "problem", each.stale, name)
        for label, message in ("reactive power", device.reading), ("reactive setpoint", device.setpoint):
            kvar = message.reactive_kvar if message else None
            if microgrid.max_kvar or kvar is not None:
                yield Figure(label, label, "var", None if kvar is None else 1000 * kvar, name)
        for key, label, unit in BY_PHASE:
            for phase, value in zip(PHASES, getattr(device.reading, key, None) or (), strict=False):
                if microgrid.phase in (None, phase):
                    yield Figure(f"{key}_{phase}", f"phase {phase} {label}", unit, value, name)
