"""The feeder's AC power flow, solved by power-grid-model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from power_grid_model import CalculationMethod, ComponentType, DatasetType, PowerGridModel, initialize_array

from gridmodel.arrays import Floats, Phasors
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


class PowerFlow:
    """One site's feeder, built once and solved many times."""

    def __init__(self, site: Site) -> None:
        self._network = _Network(site.feeder) if site.feeder else None
        self._bus_of = site.bus_of
        self._kvar_per_kw = np.array([microgrid.kvar_per_kw for microgrid in site.microgrids])

    def solve(self, grid_kw: Floats, load_kw: Floats, shapes: Floats) -> FeederState:
        """The feeder under each row of `grid_kw` (K, N), with loads (N,) or (K, N), and shapes likewise."""
        cases = len(grid_kw)
        if self._network is None:
            return FeederState(
                np.ones((cases, 1)), np.zeros((cases, 1)), np.zeros(cases), grid_kw.sum(axis=1)
            )
        p_kw, q_kvar = self._network.feeder.loads(np.atleast_2d(shapes).T)
        drawn_kva = np.broadcast_to((p_kw + 1j * q_kvar).T, (cases, len(p_kw))).copy()
        np.add.at(drawn_kva.T, self._bus_of, (grid_kw + 1j * load_kw * self._kvar_per_kw).T)
        return self._network.solve(drawn_kva)


class _Network:
    """Buses joined by a closed switch share one node, because a line needs an impedance."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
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

    def solve(self, drawn_kva: Phasors) -> FeederState:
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
