from adapters.mqtt import Connection
from adapters.protocol import Topics, encode
from benchmarks.audit import Audit
from simulator.plant import Plant
from tests.brokers import Mosquitto, until
from tests.simulator.small_sites import HOUR, house, lease
from tests.sites import START, battery


async def test_the_soaks_judge_finds_unsafe_setpoints(tmp_path):
    plant = Plant(house(tmp_path, max_import_kw=2, battery=battery(min_soc=0.3)), START)
    with Mosquitto(tmp_path) as broker:
        async with Connection(broker.endpoint) as connection:
            audit = Audit(plant, connection)
            await connection.ready()
            for setpoint in (
                lease(1),
                lease(-3),
                lease(0, length=9 * HOUR),
                lease(6, at=START - HOUR),
                lease(2),
            ):
                connection.publish(Topics("home").setpoint("house"), encode(setpoint))
            await until(lambda: audit.setpoints == 5)
    assert [finding.split("'")[1] for finding in audit.unsafe] == ["SoC band", "lease", "rating"]
    plant.apply("house", lease(2))
    audit.judge_outcome(plant.advance(START + HOUR))
    assert "max_import_kw" in audit.unsafe[3]
