"""Whether each device delivers the reactive power that it is asked for."""

from dataclasses import dataclass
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
    since: datetime  # or since the last probe failed
    sign: float  # of the way that it fell short
    probe_kvar: float | None = None


class ReactiveMonitor:
    """One that strays for a lease is not counted on until it has followed a probe.

    A limit may hang on it, so unlike a battery it is not simply trusted again after a pause.
    """

    def __init__(self, site: Site) -> None:
        self._max_kvar = {m.name: m.max_kvar for m in site.microgrids if m.max_kvar}
        self._lease = timedelta(seconds=site.control.lease_seconds)
        self._asked: dict[str, list[tuple[datetime, float]]] = {name: [] for name in self._max_kvar}
        self._astray_since: dict[str, datetime] = {}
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

    def observe(self, name: str, reading: Telemetry, lease: Setpoint | None) -> str | None:
        """Compare a reading with the lease in force, and say so if it has now strayed for too long."""
        if name not in self._max_kvar:
            return None
        kvar, now, on_grid = reading.reactive_kvar, reading.time, reading.on_grid is not False
        (self._unreported.add if kvar is None and on_grid else self._unreported.discard)(name)
        asked_kvar = lease.reactive_kvar if lease and on_grid else None
        since, recent = self._astray_since.pop(name, now), self._asked[name]
        if kvar is None or asked_kvar is None:
            recent.clear()
            if kvar is not None and name in self._doubts:
                self._start_probe(name, kvar, now)
            return None
        recent[:] = [*(entry for entry in recent if abs(now - entry[0]) <= ANSWER), (now, asked_kvar)]
        off_kvar, asked = max(OFF_FRACTION * self._max_kvar[name], OFF_KVAR), [value for _, value in recent]
        if min(asked) - off_kvar <= kvar <= max(asked) + off_kvar:
            if name in self._doubts and {self._doubts[name].probe_kvar} == set(asked):
                del self._doubts[name]
            return None
        if now - since < self._lease:
            self._astray_since[name] = min(since, now)
            return None
        text = f"its inverters absorb {kvar:.4g} kvar, not the {asked_kvar:.4g} kvar that they were asked for"
        is_new, self._doubts[name] = name not in self._doubts, _Doubt(text, now, asked_kvar - kvar)
        return text if is_new else None

    def _start_probe(self, name: str, kvar: float, now: datetime) -> None:
        """The probe lies well away from what the device does by itself."""
        doubt, max_kvar = self._doubts[name], self._max_kvar[name]
        if abs(now - doubt.since) >= RETRY:
            step_kvar = copysign(PROBE * max_kvar, doubt.sign)
            is_apart = abs(step_kvar - kvar) > 2 * OFF_FRACTION * max_kvar
            doubt.probe_kvar = round(
                step_kvar if is_apart else 0.0 if abs(kvar) > abs(step_kvar) else 2 * step_kvar, 3
            )
