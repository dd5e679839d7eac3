from datetime import UTC, datetime

import pytest

from gridmodel import InputError
from gridmodel.io.responses.fields import timed_values
from gridmodel.settings.sources import Fields
from tests.responses import HOUR, T0, iso


def rows(document, origin=T0, **fields):
    """(start, end, value), with times in minutes."""
    found = timed_values([document], Fields(**fields))
    return [*zip((found.starts - origin) / 60, (found.ends - origin) / 60, found.values, strict=True)]


def lengths(minutes):
    document = {"t": [T0 + 60 * minute for minute in minutes], "v": [1] * len(minutes)}
    return [end - start for start, end, _ in rows(document, value="v[]", start="t[]")]


@pytest.mark.parametrize(
    ("starts", "expected"),
    [
        ([0, 60, 120, 135, 150], [60, 60, 15, 15, 15]),
        ([0, 15, 30, 90, 150], [15, 15, 60, 60, 60]),
        ([0, 180, 360], [180, 180, 180]),
    ],
)
def test_a_change_of_resolution_is_followed(starts, expected):
    assert lengths(starts) == expected


@pytest.mark.parametrize(
    ("starts", "step"),
    [
        ([0, 60, 240, 300], 60),
        ([0, 15, 45, 60], 15),
        ([0, 60, 75, 90], 15),
        ([0, 60, 120, 300, 480, 540], 60),
    ],
)
def test_no_value_is_stretched_over_missing_rows(starts, step):
    assert lengths(starts) == [step] * len(starts)


def test_with_only_end_times_a_value_holds_before_its_stamp():
    document = [{"until": "2026-01-05T00:30:00.0000000Z", "kw": 2}, {"until": iso(1), "kw": "3.5"}]
    assert rows(document, value="[].kw", end="[].until") == [(0, 30, 2), (30, 60, 3.5)]


def test_a_star_joins_today_and_tomorrow():
    prices = {"today": [{"at": iso(0), "p": 1}], "tomorrow": [{"at": iso(1), "p": 2}], "unit": "ct"}
    found = rows({"homes": [prices]}, value="homes[0].*[].p", start="homes[0].*[].at", scale=0.5)
    assert found == [(0, 60, 0.5), (60, 120, 1)]


def test_an_object_can_have_times_as_keys():
    assert rows({"kw": {iso(1): 2, iso(0): 1}}, value="kw") == [(0, 60, 1), (60, 120, 2)]


@pytest.mark.parametrize("missing", [None, "unavailable", "", "NaN", float("inf"), -2147483647])
def test_a_missing_value_is_a_gap_and_never_zero(missing):
    document = {"t": [T0, T0 + HOUR, T0 + 2 * HOUR], "v": [1, missing, 3]}
    assert rows(document, value="v", start="t") == [(0, 60, 1), (120, 180, 3)]


@pytest.mark.parametrize("order", [1, -1])
def test_a_repeated_local_hour_is_settled_by_the_lists_order(order):
    times = [f"2025-10-26 0{hour}:00" for hour in (1, 2, 2, 3)]
    document = {"t": times[::order], "v": [1, 2, 3, 4][::order]}
    midnight = datetime(2025, 10, 26, tzinfo=UTC).timestamp()
    found = rows(document, midnight, value="v", start="t", timezone="Europe/Berlin")
    assert found == [(-60, 0, 1), (0, 60, 2), (60, 120, 3), (120, 180, 4)]


@pytest.mark.parametrize(
    ("document", "fields", "cause"),
    [
        ({"v": [1, 2]}, {}, "list of values with no times"),
        ({"v": [1, 2], "t": [T0]}, {"start": "t"}, "gives 1 times for 2 values"),
        ({"v": [1, 2], "t": [0, 1]}, {"start": "t"}, '"0" is not a time'),
        ({"v": [1], "t": [T0]}, {"start": "t"}, "give both start and end"),
        ({"v": [1], "t": ["2026-01-05T00:00"]}, {"start": "t"}, "no UTC offset; set timezone"),
        ({"v": [1], "t": ["2026-03-29T02:30"]}, {"start": "t", "timezone": "Europe/Berlin"}, "skipped"),
        ({"v": [1], "times": [T0]}, {"start": "time"}, 'did you mean "times"'),
        ({"v": [1], "t": [{"at": T0}]}, {"start": "t.at"}, r"put \[\] after"),
        ({"v": [True], "t": [T0], "u": [T0 + 1]}, {"start": "t", "end": "u"}, "is not a number"),
        ({"v": [1], "t": [T0], "u": [T0]}, {"start": "t", "end": "u"}, "which is not later"),
    ],
)
def test_what_cannot_be_placed_in_time_is_refused(document, fields, cause):
    with pytest.raises(InputError, match=cause):
        rows(document, value="v", **fields)
