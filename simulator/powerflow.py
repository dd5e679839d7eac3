"""The plant's feeder: one interface, and its balanced form, which power-grid-model solves."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from power_grid_model import CalculationMethod, ComponentType, DatasetType, PowerGridModel, initialize_array

from gridmodel.arrays import Floats, Ints, Phasors
from gridmodel.feeder import Feeder
from gridmodel.site import Site

SHORT_PU = 1e-8  # on 1 MVA; a branch of less impedance is a closed switch
STIFF_SOURCE_VA = 1e30  # the substation holds its voltage whatever is drawn
METHODS = (CalculationMethod.iterative_current, CalculationMethod.newton_raphson)  # the fast, then the sure


@dataclass(frozen=True)
class FeederState:
    """The feeder in K cases. A case with no solution has NaN voltages and currents, and no loss."""

    voltage_pu: Floats  # (K, B) with no feeder, one bus at 1 pu
    amps: Floats  # (K, B) in the branch that feeds each bus
    loss_kw: Floats  # (K,)
    substation_kw: Floats  # (K,)

    def solved(self, case: int) -> bool:
        return bool(np.isfinite(self.voltage_pu[case, 0]))


class Network(ABC):
    """One site's feeder, built once and solved many times."""

    @abstractmethod
    def solve(self, grid_kva: Phasors, shapes: Floats) -> FeederState:
        """Under each row of the meters' kW + j kvar, (K, N), with load shapes (S,) or (K, S)."""

    def sensitivities(self, grid_kva: Phasors, shapes: Floats, step_kva: float) -> list[FeederState]:
        """Per kW and per kvar, with a row for each meter: central differences around one case (N,)."""
        slopes = []
        for step in step_kva * np.eye(len(grid_kva)) * np.array([1, 1j])[:, None, None]:
            more, less = (vars(self.solve(grid_kva + side * step, shapes)) for side in (1, -1))
            slopes.append(FeederState(**{key: (more[key] - less[key]) / (2 * step_kva) for key in more}))
        return slopes


def plant_network(site: Site) -> Network:
    return _Balanced(site.feeder, site.bus_of) if site.feeder else _Busbar()


class _Busbar(Network):
    def solve(self, grid_kva: Phasors, shapes: Floats) -> FeederState:
        ones = np.ones((len(grid_kva), 1))
        return FeederState(ones, 0 * ones, 0 * ones[:, 0], grid_kva.real.sum(axis=1))


class _Balanced(Network):
    """Buses joined by a closed switch share one node, because a line needs an impedance."""

    def __init__(self, feeder: Feeder, bus_of: Ints) -> None:
        self.feeder, self._bus_of = feeder, bus_of
        count, settings = len(feeder.buses), feeder.settings
        is_line = np.hypot(feeder.r_ohm, feeder.x_ohm) > SHORT_PU * settings.nominal_kv**2
        self._node_of = np.cumsum(is_line)
        for bus in np.flatnonzero(~is_line)[1:]:
            self._node_of[bus] = self._node_of[feeder.parent[bus]]
        self._subtree_end = np.arange(count)  # depth first, a bus's subtree is the run from it to here
        for bus in range(count - 1, 0, -1):
            above = feeder.parent[bus]
            self._subtree_end[above] = max(self._subtree_end[above], self._subtree_end[bus])
        components: dict[ComponentType, dict[str, ArrayLike]] = {
            ComponentType.node: {"u_rated": np.full(is_line.sum() + 1, 1000 * settings.nominal_kv)},
            ComponentType.line: {
                "from_node": self._node_of[feeder.parent[is_line]],
                "to_node": self._node_of[is_line],
                "r1": feeder.r_ohm[is_line],
                "x1": feeder.x_ohm[is_line],
                "from_status": 1,
                "to_status": 1,
                "c1": 0,
                "tan1": 0,
            },
            ComponentType.sym_load: {"node": self._node_of, "status": 1, "type": 0},  # constant power
            ComponentType.source: {
                "node": np.zeros(1),
                "status": 1,
                "u_ref": settings.substation_pu,
                "sk": STIFF_SOURCE_VA,
            },
        }
        tables, next_id = {}, 0
        for kind, columns in components.items():
            rows = np.size(next(iter(columns.values())))
            tables[kind] = table = initialize_array(DatasetType.input, kind, rows)
            table["id"], next_id = next_id + np.arange(rows), next_id + rows
            for column, values in columns.items():
                table[column] = values
        self._model = PowerGridModel(tables)

    def solve(self, grid_kva: Phasors, shapes: Floats) -> FeederState:
        p_kw, q_kvar = self.feeder.loads(np.atleast_2d(shapes).T)
        drawn_kva = np.broadcast_to((p_kw + 1j * q_kvar).T, (len(grid_kva), len(p_kw))).copy()
        np.add.at(drawn_kva.T, self._bus_of, grid_kva.T)
        loads = initialize_array(DatasetType.update, ComponentType.sym_load, drawn_kva.shape)
        loads["p_specified"], loads["q_specified"] = 1000 * drawn_kva.real, 1000 * drawn_kva.imag
        for method in METHODS:
            nodes = self._model.calculate_power_flow(
                update_data={ComponentType.sym_load: loads},
                output_component_types=[ComponentType.node],
                calculation_method=method,
                max_iterations=30,
                continue_on_batch_error=True,
            )[ComponentType.node]
            if self._model.batch_error is None:
                break
        voltage_pu, angle = nodes["u_pu"][:, self._node_of], nodes["u_angle"][:, self._node_of]
        if self._model.batch_error is not None:
            voltage_pu[self._model.batch_error.failed_scenarios] = np.nan
        # A branch carries the sum of the currents drawn beyond it, which also holds for a closed switch.
        line_kv = voltage_pu * self.feeder.settings.nominal_kv
        drawn_amps = drawn_kva * np.exp(-1j * angle) * (1 / (np.sqrt(3) * line_kv))
        running = drawn_amps.cumsum(axis=1)
        amps = np.abs(running[:, self._subtree_end] - running + drawn_amps)
        loss_kw = 3 * amps**2 @ self.feeder.r_ohm / 1000
        loss_kw[np.isnan(loss_kw)] = 0.0
        return FeederState(voltage_pu, amps, loss_kw, drawn_kva.real.sum(axis=1) + loss_kw)
