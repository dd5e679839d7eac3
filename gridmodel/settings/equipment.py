"""`[[microgrid]]` and `[[link]]`."""

import math
from collections.abc import Callable
from functools import cache
from types import GenericAlias
from typing import Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ModelWrapValidatorHandler,
    PrivateAttr,
    create_model,
    field_validator,
    model_validator,
)

from gridmodel.assets.base import Asset
from gridmodel.assets.battery import Battery, NamedBattery, pooled
from gridmodel.assets.genset import Genset
from gridmodel.assets.load import Load
from gridmodel.assets.renewable import Renewable
from gridmodel.errors import quoted
from gridmodel.settings.base import Factor, Name, NonNegative, Positive, Table, Varying
from gridmodel.settings.devices import DeviceSettings, NativeDevice, StatesReactive
from gridmodel.settings.feeder import Connection
from gridmodel.settings.mapping import MappingTable

MAX_ASSETS = 200  # of one kind behind one meter
SHED_PRICE_FACTOR = 10.0  # of the most expensive genset's kWh, or of 1, where no price is stated
LIMIT_KEYS = {f"max_{kind}_kw": f"stale_{kind}_kw" for kind in ("import", "export", "controllable")}
_RENEWABLE, _LOAD = Renewable(), Load()


@cache
def _lists_of(kinds: tuple[type[Asset], ...]) -> type[BaseModel]:
    """The table of a microgrid's further keys, which refuses any that is not one of these kinds."""
    lists: dict[str, Any] = {
        k.kind: (GenericAlias(tuple, (k, ...)), Field(max_length=MAX_ASSETS)) for k in kinds
    }
    return create_model("Assets", __base__=Table, **lists)


