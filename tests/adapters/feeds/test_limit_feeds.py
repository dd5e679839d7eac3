import asyncio
from datetime import timedelta
from math import inf

import pytest

from adapters.clock import ManualClock
from adapters.feeds.limits import LimitTopicFeed, LiveLimit
from adapters.mqtt import Connection, Message
from gridmodel.io.sitefile import build_site
from tests.brokers import until
from tests.responses import T0, as_bytes, iso
from tests.sites import CASES, START, battery

HOUSE = {"name": "house", "load_kw": 1, "battery": battery()}
EXPORT = {"max_export_kw": "cap", "stale_export_kw": 1.5}
LISTED = {"value": "[].kw", "start": "[].from", "end": "[].until"}


def minute(count):
    return START + timedelta(minutes=count)


class Topic:
    """A limit's topic on quarter-hour slots, with no broker. Another on the same folder is a restart."""

    def __init__(self, folder=None, started=0, keys=EXPORT, **source):
        document = {"format": 1, "name": "home", "tariff": {"import_price": 1}, "microgrid": [HOUSE | keys]}
        signals = {"cap": {"source": "mqtt", "topic": "cap"} | source}
        self.site, self.changes = build_site(document | {"signal": signals}, CASES / "unwritten.toml"), []
        self.signal = LiveLimit(self.site, "cap", folder, T0 + 60 * started, [self.changes.append])
        self.feed = LimitTopicFeed(
            self.signal, self.site.sources["cap"], self.site.time_grid, ManualClock(START)
        )

    def hear(self, at, payload, retained=False, topic="cap"):
        self.feed.take(Message(topic, as_bytes(payload), retained), T0 + 60 * at)
        self.signal.announce()
        if self.signal.must_save:
            self.signal.save()
        return self.signal.status(T0).error

    def kw(self, *minutes):
        return [self.site.limits.at(minute(at)).kw.min() for at in minutes]

    def is_stale(self, at):
        return self.site.limits.at(minute(at)).stale.any()

    def planned(self, at, slots):
        window = self.site.time_grid.window(minute(at), slots)
        return self.site.limits.in_slots(window, 0.25, minute(at)).min(axis=0)[0].tolist()


def test_a_reading_holds_from_its_own_moment_and_then_goes_stale():
    topic = Topic()
    assert (topic.kw(0), topic.is_stale(0)) == ([1.5], True)
    topic.hear(1, 8)
    assert topic.kw(7) == [8]
    topic.hear(5, 8)
    topic.hear(7, 0.5)
    assert topic.kw(6.9, 7, 16.9, 17) == [8, 0.5, 0.5, 1.5]
    assert (topic.is_stale(16.9), topic.is_stale(17)) == (False, True)
    assert topic.site.limits.next_change(minute(7)) == minute(17)
    assert topic.changes == ["cap"] * 2  # a renewal is no change


@pytest.mark.parametrize("payload", [b"unavailable", b"-1", b"4200", b"{", b"", b'{"kw": 3}'])
def test_a_bad_message_never_raises_the_limit_and_ends_a_high_one(payload):
    for held_kw, then_kw in (8, 1.5), (0, 0):
        topic = Topic()
        topic.hear(0, held_kw)
        assert topic.hear(1, payload)
        assert (topic.kw(1), topic.is_stale(1)) == ([then_kw], True)
        assert topic.hear(2, 6) is None
        assert topic.kw(2) == [6]


def test_a_retained_reading_of_unknown_age_can_only_lower_the_limit():
    high, low = Topic(), Topic()
    high.hear(0, 8, retained=True)
    low.hear(0, 0, retained=True)
    assert high.kw(0) + low.kw(0) == [1.5, 0]


def test_a_relay_needs_one_key():
    topic = Topic(keys={"max_controllable_kw": "cap"}, on_kw=4.2)
    for at, (payload, kw) in enumerate(
        [(b"OFF", inf), (b"on", 4.2), (0, inf), (b"true", 4.2), (b"false", inf)]
    ):
        assert topic.hear(at, payload) is None
        assert topic.kw(at) == [kw]
    assert topic.kw(14) == [4.2]
    assert "is not on, off" in topic.hear(5, 2)
    assert topic.kw(5) == [4.2]


def test_a_heartbeat_keeps_a_relay_that_speaks_only_on_change():
    topic = Topic(keys={"max_controllable_kw": "cap"}, on_kw=4.2, heartbeat_topic="alive", hold_minutes=2)
    topic.hear(0, b"off", retained=True)
    topic.hear(0, b"x", retained=True, topic="alive")
    assert topic.kw(0) == [4.2]
    for at in range(1, 30):
        topic.hear(at, b"x", topic="alive")
    assert topic.kw(30.9, 31) == [inf, 4.2]
    topic.hear(40, b"x", topic="alive")
    assert topic.kw(40) == [4.2]  # it may have switched during the silence


