"""A simulated SunSpec inverter's reactive power, which is > 0 when it injects."""

from dataclasses import dataclass
from datetime import datetime

from simulator.emulators.modbus.bank import Bank
from simulator.emulators.modbus.base import Timer

OF_W_MAX, OF_VAR_MAX, IN_VAR = 1, 2, 4


@dataclass
class ReactiveRegisters:
    """Storage takes var in model 704. In model 123 a hybrid takes a percentage of its reactive rating, in a
    mode that is fixed, and a solar inverter one of its active rating, once its mode is chosen.
    """

    bank: Bank
    at: dict[int, int]
    timer: Timer
    rating_w: float

    def enter_settings(self, max_var: float, max_va: float | None) -> None:
        bank, at = self.bank, self.at
        if 704 in at:
            bank.set_scaled({at[702] + 7: max_va}, at[702] + 47, "uint16")
            bank.set_scaled({at[702] + 8: max_var, at[702] + 9: max_var}, at[702] + 48)
            for offset, value in ((35, 0), (36, 1), (44, 1)):  # as found, it would revert to a setpoint
                bank.setting(at[704] + offset, value)
            for offset in (38, 40, 45):
                bank.setting(at[704] + offset, 0, "int32")
            bank.set(at[704] + 57, 0)
            return
        bank.set_scaled({at[121] + 7: max_va}, at[121] + 26, "uint16")
        bank.set_scaled({at[121] + 8: max_var, at[121] + 11: -max_var}, at[121] + 27)
        if 113 in at and max_var <= self.rating_w:
            offsets = [15, 21]
        else:
            offsets = [16]
            bank.set(at[123] + 21, OF_VAR_MAX)
        for offset in (*offsets, 19, 22):
            bank.setting(at[123] + offset, 0)
        bank.set(at[123] + 25, -2, "int16")

    def show(self, absorbed_kvar: float | None) -> None:
        bank, at, var = self.bank, self.at, None if absorbed_kvar is None else -1000 * absorbed_kvar
        if 701 in at:
            bank.set_scaled({at[701] + 12: var}, at[701] + 119)
        elif 103 in at:
            bank.set_scaled({at[103] + 20: var}, at[103] + 21)
        else:
            bank.set(at[113] + 28, var, "float32")

    def written(self, span: range, now: datetime) -> None:
        bank, at = self.bank, self.at
        if self._switch in span:
            seconds = bank.get(at[704] + 45, "uint32") if 704 in at else bank.get(at[123] + 19)
            self.timer.start(now, seconds * bank.get(self._switch))

    def run_timer(self, now: datetime) -> None:
        bank, at = self.bank, self.at
        if self.timer.has_ended(now):
            bank.set(self._switch, bank.get(at[704] + 44) if 704 in at else 0)
            if 704 in at:
                bank.set(at[704] + 38, bank.get(at[704] + 40, "int32"), "int32")
        if 704 in at:
            bank.set(at[704] + 47, self.timer.left_seconds(now), "uint32")

    def absorbed_kvar(self) -> float | None:
        """What the registers ask for. None: the inverter is in its own mode."""
        bank, at = self.bank, self.at
        if bank.get(self._switch) != 1:
            return None
        if 704 in at:
            return -bank.get(at[704] + 38, "int32") / 1000 if bank.get(at[704] + 36) == IN_VAR else None
        if (mode := bank.get(at[123] + 21)) == OF_W_MAX:
            return -bank.get(at[123] + 15, "int16") * self.rating_w / 1e7
        max_var = bank.get(at[121] + 8, "int16") * 10 ** bank.get(at[121] + 27, "int16")
        return -bank.get(at[123] + 16, "int16") * max_var / 1e7 if mode == OF_VAR_MAX else None

    @property
    def _switch(self) -> int:
        return self.at[704] + 35 if 704 in self.at else self.at[123] + 22
