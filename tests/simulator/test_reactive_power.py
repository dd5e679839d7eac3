import pytest

from simulator.plant import Plant
from simulator.scenario import Scenario
from tests.phases import phase_site
from tests.simulator.small_sites import HOUR, house, lease, on_feeder
from tests.sites import START


def solar_farm(folder, **changes):
    """Behind 1 + 2j ohm at 1 kV, each kW adds about 0.001 pu, and each kvar takes off 0.002."""
    farm = {"name": "farm", "bus": "end", "load_kw": 0, "pv_kw": 40, "max_kvar": 35, "max_kva": 50}
    return on_feeder(folder, [("sub", "end", 1, 2)], [farm | changes])


def test_the_plant_absorbs_what_it_is_asked_until_the_lease_ends(tmp_path):
    plant = Plant(solar_farm(tmp_path), START)
    assert plant.telemetry()["farm"].reactive_kvar == 0
    plant.apply("farm", lease(length=HOUR / 2, reactive_kvar=10))
    reading = plant.telemetry()["farm"]
    assert (reading.reactive_kvar, reading.voltage_pu) == pytest.approx((10, 1.016), abs=1e-3)
    outcome = plant.advance(START + HOUR)
    assert outcome.reactive_kvar.tolist() == [[10, 0]]
    assert outcome.voltage_pu[1] == pytest.approx([1.016, 1.036], abs=1e-3)


@pytest.mark.parametrize(("asked", "limit_kw", "given"), [(99, None, 30), (-99, None, -30), (99, 10, 35)])
def test_active_power_comes_first_within_the_ratings(tmp_path, asked, limit_kw, given):
    plant = Plant(solar_farm(tmp_path), START)
    plant.apply("farm", lease(reactive_kvar=asked, renewable_limit_kw=limit_kw))
    reading = plant.telemetry()["farm"]
    assert (reading.reactive_kvar, reading.renewable_kw) == (given, limit_kw or 40)


def test_a_device_may_keep_to_its_own_reactive_power(tmp_path):
    scenario = Scenario(format=1, device={"farm": {"follows_reactive": False, "own_kvar": 3}})
    plant = Plant(solar_farm(tmp_path), START, scenario)
    plant.apply("farm", lease(reactive_kvar=10))
    assert plant.telemetry()["farm"].reactive_kvar == 3


def test_a_fused_meter_reports_its_phases(tmp_path):
    reading = Plant(house(tmp_path, load_kw=5.52, power_factor=0.8, max_amps=25), START).telemetry()["house"]
    assert (*reading.phase_kw, *reading.phase_amps) == pytest.approx([1.84] * 3 + [10] * 3)
    assert reading.phase_pu is reading.reactive_kvar is None


def test_a_three_phase_meter_sees_its_neighbour_on_one_phase(tmp_path):
    homes = [{"name": "shop", "load_kw": 3}, {"name": "home", "load_kw": 10, "phase": "b"}]
    site = phase_site(tmp_path, [("0", "1", 0.2, 0.05, 0.8, 0.08, "")], [h | {"bus": "1"} for h in homes])
    plant = Plant(site, START)
    shop, home = plant.telemetry().values()
    assert shop.phase_pu[1] == home.voltage_pu < 0.93 < 1 < shop.phase_pu[0]
    assert shop.phase_amps[1] == pytest.approx(1000 / 230.94 / home.voltage_pu, rel=1e-4)
    assert home.phase_kw is None
    assert plant.advance(START + HOUR).phase_pu[1, :, 0] == pytest.approx(shop.phase_pu)
