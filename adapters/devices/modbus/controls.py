"""Commanding a SunSpec device: storage through model 704 or 124, and a power limit through 704 or 123."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from adapters.devices.modbus import measurements
from adapters.devices.modbus.link import Refused
from adapters.devices.modbus.models import Model, Models

Step = dict[str, float]  # points that follow each other, written in one request
LONGEST_TIMER_SECONDS = 28800  # that a Fronius takes
WATTS, BOTH_LIMITS = 1, 3


@dataclass
class Control(ABC):
    """One function of one model. The timer is set before the command that it has to end."""

    model_id: ClassVar[int]
    needs: ClassVar[tuple[str, ...]]
    timer: ClassVar[str]
    value: ClassVar[str]  # not needed, as it may read as not implemented until it is written
    reverts_to: ClassVar[str | None] = None  # whether the function is on after the timer

    models: Models
    is_free: bool = False  # it is known to hold no command of ours
    is_held: bool = False  # it may hold one that this process sent
    _found: Step = field(default_factory=dict)  # settings as they were before we changed them

    @property
    def model(self) -> Model:
        return self.models.found[self.model_id]

    @property
    def is_implemented(self) -> bool:
        return self.model_id in self.models.found and self.model.has(*self.needs)

    @property
    def has_timer(self) -> bool:
        return self.model.has(self.timer)

    @abstractmethod
    def _command(self, power: float, /) -> list[Step]: ...

    @abstractmethod
    def _release(self) -> list[Step]: ...

    def _settings(self, power: float, /) -> Step:
        return {}

    async def command(self, power: float, seconds: int) -> None:
        """`power` is in W or var, with coopgrid's sign."""
        await self.models.refresh(self.model_id)
        settings = self._settings(power) | ({self.reverts_to: 0} if self.reverts_to else {})
        steps = self._command(power)
        settings = {name: value for name, value in settings.items() if self.model[name] not in (None, value)}
        if self.has_timer:
            settings[self.timer] = min(seconds, LONGEST_TIMER_SECONDS)
        for name in settings:
            self._found.setdefault(name, self.model[name] or 0)
        self.is_free, self.is_held = False, True
        await self._write([{name: value} for name, value in settings.items()])
        await self._write(steps)

    async def release(self) -> None:
        """A device keeps its timer as last written, which would cut short another program's commands."""
        if self.is_free:
            return
        await self.models.refresh(self.model_id)
        failure = None
        for step in self._release():  # a value that is refused must not keep the function on
            try:
                await self._write([step])
            except Refused as error:
                failure = error
        if failure:
            raise failure
        await self._write([{name: value} for name, value in self._found.items()])
        self.is_free, self.is_held, self._found = True, False, {}

    async def _write(self, steps: list[Step]) -> None:
        """Nothing is sent unless all can be, and all is read back."""
        unit, writes = self.models.unit, [self.model.encoded(step) for step in steps]
        for address, words in writes:
            await unit.write(address, words)
        if writes:
            await self.models.refresh(self.model_id)
        for step, write in zip(steps, writes, strict=True):
            if not (self.model.holds(*write) or self._counts_down(step)):
                raise Refused(
                    f"{unit} did not keep {', '.join(step)} of model {self.model_id}; "
                    "allow control over Modbus in its settings"
                )

    def _counts_down(self, step: Step) -> bool:
        return self.timer in step and 0 < (self.model[self.timer] or 0) <= step[self.timer]


class ActivePower(Control):
    """The inverter's AC power. `watts` > 0 charges, and WSet > 0 generates."""

    model_id, needs = 704, ("WSetEna", "WSetMod", "WSet_SF")
    timer, value, reverts_to = "WSetRvrtTms", "WSet", "WSetEnaRvrt"

    def _command(self, watts: float) -> list[Step]:
        return [{"WSetMod": WATTS, "WSet": -watts}, {"WSetEna": 1}]

    def _release(self) -> list[Step]:
        return [{"WSetEna": 0}]


