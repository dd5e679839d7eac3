"""The power that each microgrid's equipment draws, given its lease, the weather and the faults in force."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.messages import Setpoint, Telemetry
from gridmodel.schedule import Step
from simulator.assets.base import Setting, asset_models
from simulator.inputs import Surroundings
from simulator.islands import settle
from simulator.physics import Physics
from simulator.scenario import (
    CloudFront,
    LoadStep,
    Outage,
    TrueDevice,
    UnmeteredGeneration,
    UnmeteredLoad,
)

LINK_ROUNDS = 4


@dataclass(frozen=True)
class OperatingPoint:
    """Every microgrid's mean powers over a steady span."""

    around: Surroundings  # the load that is served, less any unmetered generation
    step: Step
    grid_kw: Floats  # (N,)
    unmetered_kw: Mapping[int, float] = field(default_factory=dict)  # by row: the part of the load
    on_grid: Flags | None = None  # (N,); None: all are
    unserved_kw: dict[int, float] = field(default_factory=dict)  # by row, where no `load` asset shows it


class Equipment:
    """The simulated microgrids' assets and links. A real microgrid counts as it reads."""

    def __init__(self, physics: Physics, setting: Setting) -> None:
        self._physics, self._faults, site = physics, setting.faults, physics.site
        self._site, self._rows = site, {name: site.index[name] for name in setting.simulated}
        self._devices = {name: setting.scenario.device.get(name, TrueDevice()) for name in self._rows}
        simulations = (model.simulate(setting) for model in asset_models(site).values())
        self.assets = {s.model.kind: s for s in sorted(simulations, key=lambda simulation: simulation.order)}

    def operating_point(
        self,
        stated: Surroundings,
        pv_kw: Floats,
        leases: Mapping[str, Setpoint],
        measured: Mapping[str, Telemetry],
        seconds: float,
    ) -> OperatingPoint:
        """Over `seconds`; with 0, at this instant. An island's battery ignores its lease."""
        sent_kw = self._sent_kw(leases, measured)
        for _ in range(LINK_ROUNDS):
            point = self._with_links(stated, pv_kw, leases, measured, seconds, sent_kw)
            if point.on_grid is None or not sent_kw.any():
                break
            # An island's converter gives up the flow that it cannot supply, or cannot be rid of.
            left_kw, ends = point.grid_kw * ~point.on_grid, self._site.link_ends
            flows_kw = (np.sign(left_kw)[ends] * self._physics.link_draw_kw(sent_kw)).clip(0)
            total_kw = np.bincount(ends.ravel(), flows_kw.ravel(), len(left_kw)).clip(1e-12)
            if np.abs(left_kw).max() < 1e-6:
                break
            sent_kw = sent_kw * (
                1 - ((np.abs(left_kw) / total_kw)[ends] * (flows_kw > 0)).max(axis=0).clip(0, 1)
            )
        if point.on_grid is not None:
            point.grid_kw[~point.on_grid] = 0.0
        if self._physics.has_reactive:
            point = replace(point, step=replace(point.step, kvar=self._kvar(point, leases, measured)))
        return point

    def _kvar(
        self, point: OperatingPoint, leases: Mapping[str, Setpoint], measured: Mapping[str, Telemetry]
    ) -> Floats:
        """Active power has priority within `max_kva`. An island's inverters give the feeder nothing."""
        kvar = np.zeros(len(point.grid_kw))
        for name, n in self._rows.items():
            device, asked = self._devices[name], leases[name].reactive_kvar if name in leases else None
            kvar[n] = asked if asked is not None and device.follows_reactive else device.own_kvar
        spare_kvar = self._physics.spare_kvar(self._physics.inverter_kw(point.around, point.step))
        kvar = kvar.clip(-spare_kvar, spare_kvar)
        for name, reading in measured.items():
            kvar[self._site.index[name]] = reading.reactive_kvar or 0.0
        return (kvar if point.on_grid is None else kvar * point.on_grid) + 0.0

    def _with_links(
        self,
        stated: Surroundings,
        pv_kw: Floats,
        leases: Mapping[str, Setpoint],
        measured: Mapping[str, Telemetry],
        seconds: float,
        sent_kw: Floats,
    ) -> OperatingPoint:
        site, index = self._site, self._site.index
        islands = [name for name, n in self._rows.items() if site.off_grid[n] or self._is_cut_off(name)]
        around, unmetered_kw = self._surroundings(stated, pv_kw, measured, islands)
        step = Step(site.assets.rows, np.zeros(len(site.assets.owner)), sent_kw)
        grid_kw = self._physics.grid_kw(around, step) if site.links else around.idle_kw
        leases = {name: lease for name, lease in leases.items() if not self._is_in_backup(name)}
        for kind, simulation in self.assets.items():
            kw = step[kind]
            kw[:], group = simulation.power_kw(leases, around, grid_kw, seconds), site.assets[kind]
            for k, n, asset in group if measured and kind != "renewable" else ():
                if reading := measured.get(site.microgrids[n].name):
                    kw[k] = asset.values(reading).get("kw", 0.0)
            grid_kw = grid_kw + np.bincount(group.owner, kw, len(index))
        if (clipped := self._physics.clipped(around, step)) is not step:
            grid_kw, step = grid_kw + clipped.curtail_kw - step.curtail_kw, clipped
        for name, reading in measured.items():
            if reading.grid_kw is not None:
                grid_kw[index[name]] = reading.grid_kw
        on_grid = np.array([name not in islands for name in index]) if islands else None
        point = OperatingPoint(around, step, grid_kw, unmetered_kw, on_grid)
        for name in islands:
            self._balance_island(index[name], point, unmetered_kw, name in leases)
        return point

    def reach(self, point: OperatingPoint) -> tuple[Step, Step]:
        """The lowest and highest step that commands could have given."""
        assets, link_kw = self._site.assets, np.array(self._link_ratings_kw())
        reach_kw = np.concatenate([self.assets[kind].reach_kw(point.around) for kind in assets], axis=1)
        if point.on_grid is not None:
            reach_kw *= point.on_grid[assets.owner]
        lowest, highest = Step(assets.rows, reach_kw[0], -link_kw), Step(assets.rows, reach_kw[1], link_kw)
        if point.step.kvar is None:
            return lowest, highest
        obeys = [name in self._devices and self._devices[name].follows_reactive for name in self._site.index]
        spare_kvar = self._physics.spare_kvar(self._physics.inverter_kw(point.around, point.step))
        spare_kvar *= True if point.on_grid is None else point.on_grid
        low_kvar, high_kvar = np.where(obeys, [-spare_kvar, spare_kvar], point.step.kvar)
        return replace(lowest, kvar=low_kvar), replace(highest, kvar=high_kvar)

    def _surroundings(
        self, stated: Surroundings, pv_kw: Floats, measured: Mapping[str, Telemetry], islands: Collection[str]
    ) -> tuple[Surroundings, dict[int, float]]:
        """With the faults and the real microgrids' readings; and each microgrid's unmetered net load."""
        faults, unmetered_kw = self._faults, dict[int, float]()
        if not faults and not measured:
            return stated, unmetered_kw
        load_kw, renewable_kw = stated.load_kw.copy(), stated.renewable_kw.copy()
        for name, n in self._rows.items():
            sunshine = math.prod(fault.share for fault in faults.at(name, CloudFront))
            renewable_kw[n] = max(renewable_kw[n] - (1 - sunshine) * pv_kw[n], 0.0)
            if steps := faults.at(name, LoadStep):
                load_kw[n] = max(load_kw[n] + sum(fault.kw for fault in steps), 0.0)
            unmetered_kw[n] = sum(fault.kw for fault in faults.at(name, UnmeteredLoad))
            if name not in islands:  # such an inverter trips when the grid fails
                unmetered_kw[n] -= sum(fault.kw for fault in faults.at(name, UnmeteredGeneration))
            load_kw[n] += unmetered_kw[n]
        for name, reading in measured.items():
            for measured_kw, row in ((reading.load_kw, load_kw), (reading.renewable_kw, renewable_kw)):
                if measured_kw is not None:
                    row[self._site.index[name]] = measured_kw
        return replace(stated, load_kw=load_kw, renewable_kw=renewable_kw), unmetered_kw

    def _link_ratings_kw(self) -> list[float]:
        """A link is dead when it has tripped, or an end is in backup."""
        faults = self._faults
        dead = set(filter(self._is_in_backup, self._rows)) if faults else set()
        return [
            0.0 if faults.tripped(link.name) or link.source in dead or link.target in dead else link.max_kw
            for link in self._site.links
        ]

    def _sent_kw(self, leases: Mapping[str, Setpoint], measured: Mapping[str, Telemetry]) -> Floats:
        """A link carries the smaller of its ends' flows, and nothing if they disagree on its direction."""
        if not self._site.links:
            return np.zeros(0)
        held = {name: lease.links for name, lease in leases.items()}
        held |= {name: reading.links for name, reading in measured.items()}
        agreed_kw = [
            sorted([0.0, *(held.get(end, {}).get(link.name, 0.0) for end in (link.source, link.target))])[1]
            for link in self._site.links
        ]
        rated_kw = np.array(self._link_ratings_kw())
        sent_kw: Floats = np.minimum(np.maximum(agreed_kw, -rated_kw), rated_kw) + 0.0
        return sent_kw

    def _is_cut_off(self, name: str) -> bool:
        return bool(self._faults and name in self._rows and self._faults.at(name, Outage))

    def _is_in_backup(self, name: str) -> bool:
        """In a power cut, with no controls that could take a command."""
        return self._is_cut_off(name) and not self._site.microgrids[self._site.index[name]].can_island

    def _balance_island(
        self, n: int, point: OperatingPoint, unmetered_kw: dict[int, float], leased: bool
    ) -> None:
        """What the equipment cannot balance is curtailed, or goes unserved."""
        site, load_kw, step = self._site, point.around.load_kw, point.step
        short_kw = settle(site, n, point.around, step, point.grid_kw.item(n), leased)
        if site.microgrids[n].can_shed:
            (k,) = np.flatnonzero(site.assets["load"].owner == n)
            unserved_kw = max(min(short_kw, load_kw[n] + step["load"][k]), 0.0)
            step["load"][k] -= unserved_kw
        elif (unserved_kw := max(min(short_kw, load_kw[n]), 0.0)) > 0:
            unmetered_kw[n] *= 1 - unserved_kw / load_kw.item(n)
            load_kw[n] -= unserved_kw
            point.unserved_kw[n] = unserved_kw
        point.grid_kw[n] = short_kw - unserved_kw
