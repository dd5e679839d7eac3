"""A SunSpec device, of the kind that suits what it has.

| It has | It is played as |
| a battery and solar power | a hybrid with models 103, 120, 121, 123, 124 and 160, like a Fronius GEN24 |
| a battery | a storage inverter with models 701, 702, 704 and 713, from address 0 |
| solar power | models 113, 121, 123 and an empty 124, from 50000. Its limit lapses and reads as on |
"""

from collections.abc import Iterable
from datetime import datetime
from typing import Any

from gridmodel.messages import Telemetry
from gridmodel.settings.modbus import SunSpecDevice
from simulator.emulators.equipment import is_on_grid, meter_phases
from simulator.emulators.modbus.bank import Bank
from simulator.emulators.modbus.base import ModbusEmulator, show_sunspec_meter, watts
from simulator.emulators.modbus.reactive import ReactiveRegisters
from simulator.emulators.wire import Wire

LENGTHS = {1: 66, 103: 50, 113: 60, 120: 26, 121: 30, 123: 24, 124: 24, 160: 88, 203: 105}
LENGTHS |= {701: 153, 702: 50, 704: 65, 713: 7}
SIGNED: dict[int, Iterable[int]]
SIGNED = {103: (20, 21, 31, 32), 120: range(6, 12), 121: (*range(8, 12), 26, 27), 123: (15, 16, 17, 25)}
SIGNED |= {124: (12, 13, *range(18, 26)), 203: range(2, 23), 701: (*range(11, 15), *range(113, 123))}
SIGNED |= {702: (47, 48), 704: (42, 43, 57, 58)}
LONG_SIGNED = {704: (38, 40)}
INPUTS = ("MPPT 1", "MPPT 2", "StCha 3", "StDisCha 4")
SLEEPING, RUNNING = 2, 4
DEFAULT_RATING_KW = 100.0  # of solar power that follows a signal with no known values


def lay_out(bank: Bank, base: int, ids: list[int], name: str) -> dict[int, int]:
    """Enter these models with no point implemented, and give the address of each."""
    bank.set_text(base, "SunS", 2)
    at, address = {}, base + 2
    for model_id in (1, *ids):
        at[model_id], length = address, LENGTHS[model_id]
        bank.words.update(enumerate([model_id, length, *[0xFFFF] * length], address))
        bank.words.update({address + offset: 0x8000 for offset in SIGNED.get(model_id, ())})
        for offset in LONG_SIGNED.get(model_id, ()):
            bank.set(address + offset, None, "int32")
        address += length + 2
    bank.words.update({address: 0xFFFF, address + 1: 0})
    for offset, text, size in ((2, "coopgrid", 16), (18, name, 16), (34, "", 8), (42, "1", 8), (50, "0", 16)):
        bank.set_text(at[1] + offset, text, size)
    return at


