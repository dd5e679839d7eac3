"""The charging profiles that a charger holds, and the limit that they give at a time."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

MIN_AMPS = 6
MAX_STACK_LEVEL = 3


@dataclass(frozen=True)
class Profile:
    number: int
    purpose: str
    level: int
    kw: float
    starts: datetime | None
    ends: datetime | None


class Profiles:
    """Schedules of one period. A limit under 6 A is raised to that, which is the worst that chargers do."""

    def __init__(self, kw_per_amp: float, quirks: Collection[str]) -> None:
        self._kw_per_amp, self._quirks = kw_per_amp, quirks
        self.held: list[Profile] = []

    def set(self, stated: Mapping[str, Any], transaction_began: datetime | None) -> bool:
        schedule, quirks = stated["charging_schedule"], self._quirks
        purpose, level = stated["charging_profile_purpose"], stated["stack_level"]
        is_relative, in_watts = (
            stated["charging_profile_kind"] == "Relative",
            schedule["charging_rate_unit"] == "W",
        )
        if (
            (purpose == "TxProfile" and transaction_began is None)
            or len(schedule["charging_schedule_period"]) != 1
            or level > (0 if "only_level_0" in quirks else MAX_STACK_LEVEL)
            or ("only_relative" in quirks and not is_relative)
            or in_watts != ("only_watts" in quirks)
        ):
            return False
        if "ignores_profiles" in quirks:
            return True
        kw = float(schedule["charging_schedule_period"][0]["limit"]) * (
            1e-3 if in_watts else self._kw_per_amp
        )
        starts = None if is_relative else _time(schedule.get("start_schedule"))
        ends = [_time(stated.get("valid_to"))]
        if "duration" in schedule and (since := starts or transaction_began):
            ends.append(since + timedelta(seconds=schedule["duration"]))
        end = None if "never_expires" in quirks else min(filter(None, ends), default=None)
        number = stated["charging_profile_id"]
        self.held = [p for p in self.held if p.number != number and (p.purpose, p.level) != (purpose, level)]
        self.held.append(
            Profile(number, purpose, level, kw and max(kw, MIN_AMPS * self._kw_per_amp), starts, end)
        )
        return True

    def clear(self, number: int | None = None, purpose: str | None = None, level: int | None = None) -> bool:
        def matches(p: Profile) -> bool:
            if number is not None:
                return p.number == number
            return purpose in (None, p.purpose) and level in (None, p.level)

        before, self.held = self.held, [p for p in self.held if not matches(p)]
        return len(before) > len(self.held)

    def in_force(self, now: datetime) -> Profile | None:
        valid = (p for p in self.held if (p.starts or now) <= now and (p.ends is None or now < p.ends))
        return max(valid, key=lambda p: (p.purpose == "TxProfile", p.level), default=None)


def _time(text: str | None) -> datetime | None:
    return datetime.fromisoformat(text) if text else None
