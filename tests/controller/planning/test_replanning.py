"""A planner that has been used gives what a new one gives."""

from dataclasses import replace

import numpy as np
import pytest

from controller.planning.methods.sequential import SequentialPlanner
from controller.planning.result import PlanningError
from gridmodel.mpc import Forecast, Sigmas, State
from tests.oracle import judge


@pytest.fixture
def inputs(feeder34):
    return State.initial(feeder34), Forecast.recorded(feeder34, feeder34.time_grid.window(feeder34.start, 48))


def test_a_failed_solve_leaves_no_trace(feeder34, inputs):
    state, forecast = inputs
    planner = SequentialPlanner(feeder34)
    planner.plan(state, forecast)
    with pytest.raises(PlanningError):
        planner.plan(state, replace(forecast, shapes=100 * forecast.shapes))
    assert (
        planner.plan(state, forecast).to_dict() == SequentialPlanner(feeder34).plan(state, forecast).to_dict()
    )


def test_any_one_input_may_change_between_solves(feeder34, inputs):
    state, forecast = inputs
    planner, state = SequentialPlanner(feeder34), replace(state, later_kw=state.rated_kw)
    changes = [
        (replace(state, **{key: value * factor}), forecast)
        for key, value in vars(state).items()
        if key not in ("controllable", "assets", "by_battery", "islanded", "max_kvar", "own_kvar", "limits")
        for factor in (0, 0.9)
    ]
    for key in "hours", "import_price", "export_price", "load_kw", "renewable_kw", "shapes":
        changes += [
            (state, replace(forecast, **{key: getattr(forecast, key) * f}))
            for f in ((0.5,) if key == "hours" else (0, 0.9))
        ]
    changes.append((replace(state, controllable=np.array([True, False, True])), forecast))
    changes.append(
        (
            state,
            replace(
                forecast, sigmas=Sigmas(forecast.load_kw / 9, forecast.renewable_kw / 9, forecast.shapes / 99)
            ),
        )
    )
    for changed in changes:
        for given in changed, inputs:  # so each input goes from zero to its value too
            again, fresh = planner.plan(*given), SequentialPlanner(feeder34).plan(*given)
            assert again.battery_kw == pytest.approx(fresh.battery_kw, abs=1e-6)
            assert again.objective == pytest.approx(fresh.objective, abs=1e-6)


def test_the_last_plan_shortens_the_search_and_leaves_the_answer(feeder34, inputs):
    planner = SequentialPlanner(feeder34)
    first = planner.plan(*inputs)
    state = replace(inputs[0], stored_kwh=first.energy_kwh[:, 0])
    forecast = Forecast.recorded(feeder34, feeder34.time_grid.window(first.forecast.slots[1], 48))
    warm, cold = planner.plan(state, forecast, first), planner.plan(state, forecast)
    assert warm.iterations < cold.iterations
    assert warm.objective == pytest.approx(cold.objective, abs=0.005)
    assert judge(feeder34, warm, state)[1:] == ([], [])


def test_a_silent_microgrid_is_plain_load_and_the_others_carry_on(feeder34, inputs):
    state, forecast = inputs
    heard = np.array([True, False, True])
    powers = {key: getattr(state, key) * heard for key in ("max_charge_kw", "max_discharge_kw")}
    state = replace(state, controllable=heard, max_link_kw=np.array([0.0, 250, 0]), **powers)
    plan = SequentialPlanner(feeder34).plan(state, forecast)
    assert plan.grid_kw[1] == pytest.approx(forecast.load_kw[1] - forecast.renewable_kw[1])
    assert not plan.sent_kw[[0, 2]].any() and plan.sent_kw[1].any() and plan.battery_kw[0].any()


@pytest.mark.parametrize("spare_kwh", [-3e-7, 0, 4e-7])
def test_a_final_soc_that_is_only_just_in_reach_is_met(feeder34, spare_kwh):
    forecast = Forecast.recorded(
        feeder34, feeder34.time_grid.window(feeder34.start + 45 * feeder34.time_grid.length, 3)
    )
    state = replace(State.initial(feeder34), stored_kwh=np.full(3, 80 - 3 * 14.25 + spare_kwh))
    plan = SequentialPlanner(feeder34).plan(state, forecast)
    assert plan.status == "optimal" and plan.battery_kw == pytest.approx(30, abs=1e-3)
