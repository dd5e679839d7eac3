"""A slot's measurements of the scheduled assets, by the channels that each kind declares."""

from collections import defaultdict

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.mpc import Snapshot
from gridmodel.site import Site


class AssetSums:
    def __init__(self, site: Site) -> None:
        self._named = [
            (group.rows.start + k, site.microgrids[n].name, asset)
            for group in site.assets.values()
            for k, n, asset in group
            if asset.is_named
        ]
        # By microgrid, asset and channel: the sum of values times weights, and of the weights.
        self._sums: defaultdict[tuple[str, str, str], Floats] = defaultdict(lambda: np.zeros(2))
        self._kwh, self._heard_hours = np.zeros((2, len(site.assets.owner)))

    def add(self, seen: Snapshot, hours: float) -> None:
        """Like a battery, an asset has run since the last readings as `seen` shows it."""
        for row, name, asset in self._named:
            if reading := seen.readings.get(name):
                values = asset.values(reading)
                self._heard_hours[row] += hours
                if asset.is_available(reading) and not asset.balancing:  # else it is load, or battery
                    self._kwh[row] += hours * values.get("kw", 0.0)
                for channel in (c for c in asset.measured() if c.name in values):
                    key, term = (name, asset.name, channel.name), np.array([values[channel.name], 1.0])
                    self._sums[key] = self._sums[key] + hours * term if channel.unit == "kW" else term

    def commanded_kw(self) -> Floats:
        """(A,): the mean power that is not counted as load. The balancing kinds' rows are zero."""
        return self._kwh / np.where(self._heard_hours > 0, self._heard_hours, 1.0)

    def channels(self) -> dict[str, dict[str, dict[str, float]]]:
        """The mean of each power, and the last value of all else."""
        result: dict[str, dict[str, dict[str, float]]] = {}
        for (microgrid, asset, channel), (total, weight) in self._sums.items():
            result.setdefault(microgrid, {}).setdefault(asset, {})[channel] = float(total / weight)
        return result
