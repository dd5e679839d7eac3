"""Reactive power through model 704 or 123. SunSpec's is > 0 when it injects, and ours when it absorbs."""

from typing import ClassVar

from adapters.devices.modbus import measurements
from adapters.devices.modbus.controls import Control, Step
from adapters.devices.modbus.link import Refused
from adapters.devices.modbus.models import Models

RATING_SLACK = 1.01  # a rating is rounded to its scale factor
FIXED_POWER_FACTOR = ((704, "PFWInjEna"), (704, "PFWAbsEna"), (123, "OutPFSet_Ena"))
WITHOUT = "leave max_kvar out"


class ReactivePower(Control):
    """In var. The mode is a setting, which some devices fix, and which a release puts back."""

    model_id, needs = 704, ("VarSetEna", "VarSet_SF")
    timer, value = "VarSetRvrtTms", "VarSet"
    reverts_to: ClassVar[str | None] = "VarSetEnaRvrt"
    mode: ClassVar[tuple[str, int]] = "VarSetMod", 4

    @property
    def is_implemented(self) -> bool:
        return super().is_implemented and self.model.has(self.value)

    @property
    def is_in_mode(self) -> bool:
        return self.model[self.mode[0]] == self.mode[1]

    @property
    def max_var(self) -> float | None:
        """What it can be asked for either way."""
        return measurements.reactive_rating_var(self.models)

    @property
    def owners_setting(self) -> str:
        """What is on that we did not set, and may be the grid operator's. coopgrid never replaces it."""
        if any(self.models.value(point) == 1 for point in FIXED_POWER_FACTOR):
            return "a fixed power factor"
        return "a lasting reactive power" if self._is_owners else ""

    @property
    def _is_owners(self) -> bool:
        return self.model[self.needs[0]] == 1 and not self.model[self.timer] and not self.is_held

    def _settings(self, var: float) -> Step:
        return dict([self.mode])

    def require_usable(self) -> None:
        if setting := self.owners_setting:
            raise Refused(f"the inverter has {setting}, which coopgrid would replace; {WITHOUT}")
        if not self.has_timer:
            raise Refused(f"the reactive power of model {self.model_id} has no reversion timer; {WITHOUT}")

    def _command(self, var: float) -> list[Step]:
        self.require_usable()
        return [{self.value: self._encoded(-var)}, {self.needs[0]: 1}]

    def _encoded(self, injected_var: float) -> float:
        return injected_var

    def _release(self) -> list[Step]:
        return [{self.needs[0]: 0}] if self.model[self.needs[0]] == 1 and not self._is_owners else []


class ReactivePercent(ReactivePower):
    """In percent of the active power's rating."""

    needs = ("VarSetEna", "VarSetPct_SF")
    value, mode = "VarSetPct", ("VarSetMod", 0)

    @property
    def is_implemented(self) -> bool:
        return super().is_implemented and all(map(self._base_var, (1, -1)))

    @property
    def max_var(self) -> float | None:
        known = (super().max_var, self._base_var(1), self._base_var(-1))
        return min((var for var in known if var is not None), default=None)

    def _base_var(self, injected_var: float) -> float | None:
        return measurements.rating_w(self.models)

    def _encoded(self, injected_var: float) -> float:
        base_var = self._base_var(injected_var)
        if not base_var or abs(injected_var) > RATING_SLACK * base_var:
            raise Refused(f"{abs(injected_var) / 1000:g} kvar is beyond the inverter's rating")
        return min(max(100 * injected_var / base_var, -100), 100)


class LegacyReactivePercent(ReactivePercent):
    model_id, needs = 123, ("VArPct_Ena", "VArPct_SF")
    timer, reverts_to = "VArPct_RvrtTms", None
    value, mode = "VArWMaxPct", ("VArPct_Mod", 1)


class OfReactiveRating(ReactivePercent):
    """In percent of the reactive power's rating in that direction."""

    mode = "VarSetMod", 1

    def _base_var(self, injected_var: float) -> float | None:
        return measurements.one_way_rating_var(self.models, injects=injected_var >= 0)


class LegacyOfReactiveRating(OfReactiveRating, LegacyReactivePercent):
    value, mode = "VArMaxPct", ("VArPct_Mod", 2)


KINDS = (ReactivePower, ReactivePercent, OfReactiveRating, LegacyReactivePercent, LegacyOfReactiveRating)


def reactive_control(models: Models, max_kvar: float = 0.0) -> ReactivePower:
    """Raises `Refused`, with the cause, for a device that cannot be counted on for `max_kvar`."""
    implemented = (each for kind in KINDS if (each := kind(models)).is_implemented)
    control = max(implemented, key=lambda c: (c.has_timer, c.is_in_mode), default=None)
    if control is None:
        raise Refused(f"the inverter takes no reactive power in model 704 or 123; {WITHOUT}")
    control.require_usable()
    if (var := control.max_var) is not None and not (var and 1000 * max_kvar <= RATING_SLACK * var):
        fix = "lower max_kvar" if var else WITHOUT
        raise Refused(f"the inverter is rated for {var / 1000:g} kvar one way; {fix}")
    return control
