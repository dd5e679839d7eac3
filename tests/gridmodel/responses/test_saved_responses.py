import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridmodel import InputError
from gridmodel.io.responses.saved import read_response
from gridmodel.slots import SlotGrid
from tests.responses import (
    HOUR,
    T0,
    acknowledgement,
    as_bytes,
    auction,
    iso,
    period,
    publication,
    rate,
    spoiled,
    weather,
)
from tests.sites import START

HOURS = auction(period(0, 2, {1: 50, 2: -70}))


def on_slots(document, minutes=60, column=None):
    response = read_response(as_bytes(document))
    return response.columns[column or response.default].intervals.on_slots(SlotGrid(minutes))


def reads_as(document, expected, minutes=60, column=None):
    series = on_slots(document, minutes, column)
    assert series.index[0] == START
    np.testing.assert_allclose(series, expected)


def test_omitted_points_repeat_up_to_the_periods_end():
    reads_as(publication(auction(period(0, 4, {1: 50, 3: -70}))), [0.05, 0.05, -0.07, -0.07])


def test_nothing_is_filled_across_periods():
    reads_as(publication(auction(period(0, 1, {1: 50}), period(1, 3, {2: 70}))), [0.05, np.nan, 0.07])


def test_a_point_missing_from_a_full_curve_is_unknown():
    reads_as(publication(auction(period(0, 3, {1: 50, 3: 70}), curve="A01")), [0.05, np.nan, 0.07])


def test_each_price_holds_for_its_own_interval_when_the_resolution_changes():
    mixed = publication(auction(period(0, 1, {1: 40}), period(1, 2, {1: 10, 2: 20, 4: 70}, "PT15M")))
    reads_as(mixed, [0.04, 0.04, 0.04, 0.04, 0.01, 0.02, 0.02, 0.07], minutes=15)
    reads_as(mixed, [0.04, 0.03])


@pytest.mark.parametrize(("hours", "quarters"), [(23, 92), (25, 100)])
def test_a_clock_change_day_has_its_own_number_of_quarters(hours, quarters):
    reads_as(publication(auction(period(0, hours, {1: 10}, "PT15M"))), [0.01] * quarters, minutes=15)


@pytest.mark.parametrize("other", [{"sequence": 2}, {"contract": "A07"}])
def test_the_coupled_auction_is_kept_though_another_is_finer(other):
    finer = auction(period(0, 2, {1: 999}, "PT15M"), **other)
    reads_as(publication(finer, auction(period(0, 2, {1: 50}), sequence=1)), [0.05, 0.05])


@pytest.mark.parametrize(("hour", "price"), [(-365 * 24, 0.06), (0, 0.015)])
def test_unnumbered_auctions_are_told_apart_by_the_markets_resolution_on_that_day(hour, price):
    both = [auction(period(hour, hour + 1, {1: minutes}, f"PT{minutes}M")) for minutes in (15, 60)]
    assert on_slots(publication(*both)).tolist() == [pytest.approx(price)]


def test_a_repeated_series_counts_once():
    reads_as(publication(HOURS, HOURS), [0.05, -0.07])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_response_saved_by_an_editor_reads_the_same(encoding):
    text = "\r\n" + publication(HOURS, "<!-- Liège -->").decode() + "\r\n"
    reads_as(text.encode(encoding), [0.05, -0.07])


def test_octopus_rates_come_oldest_first_in_pounds():
    page = {"next": None, "results": [rate(0.5, 1, -2), rate(0, 0.5, 20)]}
    reads_as(page, [0.21, -0.021], minutes=30)
    reads_as(page, [0.20, -0.02], minutes=30, column="value_exc_vat")


def test_of_paired_octopus_rates_direct_debit_is_taken():
    pair = [rate(0, 2, 30, payment_method="NON_DIRECT_DEBIT"), rate(0, 2, 20, payment_method="DIRECT_DEBIT")]
    reads_as({"results": pair}, [0.21, 0.21])


def test_mean_radiation_belongs_to_the_hour_before_its_stamp():
    times = ["2026-01-05T02:00", "2026-01-05T03:00", "2026-01-05T04:00"]
    values = [100, None, 300]
    response = weather(
        times, block="hourly", offset=HOUR, shortwave_radiation=values, shortwave_radiation_instant=values
    )
    reads_as(response, [100, np.nan, 300], column="shortwave_radiation")
    assert on_slots(response, column="shortwave_radiation_instant").index[0].timestamp() == T0 + HOUR


