from dataclasses import replace

import numpy as np
import pytest

from gridmodel import Telemetry
from gridmodel.mpc import Forecast, Snapshot, State
from gridmodel.schedule import Step
from simulator.check import PlantModel
from tests.simulator.small_sites import house, laterals, on_feeder, pair
from tests.sites import START, battery


def judge(site, state=None, hours=1.0, **powers):
    forecast = replace(Forecast.recorded(site, site.time_grid.window(START, 1)), hours=np.array([hours]))
    kinds = {"battery_kw": "battery", "curtail_kw": "renewable", "sent_kw": "sent_kw"}
    step = Step.idle(site).with_kw(**{kinds[key]: np.array(kw, dtype=float) for key, kw in powers.items()})
    return PlantModel(site).check(state or State.initial(site), forecast, step)


def test_a_safe_step_comes_with_what_it_leads_to(tmp_path):
    site = house(tmp_path, pv_kw=4, battery=battery(charge_efficiency=0.9))
    verdict = judge(site, hours=0.5, battery_kw=[2], curtail_kw=[0.5])
    assert verdict.safe
    assert verdict.stored_kwh == pytest.approx([5.9])
    assert verdict.grid_kw == pytest.approx([-0.5])


@pytest.mark.parametrize(
    ("powers", "reason"),
    [
        ({"battery_kw": [5.02, 0]}, "a is past max_charge_kw by 0.02 kW"),
        ({"battery_kw": [0, -6]}, "b is past max_discharge_kw by 1 kW"),
        ({"curtail_kw": [1, 0]}, "a is past the renewable power that can be curtailed by 1 kW"),
        ({"curtail_kw": [-1, 0]}, "a is past the renewable power that can be curtailed by 1 kW"),
        ({"sent_kw": [-21]}, "a-b is past max_kw by 1 kW"),
        ({"battery_kw": [np.nan, 0]}, "battery_kw is not finite"),
        ({"sent_kw": [np.inf]}, "sent_kw is not finite"),
    ],
)
def test_a_step_past_the_equipment_is_rejected_with_the_cause(tmp_path, powers, reason):
    assert judge(pair(tmp_path), hours=0.1, **powers).reasons == (reason,)


def test_nothing_passes_on_an_forecast_that_is_not_finite(tmp_path):
    site = laterals(tmp_path, 10, 10)
    forecast = replace(
        Forecast.recorded(site, site.time_grid.window(START, 1)), load_kw=np.array([[np.nan], [1]])
    )
    verdict = PlantModel(site).check(State.initial(site), forecast, Step.idle(site))
    assert verdict.reasons[0] == "load_kw is not finite"


def test_no_step_may_count_on_a_device_that_cannot_curtail(tmp_path):
    site = house(tmp_path, pv_kw=4, device={"adapter": "victron", "portal_id": "abc"})
    assert not judge(site, curtail_kw=[1]).safe


def test_a_solvers_rounding_is_no_breach(tmp_path):
    assert judge(pair(tmp_path), battery_kw=[5.009, -5.009], sent_kw=[20.009]).safe


def test_reported_limits_hold_and_a_silent_microgrid_takes_no_order(tmp_path):
    site = pair(tmp_path)
    state = State.measured(site, Snapshot(START, {"a": Telemetry(time=START, soc=0.5, max_charge_kw=1)}))
    assert judge(site, state, battery_kw=[1, 0]).safe
    assert not judge(site, state, battery_kw=[2, 0]).safe
    assert not judge(site, state, battery_kw=[0, 1]).safe
    assert not judge(site, state, sent_kw=[1]).safe


@pytest.mark.parametrize(
    ("soc", "battery_kw", "safe"),
    [
        (0.5, -3, True),
        (0.5, -3.1, False),
        (0.5, 4.1, False),
        (0.1, 0, True),
        (0.1, 0.5, True),
        (0.1, -0.1, False),
        (1.0, -0.5, True),
        (1.0, 0.1, False),
    ],
)
def test_the_soc_band_may_be_approached_but_never_left(tmp_path, soc, battery_kw, safe):
    site = house(tmp_path, battery=battery(initial_soc=soc, min_soc=0.2, max_soc=0.9))
    assert judge(site, battery_kw=[battery_kw]).safe == safe


