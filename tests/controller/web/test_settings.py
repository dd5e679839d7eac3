"""An asset's settable channels, from the API, the command, MQTT and Home Assistant to its setpoint."""

import asyncio
import json
from datetime import UTC, datetime

import jinja2
import pytest

from adapters.acl import HOME_ASSISTANT, SETTINGS, site_grants
from adapters.protocol import Topics
from controller.daemon.asset_settings import Setting
from controller.distributed.transport.topics import party_grants
from gridmodel import InputError, load_site
from tests.brokers import record, until
from tests.controller.web.test_readings import scrape
from tests.sites import START, coopgrid, write_site
from tests.toy_bath import Bath

SEVEN = START.timestamp() + 6 * 3600  # in Berlin


@pytest.fixture
def site(tmp_path):
    """The first hour is expensive, so the tub waits."""
    house = {"name": "house", "load_kw": 3, Bath.kind: [{"name": "tub"}]}
    tables = {"tariff": {"import_price": "price"}, "microgrid": [house], "forecast": {"method": "perfect"}}
    tables |= {"name": tmp_path.name, "timezone": "Europe/Berlin", "mqtt": {"home_assistant": True}}
    return load_site(write_site(tmp_path / "site", {"price": [0.9, 0.1, 0.8, 0.7]}, **tables))


async def waiting(rig, **told):
    rig.devices["house"].values["assets"] = {"tub": {"kw": 0.0, "temperature_c": 52.0} | told}
    await rig.dispatched()
    assert tub_kw(rig) == 0


def tub_kw(rig):
    return round(rig.devices["house"].last.assets["tub"]["kw"], 2)


def checked(site, now=START, **given):
    return next(iter(Setting.checked(site, "house", "tub", given, now).values.values()))


@pytest.mark.parametrize(
    ("now", "given", "expected"),
    [
        ("2026-01-05T00:00", "07:00", "2026-01-05T06:00"),
        ("2026-01-05T06:00", "7:00", "2026-01-06T06:00"),
        ("2026-03-28T20:00", "07:00", "2026-03-29T05:00"),  # the clocks go forward
        ("2026-03-28T20:00", "02:30", "2026-03-29T01:30"),
        ("2026-01-05T00:00", "2026-01-07 08:30", "2026-01-07T07:30"),
        ("2026-01-05T00:00", "2026-01-07T08:30:00-05:00", "2026-01-07T13:30"),
        ("2026-01-05T00:00", SEVEN, "2026-01-05T06:00"),
    ],
)
def test_a_time_is_the_sites_own(site, now, given, expected):
    now, expected = (datetime.fromisoformat(text).replace(tzinfo=UTC) for text in (now, expected))
    assert checked(site, now, ready_by=given) == expected.timestamp()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"wanted_c": 61}, "tub: wanted_c: 61 is out of range; it must be at most 60 °C"),
        ({"wanted_c": float("nan")}, "is not a finite number"),
        ({"wanted_c": True}, "is not a finite number"),
        ({"wanted_c": "55 C"}, "leave out the unit"),
        ({"boost": 0.5}, "is not on or off"),
        ({"ready_by": "25:00"}, "is not a time; write 07:00"),
        ({"ready_by": 7}, "is not a time"),
        ({"ready_by": "0001-01-01T00:00"}, "is not a time"),
        ({"ready_by": "2026-01-04T07:00"}, "2026-01-04 07:00 has passed"),
        ({"ready_by": "2062-01-05T07:00"}, "over 31 days ahead"),
        ({"used_kwh": 1}, '"used_kwh" cannot be set; only wanted_c, ready_by, boost can'),
        ({}, "give a value for one of"),
    ],
)
def test_a_bad_value_is_named(site, given, message):
    with pytest.raises(InputError, match=message):
        checked(site, **given)


