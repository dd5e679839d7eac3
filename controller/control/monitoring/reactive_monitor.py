"""Whether each device delivers the reactive power that it is asked for."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from math import copysign

from controller.control.monitoring.tracking_monitor import ANSWER, OFF_FRACTION, RETRY
from gridmodel.messages import Setpoint, Telemetry
from gridmodel.site import Site

PROBE = 0.4  # of the rating
OFF_KVAR = 0.05


@dataclass
class _Doubt:
    cause: str
    failed_at: datetime  # at first, or at the last probe
    sign: float  # of the first probe
    failed_kvar: float  # what was asked when the doubt began
    probe_kvar: float | None = None
    raised_at: datetime | None = None  # when the probe went up to `failed_kvar`


class ReactiveMonitor:
    """One that strays for a lease is not counted on until it has followed a probe.

    A limit may hang on it, so unlike a battery it is not simply trusted again after a pause.
    """

    def __init__(self, site: Site) -> None:
        self._max_kvar = {m.name: m.max_kvar for m in site.microgrids if m.max_kvar}
        self._lease = timedelta(seconds=site.control.lease_seconds)
        self._asked: dict[str, list[tuple[datetime, float]]] = {name: [] for name in self._max_kvar}
        self._astray_since: dict[str, datetime] = {}
        self._own_kvar: dict[str, float] = {}  # as last read with nothing asked
        self._doubts: dict[str, _Doubt] = {}
        self._unreported: set[str] = set()

    @property
    def doubted(self) -> frozenset[str]:
        return frozenset((*self._doubts, *self._unreported))

    @property
    def probe_kvar(self) -> dict[str, float]:
        return {name: d.probe_kvar for name, d in self._doubts.items() if d.probe_kvar is not None}

    def cause(self, name: str) -> str | None:
        if name in self._unreported:
            return "it reports no reactive_kvar"
        return self._doubts[name].cause if name in self._doubts else None

    def amended(self, name: str, reading: Telemetry) -> Telemetry:
        """One that has just failed is about to be left to itself, so what it gave when asked will go."""
        doubt = self._doubts.get(name)
        has_failed = doubt is not None and doubt.failed_at == reading.time
        return replace(reading, reactive_kvar=self._own_kvar.get(name, 0.0)) if has_failed else reading

    def observe(self, name: str, reading: Telemetry, lease: Setpoint | None) -> str | None:
        """Compare a reading with the lease in force, and say so if it has now strayed for too long."""
        if name not in self._max_kvar:
            return None
        kvar, now, on_grid = reading.reactive_kvar, reading.time, reading.on_grid is not False
        (self._unreported.add if kvar is None and on_grid else self._unreported.discard)(name)
        asked_kvar = lease.reactive_kvar if lease and on_grid else None
        since, history = self._astray_since.pop(name, now), self._asked[name]
        if kvar is None or asked_kvar is None:
            history.clear()
            if kvar is not None and on_grid:
                self._own_kvar[name] = kvar
                self._start_probe(name, kvar, now)
            return None
        history[:] = [*(e for e in history if abs(now - e[0]) <= max(ANSWER, self._lease)), (now, asked_kvar)]
        off_kvar = max(OFF_FRACTION * self._max_kvar[name], OFF_KVAR)
        asked = [value for time, value in history if abs(now - time) <= ANSWER]
        if _is_among(kvar, asked, off_kvar):
            if name in self._doubts and {self._doubts[name].probe_kvar} == set(asked):
                self._followed_probe(name, now)
            return None
        # No lag explains a move to the opposite of all that was asked, and it doubles the harm.
        could_be = [self._own_kvar.get(name, kvar), *(value for _, value in history)]
        is_flipped = abs(kvar + asked_kvar) <= off_kvar and not _is_among(kvar, could_be, off_kvar)
        if now - since < self._lease and not is_flipped:
            self._astray_since[name] = min(since, now)
            return None
        text = f"its inverters absorb {kvar:.4g} kvar, not the {asked_kvar:.4g} kvar that they were asked for"
        if doubt := self._doubts.get(name):
            doubt.cause, doubt.failed_at, doubt.probe_kvar, doubt.raised_at = text, now, None, None
            return None
        # The gate checks a probe as followed and as ignored. So one that flips is asked the harmful way.
        self._doubts[name] = _Doubt(text, now, kvar if is_flipped else asked_kvar - kvar, asked_kvar)
        return text

    def _followed_probe(self, name: str, now: datetime) -> None:
        """One that only falls short passes a small probe, so it must then give what it failed at."""
        doubt = self._doubts[name]
        if doubt.raised_at or abs(doubt.failed_kvar) <= abs(doubt.probe_kvar or 0.0):
            del self._doubts[name]
        else:
            doubt.probe_kvar, doubt.raised_at = doubt.failed_kvar, now

    def _start_probe(self, name: str, kvar: float, now: datetime) -> None:
        """The probe lies well away from what the device does by itself."""
        if not (doubt := self._doubts.get(name)):
            return
        if doubt.raised_at:
            if abs(now - doubt.raised_at) >= RETRY:  # the gate allows no such power, so it is not needed
                del self._doubts[name]
        elif abs(now - doubt.failed_at) >= RETRY:
            max_kvar = self._max_kvar[name]
            step_kvar = copysign(PROBE * max_kvar, doubt.sign)
            is_apart = abs(step_kvar - kvar) > 2 * OFF_FRACTION * max_kvar
            doubt.probe_kvar = round(
                step_kvar if is_apart else 0.0 if abs(kvar) > abs(step_kvar) else 2 * step_kvar, 3
            )


def _is_among(kvar: float, values: list[float], off_kvar: float) -> bool:
    return min(values) - off_kvar <= kvar <= max(values) + off_kvar
