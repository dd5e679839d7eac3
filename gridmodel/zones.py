"""Time zones by the names that users give them."""

import re
from zoneinfo import ZoneInfo, available_timezones

from gridmodel.errors import quoted, suggestion


def time_zone(name: str) -> ZoneInfo:
    """An IANA zone, or whole hours from UTC such as "UTC+1". Raises `ValueError` with the nearest name."""
    if fixed := re.fullmatch(r"(?:UTC|GMT)? ?([+-])(0?\d|1[0-2])(?::?00)?", name, re.IGNORECASE):
        return ZoneInfo(f"Etc/GMT{-int(fixed[1] + fixed[2]):+d}")  # these names count westwards
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = sorted(available_timezones())
    spelled = name.strip().lower().replace(" ", "_")
    if same := [zone for zone in zones if zone.lower() == spelled]:
        return ZoneInfo(same[0])
    cities = [zone for zone in zones if zone.lower().endswith(f"/{spelled}")]
    places = [zone for zone in zones if "/" in zone]  # "MST" is one letter from "PST", and an hour
    advice = f"; did you mean {quoted(cities[0])}?" if cities else suggestion(name, places)
    raise ValueError(
        f"{quoted(name)} is not a time zone" + (advice or '; use a name such as "Europe/Berlin"')
    )
