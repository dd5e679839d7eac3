"""The daemon's status, kept up to date in Home Assistant."""

import asyncio
import contextlib
import logging

from adapters.homeassistant import HomeAssistant, Overview
from adapters.mqtt import Connection
from controller.control.present import slot_in
from controller.daemon.daemon import Daemon
from controller.daemon.status import Status
from controller.web.documents import rule_document
from controller.web.reasons import reasons
from controller.web.regulation import regulations
from gridmodel.errors import InputError
from gridmodel.site import Site

SHOW_SECONDS = 1.0

log = logging.getLogger("controller.daemon")


async def show_in_home_assistant(daemon: Daemon, connection: Connection) -> None:
    """Only the active controller speaks, so a standby or a shadow changes nothing there."""

    def switch(paused: bool) -> None:
        try:
            (daemon.pause if paused else daemon.resume)()
        except InputError as error:
            log.warning("the pause switch was not obeyed: %s", error)

    began: Status | None = None  # of this turn as the active controller, from which the saving is counted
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
    decision = status.decision
    plan = decision.plan if decision else None
    slot = slot_in(site, plan.forecast, decision.seen) if decision and plan else None
    ahead = plan if slot is not None else None
    regulated, whys = regulations(site, status), reasons(site, status)
    return Overview(
        problems=tuple(dict.fromkeys((*status.problems, *status.warnings))),
        paused=status.commands.paused,
        price=float(ahead.forecast.import_price[slot]) if ahead else None,
        saving=(status.idle_cost - status.cost) - (began.idle_cost - began.cost),
        saving_since=began.time,
        soc={name: device.reading.soc for name, device in status.devices.items() if device.reading},
        battery_kw={name: regulation.expected_kw for name, regulation in regulated.items()},
        modes={
            name: rule_document(r) | {"why": whys[site.index[name]].text} for name, r in regulated.items()
        },
        slots=list(ahead.forecast.slots[slot:]) if ahead else (),
        plan_kw={name: ahead.battery_kw[n, slot:].tolist() for name, n in site.index.items()}
        if ahead
        else {},
    )
