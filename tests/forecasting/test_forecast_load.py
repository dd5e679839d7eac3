import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from forecasting import forecast_load
from gridmodel import InputError
from tests.sites import CASES

BERLIN = "Europe/Berlin"


@pytest.fixture(scope="module")
def year():
    table = pd.read_csv(CASES / "year.csv", index_col="time")
    return table.set_axis(pd.to_datetime(table.index, utc=True).tz_convert(BERLIN))


def office(times):
    """10 kW from 8 to 17 on working days by the local clock, and else 2 kW."""
    return pd.Series(2.0 + 8 * ((times.hour >= 8) & (times.hour < 17) & (times.weekday < 5)), times)


def span(start, days, step="30min", zone=BERLIN):
    first = pd.Timestamp(start)
    return pd.date_range(first, first + pd.Timedelta(days=days), freq=step, tz=zone, inclusive="left")


@pytest.mark.slow
def test_a_day_ahead_it_beats_the_naive_forecasts_and_its_band_holds_four_slots_in_five(year):
    ratios = []
    for name in ["G3-A", "G1-A", "H0-A", "lv_semiurb4", "mv_comm"]:
        load = year[name]
        starts = range(14 * 48, len(load) - 48, 4 * 48)  # every fourth day meets all weekdays
        forecast = pd.concat([forecast_load(load.iloc[:k], load.index[k : k + 48]) for k in starts])
        actual = load[forecast.index]
        naive = min((load.shift(lag)[forecast.index] - actual).abs().mean() for lag in (48, 7 * 48))
        ratios.append((forecast.p50 - actual).abs().mean() / naive)
        assert 0.72 <= actual.between(forecast.p10, forecast.p90).mean() <= 0.88, name
    assert np.mean(ratios) <= 0.8


def test_more_history_gives_a_better_forecast(year):
    load = year["mv_comm"]

    def error(days):
        starts = range(60 * 48, 300 * 48, 11 * 48)
        forecasts = pd.concat(
            [forecast_load(load.iloc[k - days * 48 : k], load.index[k : k + 48]) for k in starts]
        )
        return (forecasts.p50 - load).abs().mean()

    assert error(1) > error(7) > error(28)


@pytest.mark.parametrize("first", [2, 60, 5000, 5017, 14547])  # the last is in autumn's repeated hour
def test_nothing_at_or_after_the_first_slot_is_seen(year, first):
    load = year["H0-A"]
    slots, spoilt = load.index[first : first + 48], load.copy()
    spoilt.iloc[first:] = 1e6
    pd.testing.assert_frame_equal(forecast_load(spoilt, slots), forecast_load(load.iloc[:first], slots))
    spoilt.iloc[first - 1] *= 2
    assert not forecast_load(spoilt, slots).equals(forecast_load(load, slots))


def test_order_repeats_and_missing_values_change_nothing(year):
    load, slots = year["G3-A"].iloc[:1500], year.index[1500:1548]
    blanks = pd.Series([np.nan, np.inf] * 20, load.index[100:140] + pd.Timedelta("7min"))
    messy = pd.concat([load, load.iloc[-300:], blanks]).sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(forecast_load(messy, slots[::-1]), forecast_load(load, slots).iloc[::-1])


@pytest.mark.parametrize(
    ("measured", "asked"), [("1min", "30min"), ("1h", "15min"), ("15min", "1h"), ("7min", "1h")]
)
def test_any_step_of_history_serves_any_step_of_slots(measured, asked):
    slots = span("2026-02-06", 3, asked)  # Friday to Sunday
    forecast = forecast_load(office(span("2026-01-09", 28, measured)), slots)
    assert (forecast.p50 - office(slots)).abs().mean() < 0.15


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        (BERLIN, "2026-03-29"),
        (BERLIN, "2026-10-25"),
        ("Australia/Sydney", "2026-04-05"),
        ("America/Santiago", "2026-09-05"),
    ],
)
def test_habits_follow_the_local_clock_across_its_change(zone, start):
    slots = span(start, 3, zone=zone)
    history = office(pd.date_range(end=slots[0], periods=28 * 48, freq="30min"))
    for given_as in (history, history.tz_convert("UTC"), history.tz_localize(None)):
        assert (forecast_load(given_as, slots).p50 - office(slots)).abs().max() < 1


