"""Who may read and write which topic, as a Mosquitto ACL file."""

from collections.abc import Iterable
from dataclasses import dataclass

from adapters.devices import unconnected_device
from adapters.devices.scope import scope_of, scopes
from adapters.devices.victron import OVERRIDE
from adapters.homeassistant import config_topic
from adapters.protocol import Topics
from gridmodel.errors import InputError, quoted
from gridmodel.settings.devices import MappedDevice, PluginDevice, VictronDevice
from gridmodel.settings.sources import MqttSource
from gridmodel.site import Site

CONTROLLER, PLANT, SIGNALS, HOME_ASSISTANT = "coopgrid", "coopgrid-plant", "coopgrid-signals", "homeassistant"
SETTINGS = "coopgrid-settings"


@dataclass(frozen=True)
class Grant:
    user: str
    read: tuple[str, ...] = ()
    write: tuple[str, ...] = ()


def acl_text(grants: Iterable[Grant]) -> str:
    """An ACL file that allows these grants and nothing else."""
    blocks = {}
    for grant in grants:
        if grant.user in blocks:
            raise InputError(f"two parties would log in as {quoted(grant.user)}; rename the microgrid")
        lines = [
            f"topic {way} {topic}"
            for way in ("read", "write")
            for topic in dict.fromkeys(getattr(grant, way))
        ]
        blocks[grant.user] = "\n".join([f"user {grant.user}", *lines])
    return "\n\n".join(["# Written by coopgrid. What is not listed is denied.", *blocks.values()]) + "\n"


def control_topics(site: Site, name: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """What a controller of one microgrid reads and writes on the site's broker."""
    reads, writes = zip(*(_device_topics(site, device) for device in scopes(site, [name])), strict=True)
    settings = settings_grant(site, [name])
    memory = (Topics(site.name).memory(name),) if site.microgrids[site.index[name]].named_assets else ()
    own = (*settings.read, *memory, *_envelope_topics(site, name))
    return sum(reads, (*settings.write, *memory)), sum(writes, own)


def _envelope_topics(site: Site, name: str) -> tuple[str, ...]:
    return (Topics(site.name).envelope(name),) if site.feeder else ()


def settings_grant(site: Site, names: Iterable[str]) -> Grant:
    """For whoever may set the settable channels of these microgrids' assets, and hear the answers."""
    topics = Topics(site.name)
    settable = [
        (name, asset.name)
        for name in names
        for asset in site.microgrids[site.index[name]].named_assets
        if any(channel.settable for channel in asset.channels)
    ]
    answers = tuple(topics.setting_answer(*asset) for asset in settable)
    return Grant(SETTINGS, answers, tuple(topics.setting(*asset, "+") for asset in settable))


def _device_topics(site: Site, name: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The same for one device. A plug-in's commands are known only to it, so its user adds those by hand."""
    settings, topics = scope_of(site, name).settings, Topics(site.name)
    if not settings.uses_broker or getattr(settings, "mqtt", None):
        return (), ()
    if isinstance(settings, VictronDevice):
        return (f"N/{settings.portal_id}/#",), (
            f"R/{settings.portal_id}/#",
            f"W/{settings.portal_id}/{OVERRIDE}",
        )
    read = tuple(unconnected_device(site, name)[1].patterns)
    if isinstance(settings, MappedDevice):
        return read, tuple(
            t for command in settings.command for t in (command.topic, command.release_topic) if t
        )
    return read, () if isinstance(settings, PluginDevice) else (topics.setpoint(name),)


def device_grant(site: Site, name: str) -> Grant:
    """A device logs in as `MICROGRID` or `MICROGRID.ASSET`, and is the mirror of its controller."""
    topics = Topics(site.name)
    sends, obeys = _device_topics(site, name)
    read = (*obeys, *_envelope_topics(site, name.partition("/")[0]), topics.status, topics.clock)
    return Grant(name.replace("/", "."), read=read, write=sends)


def site_grants(site: Site, plant: bool = False) -> list[Grant]:
    """All that a central controller's site needs. With `plant`, also a user who may speak for any device."""
    topics = Topics(site.name)
    everything = f"{topics.root}/#"
    devices = [device_grant(site, name) for name in scopes(site)]
    sends = [topic for device in devices for topic in device.write]
    obeys = [topic for name in site.index for topic in control_topics(site, name)[1]]
    signals = [topic for s in site.sources.values() if isinstance(s, MqttSource) for topic in s.topics]
    read, write = [*sends, *signals], [*obeys]
    others = [Grant(SIGNALS, write=tuple(signals))] if signals else []
    settings = settings_grant(site, site.index)
    others += [settings] if settings.write else []
    if assistant := site.mqtt.home_assistant:
        birth, config = f"{assistant.discovery_prefix}/status", config_topic(site, assistant)
        read, write = [*read, birth], [*write, config]
        shown = (config, topics.status, topics.overview(), topics.overview("+"), topics.plan("+"))
        pause = (topics.pause,) if assistant.pause_switch else ()
        others.append(Grant(HOME_ASSISTANT, shown, (birth, *pause, *settings.write)))
    if plant:
        keepalives = [topic for topic in obeys if topic.startswith("R/")]  # to hear a real Victron system
        others.append(Grant(PLANT, (everything, *obeys, *sends), (topics.clock, *sends, *keepalives)))

    def outside(patterns: list[str]) -> tuple[str, ...]:
        return (everything, *(pattern for pattern in patterns if not pattern.startswith(everything[:-1])))

    return [Grant(CONTROLLER, outside(read), outside(write)), *devices, *others]
