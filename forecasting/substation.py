"""How much the feeder's other loads draw against their shapes, from a meter at the substation."""

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.feeder import Feeder
from gridmodel.mpc import SlotMeans, Snapshot
from gridmodel.site import Site

PLAUSIBLE_FACTORS = (0.02, 5.0)  # a factor outside these is a wrong unit or sign, or a dead meter


class Substation:
    def __init__(self, site: Site, feeder: Feeder, signal: str) -> None:
        self._site, self._feeder, self._signal = site, feeder, signal
        self._live = signal in site.sources and site.sources[signal].live
        self._subtree_end = np.arange(1, len(feeder.buses) + 1)  # depth first, a subtree is a run of buses
        for bus in range(len(feeder.buses) - 1, 0, -1):
            parent = feeder.parent[bus]
            self._subtree_end[parent] = max(self._subtree_end[parent], self._subtree_end[bus])
        self.nominal_kw = feeder.shape_kw
        self._kv = feeder.settings.nominal_kv * feeder.settings.substation_pu
        self._kvar_per_kw = np.array([microgrid.kvar_per_kw for microgrid in site.microgrids])

    def factor(self, means: SlotMeans, seen: Snapshot, expected_kw: Floats, shapes: Floats) -> float:
        """The factor on `shapes` (S,) that explains the meter in the slot just finished, or NaN.

        `expected_kw` (2, N) replaces a load or renewable that went unmeasured.
        """
        site = self._site
        metered_kw = float(site.signals.known(self._signal, site.time_grid.window(means.start, 1))[0])
        measured_kw = np.array([means.load_kw, means.renewable_kw])
        load_kw, renewable_kw = np.where(np.isfinite(measured_kw), measured_kw, expected_kw)
        drawn = load_kw - renewable_kw + 1j * load_kw * self._kvar_per_kw
        if self._live:  # a file was recorded without the batteries that a simulation now moves
            for name, reading in seen.readings.items():  # still on the finished slot's setpoints
                drawn[site.index[name]] += reading.battery_kw or 0.0
        p_kw, q_kvar = (column[:, 0] for column in self._feeder.loads(shapes[:, None]))
        if p_kw.sum() <= 0:
            return np.nan
        factor = float((metered_kw - drawn.real.sum()) / p_kw.sum())
        for _ in range(3):
            buses = factor * (p_kw + 1j * q_kvar)
            np.add.at(buses, site.bus_of, drawn)
            running = np.concatenate([[0], buses.cumsum()])
            carried_kva = np.abs(running[self._subtree_end] - running[:-1])
            loss_kw = self._feeder.r_ohm @ carried_kva**2 / self._kv**2 / 1e3
            factor = float((metered_kw - drawn.real.sum() - loss_kw) / p_kw.sum())
            if not PLAUSIBLE_FACTORS[0] <= factor <= PLAUSIBLE_FACTORS[1]:
                return np.nan
        return factor
