"""Which of a microgrid's devices reads and commands what, whatever protocols they speak."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from gridmodel.assets.base import Asset
from gridmodel.messages import Setpoint, Telemetry
from gridmodel.settings.devices import DeviceSettings, VictronDevice
from gridmodel.settings.equipment import Microgrid
from gridmodel.settings.mapping import BATTERY_COMMANDS
from gridmodel.site import Site

BAND = ("tracks_band", "grid_min_kw", "grid_max_kw", "battery_min_kw", "battery_max_kw")
M = TypeVar("M", Telemetry, Setpoint)


@dataclass(frozen=True)
class Scope:
    """An asset's own device has that asset. The microgrid's has the meter, the links and all the rest."""

    microgrid: Microgrid
    asset: Asset | None = None

    @property
    def name(self) -> str:
        return f"{self.microgrid.name}/{self.asset.name}" if self.asset else self.microgrid.name

    @property
    def settings(self) -> DeviceSettings:
        return self.microgrid.device_of(self.asset)

    @cached_property
    def assets(self) -> dict[str, Asset]:
        return {a.name: a for a in self.microgrid.assets if (a if a.device else None) is self.asset}

    @property
    def has_battery(self) -> bool:
        return self.microgrid.battery in self.assets.values()

    def commands_battery(self, part: Setpoint) -> bool:
        named = any(battery.name in part.assets for battery in self.microgrid.batteries)
        return named or (self.has_battery and not part.battery_released)

    @cached_property
    def derives_load(self) -> bool:
        """Whether the load is worked out from the meter. A GX would count other assets as load."""
        settings = self.microgrid.device
        return settings.derives_load or (isinstance(settings, VictronDevice) and bool(self._owners))

    def has(self, field: str) -> bool:
        """Whether a field at the top level of a message is this device's."""
        return self._owners.get(field) is self.asset

    def overlay(self, source: M, target: M) -> M:
        """`target` with this device's part of `source`. Values are copied, and none is computed."""
        fields = {key: value for key, value in vars(source).items() if self.has(key)}
        own = {name: values for name, values in source.assets.items() if self.has(f"assets.{name}")}
        fields["assets"] = {**target.assets, **own}
        return replace(target, **fields)

    def part(self, setpoint: Setpoint) -> Setpoint:
        """The same lease, with all that is another device's released."""
        lease = {key: getattr(setpoint, key) for key in ("id", "issued_at", "valid_until", "grid_kw")}
        return self.overlay(setpoint, Setpoint(battery_kw=0.0, battery_released=True, **lease))

    @cached_property
    def _owners(self) -> dict[str, Asset]:
        owners: dict[str, Asset] = {}
        for asset in (asset for asset in self.microgrid.assets if asset.device):
            fields = [channel.field or f"assets.{asset.name}" for channel in asset.channels]
            if asset is self.microgrid.battery:
                fields += [*BAND, "battery_released", *(key for key in BATTERY_COMMANDS if key != "grid_kw")]
            if asset is self.microgrid.reactive_inverter:
                fields.append("reactive_kvar")
            owners |= dict.fromkeys(fields, asset)
        return owners


def scopes(site: Site, microgrids: Iterable[str] | None = None) -> dict[str, Scope]:
    """The devices of these microgrids, or of all, by name. A microgrid's own comes before its assets'."""
    chosen = site.microgrids if microgrids is None else [site.microgrids[site.index[n]] for n in microgrids]
    found = (Scope(m, asset) for m in chosen for asset in (None, *(a for a in m.assets if a.device)))
    return {scope.name: scope for scope in found}


def scope_of(site: Site, name: str) -> Scope:
    return scopes(site, name.split("/")[:1])[name]
