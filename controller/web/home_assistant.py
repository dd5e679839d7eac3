"""The daemon's status, kept up to date in Home Assistant."""

import asyncio
import contextlib
import logging

from adapters.homeassistant import HomeAssistant, Overview
from adapters.mqtt import Connection
from controller.daemon.daemon import Daemon
from controller.daemon.status import Status
from controller.web.documents import present_plan, rule_document
from controller.web.reasons import reasons
from controller.web.regulation import regulations
from gridmodel.errors import InputError
from gridmodel.site import Site

SHOW_SECONDS = 1.0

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
    )
