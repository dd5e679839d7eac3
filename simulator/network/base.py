"""What the plant and the check ask of a feeder."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gridmodel.arrays import Floats, Phasors


@dataclass(frozen=True)
class FeederState:
    """The feeder in K cases. A case with no solution has NaN voltages and currents, and no loss."""

    voltage_pu: Floats  # (K, B) of the phase that is nearest to a limit; with no feeder, one bus at 1 pu
    amps: Floats  # (K, B) in the fullest phase of the branch that feeds each bus
    loss_kw: Floats  # (K,)
    substation_kw: Floats  # (K,)
    meter_pu: Floats  # (K, N) of a microgrid's own phase, or the mean of its three
    phase_pu: Floats | None = None  # (K, B, 3); these three are None on a balanced feeder
    phase_amps: Floats | None = None  # (K, B, 3)
    unbalance_pu: Floats | None = None  # (K, B)

    def solved(self, case: int) -> bool:
        return bool(np.isfinite(self.voltage_pu[case, 0]))


class Network(ABC):
    """One site's feeder, built once and solved many times."""

    @abstractmethod
    def solve(self, grid_kva: Phasors, shapes: Floats) -> FeederState:
        """Under each row of the meters' kW + j kvar, (K, N), with load shapes (S,) or (K, S)."""

    def corners(self, lowest_kva: Phasors, highest_kva: Phasors, shapes: Floats) -> Phasors:
        """(C, N): the worst mixes of the meters' ranges in kW and in kvar. If these hold the limits, all do.

        The first two are all at their highest and all at their lowest. A feeder adds only those others
        that are past a limit.
        """
        return np.array([highest_kva, lowest_kva])

    def sensitivities(self, grid_kva: Phasors, shapes: Floats, step_kva: float) -> list[FeederState]:
        """Per kW and per kvar, with a row for each meter: central differences around one case (N,)."""
        slopes = []
        for step in step_kva * np.eye(len(grid_kva)) * np.array([1, 1j])[:, None, None]:
            more, less = (vars(self.solve(grid_kva + side * step, shapes)) for side in (1, -1))
            keys = [key for key in more if more[key] is not None]
            slopes.append(FeederState(**{key: (more[key] - less[key]) / (2 * step_kva) for key in keys}))
        return slopes
