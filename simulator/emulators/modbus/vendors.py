"""The hybrid inverters that have a profile, as their users' reports describe them."""

from datetime import datetime
from typing import Any

from gridmodel.messages import Telemetry
from gridmodel.settings.modbus import ModbusDevice
from simulator.emulators.equipment import meter_phases
from simulator.emulators.modbus.bank import Bank
from simulator.emulators.modbus.base import ModbusEmulator, show_sunspec_meter, watts
from simulator.emulators.wire import Wire


class Hybrid(ModbusEmulator):
    low_first = one_client = False

    def __init__(self, wire: Wire) -> None:
        super().__init__(wire)
        settings = wire.scope.settings
        assert isinstance(settings, ModbusDevice)
        self._settings, self._lapse, battery = settings, self._timer(), wire.scope.microgrid.battery
        self._rating_w = 1000 * max(battery.max_charge_kw, battery.max_discharge_kw) if battery else 0.0
        self.bank = self._add(Bank(self.low_first, self.one_client), *settings.address)
        self._enter_settings()
        self._show(self._reading)

    def _enter_settings(self) -> None:
        raise NotImplementedError

    def _battery_w(self) -> float | None:
        raise NotImplementedError

    def _held(self) -> dict[str, Any]:
        battery_w = self._battery_w()
        return {"battery_kw": None if battery_w is None else battery_w / 1000}


def _parts(kw: float | None) -> tuple[float | None, float | None]:
    return (None, None) if kw is None else (1000 * max(kw, 0), 1000 * max(-kw, 0))


def _percent(soc: float | None, per_percent: int = 1) -> float | None:
    return None if soc is None else 100 * per_percent * soc


class Sma(Hybrid):
    """Its setpoint cannot be read, its SoC is in whole percent, and its solar inputs are NaN at night."""

    def _enter_settings(self) -> None:
        self.bank.setting(40149, 0, "int32")
        self.bank.setting(40151, 803, "uint32")
        self.bank.write_only = set(self.bank.writable)
        self._lapsed = True

    def _show(self, reading: Telemetry) -> None:
        bank, solar_w = self.bank, watts(reading.renewable_kw)
        bank.set(30845, _percent(reading.soc), "uint32")
        for first, kw, kind in ((31393, reading.battery_kw, "uint32"), (30865, reading.grid_kw, "int32")):
            for address, part in zip((first, first + 2), _parts(kw), strict=True):
                bank.set(address, part, kind)
        for address in (30773, 30961):
            bank.set(address, solar_w / 2 if solar_w else None, "int32")
        for k, (w, amps, volts) in enumerate(meter_phases(self._wire, reading)):
            bank.set(31253 + 2 * k, volts and 100 * volts, "uint32")
            bank.set(31259 + 2 * k, w and max(-w, 0), "uint32")
            bank.set(31265 + 2 * k, w and max(w, 0), "uint32")
            bank.set(31435 + 2 * k, amps and 1000 * abs(amps), "int32")

    def _written(self, span: range) -> None:
        if 40149 in span:
            self._lapsed = False
            self._lapse.start(self._wire.now(), self._settings.timeout_seconds or 0)

    def _run_timers(self, now: datetime) -> None:
        self._lapsed |= self._lapse.has_ended(now)

    def _battery_w(self) -> float | None:
        is_on = self.bank.get(40151, "uint32") == 802 and not self._lapsed
        return -self.bank.get(40149, "int32") if is_on else None


class SolarEdge(Hybrid):
    """It takes one client, swaps words, changes its scale factors, and shows export as positive."""

    low_first = one_client = True

    def _enter_settings(self) -> None:
        for address, value in ((0xE004, 4), (0xE00A, 7), (0xE00D, 7)):
            self.bank.setting(address, value)
        self.bank.setting(0xE00B, 3600, "uint32")
        for address in (0xE00E, 0xE010):
            self.bank.setting(address, self._rating_w, "float32")
        self.bank.words.update(dict.fromkeys(range(40190, 40210), 0))

    def _show(self, reading: Telemetry) -> None:
        bank, battery_kw, solar_kw = self.bank, reading.battery_kw, reading.renewable_kw
        bank.set(0xE184, _percent(reading.soc), "float32")
        bank.set(0xE174, watts(battery_kw), "float32")
        show_sunspec_meter(bank, 40188, watts(reading.grid_kw), meter_phases(self._wire, reading), -1)
        dc_kw = None if battery_kw is None or solar_kw is None else solar_kw - battery_kw
        bank.set_scaled({40100: watts(dc_kw)}, 40101)

    def _written(self, span: range) -> None:
        if 0xE00D in span:
            self._lapse.start(self._wire.now(), self.bank.get(0xE00B, "uint32"))

    def _run_timers(self, now: datetime) -> None:
        if self._lapse.has_ended(now):
            self.bank.set(0xE00D, self.bank.get(0xE00A))

    def _battery_w(self) -> float | None:
        bank = self.bank
        forced = {3.0: bank.get(0xE00E, "float32"), 4.0: -bank.get(0xE010, "float32")}
        return forced.get(bank.get(0xE00D)) if bank.get(0xE004) == 4 else None


