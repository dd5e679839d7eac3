"""An operator's value for an asset's settable channel, such as a driver's need. Every way in ends here."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from typing import Self
from zoneinfo import ZoneInfo

from adapters.payloads import LATEST_EPOCH_SECONDS, as_flag, as_number
from controller.control.monitoring.asset_memory import AssetMemory
from gridmodel.assets.base import Asset, Channel
from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.site import Site

LONGEST_AHEAD = timedelta(days=31)


@dataclass(frozen=True)
class Setting:
    """Checked values for one asset. None clears a channel."""

    microgrid: str
    asset: Asset
    values: Mapping[Channel, float | None]

    @classmethod
    def checked(
        cls, site: Site, microgrid: str, name: str, given: Mapping[str, object], now: datetime
    ) -> Self:
        """Raises `InputError` unless every value is good."""
        if not now.timestamp():
            raise InputError("nothing can be set until the simulated plant has published its clock")
        if microgrid not in site.index:
            raise InputError(f"no microgrid is named {quoted(microgrid)}{suggestion(microgrid, site.index)}")
        assets = {asset.name: asset for asset in site.microgrids[site.index[microgrid]].assets}
        if name not in assets:
            raise InputError(f"{quoted(microgrid)} has no asset {quoted(name)}{suggestion(name, assets)}")
        channels = {channel.name: channel for channel in assets[name].measured() if channel.settable}
        if not channels:
            raise InputError(f"{quoted(name)} has nothing to set")
        if not given:
            raise InputError(f"{name}: give a value for one of {', '.join(channels)}")
        values = {}
        for key, value in given.items():
            if key not in channels:
                raise InputError(f"{name}: {quoted(key)} cannot be set; only {', '.join(channels)} can")
            try:
                values[channels[key]] = _value(channels[key], value, now, site.zone)
            except ValueError as error:
                raise InputError(f"{name}: {key}: {error}") from None
        return cls(microgrid, assets[name], values)

    def write(self, memory: AssetMemory) -> bool:
        """Whether anything has changed. Raises `InputError` if the kind drops a value at once."""
        key, values = (self.microgrid, self.asset.name), {c.name: v for c, v in self.values.items()}
        before = dict(memory.entries.get(key, {}))
        memory.write(*key, values)
        for channel, value in values.items():
            if value and not memory.entries[key].get(channel):
                memory.write(*key, dict.fromkeys(memory.entries[key]) | before)
                raise InputError(f"{self.asset.name}: {channel} does not apply in its present state")
        return memory.entries[key] != before

    def text(self, zone: ZoneInfo) -> str:
        parts = (f"{c.label.lower()} {_spelled(c, value, zone)}" for c, value in self.values.items())
        return f"{self.asset.name} is set: {', '.join(parts)}"


def _spelled(channel: Channel, value: float | None, zone: ZoneInfo) -> str:
    if value is None:
        return "cleared"
    if channel.unit == "time":
        return f"{datetime.fromtimestamp(value, zone):%a %d %b %H:%M}"
    return ("on" if value else "off") if channel.unit == "switch" else f"{value:g} {channel.unit}".rstrip()


def _value(channel: Channel, given: object, now: datetime, zone: ZoneInfo) -> float | None:
    text = str(given).strip()[:80]
    if given is None or text.lower() == "null":
        return None
    if channel.unit == "switch":
        if (flag := as_flag(text)) is None:
            raise ValueError(f"{quoted(text)} is not on or off")
        return float(flag)
    if channel.unit == "time":
        moment = _moment(text, now, zone)
        if not now < moment <= now + LONGEST_AHEAD:
            fault = "has passed" if moment <= now else f"is over {LONGEST_AHEAD.days} days ahead"
            raise ValueError(f"{moment.astimezone(zone):%Y-%m-%d %H:%M} {fault}")
        return moment.timestamp()
    if (number := as_number(given)) is None:
        raise ValueError(
            f"{quoted(text)} is not a finite number; leave out the unit, and write 7.5 with a point"
        )
    if not channel.lowest <= number <= channel.highest:
        bound = f"at least {channel.lowest:g}" if number < channel.lowest else f"at most {channel.highest:g}"
        raise ValueError(f"{number:g} is out of range; it must be {bound} {channel.unit}".rstrip())
    return number + 0.0


def _moment(text: str, now: datetime, zone: ZoneInfo) -> datetime:
    """A time of day is its next occurrence. One that the clocks skip counts as an hour later."""
    try:
        if re.fullmatch(r"\d\d?:\d\d(:\d\d)?", text):
            today, clock = (
                now.astimezone(zone).date(),
                time.fromisoformat(text if text[2] == ":" else f"0{text}"),
            )
            days = (datetime.combine(today + timedelta(days=k), clock, zone).astimezone(UTC) for k in (0, 1))
            return next(moment for moment in days if moment > now)
        if (seconds := as_number(text, LATEST_EPOCH_SECONDS)) and seconds > LATEST_EPOCH_SECONDS / 10:
            return datetime.fromtimestamp(seconds, UTC)
        if ":" in text and 1970 < (moment := datetime.fromisoformat(text)).year < 9999:
            return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)
    except ValueError:
        pass
    raise ValueError(f"{quoted(text)} is not a time; write 07:00, or 2026-06-15T07:00")
