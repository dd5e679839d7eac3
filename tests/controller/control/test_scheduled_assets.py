"""A further kind of asset in the lease book, the monitors and the slot's bill."""

from dataclasses import replace
from datetime import timedelta
from typing import ClassVar

import pytest

from controller.control.metering.bill import SlotBill
from controller.control.monitoring.observer import Observer
from controller.control.records import SlotRecord
from controller.control.slots import SlotKeeper
from controller.control.timing import timing_for
from gridmodel import Setpoint, Telemetry
from gridmodel.assets.base import POWER, POWER_SETPOINT, Asset, Channel
from gridmodel.plausibility import Validation
from simulator.assets.base import AssetModel
from simulator.check import PlantModel
from tests.loops import house_site
from tests.sites import START


class Pump(Asset, kind="pump"):
    channels: ClassVar = (POWER, POWER_SETPOINT, Channel("level", "m", "Level"))

    @property
    def rated_kw(self):
        return 0.0, 4.0


class PumpModel(AssetModel, kind="pump"):
    pass


@pytest.fixture
def site(tmp_path):
    tariff = {"import_price": 0.4, "demand_charge_per_kw": 10}
    return house_site(tmp_path, pump=[{"name": "well"}], tariff=tariff)


def lease(**assets):
    end = START + timedelta(hours=1)
    return Setpoint(id="1", issued_at=START, valid_until=end, battery_kw=0, grid_kw=0, assets=assets)


def observe(observer, minute, **well):
    now = START + timedelta(minutes=minute)
    reading = Telemetry(
        time=now, soc=0.5, load_kw=1.0, renewable_kw=0.0, battery_kw=0.0, assets={"well": well}
    )
    return observer.observe(now, {"house": Validation(reading)}), observer.snapshot(now)


def test_a_changed_or_ended_command_is_a_reason_to_send(site):
    book = Observer(site).book
    book.enter({"house": (held := lease(well={"kw": 2.0}))})
    setpoints = replace(held, id="2"), lease(well={"kw": 2.1}), lease()
    assert [book.differs("house", setpoint) for setpoint in setpoints] == [False, True, True]


def test_the_available_devices_change_when_it_goes_and_when_it_returns(site):
    observer, readings = Observer(site), ({"kw": 2, "level": 1}, {"kw": 2}, {"kw": 0, "level": 3})
    first, gone, back = (observer.available(observe(observer, k, **r)[1]) for k, r in enumerate(readings))
    assert first == back != gone


@pytest.mark.parametrize(
    ("kw", "texts"), [(2.9, []), (0, ["well runs at 0 kW, not the 3 kW that it was asked for"])]
)
def test_one_that_strays_for_a_lease_is_reported(site, kw, texts):
    observer = Observer(site)
    observer.sent({"house": lease(well={"kw": 3.0})})
    assert observe(observer, 1, kw=kw, level=1)[0] == []
    assert [text for _, text in observe(observer, 2, kw=kw, level=1)[0]] == texts


@pytest.mark.parametrize("commanded", [True, False])
def test_its_power_counts_once_in_the_slot_and_in_the_months_peak(site, commanded):
    """There is no grid meter. With no level it is not commanded, and its power is part of the load."""
    observer, reported, bill = Observer(site), [], SlotBill(site, PlantModel(site), {})
    slots = SlotKeeper(site, bill, reported.append)
    for minute, kw in (0, 3), (5, 3), (10, 0), (15, 3):
        _, seen = observe(observer, minute, kw=kw, **{"level": minute} if commanded else {})
        slots.follow(seen, None, timing_for(60, 300))
        if minute == 5:
            assert slots.with_demand(seen).slot_grid_kw == pytest.approx((4,))
    (record,) = (item for item in reported if isinstance(item, SlotRecord))
    assert record.assets["house"]["well"] == pytest.approx({"kw": 2} | ({"level": 15} if commanded else {}))
    assert (*record.grid_kw, *bill.peaks.at(START)) == pytest.approx((3, 3))
    assert record.cost == pytest.approx(3 * 0.25 * 0.4 + 3 * 10)