def test_a_gap_is_not_taken_for_zero():
    history = pd.Series(5.0, span("2026-01-01", 20))
    history["2026-01-15 06:00":"2026-01-20 20:00"] = np.nan
    np.testing.assert_allclose(forecast_load(history, span("2026-01-21", 1)), 5.0, rtol=0.01)


def test_one_hour_of_history_gives_its_level_and_a_wide_band():
    times = span("2026-01-01 10:00", 1, "15min", zone=None)
    forecast = forecast_load(pd.Series([2.0, 2.2, 1.8, 2.0], times[:4]), times[4:])
    np.testing.assert_allclose(forecast.p50, 2.0, rtol=0.05)
    assert (forecast.p90 - forecast.p10 > 1).all()


def test_an_export_that_ended_months_ago_still_gives_the_weekly_pattern():
    slots = span("2026-06-01", 7)
    assert (forecast_load(office(span("2026-01-01", 35)), slots).p50 - office(slots)).abs().max() < 1


def test_a_jump_in_a_steady_load_is_followed_at_once():
    times = span("2026-01-01", 21)
    history = pd.Series(1.0, times[:-20])
    history.iloc[-4:] = 5.0
    assert forecast_load(history, times[-20:]).p50.iloc[0] > 3.5


@pytest.mark.parametrize(
    ("history", "cause"),
    [
        (pd.Series([], dtype=float), "no value before"),
        (pd.Series(np.nan, span("2026-01-01", 1)), "no value before"),
        (pd.Series(1.0, span("2026-01-05", 1)), "no value before"),
        (pd.Series([1.0, 2.0]), "indexed by time"),
    ],
)
def test_a_history_with_nothing_to_go_on_is_refused(history, cause):
    with pytest.raises(InputError, match=cause):
        forecast_load(history, span("2026-01-05", 1))


@pytest.mark.filterwarnings("error")
@given(
    samples=st.lists(
        st.tuples(st.integers(1, 40) | st.integers(1, 100_000), st.floats(-1e6, 1e6) | st.just(0.0)),
        min_size=1,
    ),
    count=st.integers(0, 60),
    minutes=st.sampled_from([1, 7, 15, 60, 1440, 10080]),
    zone=st.sampled_from([None, "UTC", "Asia/Kathmandu", "Australia/Lord_Howe"]),
)
def test_any_history_gives_finite_ordered_quantiles(samples, count, minutes, zone):
    first = pd.Timestamp("2026-04-05 12:00", tz=zone)
    history = pd.Series(
        [kw for _, kw in samples], [first - pd.Timedelta(minutes=10 * ago) for ago, _ in samples]
    )
    slots = pd.date_range(first, periods=count, freq=f"{minutes}min")
    forecast = forecast_load(history, slots)
    assert forecast.index.equals(slots) and list(forecast) == ["p10", "p50", "p90"]
    assert np.isfinite(forecast.to_numpy()).all()
    assert (forecast.p10 <= forecast.p50).all() and (forecast.p50 <= forecast.p90).all()
    assert history.min() < 0 or (forecast.p10 >= 0).all()


def test_a_meters_mark_of_a_fault_is_no_load():
    times = pd.date_range("2026-01-05", periods=96, freq="h", tz="UTC")
    history = pd.Series(2.0, times[:72])
    history.iloc[[30, -1]] = -2147483647, 2147483647
    np.testing.assert_allclose(forecast_load(history, times[72:]).p50, 2, atol=0.01)