def test_weather_in_epoch_seconds_takes_no_offset():
    reads_as(weather([T0, T0 + 900], offset=HOUR, temperature_2m=[4, 5]), [4, 5], minutes=15)


AWATTAR = {
    "data": [
        {
            "start_timestamp": T0 * 1000,
            "end_timestamp": (T0 + HOUR) * 1000,
            "marketprice": 80,
            "unit": "Eur/MWh",
        }
    ]
}
CHARTS = {
    "unix_seconds": [T0, T0 + HOUR],
    "price": [80, 90],
    "unit": "EUR / MWh",
    "license_info": "CC BY 4.0",
}


def test_saved_spot_prices_come_out_for_each_kwh():
    reads_as(AWATTAR, [0.08])
    reads_as(CHARTS, [0.08, 0.09])
    assert "CC BY 4.0" in " ".join(read_response(as_bytes(CHARTS)).notes)


@pytest.mark.parametrize("table", [b"time,kw\n", b"", b"[Meter 1] export\ntime;kw\n", b"<DATE>,<KW>\n"])
def test_a_table_is_left_to_the_table_reader(table):
    assert read_response(table) is None


REFUSED = {
    "No matching data found": acknowledgement("No matching data found for Data item"),
    "refused the request: Too long a span": acknowledgement("Too long a span"),
    "not well-formed XML": publication(HOURS)[:-20],
    "DOCTYPE": b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>',
    "holds no ENTSO-E day-ahead prices": publication(HOURS).replace(b"A44", b"A65"),
    "only intraday": publication(auction(period(0, 1, {1: 5}), contract="A07")),
    "mixes currency": publication(HOURS, auction(period(2, 3, {1: 5}), currency="PLN")),
    'position "3" is not from 1 to 2': publication(auction(period(0, 2, {3: 5}))),
    '"5,5" is not a number': publication(auction(period(0, 1, {1: "5,5"}))),
    "not a whole number of PT60M": publication(auction(period(0, 1.5, {1: 5}))),
    "two values for 2026-01-05 01:00 UTC": publication(HOURS, auction(period(1, 2, {1: 5}))),
    "is not MWH or KWH": publication(auction(period(0, 1, {1: 5}), unit="MAW")),
    "limit of 200,000": publication(auction(period(0, 500_000, {1: 5}, "PT1M"))),
    "limit of 8 MB": b"[" + b" " * 8_000_000,
    "values with no times": [0.1, 0.2, 0.3],
    "not JSON: line 1": b'// prices\r\n{"results": []}',
    "nested too deeply": b"[" * 100_000,
    "has no valid_to": {"results": [{"valid_from": iso(0), "value_inc_vat": 1, "value_exc_vat": 1}]},
    "Latitude must be": {"error": True, "reason": "Latitude must be in range"},
    "a value for each of the 2 times": weather([T0, T0 + 900], rain=[1]),
    "utc_offset_seconds is missing": {"hourly": {"time": ["2026-01-05T00:00"], "rain": [1]}},
    "not a response of": {"prices": 3},
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_response_is_refused_with_its_cause(cause):
    with pytest.raises(InputError, match=cause):
        read_response(as_bytes(REFUSED[cause]))


GOOD = [
    publication(auction(period(0, 1, {1: 40}), period(1, 2, {1: 10, 4: 70}, "PT15M"), sequence=1)),
    {"next": None, "results": [rate(0.5, None, -2), rate(0, 0.5, 20, payment_method=None)]},
    weather(["2026-01-05T00:00", "2026-01-05T00:15"], diffuse_radiation=[1, None], temperature_2m=[3, 4]),
    AWATTAR,
    CHARTS,
]


@settings(max_examples=400)
@given(st.sampled_from(GOOD).flatmap(spoiled))
def test_any_response_gives_ordered_finite_values_or_a_message(data):
    try:
        response = read_response(data)
    except InputError as error:
        assert str(error).encode() and "\n" not in str(error)
        return
    for column in response.columns.values() if response else ():
        found = column.intervals
        assert np.isfinite(found.values).all()
        assert (found.starts < found.ends).all() and (found.ends[:-1] <= found.starts[1:]).all()
