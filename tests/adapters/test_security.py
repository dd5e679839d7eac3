"""The shipped Mosquitto configuration with a generated ACL, and the handling of secrets."""

import contextlib
import getpass
import logging
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
import trustme

from adapters.acl import acl_text, site_grants
from adapters.endpoint import site_endpoint
from adapters.mqtt import Connection
from gridmodel import InputError, load_site
from tests.adapters.rigs import example_device
from tests.brokers import Mosquitto, record, until
from tests.programs import free_port, program
from tests.sites import battery, coopgrid, write_site

SHIPPED = Path(__file__).parents[2] / "deploy" / "mosquitto" / "mosquitto.conf"
SECRET, ROOT = "c0rrect-h0rse", "coopgrid/v1/home"
MICROGRIDS = [
    {"name": "house"},
    {"name": "barn"},
    {"name": "shed", "device": example_device("opendtu")},
    {"name": "mill", "battery": battery(), "device": example_device("victron")},
]
USERS = ["coopgrid", "house", "barn", "shed", "mill", "homeassistant"]


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """The shipped file, with only its ports, paths and user changed."""
    folder = tmp_path_factory.mktemp("secured")
    printed = coopgrid("acl", write_site(folder, microgrid=MICROGRIDS, mqtt={"home_assistant": True}))
    assert (printed.returncode, printed.stderr) == (0, "")
    broker = Mosquitto(folder, tls=True, passwords=dict.fromkeys(USERS, SECRET), acl=printed.stdout)
    broker.certificate_port = free_port()
    text = SHIPPED.read_text().replace("/etc/mosquitto/coopgrid", str(broker.folder))
    text = text.replace("listener 8883", f"listener {broker.port} 127.0.0.1")
    text = text.replace("listener 8884", f"listener {broker.certificate_port} 127.0.0.1")
    broker.config.write_text(f"{text}user {getpass.getuser()}\n")
    with broker:
        yield broker


def login(folder, broker, /, **settings):
    (folder / "password").write_text(f"{SECRET}\n")
    table = {
        "broker": broker.url,
        "ca_file": str(broker.ca_file),
        "username": "coopgrid",
        "password_file": "password",
    }
    table = {key: value for key, value in (table | settings).items() if value}
    return site_endpoint(load_site(write_site(folder, mqtt=table)))


def by_certificate(folder, broker, user):
    certificate, key = map(str, broker.certificate(user))
    url = f"mqtts://127.0.0.1:{broker.certificate_port}"
    return login(
        folder, broker, broker=url, cert_file=certificate, key_file=key, username=None, password_file=None
    )


@pytest.mark.parametrize(
    ("user", "own"),
    [
        ("house", [f"{ROOT}/house/ack", f"{ROOT}/house/telemetry"]),
        ("shed", ["solar/ac/power"]),
        ("mill", ["N/c0619ab00001/heartbeat"]),
        ("homeassistant", ["homeassistant/status"]),
    ],
)
@pytest.mark.parametrize("certified", [False, True])
async def test_a_device_can_write_only_its_own_topics(tmp_path, secured, user, own, certified):
    tried = [
        f"{ROOT}/{name}/{leaf}" for name in ("house", "barn") for leaf in ("telemetry", "ack", "setpoint")
    ]
    tried += [f"{ROOT}/{leaf}" for leaf in ("status", "clock", "leader", "pause")]
    tried += ["solar/ac/power", "N/c0619ab00001/heartbeat", "homeassistant/status"]
    endpoint = (
        by_certificate(tmp_path, secured, user) if certified else login(tmp_path, secured, username=user)
    )
    async with Connection(login(tmp_path, secured)) as controller, Connection(endpoint) as device:
        heard = record(controller, "#")
        assert await controller.ready(30) and await device.ready(30)
        for topic in tried:
            await device.publish(topic, "x")
        await device.publish(own[0], "last")
        await until(lambda: heard and heard[-1].payload == b"last")
    assert sorted({message.topic for message in heard}) == own


async def test_a_device_reads_only_its_own_commands_and_flash_cannot_be_written(tmp_path, secured):
    override = "W/c0619ab00001/hub4/0/Overrides/Setpoint"
    stored = "W/c0619ab00001/settings/0/Settings/CGwacs/AcPowerSetPoint"
    async with contextlib.AsyncExitStack() as stack:
        controller, house, mill = [
            await stack.enter_async_context(Connection(login(tmp_path, secured, username=user)))
            for user in ("coopgrid", "house", "mill")
        ]
        heard = [record(house, "#"), record(mill, "#")]
        assert all([await connection.ready(30) for connection in (controller, house, mill)])
        for topic in (
            f"{ROOT}/barn/setpoint",
            stored,
            f"{ROOT}/barn/telemetry",
            override,
            f"{ROOT}/house/setpoint",
        ):
            await controller.publish(topic, "x")
        await until(lambda: all(heard))
    assert [[message.topic for message in found] for found in heard] == [
        [f"{ROOT}/house/setpoint"],
        [override],
    ]