class Huawei(Hybrid):
    """It counts in minutes, and only when told to end after a duration. It refuses more than its rating."""

    def _enter_settings(self) -> None:
        bank = self.bank
        for address, value in ((47083, 0), (47100, 0), (47246, 1)):
            bank.setting(address, value)
        for address in (47247, 47249):
            bank.setting(address, 0, "uint32")
        bank.accepts = lambda: max(bank.get(a, "uint32") for a in (47247, 47249)) <= self._rating_w

    def _show(self, reading: Telemetry) -> None:
        self.bank.set(37760, _percent(reading.soc, 10))
        powers = watts(reading.battery_kw), watts(reading.grid_kw, -1), watts(reading.renewable_kw)
        values = dict(zip((37765, 37113, 32064), powers, strict=True))
        for k, (w, amps, volts) in enumerate(meter_phases(self._wire, reading)):
            values[37101 + 2 * k] = volts and 10 * volts
            values[37107 + 2 * k] = amps and -100 * amps
            values[37132 + 2 * k] = w and -w
        for address, value in values.items():
            self.bank.set(address, 0x7FFF_FFFF if value is None else value, "int32")

    def _written(self, span: range) -> None:
        if 47100 in span:
            is_timed = self.bank.get(47100) and self.bank.get(47246) == 0
            self._lapse.start(self._wire.now(), 60 * self.bank.get(47083) if is_timed else 0)

    def _run_timers(self, now: datetime) -> None:
        if self._lapse.has_ended(now):
            self.bank.set(47100, 0)

    def _battery_w(self) -> float | None:
        bank = self.bank
        return {1.0: bank.get(47247, "uint32"), 2.0: -bank.get(47249, "uint32")}.get(bank.get(47100))


class Sungrow(Hybrid):
    """Only mode 3 has a timer, which counts down in its register. Its readings are input registers."""

    low_first = True

    def _enter_settings(self) -> None:
        for address, value in ((13049, 0), (13050, 0xCC), (13051, 0), (13079, 0)):
            self.bank.setting(address, value)
        self.bank.inputs = {5016, 5017, 5213, 5214, 13009, 13010, 13022}
        self.bank.accepts = lambda: self.bank.get(13079) <= 1000

    def _show(self, reading: Telemetry) -> None:
        self.bank.set(13022, _percent(reading.soc, 10))
        self.bank.set(5213, watts(reading.battery_kw, -1), "int32")
        self.bank.set(13009, watts(reading.grid_kw, -1), "int32")
        self.bank.set(5016, watts(reading.renewable_kw), "uint32")

    def _written(self, span: range) -> None:
        if self.bank.get(13049) != 3:
            self._lapse.start(self._wire.now(), 0)
        elif 13079 in span or not self._lapse.ends_at:
            self._lapse.start(self._wire.now(), self.bank.get(13079) or 20)

    def _run_timers(self, now: datetime) -> None:
        if self._lapse.has_ended(now):
            self.bank.words.update({13049: 0, 13079: 0})
        elif self._lapse.ends_at:
            self.bank.set(13079, max(self._lapse.left_seconds(now), 1))

    def _battery_w(self) -> float | None:
        bank = self.bank
        direction = {0xAA: 1, 0xBB: -1}.get(int(bank.get(13050)), 0)
        return direction * bank.get(13051) if bank.get(13049) in (2, 3) else None


VENDORS: dict[str, type[Hybrid]] = {"sma": Sma, "solaredge": SolarEdge, "huawei": Huawei, "sungrow": Sungrow}
