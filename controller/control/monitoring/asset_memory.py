"""What the controller knows of an asset beyond its reading: a driver's need, or how long a load has run."""

from dataclasses import replace

from controller.control.assets.base import Memory, asset_controls
from gridmodel.messages import Telemetry
from gridmodel.site import Site


class AssetMemory:
    """Each kind's control keeps its own entries. Those named as channels are laid into the readings."""

    def __init__(self, site: Site) -> None:
        controls = asset_controls(site)
        self._assets = {m.name: [(a, controls[a.kind]) for a in m.named_assets] for m in site.microgrids}
        self.entries: dict[tuple[str, str], Memory] = {}  # by microgrid and asset

    def amended(self, name: str, reading: Telemetry) -> Telemetry:
        """Take in a reading, and give it back with what is remembered."""
        if not self._assets[name]:
            return reading
        assets = dict(reading.assets)
        for asset, control in self._assets[name]:
            told, memory = assets.get(asset.name, {}), self.entries.setdefault((name, asset.name), {})
            control.observe(asset, told, memory, reading.time)
            if known := {c.name: memory[c.name] for c in asset.measured() if c.name in memory}:
                assets[asset.name] = {**told, **known}
        return replace(reading, assets=assets)