def test_discharge_losses_count_against_the_stored_energy(tmp_path):
    site = house(tmp_path, battery=battery(discharge_efficiency=0.8))
    assert judge(site, battery_kw=[-4]).safe
    assert judge(site, battery_kw=[-4.4]).reasons == ("house is past min_soc by 0.5 kWh",)


def test_grid_limits(tmp_path):
    site = house(tmp_path, max_import_kw=3, max_export_kw=0)
    assert judge(site, battery_kw=[3]).reasons == ("house is past max_import_kw by 1 kW",)
    assert judge(site, battery_kw=[-3]).reasons == ("house is past max_export_kw by 2 kW",)


def test_voltage_and_current_limits(tmp_path):
    microgrids = [
        {
            "name": "a",
            "bus": "a",
            "load_kw": 0,
            "battery": battery(capacity_kwh=900, max_charge_kw=300, max_discharge_kw=300),
        }
    ]
    site = on_feeder(tmp_path, [("sub", "a", 1, 0, 50)], microgrids)
    assert judge(site, battery_kw=[47.5]).safe
    assert judge(site, battery_kw=[56.4]).reasons == ("bus a is past v_min_pu by 0.01 pu",)
    assert judge(site, battery_kw=[-110]).reasons == (
        "bus a is past v_max_pu by 0.05 pu",
        "branch sub-a is past max_amps by 7.735 A",
    )
    assert judge(site, battery_kw=[300]).reasons == ("the power flow has no solution",)


class TestALimitThatRestBreaks:
    def test_rest_and_steps_that_help_pass_and_the_breach_is_told(self, tmp_path):
        site = laterals(tmp_path, 56.4, 10)
        assert judge(site).safe
        assert judge(site).tolerated == ("bus a is past v_min_pu by 0.01 pu",)
        assert judge(site, battery_kw=[-5, 0]).safe

    def test_a_step_that_deepens_it_is_rejected(self, tmp_path):
        assert not judge(laterals(tmp_path, 60, 10), battery_kw=[1, 0]).safe

    def test_it_does_not_hold_back_another_lateral(self, tmp_path):
        assert judge(laterals(tmp_path, 60, 10), battery_kw=[0, 5]).safe

    def test_it_is_no_cover_for_breaking_a_sound_place(self, tmp_path):
        verdict = judge(laterals(tmp_path, 90, 45), battery_kw=[-5, 5])
        assert verdict.reasons[0].startswith("bus b is past v_min_pu")

    def test_it_is_no_cover_for_harm_at_a_lesser_breach(self, tmp_path):
        assert not judge(laterals(tmp_path, 90, 50), battery_kw=[0, 5]).safe

    def test_broken_places_may_share_the_burden_but_not_pile_it_up(self, tmp_path):
        site = laterals(tmp_path, 90, 50)
        assert judge(site, sent_kw=[-10]).safe
        assert not judge(site, sent_kw=[2]).safe

    def test_a_microgrid_may_always_return_to_its_export_limit(self, tmp_path):
        branches = [("sub", "a", 1, 0)]
        microgrids = [
            {"name": "mill", "bus": "a", "load_kw": 100},
            {"name": "farm", "bus": "a", "load_kw": 0, "pv_kw": 40, "max_export_kw": 30},
        ]
        site = on_feeder(tmp_path, branches, microgrids)
        assert judge(site, curtail_kw=[0, 10]).safe  # though the sagging voltage sinks further
        assert not judge(site, curtail_kw=[0, 15]).safe

    def test_with_no_solution_when_idle_only_steps_that_unload_the_feeder_pass(self, tmp_path):
        site = laterals(tmp_path, 300, 10)
        assert judge(site).safe
        assert judge(site, battery_kw=[-5, 0]).safe
        assert not judge(site, battery_kw=[5, 0]).safe
