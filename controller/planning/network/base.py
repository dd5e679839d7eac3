"""The feeder as the planners, the fast loop, the state estimator and the ADMM operator see it.

It has N meters and B nodes, each a bus or one phase of a bus. Node 0 is the substation, and branch k feeds
node k. A meter draws kW + j kvar, and a sensitivity is likewise complex: per kW + j per kvar.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.planning.network.trunk import Trunk
from controller.planning.problem import margin_sigmas
from gridmodel.arrays import Flags, Floats, Ints, Phasors
from gridmodel.mpc import Forecast
from gridmodel.site import Site

UNITS = {"v_min_pu": "pu", "v_max_pu": "pu", "max_amps": "A", "max_unbalance_pu": "pu"}
QUANTITIES = UNITS | {"max_unbalance_pu": "unbalance"}  # what each limit bounds, as margins are keyed
MAX_SWEEPS = 300


class Network(ABC):
    """Per unit is on 1 kVA and the nominal voltage, so powers stay in kW."""

    def __init__(self, site: Site, trunk: Trunk, max_amps: Floats, amps_per_kva: float) -> None:
        self.site, self.max_amps = site, max_amps
        self.source_pu = site.feeder.settings.substation_pu if site.feeder else 1.0
        self.kvar_per_kw = np.array([[m.kvar_per_kw] for m in site.microgrids])  # (N, 1) of each load
        self.path_impedance = trunk.path_impedance  # (N,) from the substation
        # The paths to the meters are cut into J sections, each of which carries one set of meters.
        self.section_of, self.carries, self.resistance = trunk.section_of, trunk.carries, trunk.resistance
        self.foot, self.lateral, self.add_curvature = trunk.foot, trunk.lateral, trunk.add_curvature
        self.lateral_of = trunk.lateral_of  # (N,)
        self.kw_per = {"pu": 1 / max(trunk.pu_per_kw, 1e-9), "A": 1 / amps_per_kva}  # at the weakest meter

    @abstractmethod
    def solve(self, grid_kva: Phasors, shapes: Floats, near: "PowerFlow | None" = None) -> "PowerFlow | None":
        """Under meters (N, T) and load shapes (S, T), from `near`. None if the feeder cannot carry them."""

    @abstractmethod
    def response(self, grid_kva: Phasors | Floats, shapes: Floats | None = None) -> tuple[Floats, Phasors]:
        """(B, K) each: the voltage drop, and the active + j reactive amperes, with no loss and at 1 pu."""

    @abstractmethod
    def at_meters(self, values: Floats) -> Floats:
        """(N, ...): what each meter's voltage sensor reads of (B, ...)."""

    @abstractmethod
    def place(self, quantity: str, node: int) -> str:
        """Where a limit on this quantity applies, for a message."""

    def swings(self, grid_kva: Phasors, shapes: Floats | None = None) -> dict[str, Floats]:
        """(B, K) by quantity: the size of the response."""
        drop_pu, amps = self.response(grid_kva, shapes)
        return {"pu": np.abs(drop_pu), "A": np.abs(amps)}

    def reach(self, kva: Phasors) -> dict[str, Floats]:
        """(B, 1) by quantity: the most that it moves if each meter moves by up to `kva` (N,) either way."""
        return self.swings(kva[:, None])

    def to_watch(self, limit: str, excess: Floats, worst: Flags) -> Flags:
        """(B, T): which of the places that are `worst` in their sections need a row of their own."""
        return worst

    def margins(self, forecast: Forecast) -> dict[str, Floats]:
        """(B, T) by quantity: what chance constraints keep from the limits. Each load errs on its own."""
        feeder, sigmas, z = self.site.feeder, forecast.sigmas, margin_sigmas(self.site, forecast)
        if not (feeder and sigmas and z):
            return {}
        variance = np.vstack([sigmas.shapes, sigmas.load_kw, sigmas.renewable_kw]) ** 2
        shapes, load, renewable = np.split(
            np.eye(len(variance)), [len(sigmas.shapes), -len(self.kvar_per_kw)]
        )
        swings = self.swings(load * (1 + 1j * self.kvar_per_kw) + renewable, shapes)
        return {key: z * self._per_pu * np.sqrt(swing**2 @ variance) for key, swing in swings.items()}

    def rise_margin_pu(self, present: Forecast, max_fall_kw: Floats) -> Floats:
        """(B, 1): one slot's margin from `v_max_pu`, where no load falls by more than `max_fall_kw` (N,)."""
        sigmas, z = present.sigmas, margin_sigmas(self.site, present)
        assert sigmas and z
        others = self.margins(replace(present, sigmas=replace(sigmas, load_kw=0 * sigmas.load_kw)))["pu"]
        drop_pu, error_kw = self.response(np.diag(1 + 1j * self.kvar_per_kw[:, 0]))[0], z * sigmas.load_kw.T
        # A load raises the voltage of another phase by rising, and that has no bound.
        rise_pu = self._per_pu * drop_pu * np.where(drop_pu > 0, np.minimum(error_kw, max_fall_kw), error_kw)
        return np.asarray(np.hypot(others, np.linalg.norm(rise_pu, axis=1, keepdims=True)))

    @property
    def _per_pu(self) -> float:
        """Errors count most at the lowest voltage, where the same power needs more current."""
        assert self.site.feeder
        return 1 / min(max(self.site.feeder.settings.v_min_pu, 0.9), 1.0)


