import contextlib
import json
import math
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adapters.payloads import PayloadError, read_json
from adapters.protocol import Tick, decode_ack, decode_setpoint, decode_telemetry, decode_tick, encode
from gridmodel import Ack, Setpoint, Telemetry
from tests.adapters.junk import payloads_with
from tests.sites import START

NOON = "2026-01-05T13:00:00+01:00"
READINGS = ["soc", "load_kw", "renewable_kw", "battery_kw", "grid_kw", "voltage_pu", "max_charge_kw"]
KEYS = [*READINGS, "time", "links", "id", "accepted", "reason", "issued_at", "valid_until", "step_seconds"]
SOUND = {"time": NOON, "issued_at": NOON, "valid_until": NOON, "id": "a", "accepted": True}
SOUND |= {"battery_kw": 1, "grid_kw": 1}


def test_a_setpoint_has_exactly_the_documented_fields():
    setpoint = Setpoint(
        id="7", issued_at=START, valid_until=START, battery_kw=-2, grid_kw=1, links={"a-b": 3}
    )
    assert json.loads(encode(setpoint)) == {
        "id": "7",
        "issued_at": "2026-01-05T00:00:00+00:00",
        "valid_until": "2026-01-05T00:00:00+00:00",
        "battery_kw": -2,
        "grid_kw": 1,
        "renewable_limit_kw": None,
        "links": {"a-b": 3},
        "grid_min_kw": None,
        "grid_max_kw": None,
        "battery_min_kw": None,
        "battery_max_kw": None,
        "battery_released": False,
        "assets": {},
    }


def test_a_setpoint_that_is_not_finite_is_never_written():
    with pytest.raises(ValueError):
        encode(Setpoint(id="7", issued_at=START, valid_until=START, battery_kw=math.nan, grid_kw=0))


def test_telemetry_needs_only_the_five_fields_and_ignores_unknown_ones():
    told = {
        "time": NOON,
        "soc": 0.5,
        "load_kw": 2,
        "renewable_kw": 0,
        "battery_kw": -1,
        "firmware": {"v": [1]},
    }
    noon = datetime(2026, 1, 5, 12, tzinfo=UTC)
    expected = Telemetry(time=noon, soc=0.5, load_kw=2, renewable_kw=0, battery_kw=-1)
    assert decode_telemetry(json.dumps(told).encode()) == expected


@pytest.mark.parametrize(
    "value", ['"unavailable"', "null", "NaN", '""', "-2147483647", "true", "1e999", "9" * 400]
)
def test_a_mark_for_no_value_is_missing_and_never_zero(value):
    told = decode_telemetry(f'{{"time": "{NOON}", "load_kw": {value}, "soc": 0.4}}'.encode())
    assert (told.load_kw, told.soc) == (None, 0.4)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "empty"),
        (b"unavailable", "not JSON"),
        (b"\xff\xfe\xfd", "not JSON"),
        (b"[1]", "not a JSON object"),
        (b'{"time": "2026-01-05T12:00:00"}', "offset"),
        (b'{"time": "0001-01-01T00:00:00+14:00"}', "offset"),
        (b"[" * 60000, "nested"),
        (b" " * 70000, "over 65536 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_message_is_refused_with_its_cause(payload, cause):
    with pytest.raises(PayloadError, match=cause):
        decode_telemetry(payload)


def test_the_limit_on_nesting_is_sixteen_levels():
    assert read_json(b"[" * 16 + b"]" * 15 + b",[]]")
    with pytest.raises(PayloadError, match="nested"):
        read_json(b"[" * 17 + b"]" * 17)


def test_an_acks_reason_is_one_short_line():
    ack = decode_ack(
        json.dumps({"id": "a", "accepted": False, "reason": "<b>\x1b[2J\n\ud800" + "x" * 999}).encode()
    )
    assert ack.reason == "<b> [2J  " + "x" * 191


@given(payloads_with(KEYS, SOUND))
def test_no_payload_raises_past_a_decoder_or_gives_what_cannot_be_sent_on(payload):
    for decode in (decode_telemetry, decode_setpoint, decode_ack, decode_tick):
        with contextlib.suppress(PayloadError):
            message = decode(payload)
            assert decode(encode(message)) == message  # `encode` raises for a number that is not finite


@given(st.floats(-1e6, 1e6), st.datetimes(datetime(2000, 1, 1), datetime(2100, 1, 1), timezones=st.just(UTC)))  # noqa: DTZ001
def test_messages_survive_the_wire(kw, time):
    telemetry = Telemetry(time=time, battery_kw=kw, max_charge_kw=kw, links={"a-b": kw})
    setpoint = Setpoint(
        id="é", issued_at=time, valid_until=time, battery_kw=kw, grid_kw=-kw, renewable_limit_kw=kw
    )
    ack, tick = Ack(id="é", accepted=False, reason="hot"), Tick(time, 900)
    decoders = (decode_telemetry, decode_setpoint, decode_ack, decode_tick)
    for message, decode in zip((telemetry, setpoint, ack, tick), decoders, strict=True):
        assert decode(encode(message)) == message