async def test_no_connection_is_made_without_proof_from_both_sides(tmp_path, secured, caplog):
    caplog.set_level(logging.DEBUG)
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.crt")
    sound = login(tmp_path, secured)
    attempts = [
        (replace(sound, password=f"{SECRET}!"), "Not authorized"),
        (replace(sound, username=None, password=None), "Not authorized"),
        (login(tmp_path, secured, ca_file="other.crt"), "certificate verify failed"),
        (login(tmp_path, secured, ca_file=None), "certificate verify failed"),
        (replace(sound, host="localhost"), "mismatch"),
    ]
    for endpoint, cause in attempts:
        async with Connection(endpoint) as connection:
            assert cause in await until(lambda: connection.problem)
        assert connection.connects == 0
    assert SECRET not in caplog.text + repr(attempts)


async def test_a_self_signed_broker_is_reached_by_address_under_its_certificates_name(tmp_path, monkeypatch):
    gx = Mosquitto(tmp_path, tls=True, passwords={"coopgrid": SECRET})
    gx.ca_file = gx.folder / "broker.crt"  # its own authority, with a common name and no other, as on a GX
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=venus.local"
    files = ["-keyout", gx.folder / "broker.key", "-out", gx.ca_file]
    subprocess.run([program("openssl"), *request.split(), *files], check=True, capture_output=True)
    with gx:
        async with Connection(login(tmp_path, gx, server_name="venus.local")) as connection:
            assert await connection.ready(30)
        refused = [
            (login(tmp_path, gx), "set server_name"),
            (login(tmp_path, gx, server_name="mars.local"), "not valid for 'mars.local'"),
            (login(tmp_path, gx, server_name="venus.local", ca_file=None), "certificate verify failed"),
        ]
        for endpoint, cause in refused:
            async with Connection(endpoint) as connection:
                assert cause in await until(lambda: connection.problem)
            assert connection.connects == 0
        monkeypatch.setenv("COOPGRID_MQTT_SERVER_NAME", "venus.local")
        async with Connection(login(tmp_path, gx, server_name="mars.local")) as connection:
            assert await connection.ready(30)


async def test_a_missing_client_certificate_is_told_at_once(tmp_path, secured):
    async with Connection(replace(login(tmp_path, secured), port=secured.certificate_port)) as connection:
        assert "certificate" in await until(lambda: connection.problem)


def test_the_environment_outranks_the_site_file_and_the_url_outranks_both(tmp_path, monkeypatch):
    site = load_site(write_site(tmp_path, mqtt={"username": "filed", "password_file": "absent"}))
    monkeypatch.setenv("COOPGRID_MQTT_USERNAME", "exported")
    monkeypatch.setenv("COOPGRID_MQTT_PASSWORD", SECRET)
    exported, typed = site_endpoint(site), site_endpoint(site, "mqtt://me:p%40ss@[::1]:99")
    assert (exported.username, exported.password, str(exported)) == (
        "exported",
        SECRET,
        "mqtt://127.0.0.1:1883",
    )
    assert (typed.username, typed.password, str(typed)) == ("me", "p@ss", "mqtt://[::1]:99")


@pytest.mark.parametrize(
    "url",
    [
        "",
        "localhost:1883",
        "http://h",
        "mqtt://",
        "mqtt://h:0",
        "mqtt://h:99999",
        "mqtt://[::1",
        "mqtt://a b",
        "mqtt://a..b",
    ]
    + [f"mqtt://me:{SECRET}{rest}" for rest in ("", "@", "@h:x", "/x@h", "#@h", "@h/path", "[@h")],
)
def test_a_bad_url_is_bad_input_and_is_not_repeated(tmp_path, url):
    with pytest.raises(InputError, match=r"^--broker: .*write mqtt://HOST:PORT") as refusal:
        site_endpoint(load_site(write_site(tmp_path)), url)
    assert SECRET not in str(refusal.value)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"broker": f"mqtt://me:{SECRET}@h"}, "use password_env or password_file"),
        ({"broker": "tcp://h"}, "does not start with mqtt://"),
        ({"password": SECRET}, "password"),
        ({"username": "me", "password_env": SECRET}, "is not set"),
        ({"username": "me", "password_file": "absent"}, "absent"),
        ({"server_name": "venus.local"}, "use mqtts://"),
        ({"broker": "mqtts://h", "server_name": "venus.local:8883"}, "server_name is not a host name"),
        ({"ca_file": "site.toml"}, "use mqtts://"),
        ({"broker": "mqtts://h", "ca_file": "absent"}, "not a readable file"),
        ({"broker": "mqtts://h", "ca_file": "site.toml"}, "no certificate"),
        ({"broker": "mqtts://h", "cert_file": "site.toml"}, "not a certificate"),
    ],
)
def test_bad_broker_settings_are_named_without_the_secret(tmp_path, table, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        site_endpoint(load_site(write_site(tmp_path, mqtt=table)))
    assert SECRET not in str(refusal.value)


def test_a_microgrid_cannot_take_the_controllers_login(tmp_path):
    with pytest.raises(InputError, match="rename the microgrid"):
        acl_text(site_grants(load_site(write_site(tmp_path, microgrid=[{"name": "coopgrid"}]))))
