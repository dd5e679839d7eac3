"""What is said to drive a battery, on sites built so that only one thing can."""

from dataclasses import replace
from datetime import timedelta
from math import inf

import numpy as np
import pytest

from controller.control.decision import OperatorCommands
from controller.control.headroom import FixedHeadroom
from controller.control.step import ControlStep
from controller.daemon.status import DeviceStatus, Status
from controller.planners import make_planner
from controller.web.reasons import reasons
from controller.web.regulation import regulations
from forecasting.forecasters import make_forecaster
from gridmodel import Telemetry, load_site
from gridmodel.mpc import Sigmas, Snapshot
from simulator.check import PlantModel
from tests.sites import START, battery, write_site


@pytest.fixture
def why(tmp_path):
    """`then` changes the reading after the plan is made. `why.regulation` is that of the last call."""

    def why(
        price=(0.3, 0.3),
        load=(5, 5),
        pv=(0, 0),
        soc=0.5,
        tariff=None,
        line=None,
        split=True,
        sigma_kw=0,
        then=None,
        agreed_kw=None,
        cap=None,
        **house,
    ):
        house = {
            "name": "house",
            "load_kw": "load",
            "pv_kw": "pv",
            "battery": battery(charge_efficiency=0.9),
        } | house
        tables = {"tariff": {"import_price": "price"} | (tariff or {}), "microgrid": [house]}
        if line:
            house["bus"] = "2"
            (tmp_path / "buses.csv").write_text("bus,p_kw,q_kvar\n1,0,0\n2,0,0\n")
            (tmp_path / "branches.csv").write_text(f"from_bus,to_bus,r_ohm,x_ohm,max_amps\n1,2,{line}\n")
            tables["feeder"] = {
                "buses": "buses.csv",
                "branches": "branches.csv",
                "substation": "1",
                "nominal_kv": 0.4,
            }
        columns = {"price": price, "load": load, "pv": pv} | ({"cap": cap} if cap else {})
        site = load_site(write_site(tmp_path, columns, **tables))
        reading = Telemetry(time=START, soc=soc, load_kw=load[0], renewable_kw=pv[0], battery_kw=0)
        step = ControlStep(site, make_forecaster(site, "perfect"), make_planner(site), PlantModel(site))
        seen = Snapshot(START, {"house": reading})
        forecast = step.forecaster.forecast(seen, site.time_grid.window(START, len(price)))
        if sigma_kw:
            none = 0 * forecast.load_kw
            forecast = replace(forecast, sigmas=Sigmas(none + sigma_kw, none, 0 * forecast.shapes))
        decision = step.decide_from(seen, forecast)
        if agreed_kw:
            decision = replace(decision, headroom=FixedHeadroom(np.array(agreed_kw)[:, None]))
        if then is not None:
            reading = replace(reading, time=START + timedelta(seconds=1), **then)
            decision = step.fallback.renew(
                decision, Snapshot(reading.time, {"house": reading}), OperatorCommands(), 1 / 60
            )
        if not split:
            decision = replace(decision, plan=replace(decision.plan, voltage_price=None, current_price=None))
        devices = {"house": DeviceStatus(reading, 0, (), None, None)}
        status = Status(
            time=START, role="active", commands=OperatorCommands(), decision=decision, devices=devices
        )
        [reason] = reasons(site, status)
        why.regulation = regulations(site, status)["house"]
        return reason.driver, reason.text

    return why


def test_a_price_spread_is_given_with_both_prices_and_the_hour(why):
    assert why(price=(0.1, 0.5, 0.9), load=(9, 9, 9), pv=(0, 0, 0), soc=0) == (
        "price",
        "Storing energy at 0.100 EUR/kWh for 02:00, when it is worth 0.900.",
    )
    assert why(price=(0.9, 0.1, 0.5), load=(9, 9, 9), pv=(0, 0, 0)) == (
        "price",
        "Energy is worth 0.900 EUR/kWh here now; it refills at 0.100 around 01:00.",
    )


def test_self_consumption_is_told_by_the_tariff(why):
    assert why(price=(0.9, 0.95), pv=(7, 0), soc=0, tariff={"export_price": 0.05})[1].startswith(
        "Storing surplus, which would sell at 0.050 EUR/kWh, for 01:00"
    )
    assert why(price=(0.9, 0.1), load=(2, 2))[1].startswith("Covering load that would cost 0.900 EUR/kWh")


