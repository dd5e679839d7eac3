import pickle
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from forecasting.persistence import Persistence
from gridmodel import InputError, Telemetry, load_site
from gridmodel.intervals import Intervals
from gridmodel.limits.steps import Steps
from gridmodel.limits.values import Limits
from gridmodel.mpc import Forecast, Snapshot, State
from tests.sites import START, battery, write_site

TOPIC = {"source": "mqtt", "topic": "limit"}


def minute(count):
    return START + timedelta(minutes=count)


def site_with(folder, rows=None, source=None, **keys):
    """`rows` are kW by minute, for the signal "cap"."""
    if rows:
        lines = (f"{minute(at).isoformat()},{kw}\n" for at, kw in rows.items())
        (folder / "cap.csv").write_text("time,cap\n" + "".join(lines))
    house = {"name": "house", "load_kw": 1, "battery": battery()} | keys
    signals = {"cap": ({"file": "cap.csv"} if rows else {}) | (source or {})} if rows or source else {}
    return load_site(write_site(folder, microgrid=[house], signal=signals))


def test_a_column_of_the_series_needs_no_further_key(tmp_path):
    house = {"name": "house", "load_kw": 1, "max_export_kw": "cap"}
    site = load_site(write_site(tmp_path, {"cap": [5, 2, 9]}, microgrid=[house]))
    slots = site.time_grid.window(START, 4)
    assert site.limits.in_slots(slots, 1)[:2, 0].tolist() == [[np.inf] * 4, [5, 2, 9, 2]]
    assert site.limits.at(minute(179)).stale.sum() == 0
    assert site.limits.at(minute(180)).stale[:, 0].tolist() == [False, True, False]
    assert site.grid_limits_kw[0] == [-2]


def test_a_limit_that_falls_at_minute_7_holds_from_minute_7(tmp_path):
    rows = {at: 1 if 7 <= at < 12 else 8 for at in range(120)}
    limits = (site := site_with(tmp_path, rows, max_import_kw="cap")).limits
    assert [limits.at(minute(at)).import_kw[0] for at in (6.99, 7, 11.99, 12, 0)] == [8, 1, 1, 8, 8]
    assert [limits.over(minute(6), minute(end)).import_kw[0] for end in (7, 7.01, 60)] == [8, 1, 1]
    assert [limits.next_change(minute(at)) for at in (0, 7, 12, 120)] == [*map(minute, (7, 12, 120)), None]
    slots = site.time_grid.window(START, 2)
    assert limits.in_slots(slots, 1)[0, 0].tolist() == [1, 8]  # the first slot's mean is 7.4
    assert site.signals.known("cap", slots).tolist() == [1, 8]
    assert limits.in_slots(slots, 1, now=minute(12))[0, 0].tolist() == [8, 8]


def test_the_last_change_in_a_list_is_not_lifted_by_the_stale_value(tmp_path):
    for last_kw, later_kw in (0, 0), (9, 4):
        rows = {0: 8, 300: 6, 427: last_kw}
        site = site_with(tmp_path, rows, {"gaps": "hold"}, max_export_kw="cap", stale_export_kw=4)
        limits = site.limits.at(minute(3000))
        assert (limits.export_kw[0], limits.stale[1, 0]) == (later_kw, True)


@pytest.mark.parametrize("column", ["cap (%)", "cap_percent", "cap [A]"])
def test_a_limit_in_percent_or_amperes_is_not_taken_for_kw(tmp_path, column):
    (tmp_path / "cap.csv").write_text(
        f"time,{column}\n{minute(0).isoformat()},60\n{minute(60).isoformat()},30\n"
    )
    with pytest.raises(InputError, match="but a limit is in kW"):
        site_with(tmp_path, source={"file": "cap.csv"}, max_export_kw="cap")
    site = site_with(tmp_path, source={"file": "cap.csv", "scale": 0.1}, max_export_kw="cap")
    assert site.limits.at(minute(0)).export_kw == [6]


def test_a_gap_has_the_stale_value_and_never_that_of_the_day_before(tmp_path):
    rows = {60 * hour: 9 for hour in range(48) if hour != 36}
    site = site_with(tmp_path, rows, {"gaps": "unknown"}, max_export_kw="cap", stale_export_kw=1.5)
    assert site.limits.at(minute(36 * 60)).export_kw == [1.5]
    slots = site.time_grid.window(minute(35 * 60), 3)
    assert site.limits.in_slots(slots, 1, now=minute(35 * 60))[1, 0].tolist() == [9, 1.5, 9]


def test_a_fuse_stands_beside_a_varying_limit(tmp_path):
    site = site_with(tmp_path, {0: 30, 60: 4}, max_import_kw="cap", max_amps=25)
    assert [site.limits.at(minute(at)).import_kw[0] for at in (0, 60)] == [17.25, 4]
    assert [kw[0] for kw in site.grid_limits_kw] == [-17.25, 4]
    assert site_with(tmp_path, max_amps=25, phase="b").grid_limits_kw[1] == [5.75]


