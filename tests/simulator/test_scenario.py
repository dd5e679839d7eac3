import pytest

from gridmodel import InputError
from simulator.plant import Plant
from simulator.scenario import load_scenario
from tests.simulator.small_sites import HOUR, house, laterals, lease, pair
from tests.sites import START


def playing(site, text):
    path = site.path.parent / "scenario.toml"
    path.write_text(f"format = 1\n{text}")
    return Plant(site, START, load_scenario(path, site))


def test_true_parameters_replace_the_site_files(tmp_path):
    site = laterals(tmp_path, 43, 0)
    plant = playing(
        site, "battery.a = {capacity_kwh = 8, charge_efficiency = 0.5}\nfeeder.impedance_scale = 2"
    )
    plant.apply("a", lease(2))
    assert plant.telemetry()["a"].voltage_pu == pytest.approx(0.9)
    plant.advance(START + HOUR)
    assert plant.telemetry()["a"].soc == pytest.approx(5 / 8)
    assert site.batteries.capacity_kwh[0] == 100


def test_a_stuck_sensor_holds_its_value_while_the_truth_moves_on(tmp_path):
    fault = 'fault = [{kind = "stuck_sensor", reading = "soc", after_minutes = 60, minutes = 120}]'
    plant, readings = playing(house(tmp_path), fault), []
    plant.apply("house", lease(1, length=9 * HOUR))
    for _ in range(4):
        readings.append(plant.telemetry()["house"].soc)
        plant.advance(plant.time + HOUR)
    assert readings == pytest.approx([0.5, 0.6, 0.6, 0.8])


def test_a_biased_sensor_misreads_one_microgrid(tmp_path):
    fault = 'fault = [{kind = "biased_sensor", microgrid = "b", reading = "load_kw", scale = 2, offset = 1}]'
    readings = playing(pair(tmp_path), fault).telemetry()
    assert (readings["a"].load_kw, readings["b"].load_kw, readings["b"].grid_kw) == (10, 21, 10)


@pytest.mark.parametrize(("reported", "told_kw"), [("true", 1), ("false", None)])
def test_a_derated_battery_falls_short_for_as_long_as_the_fault_lasts(tmp_path, reported, told_kw):
    fault = f'fault = [{{kind = "derated_battery", share = 0.2, minutes = 30, reported = {reported}}}]'
    plant = playing(house(tmp_path), fault)
    plant.apply("house", lease(4))
    assert plant.telemetry()["house"].max_charge_kw == told_kw
    assert plant.advance(START + HOUR).flows.battery_kw.tolist() == [[1, 4]]


def test_a_tripped_link_carries_nothing(tmp_path):
    plant = playing(pair(tmp_path), 'fault = [{kind = "link_trip", link = "a-b", after_minutes = 15}]')
    for name in "ab":
        plant.apply(name, lease(links={"a-b": 10}))
    assert plant.advance(START + HOUR / 2).sent_kw.tolist() == [[10, 0]]
    assert plant.telemetry()["b"].links == {"a-b": 0}


def test_a_cloud_front_dims_the_sun_and_leaves_the_wind(tmp_path):
    plant = playing(house(tmp_path, pv_kw=10, wind_kw=3), 'fault = [{kind = "cloud_front", share = 0.2}]')
    assert plant.telemetry()["house"].renewable_kw == pytest.approx(5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('fault = [{kind = "dropout", microgrid = "c"}]', 'fault 1: the site has no microgrid named "c"'),
        ('fault = [{kind = "link_trip", link = "b-a"}]', 'did you mean "a-b"'),
        ('fault = [{kind = "drop_out"}]', "dropout"),
        ('fault = [{kind = "dropout", minute = 5}]', 'did you mean "minutes"'),
        ('fault = [{kind = "delay"}]', "seconds"),
        ('fault = [{kind = "cloud_front", share = 20}]', "share"),
        ("battery.c.capacity_kwh = 1", 'no microgrid with a battery named "c"'),
        ("feeder.load_scale = 2", "has no feeder"),
        ("[fault", "line 2"),
    ],
)
def test_a_bad_scenario_names_its_place_and_cause(tmp_path, text, words):
    with pytest.raises(InputError, match=r"scenario\.toml") as error:
        playing(pair(tmp_path), text)
    assert words in str(error.value)