def test_an_import_limit_is_named_in_its_slot_and_in_the_slot_that_prepares_for_it(why):
    assert why(price=(0.1, 0.9), load=(8, 5), max_import_kw=6) == (
        "import_limit",
        "Giving power to keep import within 6 kW.",
    )
    assert why(price=(0.9, 0.1), load=(1, 8), soc=0, max_import_kw=6) == (
        "import_limit",
        "Storing energy at 0.900 EUR/kWh for 01:00, to keep import within 6 kW.",
    )


def test_a_limit_that_varies_is_named_at_its_value_in_that_slot_and_not_at_its_lowest(why):
    varying = {"max_import_kw": "cap", "pv": (0, 0, 0)}
    text = why(price=(0.1, 0.9, 0.9), load=(8, 5, 0), cap=(6, 9, 1), **varying)[1]
    assert (text, why.regulation.band_kw[1]) == ("Giving power to keep import within 6 kW.", 6)
    text = why(price=(0.9, 0.1, 0.1), load=(1, 8, 0), soc=0, cap=(9, 6, 1), **varying)[1]
    assert text.endswith("for 01:00, to keep import within 6 kW.")
    text = why(pv=(20, 0), soc=0, max_export_kw="cap", cap=(4, 1), tariff={"export_price": 0.2})[1]
    assert text == "Taking power to keep export within 4 kW. Curtailing 6.0 kW to keep export within 4 kW."


def test_an_export_limit_explains_charging_and_curtailment(why):
    assert why(pv=(20, 0), soc=0, max_export_kw=4, tariff={"export_price": 0.2}) == (
        "export_limit",
        "Taking power to keep export within 4 kW. Curtailing 6.0 kW to keep export within 4 kW.",
    )


def test_a_demand_charge_names_the_peak(why):
    """The 2 kWh in store shave 10 kW to 8, although the next hour is more expensive."""
    assert why(price=(0.1, 0.9), load=(10, 1), soc=0.2, tariff={"demand_charge_per_kw": 10}) == (
        "demand_charge",
        "Giving power to hold the month's peak at 8.0 kW.",
    )


@pytest.mark.parametrize("split", [True, False], ids=["by duals", "by distance"])
def test_a_voltage_limit_outranks_the_price(why, split):
    """Through 1 ohm at 400 V, 0.95 pu is reached at 7.6 kW, and 1.05 pu at an export of 8.4 kW."""
    driver, text = why(price=(0.1, 0.9), load=(10, 5), line="1,0,", split=split)
    assert (driver, text) == ("voltage", "Giving power to lift the feeder's voltage (limit 0.95 pu).")
    driver, text = why(price=(0.9, 0.1), pv=(16, 0), line="1,0,", split=split)
    assert (driver, text) == ("voltage", "Taking power to lower the feeder's voltage (limit 1.05 pu).")
    assert why(price=(0.1, 0.9), load=(1, 5), soc=0, line="1,0,", split=split)[0] == "price"


def test_a_current_limit_is_named(why):
    """10 A at 400 V carry 6.9 kW."""
    assert why(price=(0.1, 0.9), load=(9, 5), line="0.01,0,10")[0] == "current"


def test_the_band_and_missing_parts_are_named(why):
    low = battery(min_soc=0.2)
    assert why(price=(0.9, 0.1), soc=0.1, battery=low) == ("soc_limit", "Returning to its floor of 20%.")
    assert why(price=(0.9, 0.1, 0.9), load=(9, 9, 9), pv=(0, 0, 0), soc=0.2, battery=low) == (
        "soc_limit",
        "At its floor of 20%. At 0.900 EUR/kWh, waiting to charge at 0.100 from 01:00.",
    )
    assert why(soc=None) == ("device", "It reports no state of charge, so it is released to its own mode.")
    assert (why.regulation.mode, why.regulation.band_kw) == ("own_mode", (-inf, inf))


HEDGED = {"sigma_kw": 1, "load": (2, 2, 2), "pv": (0, 0, 0), "tariff": {"export_price": 0.08}}


