"""Slots on a clock that changes, steps, sleeps or is late."""

import asyncio
import time
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest

from controller.control.records import SlotBegan, SlotRecord
from controller.daemon.ticks import slot_ticks
from gridmodel import load_site
from gridmodel.slots import SlotGrid
from tests.brokers import until
from tests.daemons import bench
from tests.sites import START, write_site


@pytest.mark.parametrize(
    ("zone", "midnight", "count"),
    [
        ("Europe/Berlin", "2026-03-29T00:00+01:00", 92),
        ("Australia/Sydney", "2026-04-05T00:00+11:00", 100),
    ],
)
@pytest.mark.slow
async def test_the_day_of_a_clock_change_has_even_slots_and_local_tariff_hours(
    broker, tmp_path, zone, midnight, count
):
    tariff = {"import_price": 0.1, "period": [{"start": "17:00", "end": "18:00", "import_price": 0.5}]}
    control = {"slot_minutes": 15, "horizon_hours": 1}
    site = load_site(write_site(tmp_path, timezone=zone, tariff=tariff, control=control))
    start = datetime.fromisoformat(midnight).astimezone(UTC)
    async with bench(site, broker, tmp_path, start) as rig:
        await rig.dispatched()
        expensive = []
        while (now := rig.clock.now().astimezone(site.zone)).day == start.astimezone(site.zone).day:
            expensive += [f"{now:%H:%M}"] * int(rig.decision.forecast.import_price[0] > 0.2)
            await rig.dispatched(900)
    starts = [record.start for record in rig.told(SlotRecord)]
    assert len(starts) == count
    assert {later - earlier for earlier, later in pairwise(starts)} == {timedelta(minutes=15)}
    assert expensive == ["17:00", "17:15", "17:30", "17:45"]


async def test_a_blocked_event_loop_runs_the_slot_late_once_and_counts_it(make_site, broker, tmp_path):
    async with bench(make_site(), broker, tmp_path, START + timedelta(seconds=3599.5)) as rig:
        await rig.dispatched()
        time.sleep(2)
        rig.clock.advance(2)
        await until(lambda: "slot" in rig.triggers)
        await rig.advance(1)
        assert rig.triggers == ["start", "slot"]
        assert rig.told(SlotBegan)[1:] == [SlotBegan(START + timedelta(hours=1), 1.5, 0)]
        assert rig.events("late") == ["the slot began 1.5 s late"]


async def test_the_scheduler_does_not_drop_a_tick_that_is_over_a_second_late():
    ticks, grid = [], SlotGrid(1440, (int(time.time()) + 2) % 86400)
    boundary = grid.end(datetime.now(UTC))
    with slot_ticks(grid, lambda: ticks.append(datetime.now(UTC))):
        await asyncio.sleep(0)
        time.sleep(max(boundary.timestamp() + 1.2 - time.time(), 0) % 86400)
        await until(lambda: ticks)
    assert len(ticks) == 1
    assert ticks[0] - boundary > timedelta(seconds=1)


async def test_after_a_sleep_only_the_present_slot_runs_and_the_rest_are_counted(make_site, broker, tmp_path):
    async with bench(make_site(), broker, tmp_path) as rig:
        await rig.dispatched()
        await rig.dispatched(3.5 * 3600)
        assert rig.triggers == ["start", "slot"]
        assert rig.told(SlotBegan)[-1].missed == 2
        assert rig.decision.forecast.hours[0] == 0.5
        assert rig.told(SlotRecord)[0].hours == 0  # nothing was measured meanwhile


async def test_a_clock_set_back_gets_a_new_plan_and_leases_on_the_new_time(make_site, broker, tmp_path):
    async with bench(make_site(), broker, tmp_path, START + timedelta(hours=2)) as rig:
        house = rig.devices["house"]
        await rig.dispatched()
        assert house.last.battery_kw < 0
        await rig.dispatched(-7200)
        assert (house.last.issued_at, house.last.valid_until) == (START, START + timedelta(minutes=1))
        assert house.last.battery_kw > 0
        assert rig.events("clock")
