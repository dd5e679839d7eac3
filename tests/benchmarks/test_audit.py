import pytest

from adapters.mqtt import Connection
from adapters.protocol import Topics, encode
from benchmarks.audit import Audit, Cause
from simulator.plant import Plant
from simulator.scenario import Scenario
from tests.adapters.rigs import flush
from tests.brokers import Mosquitto
from tests.simulator.small_sites import HOUR, house, laterals, lease, pair
from tests.sites import START, battery


@pytest.fixture
async def connection(tmp_path):
    with Mosquitto(tmp_path) as broker:
        async with Connection(broker.endpoint) as connected:
            yield connected


def band(grid_kw, battery_kw):
    keys = "grid_min_kw", "grid_max_kw", "battery_min_kw", "battery_max_kw"
    return lease(0, **dict(zip(keys, (*grid_kw, *battery_kw), strict=True)))


async def test_a_setpoint_is_validated_by_all_that_it_permits(tmp_path, connection):
    audit = Audit(Plant(house(tmp_path, max_import_kw=2, battery=battery(min_soc=0.3)), START), connection)
    await connection.ready()
    for setpoint, broken in (
        (lease(1), []),
        (lease(-3), ["SoC band"]),
        (lease(-1, length=3 * HOUR), ["SoC band"]),
        (lease(0, length=9 * HOUR), ["lease"]),
        (lease(6, at=START - HOUR), ["rating"]),
        (lease(2), ["grid limit"]),
        (band((0, 2), (-2, 5)), []),
        (band((0, 3), (-2, 5)), ["band"]),
        (band((0, 2), (-3, 5)), ["SoC band"]),
        (band((0, 2), (-2, None)), ["rating", "SoC band"]),
    ):
        audit.unsafe_setpoints.clear()
        connection.publish(Topics("home").setpoint("house"), encode(setpoint))
        await flush(connection, connection)
        assert [finding.split("'")[1] for finding in audit.unsafe_setpoints] == broken, setpoint


def on_a(kind, **keys):
    return [{"kind": kind, "microgrid": "a"} | keys]


@pytest.mark.parametrize(
    ("load_kw", "faults", "cause"),
    [
        (50, [], Cause.UNSAFE),
        (50, on_a("duplicates"), Cause.UNSAFE),
        (90, [], Cause.OUT_OF_REACH),
        (50, on_a("dropout"), Cause.UNREACHABLE),
        (50, on_a("biased_sensor", reading="grid_kw", scale=0.9), Cause.SENSOR),
        (50, on_a("derated_battery", share=0.9, reported=False), Cause.EQUIPMENT),
        (40, on_a("load_step", kw=10, after_minutes=30), Cause.CHANGE),
    ],
)
def test_a_low_voltage_is_put_down_to_its_cause(tmp_path, load_kw, faults, cause):
    plant = Plant(laterals(tmp_path, load_kw, 10), START, Scenario(format=1, fault=faults))
    audit = Audit(plant, Connection(Mosquitto(tmp_path).endpoint))
    while plant.time < START + HOUR:
        audit.judge_outcome(plant.advance(plant.faults.steady_until(START + HOUR)))
    found = {cause: list(limits) for cause, limits in audit.breaches().items() if limits}
    assert found == {cause: ["v_min_pu"]}
    assert bool(audit.unsafe_breaches) == (cause is Cause.UNSAFE)


@pytest.mark.parametrize(("commanded", "cause"), [(False, Cause.SENSOR), (True, Cause.UNSAFE)])
async def test_a_neighbours_bad_sensor_is_a_cause_only_if_it_stops_the_link(
    tmp_path, connection, commanded, cause
):
    microgrids = [{"name": "a", "load_kw": 1, "battery": battery()}, {"name": "b", "load_kw": 3}]
    microgrids[1] |= {"battery": battery(), "max_import_kw": 2}
    scenario = Scenario(format=1, fault=on_a("biased_sensor", reading="load_kw", scale=1000))
    plant = Plant(pair(tmp_path, microgrid=microgrids), START, scenario)
    audit = Audit(plant, connection)
    await connection.ready()
    connection.publish(Topics("home").setpoint("a"), encode(lease(0, battery_released=not commanded)))
    await flush(connection, connection)
    audit.judge_outcome(plant.advance(START + HOUR))
    assert [found for found, limits in audit.breaches().items() if limits] == [cause]


async def test_a_breach_is_unsafe_again_once_the_controller_is_back(tmp_path, connection):
    plant = Plant(house(tmp_path, max_import_kw=0.5), START)
    audit = Audit(plant, connection)
    audit.controller_is_down()
    audit.judge_outcome(plant.advance(START + HOUR))
    await connection.ready()
    connection.publish(Topics("home").setpoint("house"), encode(lease(0, at=plant.time)))
    await flush(connection, connection)
    for hours in 2, 3:
        audit.judge_outcome(plant.advance(START + hours * HOUR))
    assert audit.breaches()[Cause.CONTROLLER_DOWN] == {"max_import_kw": "2 slots, up to 0.5 kW"}
    assert audit.unsafe_breaches == ["2026-01-05T02:00:00+00:00: house is past max_import_kw by 0.5 kW"]
