"""One slot's ranges: the feeder's headroom shared out, or for an agent what its operator has agreed to."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from controller.control.envelopes.points import OperatingPoint
from controller.control.envelopes.sharing import shared_kw
from controller.control.envelopes.verification import SIDES, Verifier
from controller.control.headroom import AgreedLimits, FeederHeadroom, LinearHeadroom
from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast, Sigmas
from gridmodel.site import Site
from simulator.limits import TOLERANCE

MAX_SIZES = 100.0  # a range ends this many of its meter's sizes away, as only a finite one can be verified
KETTLE_KW = 2.0  # of import, which every meter gets before any gets more
SUSPECTS = 24  # worst mixes of the linear model's tightest limits, which are always tried
SILENT = "it has no fresh telemetry, and is taken to draw its forecast"
ISLAND = "it runs with no grid"
PAST_OWN_LIMIT = "its meter is past its own limit"
NOT_AGREED = "the feeder's operator has agreed to no range"


@dataclass(frozen=True)
class Envelope:
    """Every microgrid's range in one slot."""

    point: OperatingPoint
    range_kw: Floats  # (2, N) the lowest and highest `grid_kw`; NaN where there is none
    reasons: tuple[str | None, ...]  # (N,) why there is none


class EnvelopeSource(Protocol):
    def envelope(self, point: OperatingPoint) -> Envelope: ...


class FeederEnvelopes:
    """Each range holds the step and the fast loop's band. Use it on one thread at a time."""

    def __init__(self, site: Site) -> None:
        self._headroom, self._verifier = FeederHeadroom(site), Verifier(site)

    def envelope(self, point: OperatingPoint) -> Envelope:
        if broken := self._verifier.broken(point):
            return _without_ranges(point, f"no range holds: {broken}")
        margins = self._headroom.network.margins(_errors_of_others(point))
        linear = self._headroom.linearised(
            point.grid_kva, point.forecast.shapes, margins, point.size_kw.clip(1e-9)
        )
        most_kw = (SIDES * (point.limits_kw - point.grid_kw)).clip(0, MAX_SIZES * point.size_kw)
        band_kw = SIDES * (point.band_kw - point.grid_kw)
        band_kw = np.where(np.isfinite(band_kw), band_kw, point.size_kw).clip(0, most_kw)
        needs_kw = [(SIDES * (ends_kw - point.grid_kw)).clip(0, most_kw) for ends_kw in _needs_kw(point)]
        room_kw = shared_kw(linear, band_kw, [*needs_kw, most_kw])
        room_kw = self._verifier.verified_kw(point, room_kw, most_kw, _tightest_mixes(linear, room_kw))
        return _within_own_limits(point, point.grid_kw + SIDES * room_kw)


class AgreedEnvelopes:
    """An agent knows its own range, in the first row, which the feeder's operator has verified.

    The broker is shared between the parties, so the forecast of the load is left out: `load_kvar` shows it.
    """

    def __init__(self, agreed: AgreedLimits) -> None:
        self._agreed = agreed

    def envelope(self, point: OperatingPoint) -> Envelope:
        point = replace(point, load_kvar=np.full_like(point.load_kvar, np.nan))
        if not self._agreed.may_track(point.forecast):
            return _without_ranges(point, NOT_AGREED)
        point = replace(point, reactive_kvar=self._agreed.kvar(point.forecast))
        return _within_own_limits(point, self._agreed.headroom(point.forecast).caps_kw(point.grid_kw))


def _needs_kw(point: OperatingPoint) -> list[Floats]:
    """(2, N) each, in order: ranges that let a home idle, and that let it boil a kettle."""
    idle_kw = np.zeros((2, len(point.grid_kw)))
    return [idle_kw, idle_kw + KETTLE_KW * (SIDES > 0)]


def _errors_of_others(point: OperatingPoint) -> Forecast:
    """A meter that keeps to its range has no error left that matters, but a silent one has."""
    if not (sigmas := point.forecast.sigmas):
        return point.forecast
    silent = point.silent[:, None]
    others = Sigmas(sigmas.load_kw * silent, sigmas.renewable_kw * silent, sigmas.shapes)
    return replace(point.forecast, sigmas=others)


def _tightest_mixes(linear: LinearHeadroom, room_kw: Floats) -> Floats:
    """(C, N): the ends that are worst for the limits whose room is most used."""
    used = (-linear.slope).clip(0) @ room_kw[0] + linear.slope.clip(0) @ room_kw[1]
    ends = np.sign(linear.slope[np.argsort(-used / linear.room.clip(1e-9))]).astype(np.int8)
    distinct = [*{row.tobytes(): row for row in ends}.values()]
    return np.array(distinct[:SUSPECTS], dtype=float).reshape(-1, room_kw.shape[1])


def _within_own_limits(point: OperatingPoint, range_kw: Floats) -> Envelope:
    inside_kw = range_kw.clip(*point.limits_kw)
    outside = ~np.isclose(inside_kw, inside_kw.clip(*range_kw), rtol=0, atol=TOLERANCE["kW"]).all(axis=0)
    reasons = tuple(
        ISLAND if island else SILENT if silent else PAST_OWN_LIMIT if past else None
        for island, silent, past in zip(point.islands, point.silent, outside, strict=True)
    )
    return Envelope(point, np.where(point.islands | point.silent | outside, np.nan, inside_kw), reasons)


def _without_ranges(point: OperatingPoint, reason: str) -> Envelope:
    count = len(point.grid_kw)
    return Envelope(point, np.full((2, count), np.nan), (reason,) * count)
