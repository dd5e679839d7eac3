"""The limit monitor: what the fast loop cannot hold by itself calls for a new plan within the slot."""

from collections.abc import Iterator
from datetime import datetime, timedelta

import numpy as np

from controller.control.backoff import LONGEST_PAUSE_SECONDS, Backoff
from controller.control.decision import Decision
from controller.control.protection import Protection
from controller.control.tracking import MODES, Mode
from gridmodel.arrays import Floats
from gridmodel.messages import PHASES, Telemetry
from gridmodel.settings.equipment import Microgrid
from gridmodel.site import Site
from simulator.check import Verdict

# Past these, a departure is no longer meter noise.
GRID_TOLERANCE = 0.02  # of the limit
GRID_TOLERANCE_KW = 0.1
VOLTAGE_TOLERANCE_PU = 0.001


class LimitMonitor:
    """Each alarm has a backoff of its own, so that one that no plan cures delays no other."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._backoffs: dict[str, tuple[datetime, Backoff]] = {}  # with when the alarm was last raised

    def due(self, chosen: Decision, tracked: Decision) -> str | None:
        """The first alarm that may ask for a plan now. That plan counts as a try for every alarm."""
        now, forgotten = tracked.seen.time, timedelta(seconds=LONGEST_PAUSE_SECONDS / 4)
        alarms = list(self.alarms(chosen, tracked))
        if not (alarms or self._backoffs):
            return None
        kept = {
            a: entry for a, entry in self._backoffs.items() if a in alarms or abs(now - entry[0]) < forgotten
        }
        self._backoffs = kept | {a: (now, kept[a][1] if a in kept else Backoff()) for a in alarms}
        due = [alarm for alarm in alarms if self._backoffs[alarm][1].allows(now)]
        for alarm in due:
            self._backoffs[alarm][1].tried()
            self._backoffs[alarm][1].pause_from(now)
        return due[0] if due else None

    def alarms(self, chosen: Decision, tracked: Decision) -> Iterator[str]:
        """Where the present readings take a limit further out than they did when `chosen` was decided."""
        site, expected, verdict = self._site, chosen.verdict, tracked.verdict
        if tracked.rejected:
            yield "the plant model rejects the planned step"
        if expected is None or verdict is None or tracked.modes is None or chosen.modes is None:
            return
        yield from (f"{name} is past {key}" for name, key, _ in overloads(site, tracked, chosen))
        if site.links:  # a neighbour may spare the battery
            pressed = (tracked.modes == MODES.index(Mode.GRID_LIMIT)) & (chosen.modes != tracked.modes)
            pressed[[site.index[name] for name, *_ in overloads(site, tracked)]] = True
            linked = np.intersect1d(np.flatnonzero(pressed), site.link_ends)
            yield from (f"{site.microgrids[n].name} has reached a grid limit" for n in linked)
            if tracked.step and chosen.step and "load" in site.assets:
                sheds = tracked.step["load"] < (1 + GRID_TOLERANCE) * chosen.step["load"] - GRID_TOLERANCE_KW
                linked = np.intersect1d(site.assets["load"].owner[sheds], site.link_ends)
                yield from (f"{site.microgrids[n].name} is shedding load" for n in linked)
        if not (feeder := site.feeder):
            return
        readings = {name: r for name, r in tracked.seen.readings.items() if name not in tracked.bad_sensors}
        by_phase = verdict.phase_pu is not None
        measured_pu = np.array([_measured_pu(m, readings.get(m.name), by_phase) for m in site.microgrids])
        is_mean = (measured_pu == measured_pu[:, :1]).all(axis=1)
        for key, sign in ("v_min_pu", -1), ("v_max_pu", 1):
            limit_pu = sign * getattr(feeder.settings, key)
            allowed_pu = np.fmax(limit_pu, sign * _by_phase(expected)) + VOLTAGE_TOLERANCE_PU
            past = sign * measured_pu > allowed_pu[site.bus_of]
            for n in np.flatnonzero(np.where(is_mean, past.all(axis=1), past.any(axis=1))):
                yield f"{site.microgrids[n].name} measures past {key}"
            over_pu = (sign * _by_phase(verdict) - allowed_pu).max(axis=1)
            if (over_pu > 0).any():
                yield f"bus {feeder.buses[np.nanargmax(over_pu)]} heads past {key}"
        if len(verdict.tolerated) > len(expected.tolerated):
            yield "one more limit is broken than was planned"


def _by_phase(verdict: Verdict) -> Floats:
    """(B, 3), or (B, 1) on a balanced feeder."""
    return verdict.voltage_pu[:, None] if verdict.phase_pu is None else verdict.phase_pu


def _measured_pu(microgrid: Microgrid, reading: Telemetry | None, by_phase: bool) -> list[float]:
    """Laid out as `_by_phase`, with NaN where nothing is read. A plan cannot cure what its model lacks."""
    own_pu = np.nan if reading is None or reading.voltage_pu is None else reading.voltage_pu
    if not by_phase:
        return [own_pu]
    phase_pu = (reading and reading.phase_pu) or [own_pu] * 3
    return [
        pu if microgrid.phase in (None, own) else np.nan for own, pu in zip(PHASES, phase_pu, strict=True)
    ]


def overloads(
    site: Site, tracked: Decision, before: Decision | None = None
) -> Iterator[tuple[str, str, float]]:
    """The meters that stay past a grid limit, or got worse since `before`: microgrid, key and kW."""
    if tracked.verdict is None or not tracked.verdict.tolerated:
        return
    assert tracked.present
    net_kw = tracked.present.load_kw[:, 0] - tracked.present.renewable_kw[:, 0]
    keys, limits = ("max_export_kw", "max_import_kw", "max_controllable_kw"), tracked.state.limits_now(site)
    for key, sign, limit_kw in zip(keys, (-1, 1, 1), limits.bounds_kw(net_kw), strict=True):
        allowed_kw = sign * limit_kw
        if before and before.verdict:
            allowed_kw = np.maximum(allowed_kw, sign * before.verdict.grid_kw)
        allowed_kw = allowed_kw + np.maximum(GRID_TOLERANCE * np.abs(allowed_kw), GRID_TOLERANCE_KW)
        grid_kw = sign * tracked.verdict.grid_kw
        for n in np.flatnonzero((grid_kw > allowed_kw) & tracked.state.controllable):
            limit = "its island's balance" if tracked.state.islands[n] else key
            yield site.microgrids[n].name, limit, float(grid_kw[n] - sign * limit_kw[n])


def protections_in(site: Site, tracked: Decision) -> Iterator[tuple[str, Protection, str]]:
    """The protective states that only the check can see: microgrid, state and cause."""
    for name, key, kw in overloads(site, tracked):
        yield name, Protection.OVERLOAD, f"it is {kw:.3g} kW past {key}, and its battery cannot hold that"
    for name, text in tracked.clearance.past_fuses.items() if tracked.clearance else ():
        yield name, Protection.OVERLOAD, f"{text}, and its assets cannot hold that"
    for name, text in tracked.bad_sensors.items():
        yield name, Protection.VOLTAGE_SENSOR, text.replace(name, "it", 1)
