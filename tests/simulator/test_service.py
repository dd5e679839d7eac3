import asyncio
import contextlib
import json
from datetime import UTC, datetime, timedelta

import pytest

from adapters.clock import FollowedClock
from adapters.mqtt import Connection
from adapters.protocol import Topics, decode_ack, decode_telemetry, encode
from gridmodel import Telemetry
from simulator.live.service import PlantService
from simulator.plant import Plant
from simulator.scenario import Scenario
from tests.brokers import Mosquitto, record, until
from tests.simulator.small_sites import HOUR, fine_site, house, laterals, lease, pair
from tests.sites import COOPGRID, START, coopgrid

TOPICS = Topics("home")


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
async def client(broker):
    async with Connection(broker.endpoint) as connection:
        await connection.ready()
        yield connection


@contextlib.asynccontextmanager
async def serving(broker, client, plant, run):
    await client.ready()
    async with Connection(broker.endpoint) as connection:
        service = PlantService(plant, connection)
        running = asyncio.create_task(run(service))
        try:
            yield service, running
        finally:
            running.cancel()
            await asyncio.wait([running])


def on_wall_clock(service):
    return service.run_on_wall_clock(report_seconds=0.05)


def latest(messages):
    return decode_telemetry(messages[-1].payload) if messages else Telemetry(time=START)


async def test_on_the_wall_clock_a_device_obeys_acks_and_lets_its_lease_run_out(tmp_path, broker, client):
    readings, acks = record(client, TOPICS.telemetry("house")), record(client, TOPICS.ack("house"))
    await client.publish(TOPICS.setpoint("house"), encode(lease(-5, at=datetime.now(UTC))), retain=True)
    async with serving(broker, client, Plant(house(tmp_path), datetime.now(UTC)), on_wall_clock):
        await until(lambda: len(readings) > 2)
        client.publish(TOPICS.setpoint("house"), b"\xff")
        client.publish(TOPICS.setpoint("house"), b'{"id": "bad", "battery_kw": NaN}')
        client.publish(TOPICS.setpoint("house"), encode(lease(2, datetime.now(UTC), timedelta(seconds=2))))
        await until(lambda: latest(readings).soc > 0.5 and latest(readings).battery_kw == 0)
    assert {decode_telemetry(m.payload).battery_kw for m in readings} == {0, 2}  # never the retained -5
    assert [(ack.id, ack.accepted) for ack in (decode_ack(m.payload) for m in acks)] == [
        ("bad", False),
        ("1", True),
    ]


async def test_a_real_microgrid_is_heard_and_not_spoken_for(tmp_path, broker, client):
    plant, outcomes = Plant(laterals(tmp_path, 10, 10), datetime.now(UTC), real=["b"]), []
    spoken = record(client, f"{TOPICS.root}/+/telemetry")
    async with serving(broker, client, plant, on_wall_clock) as (service, _):
        service.listen(outcomes.append)
        await until(lambda: len(spoken) > 2)
        assert {message.topic for message in spoken} == {TOPICS.telemetry("a")}
        real = Telemetry(time=datetime.now(UTC), soc=0.5, load_kw=90, renewable_kw=0, battery_kw=0)
        client.publish(TOPICS.telemetry("b"), encode(real))
        await until(lambda: outcomes and outcomes[-1].voltage_pu.min() == pytest.approx(0.9))


def command_each_tick(client, names):
    clock = FollowedClock(client, TOPICS)

    def command():
        for name in names:
            setpoint = lease(1, clock.now(), 2 * HOUR, id=f"{clock.now():%H}")
            client.publish(TOPICS.setpoint(name), encode(setpoint))

    clock.on_tick(command)
    return clock


@pytest.mark.parametrize(
    ("fault", "reported", "acked"),
    [
        ({"kind": "dropout"}, [0, 2, 3], ["00", "02", "03"]),
        ({"kind": "duplicates"}, [0, 1, 2, 3], ["00", *["01"] * 4, "02", "03"]),
        ({"kind": "delay", "seconds": 600}, [0, 1, 2, 3], ["00", "01", "02", "03"]),
    ],
)
async def test_network_faults_strike_one_microgrid_for_one_slot(
    tmp_path, broker, client, fault, reported, acked
):
    scenario = Scenario(format=1, fault=[fault | {"microgrid": "b", "after_minutes": 60, "minutes": 60}])
    readings, acks = record(client, TOPICS.telemetry("b")), record(client, TOPICS.ack("b"))
    command_each_tick(client, "ab")
    plant, issued = Plant(pair(tmp_path), START, scenario), []
    async with serving(broker, client, plant, lambda s: s.run_simulated(None, 4)) as (service, running):
        service.listen(lambda _: issued.append(plant.lease("b") and plant.lease("b").issued_at.hour))
        await running
        await until(lambda: acks and decode_ack(acks[-1].payload).id == "03")
    assert sorted({decode_telemetry(m.payload).time.hour for m in readings}) == reported
    assert [decode_ack(m.payload).id for m in acks] == acked
    assert issued[1] == (1 if fault["kind"] == "duplicates" else None)  # else the first lease ran out


