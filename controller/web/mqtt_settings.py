"""Assets' settable channels on MQTT, for Home Assistant and for any other client that the ACL lets in."""

import asyncio
import json
from functools import partial

from adapters.mqtt import Connection, Message
from adapters.protocol import Topics
from controller.daemon.daemon import Daemon
from controller.web.access import RateLimit
from gridmodel.errors import InputError

RELOAD_SECONDS = 0.5
LONGEST_PAYLOAD = 200


async def take_settings(daemon: Daemon, connection: Connection) -> None:
    """A shadow obeys too, but only the active controller answers."""
    topics, rate, election = Topics(daemon.site.name), RateLimit(), daemon.dependencies.election

    def hear(microgrid: str, asset: str, message: Message) -> None:
        # An empty message is how a retained one is deleted.
        if message.retained or not message.payload or (election and not election.taken):
            return
        if not rate.allows(f"{microgrid}/{asset}"):
            connection.dropped["too_fast"] += 1
            return
        channel, reason = message.topic.rpartition("/")[2][:LONGEST_PAYLOAD], ""
        value = message.payload[:LONGEST_PAYLOAD].decode(errors="replace").strip().strip('"')
        try:
            daemon.set_channels(microgrid, asset, {channel: value})
        except InputError as error:
            reason = str(error)
            daemon.warn("setting", f"a setting over MQTT was refused: {reason}", microgrid, asset)
        if election:
            answer = {"channel": channel, "accepted": not reason, "reason": reason}
            connection.publish(topics.setting_answer(microgrid, asset), json.dumps(answer))

    while True:
        site = daemon.site
        stops = [
            connection.subscribe(topics.setting(m.name, asset.name, "+"), partial(hear, m.name, asset.name))
            for m in site.microgrids
            for asset in m.named_assets
            if any(channel.settable for channel in asset.channels)
        ]
        try:
            while daemon.site is site:
                await asyncio.sleep(RELOAD_SECONDS)
        finally:
            for stop in stops:
                stop()