def test_a_list_keeps_its_exact_times_and_a_gap_in_a_new_one_is_stale():
    def rows(*spans):
        return [{"from": T0 + 60 * start, "until": T0 + 60 * end, "kw": kw} for start, end, kw in spans]

    topic = Topic(**LISTED)
    topic.hear(0, rows((0, 7, 8), (7, 9, 0), (9, 60, 8)), retained=True)
    assert topic.kw(6, 7, 9, 60) == [8, 0, 8, 1.5]
    assert topic.planned(0, 6) == [0, 8, 8, 8, 8, 8]
    assert "below zero" in topic.hear(1, rows((0, 60, -2)))
    topic.hear(2, rows((0, 7, 8)))
    assert (topic.kw(5), topic.changes) == ([8], ["cap"])
    topic.hear(3, rows((15, 30, 5), (30, 45, None), (45, 50, 6)))
    assert topic.planned(10, 4) == [8, 5, 1.5, 6]


def test_a_plan_goes_on_with_a_live_reading_but_not_with_a_stale_one():
    topic = Topic()
    topic.hear(1, 8)
    assert topic.planned(2, 96) == [8] * 96
    assert topic.planned(11, 96) == [1.5] * 96


def test_a_plan_expects_the_usual_noon_but_never_in_the_present_slot():
    topic = Topic(hold_minutes=61)
    for hour in range(2 * 24 + 7):
        topic.hear(60 * hour, 2 if hour % 24 == 12 else 8)
    assert topic.planned(54 * 60, 32)[::4] == [8, 8, 8, 8, 8, 8, 2, 8]
    topic.hear(59 * 60, 7)
    assert topic.planned(60 * 60, 2) == [7, 2]
    topic.hear(63 * 60, 0)  # a low limit is taken to last for a while, and not all day
    assert topic.planned(63 * 60, 20)[::4] == [0, 0, 0, 0, 8]


def test_a_restart_keeps_a_low_reading_and_trusts_no_high_one(tmp_path):
    topic = Topic(tmp_path)
    topic.hear(0, 8)
    topic.signal.save()
    assert Topic(tmp_path, started=1).kw(1) == [1.5]
    for at in range(1, 30):  # and then a crash, with no last save
        topic.hear(at, 0)
    assert Topic(tmp_path, started=30).kw(30, 33, 40) == [0, 0, 1.5]


def test_a_restart_keeps_a_list_for_its_own_times(tmp_path):
    Topic(tmp_path, **LISTED).hear(0, [{"from": iso(0), "until": iso(1), "kw": 8}])
    assert Topic(tmp_path, started=30, **LISTED).kw(30, 60) == [8, 1.5]


def test_memory_does_not_grow_with_a_limit_that_keeps_changing():
    topic = Topic()
    for at in range(600):
        topic.hear(at, at % 7)
    assert len(topic.site.limit_signals["cap"].steps.starts) < 20


async def test_a_web_feed_gives_limits_and_says_when_they_change(rig, service):
    service.answer = {"t": [T0, T0 + 420, T0 + 840], "v": [8, 1, 8]}
    house, changes = rig(signals={"cap": service.source()}, microgrid=[HOUSE | EXPORT]), []
    house.feeds.on_limit(changes.append)
    await house.refresh()
    assert [house.site.limits.at(minute(at)).export_kw[0] for at in (6, 7, 21)] == [8, 1, 1.5]
    assert (changes, house.status("cap").horizon_seconds) == (["cap"], 1260)


async def test_the_listener_sees_a_lower_limit_from_a_real_broker(rig, broker):
    source = {"source": "mqtt", "topic": "relay", "value": "state", "on_kw": 4.2, "heartbeat_topic": "alive"}
    async with Connection(broker.endpoint) as ours, Connection(broker.endpoint) as theirs:
        await theirs.ready()
        await theirs.publish("relay", b'{"state": false}', retain=True)
        house = rig(
            signals={"cap": source}, microgrid=[HOUSE | {"max_controllable_kw": "cap"}], connection=ours
        )
        seen = []
        house.feeds.on_limit(lambda _: seen.append(house.site.limits.at(START).controllable_kw[0]))
        running = asyncio.create_task(house.feeds.run())
        await until(lambda: theirs.publish("alive", b"1") and seen)
        await theirs.publish("relay", b'{"state": true}')
        await until(lambda: len(seen) > 1)
        running.cancel()
        await asyncio.gather(running, return_exceptions=True)
    assert seen == [inf, 4.2]
    restarted = rig(signals={"cap": source}, microgrid=[HOUSE | {"max_controllable_kw": "cap"}])
    assert restarted.site.limits.at(START).controllable_kw == [4.2]