@dataclass(frozen=True)
class PowerFlow(ABC):
    """A solved feeder, in T slots."""

    network: Network
    grid_kw: Floats  # (N, T)
    voltage_pu: Floats  # (B, T)
    amps: Floats  # (B, T)
    loss_kw: Floats  # (T,)
    substation_kw: Floats  # (T,)

    @cached_property
    def excess(self) -> dict[str, Floats]:
        """(B, T) for each of the feeder's limits: how far it is exceeded; negative within it."""
        if not (feeder := self.network.site.feeder):
            return {}
        under_pu = feeder.settings.v_min_pu - self.voltage_pu
        over_pu = self.voltage_pu - feeder.settings.v_max_pu
        under_pu[0] = over_pu[0] = -np.inf  # (17) leaves the substation out
        excess = {"v_min_pu": under_pu, "v_max_pu": over_pu}
        if np.isfinite(self.network.max_amps).any():
            excess["max_amps"] = self.amps - self.network.max_amps[:, None]
        return excess | self._own_excess()

    def _own_excess(self) -> dict[str, Floats]:
        """The same for limits that only this form of network has."""
        return {}

    def tangents(self, limit: str, nodes: Ints, slots: Ints) -> tuple[Floats, Phasors]:
        """`excess` at K places as the greatest of F planes: values (F, K), and sensitivities (F, N, K)."""
        sensitivity = self.current_sensitivity if limit == "max_amps" else self.voltage_sensitivity
        gradient = sensitivity(nodes, slots)[None]
        return self.excess[limit][None, nodes, slots], -gradient if limit == "v_min_pu" else gradient

    @abstractmethod
    def complex_amps(self) -> Phasors:
        """(B, T): each branch's active + j reactive amperes."""

    @abstractmethod
    def import_sensitivity(self) -> Phasors:
        """(N, T): of `substation_kw`."""

    @abstractmethod
    def voltage_sensitivity(self, nodes: Ints, slots: Ints) -> Phasors:
        """(N, K): of `voltage_pu` at K nodes, each in its own slot."""

    @abstractmethod
    def current_sensitivity(self, branches: Ints, slots: Ints) -> Phasors:
        """(N, K): the same of `amps`."""

    @abstractmethod
    def loss_curvature(self) -> Floats:
        """(J, T): about the loss's second derivative in each section's active power."""


def largest(values: Phasors) -> float:
    return float(np.abs(np.ascontiguousarray(values).view(float)).max(initial=0.0))
