"""What is said to drive a battery, on sites built so that only one thing can."""

from dataclasses import replace

import pytest

from controller.loop.decision import Orders
from controller.loop.records import DeviceStatus, Status
from controller.loop.step import ControlStep
from controller.planning.methods import make_planner
from controller.web.reasons import reasons
from forecasting.forecasters import make_forecaster
from gridmodel import Telemetry, load_site
from gridmodel.conditions import Snapshot
from simulator.check import PlantModel
from tests.sites import START, battery, write_site


@pytest.fixture
def why(tmp_path):
    def why(price=(0.3, 0.3), load=(5, 5), pv=(0, 0), soc=0.5, tariff=None, line=None, split=True, **house):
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
        site = load_site(write_site(tmp_path, {"price": price, "load": load, "pv": pv}, **tables))
        reading = Telemetry(time=START, soc=soc, load_kw=load[0], renewable_kw=pv[0], battery_kw=0)
        step = ControlStep(site, make_forecaster(site, "perfect"), make_planner(site), PlantModel(site))
        decision = step.decide(Snapshot(START, {"house": reading}))
        if not split:
            decision = replace(decision, plan=replace(decision.plan, voltage_price=None, current_price=None))
        devices = {"house": DeviceStatus(reading, 0, (), None, None)}
        status = Status(time=START, role="active", orders=Orders(), decision=decision, devices=devices)
        [reason] = reasons(site, status)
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


def test_an_export_limit_explains_charging_and_curtailment(why):
    assert why(pv=(20, 0), soc=0, max_export_kw=4, tariff={"export_price": 0.2}) == (
        "export_limit",
        "Taking power to keep export within 4 kW. Curtailing 6.0 kW to keep export within 4 kW.",
    )


def test_a_demand_charge_names_the_peak(why):
    """The 2 kWh in store shave 10 kW to 8, although the next hour is dearer."""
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
    assert why(soc=None) == ("device", "It reports no state of charge, so it stays at rest.")
