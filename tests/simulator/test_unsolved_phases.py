"""A case that the three-phase power flow cannot solve."""

import numpy as np
import pytest
from power_grid_model import ComponentType, PowerGridModel

from simulator.physics import Physics
from tests.phases import one_cable


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_what_the_engine_leaves_in_an_unsolved_row_is_not_computed_with(tmp_path, monkeypatch):
    calculate = PowerGridModel.calculate_power_flow

    def with_stale_memory(model, **options):
        results = calculate(model, **options)
        results[ComponentType.node]["u_angle"][model.batch_error.failed_scenarios] = np.inf
        return results

    network = Physics(one_cable(tmp_path, {"a": {"load_kw": 1}})).network
    monkeypatch.setattr(PowerGridModel, "calculate_power_flow", with_stale_memory)
    state = network.solve(np.array([[1], [1000]], dtype=complex), np.zeros(0))
    assert state.solved(0) and not state.solved(1)