class SunSpecEmulator(ModbusEmulator):
    def __init__(self, wire: Wire) -> None:
        super().__init__(wire)
        scope, settings = wire.scope, wire.scope.settings
        assert isinstance(settings, SunSpecDevice)
        self._battery = battery = next((b for b in scope.microgrid.batteries if b.name in scope.assets), None)
        solar = any(asset.kind == "renewable" for asset in scope.assets.values())
        if battery and solar:
            base, ids, name = 40000, [103, 120, 121, 123, 124, 160], "Simulated hybrid"
        elif battery:
            base, ids, name = 0, [701, 702, 704, 713], "Simulated storage"
        else:
            base, ids, name = (
                (50000, [113, 121, 123, 124], "Simulated solar") if solar else (40000, [], "Meter")
            )
        own_meter = scope.asset is None and settings.meter_address == settings.address
        self.bank = self._meter_bank = bank = self._add(Bank(), *settings.address)
        self.at = lay_out(bank, base, [*ids, *[203] * own_meter], name)
        self._meter_at, self._meter_sign = self.at.get(203), settings.meter.sign
        if scope.asset is None and not own_meter:
            self._meter_bank = self._add(Bank(), *settings.meter_address)
            self._meter_at = lay_out(self._meter_bank, 40000, [203], "Meter")[203]
        self._power_timer, self._limit_timer, self._limit_is_on = self._timer(), self._timer(), False
        self._battery_w = 1000 * max(battery.max_charge_kw, battery.max_discharge_kw) if battery else 0.0
        self._rating_w = self._battery_w + (1000 * self._solar_rating_kw() if solar else 0.0)
        self._enter_settings()
        self._reactive, microgrid = None, scope.microgrid
        if microgrid.max_kvar and scope.has("reactive_kvar"):
            self._reactive = ReactiveRegisters(bank, self.at, self._timer(), self._rating_w)
            self._reactive.enter_settings(1000 * microgrid.max_kvar, watts(microgrid.max_kva))
        self._show(self._reading)

    def _solar_rating_kw(self) -> float:
        microgrid, signals = self._wire.scope.microgrid, self._wire.site.signals
        powers = [power or 0.0 for power in (microgrid.pv_kw, microgrid.wind_kw)]
        known = [signals.series(p).max() if isinstance(p, str) and p in signals else p for p in powers]
        return float(sum(DEFAULT_RATING_KW if isinstance(kw, str) else kw for kw in known))

    def _enter_settings(self) -> None:
        bank, at, battery = self.bank, self.at, self._battery
        if 121 in at:
            bank.set_scaled({at[121] + 2: self._rating_w}, at[121] + 22)
            self._rating_w = self._scaled(at[121] + 2, at[121] + 22)
            for offset, value in ((5, 10000), (7, 0), (9, 0)):
                bank.setting(at[123] + offset, value)
            bank.set(at[123] + 23, -2, "int16")
        if battery and 124 in at:
            bank.set_scaled({at[120] + 3: self._rating_w}, at[120] + 4)
            bank.set_scaled({at[120] + 19: 1000 * battery.capacity_kwh}, at[120] + 20)
            bank.set_scaled({at[124] + 2: self._battery_w}, at[124] + 18)
            for offset, value in ((5, 0), (12, 10000), (13, 10000), (15, 0), (17, 0)):
                bank.setting(at[124] + offset, value)
            for offset in (21, 22, 25):
                bank.set(at[124] + offset, -2, "int16")
            bank.set(at[160] + 8, len(INPUTS))
            for k, label in enumerate(INPUTS):
                bank.set_text(at[160] + 11 + 20 * k, label, 8)
            bank.accepts = lambda: -self._rate(12) <= self._rate(13) and max(map(self._rate, (12, 13))) <= 1
        elif battery:
            ratings = {
                2: self._rating_w,
                10: 1000 * battery.max_charge_kw,
                11: 1000 * battery.max_discharge_kw,
            }
            bank.set_scaled({at[702] + offset: w for offset, w in ratings.items()}, at[702] + 45)
            bank.set_scaled({at[713] + 2: 1000 * battery.capacity_kwh}, at[713] + 7)
            bank.set(at[713] + 8, -2, "int16")
            for offset, value in ((22, 0), (23, 0), (30, 1)):  # as found, it would revert to a setpoint
                bank.setting(at[704] + offset, value)
            for offset in (24, 26, 31):
                bank.setting(at[704] + offset, 0, "int32")
            bank.set(at[704] + 55, 0)
            bank.set(at[704] + 54, None, "int16")

    def _show(self, reading: Telemetry) -> None:
        bank, at = self.bank, self.at
        own = self._battery.values(reading) if self._battery else {}
        battery_w, solar_w = watts(own.get("kw")), watts(reading.renewable_kw)
        percent = None if "soc" not in own else 10000 * own["soc"]
        if self._meter_at:
            meter_w, phases = watts(reading.grid_kw), meter_phases(self._wire, reading)
            show_sunspec_meter(self._meter_bank, self._meter_at, meter_w, phases, self._meter_sign)
        if self._reactive:
            self._reactive.show(reading.reactive_kvar)
        if 113 in at:  # asleep, it gives no power at all
            bank.set(at[113] + 22, solar_w or None, "float32")
            bank.set(at[113] + 48, SLEEPING if solar_w == 0 else RUNNING)
        elif 701 in at:
            bank.set_scaled({at[701] + 10: watts(own.get("kw"), -1)}, at[701] + 116)
            bank.set(at[701] + 5, is_on_grid(reading))
            bank.set(at[701] + 8, 1 if is_on_grid(reading) else 2, "uint32")
            bank.set(at[713] + 4, percent)
        elif 103 in at:
            ac_w = None if battery_w is None or solar_w is None else solar_w - battery_w
            bank.set_scaled({at[103] + 14: ac_w}, at[103] + 15)
            bank.set(at[103] + 38, RUNNING)
            halves = [None if solar_w is None else solar_w / 2] * 2
            stored = [None if battery_w is None else max(sign * battery_w, 0) for sign in (1, -1)]
            inputs = {at[160] + 21 + 20 * k: w for k, w in enumerate((*halves, *stored))}
            bank.set_scaled(inputs, at[160] + 4, "uint16")
            bank.set(at[124] + 8, percent)
            bank.set(at[124] + 7, None if "min_soc" not in own else 10000 * own["min_soc"])

    def _written(self, span: range) -> None:
        bank, at, now = self.bank, self.at, self._wire.now()
        if self._reactive:
            self._reactive.written(span, now)
        if 123 in at and at[123] + 9 in span:
            self._limit_is_on = bank.get(at[123] + 9) == 1
            self._limit_timer.start(now, bank.get(at[123] + 7) * self._limit_is_on)
        if 124 in at and at[124] + 5 in span:
            self._power_timer.start(now, bank.get(at[124] + 15) * bool(bank.get(at[124] + 5)))
        if 704 in at and at[704] + 22 in span:
            self._power_timer.start(now, bank.get(at[704] + 31, "uint32") * bank.get(at[704] + 22))

    def _run_timers(self, now: datetime) -> None:
        bank, at = self.bank, self.at
        if self._reactive:
            self._reactive.run_timer(now)
        if self._limit_timer.has_ended(now):
            self._limit_is_on = False
            if 113 not in at:
                bank.set(at[123] + 9, 0)
        if self._power_timer.has_ended(now):
            if 704 in at:
                bank.set(at[704] + 22, bank.get(at[704] + 30))
                bank.set(at[704] + 24, bank.get(at[704] + 26, "int32"), "int32")
            else:
                bank.set(at[124] + 5, 0)
        if 704 in at:
            bank.set(at[704] + 33, self._power_timer.left_seconds(now), "uint32")

    def _held(self) -> dict[str, Any]:
        bank, at, battery = self.bank, self.at, self._battery
        fields: dict[str, Any] = {"battery_kw": None}
        if self._reactive:
            fields["reactive_kvar"] = self._reactive.absorbed_kvar()
        kw = self._battery_kw() if battery else None
        if battery and kw is not None:
            battery.enter({"kw": kw}, True, fields)
        if self._limit_is_on:  # it acts on the AC side, so what the battery takes may come on top
            taken_kw = battery.values(self._reading).get("kw", 0.0) if battery and kw is None else kw or 0.0
            fields["renewable_limit_kw"] = max(bank.get(at[123] + 5) * self._rating_w / 1e7 + taken_kw, 0.0)
        return fields

    def _battery_kw(self) -> float | None:
        bank, at = self.bank, self.at
        if 704 in at:
            is_on = bank.get(at[704] + 22) == 1 and bank.get(at[704] + 23) == 1
            return -bank.get(at[704] + 24, "int32") / 1000 if is_on else None
        if not (mode := int(bank.get(at[124] + 5))):
            return None
        rating_kw, reading = self._scaled(at[124] + 2, at[124] + 18) / 1000, self._reading
        highest_kw = rating_kw * (self._rate(13) if mode & 1 else 1)
        lowest_kw = -rating_kw * (self._rate(12) if mode & 2 else 1)
        surplus_kw = (reading.renewable_kw or 0.0) - (reading.load_kw or 0.0)
        kw = min(max(surplus_kw, lowest_kw), highest_kw)
        return kw if bank.get(at[124] + 17) else min(kw, reading.renewable_kw or 0.0)

    def _rate(self, offset: int) -> float:
        return self.bank.get(self.at[124] + offset, "int16") / 10000

    def _scaled(self, address: int, factor_address: int) -> float:
        return float(self.bank.get(address) * 10.0 ** self.bank.get(factor_address, "int16"))
