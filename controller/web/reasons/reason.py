"""A reason, and the tolerances within which a battery counts as idle, full or empty."""

from dataclasses import dataclass
from datetime import datetime

from gridmodel.site import Site

IDLE_KW = 0.05
NEAR_SOC = 0.005


@dataclass(frozen=True)
class Reason:
    driver: str
    text: str

    def then(self, sentence: str) -> "Reason":
        return Reason(self.driver, f"{self.text} {sentence}".rstrip())


def clock(site: Site, then: datetime, now: datetime) -> str:
    """A local time, with its day unless that is today."""
    then, now = then.astimezone(site.zone), now.astimezone(site.zone)
    return f"{then:%H:%M}" if then.date() == now.date() else f"{then:%a %H:%M}"