@dataclass
class StorageRates(Control):
    """Limits on both directions, in percent. One under zero forces the other direction, so they meet."""

    model_id, needs = 124, ("StorCtl_Mod", "WChaMax", "InOutWRte_SF")
    timer, value = "InOutWRte_RvrtTms", "InWRte"

    grid_charge: bool = True

    def _settings(self, watts: float) -> Step:
        return {"ChaGriSet": 1} if watts > 0 and self.grid_charge else {}

    def _command(self, watts: float) -> list[Step]:
        if not (rating_w := self.model["WChaMax"]):
            raise Refused("WChaMax of model 124 is zero or missing, so the battery is not available")
        percent = min(max(100 * watts / rating_w, -100), 100)
        return [{"OutWRte": -percent, "InWRte": percent}, {"StorCtl_Mod": BOTH_LIMITS}]

    def _release(self) -> list[Step]:
        return [{"StorCtl_Mod": 0}, {"OutWRte": 100, "InWRte": 100}]


class PowerLimit(Control):
    """A cap on the inverter's AC power. It is switched on anew each time, as one may lapse and read as on."""

    model_id, needs = 704, ("WMaxLimPctEna", "WMaxLimPct_SF")
    timer, value = "WMaxLimPctRvrtTms", "WMaxLimPct"
    reverts_to: ClassVar[str | None] = "WMaxLimPctEnaRvrt"

    @property
    def is_owners(self) -> bool:
        """Whether a limit that we did not set is on with its timer off. coopgrid never lifts one."""
        model = self.model
        lasts = model[self.needs[0]] == 1 and model[self.timer] == 0 and (model["WMaxLimPct"] or 0) < 100
        return lasts and not self.is_held

    def _command(self, watts: float) -> list[Step]:
        if self.is_owners:
            raise Refused(OWNERS_LIMIT)
        percent = 100 * watts / (measurements.rating_w(self.models) or float("inf"))
        return [{"WMaxLimPct": min(max(percent, 0), 100)}, {self.needs[0]: 1}]

    def _release(self) -> list[Step]:
        is_on = self.model[self.needs[0]] == 1 and not self.is_owners
        return [{"WMaxLimPct": 100}, {self.needs[0]: 0}] if is_on else []


class LegacyPowerLimit(PowerLimit):
    model_id, needs = 123, ("WMaxLim_Ena", "WMaxLimPct_SF")
    timer, reverts_to = "WMaxLimPct_RvrtTms", None


OWNERS_LIMIT = "the inverter has a lasting power limit, which coopgrid would lift; set can_curtail = false"


def battery_control(models: Models, hybrid: bool, grid_charge: bool = True) -> Control:
    """Raises `Refused`, with the cause, for a device that cannot be run as a battery."""
    if not measurements.has_storage(models):
        listed = [str(model_id) for model_id in (124, 713, 802) if model_id in models.found]
        cause = (
            f"model {' and '.join(listed)} is listed, but empty" if listed else "it lists no storage model"
        )
        raise Refused(f"the device has no battery: {cause}")
    whole, rates = ActivePower(models), StorageRates(models, grid_charge=grid_charge)
    if control := _best([rates] if hybrid else [whole, rates]):
        return control
    if whole.is_implemented:
        raise Refused("WSet of model 704 sets the power of battery and solar together, and 124 is not there")
    raise Refused("the battery takes no command: neither WSet of model 704 nor the rates of 124 are there")


def limit_control(models: Models) -> PowerLimit:
    control = _best([PowerLimit(models), LegacyPowerLimit(models)])
    if not (isinstance(control, PowerLimit) and measurements.rating_w(models)):
        raise Refused("the inverter has no power limit in model 704 or 123; set can_curtail = false")
    if control.is_owners:
        raise Refused(OWNERS_LIMIT)
    return control


def _best(controls: list[Control]) -> Control | None:
    """The first that is implemented, but one with a timer comes before, and then one that shows its value."""
    implemented = (control for control in controls if control.is_implemented)
    return max(implemented, key=lambda c: (c.has_timer, c.model.has(c.value)), default=None)
