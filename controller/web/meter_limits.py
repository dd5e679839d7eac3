"""The limits in force at each meter, as the API, the page, the metrics and Home Assistant show them."""

from typing import NamedTuple

from controller.daemon.status import Status
from gridmodel.settings.equipment import LIMIT_KEYS
from gridmodel.site import Site


class MeterLimit(NamedTuple):
    limit: str  # import, export or controllable
    kw: float  # infinite while its signal sets none
    signal: str | None  # None for a number in the site file
    stale: bool


def meter_limits(site: Site, status: Status) -> dict[str, list[MeterLimit]]:
    """Those that the site file states, for each microgrid that has a device here."""
    now, found = site.limits.at(status.time), {}
    for name in status.devices:
        n = site.index[name]
        found[name] = [
            MeterLimit(
                key.removeprefix("max_").removesuffix("_kw"),
                float(now.kw[k, n]),
                stated if isinstance(stated, str) else None,
                bool(now.stale[k, n]),
            )
            for k, key in enumerate(LIMIT_KEYS)
            if (stated := getattr(site.microgrids[n], key)) is not None
        ]
    return found