async def test_over_http_it_needs_the_token_is_all_or_nothing_and_acts_before_the_next_reading(served, site):
    async with served(site) as rig:

        async def post(headers=None, **values):
            body = {"microgrid": "house", "asset": "tub"} | values
            async with rig.http.post("/api/v1/set", json=body, headers=headers) as response:
                answer = await response.json()
                return answer.get("error") or answer["microgrids"][0]["assets"]["tub"]["reading"]

        await waiting(rig, filled_at=START.isoformat())
        assert await post(boost=True) == "the token is missing or wrong"
        assert 'did you mean "tub"' in await post(rig.bearer, asset="tubb", boost=True)
        assert "out of range" in await post(rig.bearer, boost=True, wanted_c=99)
        reading = await post(rig.bearer, ready_by="07:00")
        assert (reading["ready_by"], reading["filled_at"]) == (SEVEN, START.timestamp())
        assert "boost" not in reading
        assert (await scrape(rig))["asset_reading/house/tub/ready_by/bath/time"] == SEVEN

        words = "set", "house", "tub", "boost=on", "--http", rig.guarded_url.removeprefix("http://")
        done = await asyncio.to_thread(coopgrid, *words, env={"COOPGRID_TOKEN": rig.token})
        assert done.returncode == 0
        await until(lambda: tub_kw(rig) == 3)
        assert "boost" not in await post(rig.bearer, boost=None)
        await until(lambda: tub_kw(rig) == 0)
        assert rig.events("setting") == [
            "tub is set: ready by Mon 05 Jan 07:00",
            "tub is set: boost on",
            "tub is set: boost cleared",
        ]

        rig.devices["house"].values["assets"]["tub"]["temperature_c"] = 60.0
        await rig.advance(1)
        assert (
            await post(rig.bearer, wanted_c=50, boost=1) == "tub: boost does not apply in its present state"
        )
        assert "wanted_c" not in (await rig.get("status"))["microgrids"][0]["assets"]["tub"]["reading"]


async def test_home_assistants_entities_set_it_and_a_retained_message_does_not(served, site, broker):
    topics = Topics(site.name)
    async with served(site, shadow=True) as rig:
        await rig.connection.publish(topics.setting("house", "tub", "boost"), "ON", retain=True)
    async with served(site) as rig:
        messages = record(rig.connection, "#")
        await waiting(rig)

        def latest(topic):
            return next((json.loads(m.payload) for m in reversed(messages) if m.topic == topic), {})

        await until(lambda: latest(topics.overview("house")))
        config = next(m for m in messages if m.topic.endswith("/config") and site.name in m.payload.decode())
        entities = {e.get("name"): e for e in json.loads(config.payload)["components"].values()}

        def state(label):
            template = jinja2.Template(entities[f"house tub {label}"]["value_template"])
            return template.render(value_json=latest(topics.overview("house")))

        def enter(label, value):
            entity = entities[f"house tub {label}"]
            payload = jinja2.Template(entity.get("command_template", "{{ value }}")).render(value=value)
            rig.connection.publish(entity["command_topic"], payload)

        labels = "wanted", "ready by", "boost"
        assert [entities[f"house tub {label}"]["platform"] for label in labels] == [
            "number",
            "text",
            "switch",
        ]
        assert entities["house tub filled"]["device_class"] == "timestamp"
        for label, value in zip(labels, (55.5, "07:00", "ON"), strict=True):
            enter(label, value)
        await until(lambda: [*map(state, labels), tub_kw(rig)] == ["55.5", "2026-01-05 07:00", "ON", 3])
        enter("ready by", "")
        enter("wanted", 99)
        await until(lambda: not state("ready by"))
        assert "out of range" in latest(topics.setting_answer("house", "tub"))["reason"]
        assert state("wanted") == "55.5"
        await rig.connection.publish(topics.setting("house", "tub", "boost"), b"", retain=True)


def test_the_acl_lets_only_those_set_who_should(site):
    topic = Topics(site.name).setting("house", "tub", "+")
    assert {grant.user for grant in site_grants(site) if topic in grant.write} == {SETTINGS, HOME_ASSISTANT}
    grants = party_grants(site, {"@operator": [], "house": []}, plant=False)
    assert [grant.user for grant in grants if topic in grant.write] == ["house-settings"]
    memory = Topics(site.name).memory("house")
    assert [grant.user for grant in grants if {topic, memory} & {*grant.read}] == ["house-agent"]
