"""What the controller knows of an asset beyond its reading: a driver's need, or how long a load has run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

from controller.control.assets.base import Memory, asset_controls
from gridmodel.messages import Telemetry
from gridmodel.mpc import Snapshot
from gridmodel.site import Site

Remembered: TypeAlias = dict[tuple[str, str, str], Memory]  # by microgrid, asset and kind


class AssetMemory:
    """Each kind's control keeps its own entries. Those named as channels are laid into the readings."""

    def __init__(self, site: Site) -> None:
        controls = asset_controls(site)
        self._assets = {m.name: [(a, controls[a.kind]) for a in m.named_assets] for m in site.microgrids}
        self.entries: dict[tuple[str, str], Memory] = {}  # by microgrid and asset
        self._told: dict[str, Telemetry] = {}
        self._revised: dict[str, Mapping[str, Mapping[str, float]]] = {}  # since the last reading

    def amended(self, name: str, reading: Telemetry) -> Telemetry:
        """Take in a reading, and give it back with what is remembered."""
        if not self._assets[name]:
            return reading
        self._told[name] = reading
        self._revised.pop(name, None)
        for asset, control in self._assets[name]:
            memory = self.entries.setdefault((name, asset.name), {})
            control.observe(asset, reading.assets.get(asset.name, {}), memory, reading.time)
        return self.laid_into(name, reading)

    def laid_into(self, name: str, reading: Telemetry) -> Telemetry:
        if not self._assets[name]:
            return reading
        assets = dict(reading.assets)
        for asset, _ in self._assets[name]:
            memory = self.entries.get((name, asset.name), {})
            if known := {c.name: memory[c.name] for c in asset.measured() if c.name in memory}:
                assets[asset.name] = {**assets.get(asset.name, {}), **known}
        return replace(reading, assets=assets)

    def write(self, name: str, asset: str, values: Mapping[str, float | None]) -> None:
        """Set entries, or clear them with None. The kind sees them at once, beside the last reading."""
        memory = self.entries.setdefault((name, asset), {})
        for key, value in values.items():
            if value is None:
                memory.pop(key, None)
            else:
                memory[key] = value
        if name in self._told:
            self._revised[name] = self.amended(name, self._told[name]).assets

    def revised(self, seen: Snapshot) -> Snapshot:
        """`seen` with what has been written since its readings were taken in."""
        if not self._revised:
            return seen
        readings = dict(seen.readings)
        for name in self._revised.keys() & readings.keys():
            own, revised = readings[name].assets, self._revised[name]
            readings[name] = replace(readings[name], assets={a: revised[a] for a in own if a in revised})
        return replace(seen, readings=readings)

    def copy(self) -> Remembered:
        return {
            (name, asset.name, asset.kind): dict(memory)
            for name, assets in self._assets.items()
            for asset, _ in assets
            if (memory := self.entries.get((name, asset.name)))
        }

    def restore(self, remembered: Remembered, only: str | None = None) -> None:
        """Replace all entries, or one microgrid's. An asset that is now of another kind starts afresh."""
        for name in self._assets if only is None else [only]:
            for asset, _ in self._assets[name]:
                self.entries[name, asset.name] = dict(remembered.get((name, asset.name, asset.kind), {}))
            if name in self._told:
                self._revised[name] = self.laid_into(name, self._told[name]).assets
