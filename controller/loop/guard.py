"""The guard: what, within a slot, calls for a new plan before the next one is due."""

from collections.abc import Iterator, Mapping

import numpy as np

from controller.loop.decision import Decision
from controller.loop.outlooks import brought_forward, hours_left
from gridmodel.arrays import Flags, Floats
from gridmodel.conditions import Snapshot, State, Step
from gridmodel.messages import Telemetry
from gridmodel.site import Site
from simulator.physics import Physics, Surroundings

# Past these, a departure is no longer meter noise.
SOC_TOLERANCE = 0.015
GRID_TOLERANCE = 0.02  # of the limit
GRID_TOLERANCE_KW = 0.1
VOLTAGE_TOLERANCE_PU = 0.001
AT_LIMIT = 0.95  # a renewable this near to its limit may have more to give


def held_at_limit(site: Site, readings: Mapping[str, Telemetry], limits_kw: Floats) -> frozenset[str]:
    """The microgrids whose renewable reading shows the limit in force, not the weather."""
    return frozenset(
        name
        for name, reading in readings.items()
        if reading.renewable_kw is not None
        and reading.renewable_kw >= AT_LIMIT * limits_kw[site.index[name]] - GRID_TOLERANCE_KW
    )


class Guard:
    """Compares present readings with what the decision in force expected."""

    def __init__(self, site: Site) -> None:
        self._site, self._physics = site, Physics(site)
        self._names = list(site.index)

    def alarm(self, decision: Decision, seen: Snapshot) -> str | None:
        """The first sign that SoC, a grid limit or a voltage heads further out than was decided."""
        return next(self._alarms(decision, seen), None)

    def _alarms(self, decision: Decision, seen: Snapshot) -> Iterator[str]:
        if decision.step is None or decision.verdict is None or decision.outlook is None:
            return
        site, step, verdict = self._site, decision.step, decision.verdict
        state, cells = State.measured(site, seen), site.batteries
        around = Surroundings.of(brought_forward(site, decision.outlook, seen, hours_left(site, seen)))
        derated = np.maximum(step.battery_kw - state.max_charge_kw, -step.battery_kw - state.max_discharge_kw)
        yield from self._at(derated > GRID_TOLERANCE_KW, "allows less power than it was asked for")
        if not decision.overridden:  # an override ends by itself at the band
            gain_kwh = around.hours * self._physics.storing_kw(step.battery_kw)
            soc = (state.stored_kwh + gain_kwh) / np.maximum(cells.capacity_kwh, 1e-9)
            yield from self._at((soc > cells.max_soc + SOC_TOLERANCE) & (gain_kwh > 0), "heads past max_soc")
            yield from self._at((soc < cells.min_soc - SOC_TOLERANCE) & (gain_kwh < 0), "heads past min_soc")

        curtail_kw = np.maximum(around.renewable_kw - decision.renewable_limit_kw, 0.0)
        grid_kw = self._physics.grid_kw(around, Step(step.battery_kw, curtail_kw, step.sent_kw))
        measured_kw = self._measured(seen, "grid_kw")
        for key, sign, limit_kw in zip(("export", "import"), (-1, 1), site.grid_limits_kw, strict=True):
            allowed_kw = np.maximum(sign * limit_kw, sign * verdict.grid_kw)
            allowed_kw += np.maximum(GRID_TOLERANCE * np.abs(allowed_kw), GRID_TOLERANCE_KW)
            past = np.fmax(sign * grid_kw, sign * measured_kw) > allowed_kw
            yield from self._at(past & state.controllable, f"is past max_{key}_kw")

        if feeder := site.feeder:
            voltage_pu = self._physics.feeder(around, grid_kw[None]).voltage_pu[0]
            measured_pu = self._measured(seen, "voltage_pu")
            for key, sign in (("v_min_pu", -1), ("v_max_pu", 1)):
                limit_pu = sign * getattr(feeder.settings, key)
                allowed_pu = np.fmax(limit_pu, sign * verdict.voltage_pu) + VOLTAGE_TOLERANCE_PU
                yield from self._at(sign * measured_pu > allowed_pu[site.bus_of], f"measures past {key}")
                for bus in np.flatnonzero(sign * voltage_pu > allowed_pu):
                    yield f"bus {feeder.buses[bus]} heads past {key}"

    def _measured(self, seen: Snapshot, key: str) -> Floats:
        return np.array([getattr(seen.readings.get(name), key, None) for name in self._names], dtype=float)

    def _at(self, where: Flags, what: str) -> Iterator[str]:
        return (f"{self._names[n]} {what}" for n in np.flatnonzero(where))
