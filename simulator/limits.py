"""The limits that load and weather can break with no help from a setpoint: grid, voltage and current."""

from dataclasses import dataclass

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.feeder import PHASES
from gridmodel.limits.values import Bounds
from gridmodel.site import Site
from simulator.powerflow import FeederState

TOLERANCE = {"kW": 0.01, "kWh": 0.01, "pu": 1e-5, "A": 0.01}


@dataclass(frozen=True)
class Limit:
    """One key of the site file, at every place where it applies."""

    key: str
    unit: str
    places: tuple[str, ...]
    columns: slice  # of `Limits.excess`


class Limits:
    """A site's limits side by side, so that one comparison tests them all."""

    def __init__(self, site: Site) -> None:
        self._site, feeder = site, site.feeder
        names = tuple(site.index)
        kinds = [("max_import_kw", "kW", names), ("max_export_kw", "kW", names)]
        kinds += [("max_controllable_kw", "kW", names)] if site.limits.dims else []
        self.at_meters = slice(0, len(kinds) * len(names))  # the grid limits; the rest are the feeder's
        self.lowest = site.limits.lowest.bounds_kw(np.zeros(len(names)))
        if feeder:
            buses = tuple(f"bus {bus}" for bus in feeder.buses[1:])
            branches = tuple(f"branch {feeder.branch_name(k)}" for k in range(1, len(feeder.buses)))
            nodes = buses
            if feeder.settings.phases == 3:
                nodes, branches = (
                    tuple(f"{place} phase {phase}" for place in places for phase in PHASES)
                    for places in (buses, branches)
                )
            kinds += [("v_min_pu", "pu", nodes), ("v_max_pu", "pu", nodes), ("max_amps", "A", branches)]
            kinds += [("max_unbalance_pu", "pu", buses)] if feeder.settings.max_unbalance_pu else []
        edges = np.cumsum([0, *(len(places) for *_, places in kinds)])
        self.kinds = [Limit(*kind, slice(edges[k], edges[k + 1])) for k, kind in enumerate(kinds)]
        self.tolerance = np.repeat([TOLERANCE[kind.unit] for kind in self.kinds], np.diff(edges))

    def excess(self, grid_kw: Floats, state: FeederState, bounds: Bounds | None = None) -> Floats:
        """(K, places): how far each case is past each limit. Negative is room; NaN is an unsolved feeder.

        With no `bounds`, the meters are held to the lowest that the site's files name.
        """
        lowest_kw, highest_kw, dimmed_kw = bounds or self.lowest
        parts = [grid_kw - highest_kw, lowest_kw - grid_kw]
        if self._site.limits.dims:
            parts.append(grid_kw - dimmed_kw)
        if feeder := self._site.feeder:
            if state.phase_pu is None or state.phase_amps is None:
                voltage_pu, over_amps = state.voltage_pu[:, 1:], (state.amps - feeder.max_amps)[:, 1:]
            else:
                by_phase = state.phase_pu, state.phase_amps - feeder.max_amps[:, None]
                voltage_pu, over_amps = (values.reshape(len(grid_kw), -1)[:, 3:] for values in by_phase)
            parts += [feeder.settings.v_min_pu - voltage_pu, voltage_pu - feeder.settings.v_max_pu]
            parts.append(over_amps)
            if state.unbalance_pu is not None and feeder.settings.max_unbalance_pu:
                parts.append(state.unbalance_pu[:, 1:] - feeder.settings.max_unbalance_pu)
        return np.concatenate(parts, axis=1)


def band_excess_kwh(site: Site, before_kwh: Floats, after_kwh: Floats) -> dict[str, Floats]:
    """How far each battery leaves its SoC band. One that starts outside may stay, or move back."""
    cells = site.each_battery
    return {
        "min_soc": np.minimum(cells.min_soc * cells.capacity_kwh, before_kwh) - after_kwh,
        "max_soc": after_kwh - np.maximum(cells.max_soc * cells.capacity_kwh, before_kwh),
    }
