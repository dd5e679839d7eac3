"""Calls to power-grid-model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from power_grid_model import CalculationMethod, ComponentType, DatasetType, PowerGridModel, initialize_array

from gridmodel.arrays import Floats

SHORT_PU = 1e-8  # on 1 MVA; a branch of less impedance is a closed switch
STIFF_SOURCE_VA = 1e30  # the substation holds its voltage whatever is drawn
METHODS = (CalculationMethod.iterative_current, CalculationMethod.newton_raphson)  # the fast, then the sure

Components = dict[ComponentType, dict[str, ArrayLike]]


def build_model(components: Components) -> PowerGridModel:
    """Ids run in the order given, so nodes come first. A table has as many rows as its first column."""
    tables, next_id = {}, 0
    for kind, columns in components.items():
        rows = np.size(next(iter(columns.values())))
        tables[kind] = table = initialize_array(DatasetType.input, kind, rows)
        table["id"], next_id = next_id + np.arange(rows), next_id + rows
        for column, values in columns.items():
            table[column] = values
    return PowerGridModel(tables)


def node_voltages(model: PowerGridModel, kind: ComponentType, loads: NDArray[Any]) -> tuple[Floats, Floats]:
    """Magnitudes and angles for each row of `loads`, by phase if they are. NaN where there is no solution."""
    for method in METHODS:
        nodes = model.calculate_power_flow(
            symmetric=kind == ComponentType.sym_load,
            update_data={kind: loads},
            output_component_types=[ComponentType.node],
            calculation_method=method,
            max_iterations=30,
            continue_on_batch_error=True,
        )[ComponentType.node]
        if model.batch_error is None:
            break
    if model.batch_error is not None:  # the engine leaves those rows as it found them in memory
        failed = model.batch_error.failed_scenarios
        nodes["u_pu"][failed], nodes["u_angle"][failed] = np.nan, 0.0
    return nodes["u_pu"], nodes["u_angle"]