def test_the_controllable_limit_exempts_the_load_and_adds_a_solar_surplus(tmp_path):
    limits = site_with(tmp_path, max_controllable_kw=4.2, max_import_kw=12).limits.at(START)
    for load_kw, solar_kw, devices_kw in (3, 0, 4.2), (1, 6, 9.2), (4, 3, 4.2), (10, 0, 2):
        net_kw = np.array([load_kw - solar_kw], dtype=float)
        assert limits.grid_range_kw(net_kw)[1] - net_kw == pytest.approx([devices_kw])


def test_limits_are_stored_and_read_back_whole(tmp_path):
    limits = site_with(tmp_path, source=TOPIC, max_export_kw="cap", stale_export_kw=0.1).limits.at(START)
    assert limits.to_json() == {
        "kw": [[None], [0.1], [None]],
        "stale": [[False], [True], [False]],
        "uncommanded_kw": 0.0,
        "falls_at": [],
    }
    read = Limits.from_json(limits.to_json())
    assert (read.kw.tolist(), read.stale.tolist()) == (limits.kw.tolist(), limits.stale.tolist())


def test_the_state_and_the_forecast_carry_the_limits_to_a_solver_with_no_signals(tmp_path):
    site = site_with(tmp_path, {0: 1, 30: 8, 60: 6, 90: 3, 120: 9, 150: 9}, max_import_kw="cap")
    slots, seen = site.time_grid.window(START, 3), Snapshot(minute(40))
    sent = State.measured(site, seen), Persistence(site).forecast(seen, slots)
    (state, forecast), bare = pickle.loads(pickle.dumps(sent)), site_with(tmp_path)
    assert state.limits_now(bare).import_kw == [8]
    assert state.limits_ahead(bare, forecast).import_kw.tolist() == [[8, 3, 9]]
    assert state.limits_ahead(bare, forecast.part(slice(1, None))).import_kw.tolist() == [[3, 9]]
    assert State.initial(site).limits_ahead(site, Forecast.recorded(site, slots)).import_kw.tolist() == [
        [1, 3, 9]
    ]
    fallen = State.measured(site, Snapshot(START))
    assert fallen.limits_ahead(site, forecast).import_kw.tolist() == [[1, 3, 9]]
    assert fallen.limits_ahead(site, replace(forecast, limits_kw=None)).import_kw.tolist() == [[1, 1, 1]]


def test_an_island_exchanges_nothing_whatever_the_limits(tmp_path):
    site = site_with(tmp_path, {0: 8, 60: 6}, max_import_kw="cap")
    state = State.measured(site, Snapshot(START, {"house": Telemetry(time=START, soc=0.5, on_grid=False)}))
    ahead = state.limits_ahead(site, Forecast.recorded(site, site.time_grid.window(START, 2)))
    assert not (state.limits_now(site).kw[:2].any() or ahead.kw[:2].any())
    assert site.limits.at(START).import_kw == [8]


def test_the_lowest_over_any_span_is_that_found_second_by_second():
    dice = np.random.default_rng(1)
    for _ in range(50):
        starts = dice.integers(0, 60, 6).astype(float)
        rows = Intervals(starts, starts + dice.integers(0, 15, 6), dice.integers(0, 9, 6).astype(float))
        holding = [rows.values[(rows.starts <= t) & (t < rows.ends)] for t in range(100)]
        first, length = dice.integers(0, 80, 10), dice.integers(1, 20, 10)
        kw, stale = Steps.of(rows).lowest(first * 1.0, 1.0 * first + length, 4.5)
        spans = [holding[a : a + n] for a, n in zip(first, length, strict=True)]
        assert kw.tolist() == [min(min(own, default=4.5) for own in span) for span in spans]
        assert stale.tolist() == [any(not len(own) for own in span) for span in spans]


@pytest.mark.parametrize(
    ("rows", "source", "keys", "cause"),
    [
        (None, None, {"max_export_kw": -3}, "a limit is 0 or more"),
        ({0: 2, 60: -3}, None, {"max_export_kw": "cap"}, "is -3 at 2026-01-05 01:00 UTC.*scale = -1"),
        ({0: 2, 60: 1e8}, None, {"max_export_kw": "cap"}, "a limit is 0 to"),
        ({0: 0, 60: 4200}, None, {"max_export_kw": "cap"}, 'unit = "W"'),
        (None, TOPIC, {"max_import_kw": "cap"}, "add stale_import_kw"),
        (None, None, {"max_import_kw": 5, "stale_import_kw": 2}, "name one in max_import_kw"),
        (None, TOPIC, {"max_import_kw": "cap", "stale_import_kw": 2, "pv_kw": "cap"}, "a live limit too"),
        (None, TOPIC | {"on_kw": 4}, {"pv_kw": "cap"}, "only for a limit"),
        (None, TOPIC | {"on_kw": 4, "scale": 0.001}, {"max_import_kw": "cap"}, "leave scale out"),
        (None, None, {"max_amps": 25, "off_grid": True}, "no grid for max_amps"),
        (None, None, {"phase_voltage_v": 120}, "add max_amps"),
        (None, None, {"phase": "a", "battery": battery(phase="b")}, 'has phase "b"'),
    ],
)
def test_a_limit_that_cannot_be_right_is_refused(tmp_path, rows, source, keys, cause):
    with pytest.raises(InputError, match=cause):
        site_with(tmp_path, rows, source, **keys)
