"""The soak's judge. It watches the wire and the plant, and takes nothing on the daemon's word."""

from collections import Counter
from datetime import datetime
from functools import partial

from adapters.mqtt import Connection, Message
from adapters.payloads import PayloadError
from adapters.protocol import Topics, decode_setpoint
from gridmodel import Setpoint, Telemetry
from simulator.outcome import Outcome
from simulator.plant import Plant
from simulator.scenario import BiasedSensor, Delay, DeratedBattery, Dropout, StuckSensor

SLACK = 0.011  # kW or kWh: the check's tolerance, and rounding on the wire
LONGEST_LEASE_SLOTS = 3
CUTTING_OFF = (Dropout, Delay)
BLINDING = (*CUTTING_OFF, StuckSensor, BiasedSensor)


class Audit:
    """A setpoint is unsafe if it breaks a limit by the readings of its moment, in plain arithmetic.

    A limit that breaks on the plant is put down to a cause, since no controller can see through every fault.
    """

    def __init__(self, plant: Plant, connection: Connection) -> None:
        self.setpoints = 0
        self.unsafe: list[str] = []
        self.violations: Counter[str] = Counter()  # slots, by cause and limit
        self._plant, self._site = plant, plant.site
        self._links: dict[tuple[str, str], float] = {}  # by dispatch and link
        for name in plant.simulated:
            connection.subscribe(Topics(plant.site.name).setpoint(name), partial(self._hear, name))
        self._begin_slot()

    def _begin_slot(self) -> None:
        plant, faults = self._plant, self._plant.faults
        self._told = plant.telemetry(voltages=False)
        self._blind = {name for name in plant.simulated if any(faults.at(name, kind) for kind in BLINDING)}
        self._cut_off = {
            name for name in plant.simulated if any(faults.at(name, kind) for kind in CUTTING_OFF)
        }
        self._tripped = any(faults.tripped(link.name) for link in self._site.links)
        self._weak = any(not f.reported for name in plant.simulated for f in faults.at(name, DeratedBattery))
        self._issued: dict[str, datetime] = {}
        self._links.clear()

    def judge_outcome(self, outcome: Outcome) -> None:
        fresh = all(self._issued.get(name) == outcome.start for name in self._plant.simulated)
        for violation in outcome.violations:
            if not violation.preventable:
                cause = "beyond the microgrids' reach"
            elif self._blind or self._tripped or self._weak:
                cause = "hidden fault"
            elif not fresh:
                cause = "outage"
            elif violation.limit in ("v_min_pu", "v_max_pu", "max_amps"):
                cause = "forecast of unmetered feeder load"
            else:
                cause = "setpoint"
                self.unsafe.append(f"{outcome.start.isoformat()}: {violation}")
            self.violations[f"{cause}: {violation.limit}"] += 1
        self._begin_slot()

    def _hear(self, name: str, message: Message) -> None:
        self.setpoints += 1
        try:
            setpoint = decode_setpoint(message.payload)
        except PayloadError as error:
            self.unsafe.append(f"{name}: {error}")
            return
        self._issued[name] = setpoint.issued_at
        passed = self._always(name, setpoint) | {"not retained": not message.retained}
        if setpoint.issued_at == self._plant.time and name not in self._cut_off:
            passed |= self._by_readings(name, setpoint, self._told[name])
        self.unsafe += [f"{name}: fails '{rule}': {setpoint}" for rule, holds in passed.items() if not holds]

    def _always(self, name: str, setpoint: Setpoint) -> dict[str, bool]:
        site, dispatch = self._site, setpoint.id.rpartition("-")[0]
        cells, n = site.batteries, site.index[name]
        sent_kw = {link: setpoint.links.get(link.name, 0.0) for link in site.links_of(name)}
        return {
            "rating": -cells.max_discharge_kw[n] - SLACK
            <= setpoint.battery_kw
            <= cells.max_charge_kw[n] + SLACK,
            "link rating": all(abs(kw) <= link.max_kw + SLACK for link, kw in sent_kw.items()),
            "both ends": all(
                self._links.setdefault((dispatch, k.name), kw) == kw for k, kw in sent_kw.items()
            ),
            "lease": setpoint.valid_until - setpoint.issued_at <= LONGEST_LEASE_SLOTS * site.grid.length,
        }

    def _by_readings(self, name: str, setpoint: Setpoint, told: Telemetry) -> dict[str, bool]:
        microgrid, kw = self._site.microgrids[self._site.index[name]], setpoint.battery_kw
        battery, hours = microgrid.battery, self._site.grid.hours
        assert battery and told.soc is not None
        if told.soc > 1.02:
            return {"rest with no credible SoC": kw == 0}
        before = min(told.soc, 1.0) * battery.capacity_kwh
        after = before + hours * (
            kw * battery.charge_efficiency if kw > 0 else kw / battery.discharge_efficiency
        )
        floor, ceiling = battery.min_soc * battery.capacity_kwh, battery.max_soc * battery.capacity_kwh
        allowed_kw = told.max_charge_kw if kw > 0 else told.max_discharge_kw
        return {
            "SoC band": min(floor, before) - SLACK <= after <= max(ceiling, before) + SLACK,
            "reported limit": allowed_kw is None or abs(kw) <= allowed_kw + SLACK,
        }
