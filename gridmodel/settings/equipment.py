"""`[[microgrid]]`, `[[link]]` and `[feeder]`."""

import math
from functools import cache
from types import GenericAlias
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, create_model, field_validator, model_validator

from gridmodel.assets.base import Asset
from gridmodel.assets.battery import Battery
from gridmodel.assets.renewable import Renewable
from gridmodel.errors import quoted
from gridmodel.settings.base import BusName, Factor, Name, NonNegative, Positive, Table, Varying
from gridmodel.settings.devices import DeviceSettings, NativeDevice

MAX_ASSETS = 200  # of one kind behind one meter
_RENEWABLE = Renewable()


@cache
def _lists_of(kinds: tuple[type[Asset], ...]) -> type[BaseModel]:
    """The table of a microgrid's further keys, which refuses any that is not one of these kinds."""
    lists: dict[str, Any] = {
        k.kind: (GenericAlias(tuple, (k, ...)), Field(max_length=MAX_ASSETS)) for k in kinds
    }
    return create_model("Assets", __base__=Table, **lists)


class Microgrid(Table):
    """A meter, with a load and a list of assets behind it. Any further key names a kind of asset."""

    model_config = ConfigDict(extra="allow")

    name: Name
    bus: BusName | None = None
    load_kw: Varying | None = None  # None: known from telemetry alone
    pv_kw: Varying | None = None
    wind_kw: Varying | None = None
    power_factor: Factor = 1.0
    max_export_kw: NonNegative | None = None
    max_import_kw: NonNegative | None = None
    forecast_sigma_kw: NonNegative = 0.0
    battery: Battery | None = None
    renewable: Renewable | None = None
    device: DeviceSettings = NativeDevice()

    @field_validator("pv_kw", "wind_kw")
    @classmethod
    def _generates(cls, value: float | str | None) -> float | str | None:
        if isinstance(value, float) and value < 0:
            raise ValueError(f"generation is above zero; write {-value:g}")
        return value

    @model_validator(mode="after")
    def _read_assets(self) -> Self:
        if further := self.model_extra:
            kinds = tuple(kind for key in further if (kind := Asset.of_kind(key)))
            further.update(_lists_of(kinds).model_validate(further))
        names = [asset.name.casefold() for asset in self.assets]
        if twice := [asset.name for asset in self.assets if names.count(asset.name.casefold()) > 1]:
            raise ValueError(f"two assets are named {quoted(twice[-1])}; give each its own name")
        return self

    @classmethod
    def further_keys(cls) -> dict[str, object]:
        return {kind.kind: GenericAlias(tuple, (kind, ...)) for kind in Asset.kinds() if not kind.balancing}

    @property
    def assets(self) -> tuple[Asset, ...]:
        renewable = self.renewable or (_RENEWABLE if self.pv_kw or self.wind_kw else None)
        further = (asset for listed in (self.model_extra or {}).values() for asset in listed)
        return tuple(filter(None, (self.battery, renewable, *further)))

    @property
    def scheduled_assets(self) -> tuple[Asset, ...]:
        return tuple(asset for asset in self.assets if not asset.balancing)

    def device_of(self, asset: Asset | None) -> DeviceSettings:
        return asset.device if asset and asset.device else self.device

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


class FeederSettings(Table):
    """Where the feeder's tables are, and its limits."""

    buses: str
    branches: str
    substation: BusName
    nominal_kv: Positive
    substation_pu: float = Field(1.0, ge=0.5, le=1.5)
    v_min_pu: float = Field(0.95, ge=0, le=1.5)
    v_max_pu: float = Field(1.05, ge=0.5, le=2)
    substation_kw: str | None = None  # the signal that measures the whole feeder's import

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError(f"v_min_pu {self.v_min_pu:g} is not below v_max_pu {self.v_max_pu:g}")
        return self