async def test_the_clock_moves_on_without_a_controller_that_has_gone(tmp_path, broker, client):
    clock, plant = FollowedClock(client, TOPICS), Plant(house(tmp_path), START)
    async with serving(broker, client, plant, lambda s: s.run_simulated(None, 2, 0.1)) as (service, running):
        await clock.tick()
        client.publish(TOPICS.setpoint("house"), encode(lease(1)))
        await running
    assert (service.tally.slots, service.setpoints_applied) == (2, 1)


async def test_at_a_given_speed_the_clock_needs_no_controller(tmp_path, broker, client):
    ticks, plant = record(client, TOPICS.clock), Plant(house(tmp_path), START)
    async with serving(broker, client, plant, lambda s: s.run_simulated(3000, 1)) as (_, running):
        await running
        await until(lambda: len(ticks) == 2)
    assert json.loads(ticks[1].payload) == {"time": "2026-01-05T00:30:00+00:00", "step_seconds": 1800}


async def test_the_command_closes_with_a_summary(tmp_path, broker, client):
    command_each_tick(client, ["house"])
    flags = ["--broker", broker.url, "--speed", "max", "--slots", "3", "--start", "2026-01-05", "--json"]
    process = await asyncio.create_subprocess_exec(
        *COOPGRID, "plant", house(tmp_path).path, *flags, stdout=-1
    )
    summary = json.loads((await process.communicate())[0])
    assert (process.returncode, summary["slots"], summary["setpoints_applied"], summary["violations"]) == (
        0,
        3,
        3,
        0,
    )
    assert (summary["cost"], summary["idle_cost"]) == pytest.approx((1.8, 0.9))


@pytest.mark.slow
def test_real_hardware_is_refused_on_a_simulated_clock(tmp_path, broker):
    done = coopgrid("plant", pair(tmp_path).path, "--broker", broker.url, "--real", "b", "--speed", "60")
    assert (done.returncode, done.stderr) == (
        2,
        "--real: hardware lives on the wall clock; leave out --speed\n",
    )


async def test_at_full_speed_it_waits_for_a_setpoint_at_each_step_of_the_data(tmp_path, broker, client):
    plant = Plant(fine_site(tmp_path, 20, {"load": [3, 0, 1]}), START)

    def cover_the_load(message):
        reading = decode_telemetry(message.payload)
        client.publish(TOPICS.setpoint("house"), encode(lease(-reading.load_kw, at=reading.time)))

    client.subscribe(TOPICS.telemetry("house"), cover_the_load)
    async with serving(broker, client, plant, lambda service: service.run_simulated(None, 1)) as (
        service,
        run,
    ):
        await asyncio.wait_for(run, 20)
    summary = service.summary()
    assert (summary["cost"], summary["idle_cost"]) == pytest.approx((0, 0.4))
    assert (summary["slots"], summary["setpoints_applied"]) == (1, 1)


async def test_on_the_wall_clock_a_device_lags_ramps_and_reports_at_its_own_interval(
    tmp_path, broker, client
):
    device = {"lag_seconds": 0.3, "ramp_kw_per_second": 4, "report_seconds": 0.2}
    plant = Plant(house(tmp_path), datetime.now(UTC), Scenario(format=1, device={"house": device}))
    messages = record(client, TOPICS.telemetry("house"))
    async with serving(broker, client, plant, on_wall_clock):
        await until(lambda: messages)
        sent = datetime.now(UTC)
        client.publish(TOPICS.setpoint("house"), encode(lease(-3, at=sent)))
        await until(lambda: latest(messages).battery_kw == -3)
    readings = [decode_telemetry(message.payload) for message in messages]
    assert len({reading.time for reading in readings}) == len(readings)
    for reading in readings:
        seconds = (reading.time - readings[0].time).total_seconds()
        assert seconds / 0.2 == pytest.approx(round(seconds / 0.2))
        assert -reading.battery_kw <= 4 * max((reading.time - sent).total_seconds() - 0.28, 0)
