import asyncio
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.clock import ManualClock
from adapters.feeds.live import LiveSignal
from adapters.feeds.readings import RunningMeans
from adapters.feeds.service import refresh_once
from adapters.feeds.topic import TopicFeed
from adapters.mqtt import Connection, Message
from gridmodel import load_site
from gridmodel.io.sitefile import build_site
from gridmodel.slots import SlotGrid
from tests.brokers import Mosquitto, until
from tests.responses import T0, as_bytes, iso, spoiled
from tests.sites import CASES, START, write_site

PRICES = [{"from": iso(0), "until": iso(1), "price": 0.1}, {"from": iso(1), "until": iso(3), "price": 0.2}]


class Topic:
    """A topic's signal on quarter-hour slots, with no broker."""

    def __init__(self, **source):
        document = {"format": 1, "name": "home", "tariff": {"import_price": 1}, "microgrid": [{"name": "a"}]}
        signals = {"kw": {"source": "mqtt", "topic": "meter"} | source}
        self.site = build_site(document | {"signal": signals}, CASES / "unwritten.toml")
        self.signal = LiveSignal(self.site, "kw", None)
        self.feed = TopicFeed(self.signal, self.site.sources["kw"], self.site.time_grid, ManualClock(START))

    def hear(self, minute, payload, retained=False):
        self.feed.take(Message("meter", as_bytes(payload), retained), T0 + 60 * minute)
        return self.signal.status(T0).error

    @property
    def values(self):
        return self.site.signals.series("kw").tolist()


def test_readings_are_weighted_by_time_and_the_latest_reaches_into_the_next_slot():
    topic = Topic(scale=0.001)
    for minute, watts in [(0, 3000), (5, 9000), (6, 0), (12, 6000)]:
        assert topic.hear(minute, watts) is None
    assert topic.values == pytest.approx([(3 * 5 + 9 * 1 + 0 * 6 + 6 * 3) / 15, 6])


def test_a_stopped_meter_leaves_a_gap():
    topic = Topic()
    topic.hear(0, 3)
    topic.hear(46, b" 5.5\n")
    np.testing.assert_array_equal(topic.values, [3, np.nan, np.nan, 5.5])


@pytest.mark.parametrize("payload", [b"unavailable", b'"unknown"', b"null", b"NaN", b"", b"-2147483647"])
def test_no_value_is_missing_and_never_zero(payload):
    topic = Topic()
    topic.hear(0, 4)
    assert "no value" in topic.hear(1, payload)
    assert topic.values == [4]
    topic.hear(14, 8)
    assert topic.values[0] == 6  # a minute of each, and nothing known between


def test_a_retained_reading_counts_only_by_its_own_time():
    untimed, timed = Topic(), Topic(value="kw", start="time", timezone="Europe/Berlin")
    assert "may be of any age" in untimed.hear(0, 5, retained=True)
    assert "older than hold_minutes" in timed.hear(11, {"time": "2026-01-05T01:00:00", "kw": 5}, True)
    assert "is to come" in timed.hear(0, {"time": iso(1), "kw": 5})
    assert untimed.values == timed.values == []
    assert timed.hear(9, {"time": "2026-01-05T01:00:00", "kw": 5}, retained=True) is None
    assert timed.values == [5]


def test_a_late_reading_does_not_replace_a_newer_one():
    topic = Topic(value="kw", start="time")
    topic.hear(2, {"time": T0 + 120, "kw": 5})
    topic.hear(3, {"time": T0 + 60, "kw": 9})
    assert topic.values == [5]


def test_readings_count_again_after_the_clock_was_a_year_ahead():
    topic = Topic()
    topic.hear(365 * 1440, 9)
    topic.hear(0, 5)
    assert topic.site.signals.known("kw", topic.site.time_grid.window(START, 1)) == [5]


def test_a_list_with_no_times_is_refused_with_the_cause():
    topic = Topic()
    assert "list of values with no times" in topic.hear(0, [0.1, 0.2])
    assert topic.values == []


@given(st.lists(st.tuples(st.integers(1, 1500), st.integers(-50, 50)), min_size=1, max_size=12))
def test_running_means_equal_a_second_by_second_average(readings):
    means, seconds, found, time = RunningMeans(SlotGrid(15), 600), np.full(21 * 900, np.nan), {}, 0
    for wait, value in readings:
        time += wait
        seconds[time : time + 600] = value
        slots = means.add(T0 + time, value)
        found |= zip((slots.starts - T0) / 900, slots.values, strict=True)
    rows = enumerate(seconds.reshape(-1, 900))
    assert found == pytest.approx({k: np.nanmean(row) for k, row in rows if not np.isnan(row).all()})


SHAPES = [
    ({}, 4.5),
    ({"value": "kw", "start": "time"}, {"time": iso(0), "kw": 4.5}),
    ({"value": "[].price", "start": "[].from", "end": "[].until"}, PRICES),
    ({}, {iso(0): 1, iso(1): 2}),
]


@settings(max_examples=200)
@given(st.sampled_from(SHAPES), st.data(), st.booleans())
def test_no_payload_raises_and_a_refused_one_changes_no_value(shape, data, retained):
    source, good = shape
    topic = Topic(**source)
    assert topic.hear(0, good) is None
    before = topic.values
    if error := topic.hear(1, data.draw(spoiled(good)), retained):
        assert not error.startswith("unexpected")
        np.testing.assert_array_equal(topic.values, before)
    assert not (np.abs(topic.values) > 1e9).any()


async def test_the_manuals_topics_through_a_real_broker_and_a_restart(tmp_path, rig, documented):
    signals = {name: documented(name) for name in ("substation", "prices")}
    with Mosquitto(tmp_path) as broker:
        async with Connection(broker.endpoint) as connection:
            await connection.ready()
            await connection.publish("home/prices", as_bytes(PRICES), retain=True)
            run = rig(signals=signals, connection=connection)
            running = asyncio.create_task(run.feeds.run())
            await until(lambda: run.values("prices"))
            await connection.ready()
            for watts in [*range(500), 250_000]:
                connection.publish(signals["substation"]["topic"], as_bytes({"total_act_power": watts}))
            await until(lambda: run.values("substation") == [250])
            running.cancel()
            await asyncio.wait([running])
    assert rig(signals=signals).values("prices") == [0.1, 0.2, 0.2]


async def test_a_single_plan_picks_up_a_retained_list(tmp_path, monkeypatch):
    monkeypatch.setattr("adapters.feeds.service.LISTEN_SECONDS", 60)
    hour = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    prices = {(hour + timedelta(hours=k)).isoformat(): k for k in range(3)}
    with Mosquitto(tmp_path) as broker:
        async with Connection(broker.endpoint) as connection:
            await connection.ready()
            await connection.publish("prices", as_bytes(prices), retain=True)
        signals = {"spot": {"source": "mqtt", "topic": "prices"}}
        site = load_site(write_site(tmp_path, signal=signals, mqtt={"broker": broker.url}))
        refresh_once(site)  # from within a running loop, as in a notebook
    assert site.signals.series("spot").tolist() == [0, 1, 2]