def test_under_forecast_error_the_worth_of_a_stored_kwh_explains_the_mode(why):
    """Whatever is in store, the two later hours use it, so it is worth their price."""
    hedged = HEDGED | {"load": (2, 5, 5), "soc": 0.1, "battery": battery()}
    compared = "A stored kWh is worth 0.200 EUR against {} to buy and 0.080 to sell"
    assert why(price=(0.3, 0.2, 0.2), then={"load_kw": 0.5}, **hedged) == (
        "price",
        compared.format("0.300") + ", so it follows the meter.",
    )
    regulation = why.regulation
    assert (regulation.mode, regulation.band_kw) == ("self_consumption", (0, 0))
    assert (regulation.expected_kw, regulation.worth_per_kwh) == pytest.approx((-0.5, 0.2), abs=1e-3)

    assert why(price=(0.1, 0.2, 0.2), max_import_kw=20, **hedged)[1] == (
        compared.format("0.100")
        + ", so it charges from the grid, and stores any surplus too. It is at its rating of 5 kW."
    )
    assert (why.regulation.mode, why.regulation.band_kw) == ("charge", (0, 20))
    assert why.regulation.expected_kw == pytest.approx(5)


def test_a_battery_that_cannot_follow_the_meter_says_what_stops_it(why):
    hedged = HEDGED | {"price": (0.3, 0.2, 0.2)}
    for then, driver, ending in (
        ({"soc": 0.0}, "soc_limit", "At its floor of 0%."),
        ({"max_discharge_kw": 1.0}, "device", "The battery can discharge at only 1.0 kW just now."),
        ({"load_kw": 9.0}, "price", "It is at its rating of 5 kW."),
    ):
        found, text = why(then=then, **hedged)
        assert (found, text.partition("so it follows the meter. ")[2]) == (driver, ending)


def test_a_return_to_the_floor_is_not_put_down_to_the_price(why):
    low = HEDGED | {"price": (0.3, 0.2, 0.2), "soc": 0.1, "battery": battery(min_soc=0.2)}
    assert why(**low) == ("soc_limit", "Returning to its floor of 20%.")
    assert why(then={"soc": 0.21}, **low) == (
        "soc_limit",
        "It was under its floor, and charges as planned until the next plan.",
    )


def test_following_the_meter_off_the_plan_is_not_called_a_cut(why):
    home = {"price": (0.9, 0.1), "load": (2, 2), "tariff": {"export_price": 0.05}}
    assert why(then={"load_kw": 4.0}, **home) == (
        "price",
        "Following the meter, to import nothing at 0.900 EUR/kWh. The plan expected -2.0 kW.",
    )
    assert why.regulation.expected_kw == pytest.approx(-4)
    assert why(then={"renewable_kw": 3.0}, **home)[1].startswith(
        "Following the meter, to export nothing at 0.050"
    )


def test_a_limit_that_only_the_readings_meet_is_named_with_its_value(why):
    cheap = {"price": (0.1, 0.9), "load": (1, 9), "soc": 0.1}
    assert why(then={"load_kw": 8.0}, max_import_kw=10, **cheap) == (
        "import_limit",
        "Charging more slowly, to keep import within 10 kW.",
    )
    assert (why.regulation.mode, why.regulation.band_kw[1], why.regulation.expected_kw) == (
        "grid_limit",
        10,
        2,
    )

    for line, driver in ("1,0,", "voltage"), ("0.01,0,10", "current"):
        assert why(then={"load_kw": 5.0}, line=line, **cheap | {"load": (0, 6), "soc": 0.1})[0] == driver
        regulation = why.regulation
        assert regulation.mode == "feeder_limit"
        assert regulation.band_kw[1] == pytest.approx(5 + regulation.expected_kw, abs=0.01)

    assert why(then={}, agreed_kw=(0.0, 3.0), **cheap) == (
        "import_limit",
        "Charging more slowly, to stay in the range agreed with the feeder's operator.",
    )
    assert why.regulation.band_kw == (0, 3)


def test_a_load_over_the_plan_is_shaved_to_the_slot_s_cap(why):
    """The 4 kWh in store shave both hours to 8 kW."""
    office = {"price": (0.3, 0.3), "load": (10, 10), "soc": 0.4, "tariff": {"demand_charge_per_kw": 10}}
    assert why(then={"load_kw": 12.0}, **office) == (
        "demand_charge",
        "Giving power to hold this slot's mean import to 8.0 kW, for the demand charge.",
    )
    assert why.regulation.mode == "peak_limit"
    assert (why.regulation.peak_cap_kw, why.regulation.expected_kw) == pytest.approx((8, -4), abs=0.01)
