"""A checked power as a charging profile.

A TxProfile outranks a TxDefaultProfile at any stack level, so both use level 0, which some chargers need.
"""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from adapters.ocpp.meter import stamp
from gridmodel.settings.ocpp import MIN_AMPS, OcppDevice

# A profile replaces any with its id, and an installer's limit for the whole charger is likely to have 1 or 2.
FIRST_ID = 201
LEAD = timedelta(minutes=1)  # a schedule starts this long ago, so that a slow clock does not delay it


@dataclass(frozen=True)
class Lease:
    kw: float
    until: datetime


def default_id(device: OcppDevice) -> int:
    """An id counts for the whole charger, so each connector has two of its own."""
    return FIRST_ID + 2 * (device.connector - 1)


def lease_id(device: OcppDevice) -> int:
    return default_id(device) + 1


def limit(kw: float, unit: str, device: OcppDevice) -> float:
    """Rounded down, to 0.1 A or 1 W. Under 6 A it is a pause, as a charger might round up to that."""
    tenths = math.floor(kw / device.kw_per_amp * 10 + 1e-9)
    if tenths < 10 * MIN_AMPS:
        return 0
    return tenths / 10 if unit == "A" else math.floor(kw * 1000 + 1e-9)


def default_profile(device: OcppDevice, unit: str, kind: str, now: datetime) -> dict[str, Any]:
    profile = _profile(default_id(device), "TxDefaultProfile", kind, device.default_kw, unit, device)
    if kind == "Absolute":
        profile["chargingSchedule"]["startSchedule"] = stamp(now - timedelta(days=1))
    return {"connectorId": device.connector, "csChargingProfiles": profile}


def lease_profile(
    device: OcppDevice, lease: Lease, unit: str, kind: str, transaction: int | None, now: datetime
) -> dict[str, Any]:
    """It ends by `validTo` and by its duration. A relative one would count that from the wrong moment."""
    profile = _profile(lease_id(device), "TxProfile", kind, lease.kw, unit, device)
    profile["validTo"] = stamp(lease.until)
    if kind == "Absolute":
        start = (min(now, lease.until) - LEAD).replace(microsecond=0)
        seconds = math.floor((lease.until - start).total_seconds())
        profile["chargingSchedule"] |= {"startSchedule": stamp(start), "duration": seconds}
    if transaction is not None:
        profile["transactionId"] = transaction
    return {"connectorId": device.connector, "csChargingProfiles": profile}


def _profile(
    number: int, purpose: str, kind: str, kw: float, unit: str, device: OcppDevice
) -> dict[str, Any]:
    period = {"startPeriod": 0, "limit": limit(kw, unit, device), "numberPhases": device.phases}
    return {
        "chargingProfileId": number,
        "stackLevel": 0,
        "chargingProfilePurpose": purpose,
        "chargingProfileKind": kind,
        "chargingSchedule": {"chargingRateUnit": unit, "chargingSchedulePeriod": [period]},
    }
