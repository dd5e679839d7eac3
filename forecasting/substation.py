"""How much the feeder's other loads draw against their shapes, from a meter at the substation."""

import numpy as np

from gridmodel.arrays import Floats, Phasors
from gridmodel.assets.base import POWER
from gridmodel.feeder import Feeder, phase_shares
from gridmodel.mpc import SlotMeans, Snapshot
from gridmodel.site import Site

PLAUSIBLE_FACTORS = (0.02, 5.0)  # a factor outside these is a wrong unit or sign, or a dead meter
ROTATION = np.exp(2j * np.pi / 3 * np.arange(3))  # the phases' currents add up in the neutral at these angles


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
        self._meter_shares = phase_shares(microgrid.phase for microgrid in site.microgrids).T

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
                n = site.index[name]
                drawn[n] += reading.battery_kw or 0.0
                for asset in site.microgrids[n].named_assets:  # one that reports no power counts as load
                    drawn[n] += 0.0 if asset.balancing else asset.values(reading).get(POWER.name, 0.0)
            drawn += 1j * seen.reactive_kvar(site)
        feeder = self._feeder
        loads: Phasors = np.multiply(feeder.p_kw + 1j * feeder.q_kvar, shapes[feeder.shape_of])
        if (loads_kw := loads.real.sum()) <= 0:
            return np.nan
        factor = float((metered_kw - drawn.real.sum()) / loads_kw)
        for _ in range(3):
            factor = float((metered_kw - drawn.real.sum() - self._loss_kw(factor * loads, drawn)) / loads_kw)
            if not PLAUSIBLE_FACTORS[0] <= factor <= PLAUSIBLE_FACTORS[1]:
                return np.nan
        return factor

    def _loss_kw(self, loads: Phasors, meters: Phasors) -> float:
        """Under the feeder's loads (R,) and the meters' (N,) in kVA, all at the source's voltage."""
        feeder = self._feeder
        if feeder.settings.phases == 1:
            weighted = feeder.r_ohm @ np.abs(self._carried(loads, meters)) ** 2
        else:
            carried = self._carried(
                loads[:, None] * feeder.load_shares.T, meters[:, None] * self._meter_shares
            )
            weighted = 3 * feeder.r_ohm @ (np.abs(carried) ** 2).sum(axis=1)
            weighted += (feeder.zero_sequence_ohm.real - feeder.r_ohm) @ np.abs(carried @ ROTATION) ** 2
        return float(weighted / self._kv**2 / 1e3)

    def _carried(self, loads: Phasors, meters: Phasors) -> Phasors:
        """(B, ...): the sum beyond each branch. `loads` is overwritten."""
        buses = self._feeder.by_bus(loads)
        np.add.at(buses, self._site.bus_of, meters)
        running = np.concatenate([0 * buses[:1], buses.cumsum(axis=0)])
        carried: Phasors = running[self._subtree_end] - running[:-1]
        return carried
