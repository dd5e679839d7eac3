"""Slots stay even in UTC, and signals are estimated where they are unknown."""

from datetime import UTC, datetime, timedelta
from math import nan
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmodel import InputError
from gridmodel.intervals import Intervals
from gridmodel.signals import Signals
from gridmodel.slots import SlotGrid

BERLIN = ZoneInfo("Europe/Berlin")
HOURS = SlotGrid(60)
MONDAY = datetime(2026, 1, 5, tzinfo=UTC)


@pytest.mark.parametrize(("month", "day", "count"), [(3, 30, 92), (6, 1, 96), (10, 26, 100)])
def test_a_local_day_has_as_many_slots_as_it_has_quarter_hours(month, day, count):
    grid = SlotGrid.for_zone(15, BERLIN)
    slots = grid.window(datetime(2025, month, day, tzinfo=BERLIN), 110)
    assert (slots.tz_convert(BERLIN).day == day).sum() == count
    assert set(np.diff(slots)) == {timedelta(minutes=15)}


@pytest.mark.parametrize("name", ["Asia/Kolkata", "Asia/Kathmandu", "Australia/Adelaide", "America/St_Johns"])
def test_hourly_slots_meet_local_hours(name):
    zone = ZoneInfo(name)
    grid, time = SlotGrid.for_zone(60, zone), datetime(2026, 7, 1, 8, 20, tzinfo=zone)
    assert (grid.floor(time), grid.end(time)) == (time.replace(minute=0), time.replace(hour=9, minute=0))


def test_a_slot_is_the_time_weighted_mean_of_what_covers_it():
    minutes = np.array([[45, 120, 8], [0, 45, 4], [200, 240, 3], [240, 250, 9]], dtype=float)
    means = Intervals(minutes[:, 0] * 60, minutes[:, 1] * 60, minutes[:, 2]).on_slots(HOURS)
    assert means.tolist() == pytest.approx([5, 8, nan, 3], nan_ok=True)  # ten minutes do not make an hour


@given(st.lists(st.tuples(st.integers(1, 9000), st.floats(-100, 100)), min_size=1, max_size=20))
def test_slots_keep_the_energy_of_uneven_intervals(rows):
    seconds, kw = np.array([*rows, (3600 - sum(row[0] for row in rows) % 3600, 1)], dtype=float).T
    means = Intervals(seconds.cumsum() - seconds, seconds.cumsum(), kw).on_slots(HOURS)
    assert means.sum() == pytest.approx(seconds @ kw / 3600, abs=1e-8)


def test_a_mistyped_year_is_refused_before_it_fills_the_memory():
    with pytest.raises(InputError, match="mistyped year"):
        Intervals(np.array([0, 4e9]), np.array([60, 4e9 + 60]), np.ones(2)).on_slots(SlotGrid(1))


def signals_with(values, start=MONDAY):
    signals = Signals(HOURS, BERLIN)
    signals.update("price", pd.Series(values, HOURS.window(start, len(values)), dtype=float))
    return signals


def test_past_its_end_a_signal_is_the_median_of_earlier_days_and_is_marked():
    signals = signals_with([hour + level for level in (100, 900, 200) for hour in range(24)])
    rows, estimated = signals.filled(["price", 7.0], HOURS.window(MONDAY + timedelta(hours=71), 3))
    assert rows.tolist() == [[223, 200, 201], [7, 7, 7]]
    assert estimated.tolist() == [[False, True, True], [False, False, False]]


def test_estimates_follow_local_time_across_a_clock_change():
    saturday = datetime(2025, 3, 29, tzinfo=BERLIN)
    rows, _ = signals_with(range(24), saturday).filled(
        ["price"], HOURS.window(saturday + timedelta(days=1), 4)
    )
    assert rows.tolist() == [[0, 1, 3, 4]]


def test_a_signal_with_no_values_is_never_zero():
    signals, slots = Signals(HOURS, BERLIN), HOURS.window(MONDAY, 2)
    assert np.isnan(signals.known("price", slots)).all()
    with pytest.raises(InputError, match='"price" has no values'):
        signals.filled(["price"], slots)


def test_an_update_lies_over_what_is_known_and_old_days_are_dropped():
    signals = signals_with([1] * 48)
    before = signals.copy()
    signals.update(
        "price", pd.Series([2, nan, 2, 2], HOURS.window(MONDAY + timedelta(hours=46), 4)), keep_days=1
    )
    assert signals.series("price").tolist() == [1] * 21 + [2, 1, 2, 2]
    assert before.series("price").tolist() == [1] * 48