class Microgrid(Connection):
    """A meter, with a load and a list of assets behind it. Any further key names a kind of asset."""

    model_config = ConfigDict(extra="allow")

    load_kw: Varying | None = None  # None: known from telemetry alone
    pv_kw: Varying | None = None
    wind_kw: Varying | None = None
    power_factor: Factor = 1.0
    max_export_kw: Varying | None = None
    max_import_kw: Varying | None = None
    max_controllable_kw: Varying | None = None  # what its assets draw from the grid; the load is exempt
    stale_export_kw: NonNegative | None = None  # in force while the signal has no value
    stale_import_kw: NonNegative | None = None
    stale_controllable_kw: NonNegative | None = None
    max_amps: Positive | None = None  # the main fuse, in each phase
    phase_voltage_v: float | None = Field(default=None, ge=50, le=1e6, strict=True)  # at that fuse
    max_kvar: NonNegative = 0.0  # reactive power at our command, either way
    max_kva: Positive | None = None  # the inverters' rating, which active and reactive power share
    forecast_sigma_kw: NonNegative = 0.0
    off_grid: bool = Field(default=False, strict=True)
    shed_cost_per_kwh: Positive | None = None
    reserve_kw: NonNegative = 0.0  # of its rating, what the device that forms an island's grid keeps free
    battery: Battery | None = None  # where there are several, what they add up to
    renewable: Renewable | None = None
    device: DeviceSettings = NativeDevice()
    _several: tuple[Battery, ...] = PrivateAttr(())

    @field_validator("pv_kw", "wind_kw")
    @classmethod
    def _generates(cls, value: float | str | None) -> float | str | None:
        if isinstance(value, float) and value < 0:
            raise ValueError(f"generation is above zero; write {-value:g}")
        return value

    @field_validator(*LIMIT_KEYS)
    @classmethod
    def _limits_either_way(cls, value: float | str | None) -> float | str | None:
        if isinstance(value, float) and value < 0:
            raise ValueError(f"a limit is 0 or more, also on export; write {-value:g}")
        return value

    @model_validator(mode="wrap")
    @classmethod
    def _read_assets(cls, table: object, read: ModelWrapValidatorHandler[Self]) -> Self:
        several: tuple[Battery, ...] = ()
        if isinstance(table, dict) and isinstance(listed := table.get("battery"), list):
            if len(listed) > 1:
                several = dict(_lists_of((NamedBattery,)).model_validate({"battery": listed}))["battery"]
            table = table | {"battery": pooled(several) if several else next(iter(listed), None)}
        microgrid = read(table)
        if isinstance(table, dict):
            microgrid._several = tuple(sorted(several, key=lambda battery: not battery.inverter_kw))
            if further := microgrid.model_extra:
                kinds = tuple(kind for key in further if (kind := Asset.of_kind(key)) and not kind.implicit)
                further.update(_lists_of(kinds).model_validate(further))
            microgrid._check_assets()
            microgrid._check_limits()
            microgrid._check_island()
            microgrid._check_reactive()
        return microgrid

    def _check_assets(self) -> None:
        if sum(bool(battery.inverter_kw) for battery in self.batteries) > 1:
            raise ValueError(
                "two batteries have inverter_kw, but only one can share the solar power's inverter"
            )
        if self.wind_kw and any(battery.inverter_kw for battery in self.batteries):
            raise ValueError(
                "inverter_kw is shared with pv_kw, and cannot be told apart from wind_kw; leave one out"
            )
        names = [asset.name.casefold() for asset in self.assets]
        if twice := [asset.name for asset in self.assets if names.count(asset.name.casefold()) > 1]:
            raise ValueError(f"two assets are named {quoted(twice[-1])}; give each its own name")

    def _check_reactive(self) -> None:
        key = "max_kvar" if self.max_kvar else "max_kva" if self.max_kva else ""
        if key and not self.inverters:
            raise ValueError(f"{key} needs an inverter; add a battery, pv_kw or wind_kw, or leave it out")
        if self.max_kva and self.max_kvar > self.max_kva:
            raise ValueError(
                f"max_kvar {self.max_kvar:g} is above max_kva {self.max_kva:g}, the whole rating"
            )
        if self.max_kvar and self.off_grid:
            raise ValueError("off_grid is true, so there is no feeder for max_kvar to support; leave one out")
        if self.max_kvar and not self.reactive_inverter:
            device = self.device_of(self.inverters[0])
            fix = "leave max_kvar out"
            if isinstance(device, MappingTable):
                fix = 'add a command with field = "reactive_kvar"'
            elif isinstance(device, StatesReactive):
                fix = "if it can, set can_set_reactive = true in its table"
            raise ValueError(
                f"max_kvar needs a device that takes a reactive power, and its {quoted(device.adapter)} "
                f"device does not; {fix}"
            )

    def _check_limits(self) -> None:
        for key, stale_key in LIMIT_KEYS.items():
            if getattr(self, stale_key) is not None and not isinstance(getattr(self, key), str):
                raise ValueError(f"{stale_key} is for when a signal has no value; name one in {key}")
        if self.phase_voltage_v and not self.max_amps:
            raise ValueError("phase_voltage_v is the voltage at the main fuse; add max_amps, or leave it out")
        for asset in self.assets:
            if self.phase and asset.phase not in (None, self.phase):
                raise ValueError(
                    f'{quoted(asset.name)} has phase "{asset.phase}", but its microgrid is on "{self.phase}"'
                )

    def _check_island(self) -> None:
        for key in *LIMIT_KEYS, "max_amps":
            if self.off_grid and getattr(self, key):
                raise ValueError(f"off_grid is true, so there is no grid for {key} to limit; leave one out")
        if not self.reserve_kw:
            return
        if not self.can_island:
            raise ValueError("reserve_kw is kept only in an island; set off_grid or shed_cost_per_kwh")
        if self.battery and self.reserve_kw >= self.battery.max_discharge_kw:
            raise ValueError(
                f"reserve_kw {self.reserve_kw:g} leaves nothing of the battery's max_discharge_kw"
            )
        if not (self.battery or self.gensets):
            raise ValueError("reserve_kw needs a battery or a genset to keep it")
        for genset in () if self.battery else self.gensets:
            if genset.max_kw - self.reserve_kw <= genset.min_running_kw:
                raise ValueError(
                    f"reserve_kw {self.reserve_kw:g} leaves {quoted(genset.name)} no room above its min_kw"
                )

    @property
    def gensets(self) -> tuple[Genset, ...]:
        return tuple((self.model_extra or {}).get("genset", ()))

    @property
    def can_shed(self) -> bool:
        return self.off_grid or self.shed_cost_per_kwh is not None or bool(self.gensets)

    @property
    def can_island(self) -> bool:
        """Whether it is still run in a power cut. With only a battery and solar power, it is released."""
        return self.can_shed or any((self.model_extra or {}).values())

    @property
    def shed_price(self) -> float:
        fuel = max((genset.full_load_price for genset in self.gensets), default=0.0)
        return self.shed_cost_per_kwh or SHED_PRICE_FACTOR * (fuel or 1.0)

    @property
    def batteries(self) -> tuple[Battery, ...]:
        """One that shares the solar power's inverter comes first."""
        return self._several or ((self.battery,) if self.battery else ())

    @property
    def sole_battery(self) -> Battery | None:
        """The battery that a message has at its top level."""
        return None if self._several else self.battery

    def with_batteries(self, change: Callable[[Battery], Battery]) -> Self:
        changed = tuple(map(change, self.batteries))
        copy = self.model_copy(
            update={"battery": pooled(changed) if self._several else next(iter(changed), None)}
        )
        copy._several = changed if self._several else ()
        return copy

    @classmethod
    def further_keys(cls) -> dict[str, object]:
        listed = (kind for kind in Asset.kinds() if not (kind.balancing or kind.implicit))
        return {kind.kind: GenericAlias(tuple, (kind, ...)) for kind in listed}

    @property
    def assets(self) -> tuple[Asset, ...]:
        renewable = self.renewable or (_RENEWABLE if self.pv_kw or self.wind_kw else None)
        further = (asset for listed in (self.model_extra or {}).values() for asset in listed)
        return tuple(filter(None, (*self.batteries, renewable, *further, _LOAD if self.can_shed else None)))

    @property
    def named_assets(self) -> tuple[Asset, ...]:
        return tuple(asset for asset in self.assets if asset.is_named)

    def device_of(self, asset: Asset | None) -> DeviceSettings:
        return asset.device if asset and asset.device else self.device

    @property
    def inverters(self) -> tuple[Asset, ...]:
        return tuple(asset for asset in self.assets if asset.balancing)

    @property
    def reactive_inverter(self) -> Asset | None:
        """The one whose device is sent all of `reactive_kvar`, and reports it.

        A mapped command says which. Otherwise a battery comes first, as its inverter is awake at night.
        """
        able = [a for a in self.inverters if self.max_kvar and self.device_of(a).can_set_reactive]
        return max(able, key=lambda asset: isinstance(self.device_of(asset), MappingTable), default=None)

    @property
    def fixed_import_kw(self) -> float | None:
        """`max_import_kw`, unless it varies."""
        return None if isinstance(self.max_import_kw, str) else self.max_import_kw

    @property
    def fixed_export_kw(self) -> float | None:
        return None if isinstance(self.max_export_kw, str) else self.max_export_kw

    @property
    def battery_device(self) -> DeviceSettings:
        return self.device_of(self.battery)

    @property
    def kvar_per_kw(self) -> float:
        return math.tan(math.acos(self.power_factor))


class Link(Table):
    """A DC line between two microgrids, equation (1)."""

    source: Name = Field(alias="from")
    target: Name = Field(alias="to")
    resistance_ohm: NonNegative
    voltage_kv: Positive
    max_kw: NonNegative

    @property
    def name(self) -> str:
        return f"{self.source}-{self.target}"

    def drawn_kw(self, end: str, sent_kw: float) -> float:
        """What this flow takes from the microgrid at one `end`. The receiver bears the loss."""
        leaving_kw = sent_kw if end == self.source else -sent_kw
        return leaving_kw + self.resistance_ohm * min(leaving_kw, 0) ** 2 / self.voltage_kv**2 / 1000

    @model_validator(mode="after")
    def _can_carry_its_rating(self) -> Self:
        if self.source == self.target:
            raise ValueError("from and to are the same microgrid")
        if 2 * self.resistance_ohm * self.max_kw > 1000 * self.voltage_kv**2:
            raise ValueError(
                "over half of max_kw would be lost on the way; check resistance_ohm and voltage_kv"
            )
        return self
