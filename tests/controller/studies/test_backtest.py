"""The closed loop and its four comparisons, against sums done by hand."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest

from controller.planners import make_planner
from controller.studies import optimum as optimum_module
from controller.studies.backtest import backtest
from controller.studies.optimum import optimum
from controller.studies.runs import controlled, saving_kept
from controller.studies.self_consumption import self_consumption
from controller.studies.span import Span, choose_span
from controller.studies.variants import alone, with_window
from controller.studies.workers import Workers
from gridmodel import InputError, load_site
from gridmodel.mpc import State
from tests.simulator.small_sites import LINK
from tests.sites import CASES, START, battery, case_path, write_site

PRICED = {"import_price": "price"}


def span_of(folder, columns, days=None, **tables):
    return choose_span(load_site(write_site(folder, columns, **tables)), None, days)


def house(**changes):
    return [{"name": "house", "load_kw": 2, "battery": battery()} | changes]


def backtested(span, forecast="perfect"):
    document = backtest(span, forecast, Workers()).to_dict()
    return document, {row["key"]: row for row in document["comparison"]}


def test_feeder34_keeps_its_saving_under_noise_with_an_eight_hour_window(feeder34):
    document, ways = backtested(choose_span(with_window(feeder34, 8), None, 1), "noisy")
    expected = json.loads((CASES / "expected.json").read_text())["feeder34"]
    assert document["optimum"] == pytest.approx(expected["best"], abs=expected["tolerance"])
    assert document["idle"] == pytest.approx(expected["idle"], abs=0.001)
    assert 0.99 <= document["saving_kept"] <= 1.0001
    assert (document["violations"], ways["idle"]["violations"]) == (0, 1)
    assert document["objective"] < ways["alone"]["cost"] < ways["self_consumption"]["cost"] < document["idle"]
    assert [way["stored_at_end_kwh"] for way in ways.values()] == pytest.approx([240] * 5, abs=0.01)


def test_a_source_curtailed_to_nothing_is_not_freed_past_the_export_limit():
    site = with_window(load_site(case_path("negative-price")), 1)
    run = controlled(Span(site, datetime(2016, 5, 8, 9, tzinfo=UTC), 8), "noisy")
    assert run.tally.curtailed_kwh > 100
    assert run.tally.violations == 0


def test_a_battery_with_no_final_soc_ends_as_it_began(tmp_path):
    """It moves the 4 kWh of the expensive hours to the cheap ones, and keeps its opening charge."""
    document, ways = backtested(
        span_of(tmp_path, {"price": [0.1, 0.1, 0.5, 0.5]}, tariff=PRICED, microgrid=house())
    )
    assert document["idle"] == pytest.approx(2.4)
    assert (document["objective"], document["optimum"]) == pytest.approx((0.8, 0.8), abs=1e-4)
    assert [way["stored_at_end_kwh"] for way in ways.values()] == pytest.approx([5] * 5, abs=1e-3)


def test_energy_missing_at_the_end_is_bought_at_the_highest_price(tmp_path):
    """A one-hour window gives 2 kWh in each expensive hour, and has one hour at 1 kW to put them back."""
    columns = {"price": [0.5, 0.5, 0.1], "fee": [0.6, 0.6, 0.0]}
    slow = house(battery=battery(max_charge_kw=1, max_discharge_kw=2))
    tariff = PRICED | {"export_price": "fee"}
    span = span_of(tmp_path, columns, tariff=tariff, microgrid=[slow[0] | {"load_kw": 0}])
    document, ways = backtested(span.on(with_window(span.site, 1)))
    assert ways["coopgrid"]["stored_at_end_kwh"] == pytest.approx(2, abs=1e-3)
    assert ways["coopgrid"]["settlement"] == pytest.approx(3 * 0.5, abs=1e-3)
    assert document["objective"] == pytest.approx(-4 * 0.6 + 0.1 + 1.5, abs=1e-3)


def test_energy_that_final_soc_asks_for_is_no_loss_against_idle(tmp_path):
    document, ways = backtested(span_of(tmp_path, None, microgrid=house(battery=battery(final_soc=0.9))))
    assert ways["coopgrid"]["stored_at_end_kwh"] == pytest.approx(9, abs=1e-3)
    assert document["objective"] == pytest.approx(document["idle"], abs=1e-3)


def test_the_rule_stores_a_surplus_covers_a_deficit_and_returns_to_its_level(tmp_path):
    sunny = house(pv_kw="pv", max_export_kw=1, max_import_kw=4)
    run = self_consumption(span_of(tmp_path, {"pv": [6, 6, 0, 0, 0, 0, 0]}, microgrid=sunny))
    assert run.schedule.battery_kw[0] == pytest.approx([4, 1, -2, -2, -2, -1, 2])
    assert run.schedule.curtail_kw[0] == pytest.approx([0, 2, 0, 0, 0, 0, 0])
    assert run.tally.violations == 0


def test_each_alone_has_no_link_and_the_same_prices(tmp_path):
    """Together, a's surplus of 10 kW reaches b as 9 kW in place of being sold for nothing."""
    microgrids = [{"name": "a", "load_kw": 0, "pv_kw": 10}, {"name": "b", "load_kw": 10}]
    document, ways = backtested(span_of(tmp_path, None, microgrid=microgrids, link=[LINK]))
    assert (document["objective"], ways["alone"]["cost"]) == pytest.approx((24 * 0.3, 24 * 3.0), abs=1e-3)


def test_alone_keeps_the_export_price_of_a_substation(feeder34):
    span = choose_span(feeder34, None, 1)
    assert alone(span).truth.export_price == pytest.approx(span.truth.import_price)


def test_a_demand_charge_starts_afresh_each_month(tmp_path):
    """Peaks of 10 and 6 kW. The battery takes 2 kW off each."""
    span = span_of(
        tmp_path,
        {"load": [0, 10, 0, 0, 6, 0]},
        start=datetime(2026, 1, 31, 21, tzinfo=UTC),
        tariff={"import_price": 0.1, "demand_charge_per_kw": 10},
        microgrid=house(load_kw="load", battery=battery(max_discharge_kw=2)),
    )
    document, _ = backtested(span)
    assert (document["idle"], document["objective"]) == pytest.approx((161.6, 121.6), abs=1e-3)
    assert [month["month"] for month in document["months"]] == ["2026-01", "2026-02"]
    peaks = [(month["idle_peak_kw"], month["peak_kw"]) for month in document["months"]]
    assert np.array(peaks) == pytest.approx(np.array([(10, 8), (6, 4)]), abs=1e-3)


def test_with_nothing_to_save_all_of_it_is_kept(tmp_path):
    document, _ = backtested(span_of(tmp_path, None, microgrid=[{"name": "house", "load_kw": 1}]))
    assert document["saving_kept"] == 1
    assert "nothing to save" in document["warnings"][0]
    assert saving_kept(idle=10, achieved=11, optimum=10) == 0


@pytest.mark.parametrize("demand_charge", [0, 3])
def test_the_optimum_in_pieces_is_that_of_one_plan(tmp_path, monkeypatch, demand_charge):
    rng = np.random.default_rng(0)
    span = span_of(
        tmp_path,
        {"price": rng.uniform(0.1, 0.5, 240).round(3), "load": rng.uniform(0, 6, 240).round(3)},
        days=10,
        start=datetime(2026, 1, 27, tzinfo=UTC),
        control={"slot_minutes": 60, "horizon_hours": 24},
        tariff=PRICED | {"demand_charge_per_kw": demand_charge},
        microgrid=house(load_kw="load", battery=battery(final_soc=0.5, charge_efficiency=0.9)),
    )
    monkeypatch.setattr(optimum_module, "PIECE_DAYS", 3)
    best, whole = optimum(span), make_planner(span.site).plan(State.initial(span.site), span.truth)
    assert best.pieces == (2 if demand_charge else 3)
    assert best.run.cost == pytest.approx(whole.objective, rel=1e-4)


@pytest.mark.parametrize(("day", "slots"), [("2026-03-29T00:00+01:00", 23), ("2026-10-25T00:00+02:00", 25)])
def test_a_day_is_a_local_day(tmp_path, day, slots):
    tariff = {"import_price": 0.1, "period": [{"start": "18:00", "end": "19:00", "import_price": 0.5}]}
    site = load_site(write_site(tmp_path, timezone="Europe/Berlin", tariff=tariff))
    document, _ = backtested(choose_span(site, datetime.fromisoformat(day), 1), "learned")
    assert document["slots"] == slots
    assert (document["idle"], document["objective"]) == pytest.approx(
        (slots / 10 + 0.4, slots / 10), abs=1e-3
    )


def test_a_span_past_the_data_is_refused(tmp_path):
    site = load_site(write_site(tmp_path, {"price": [0.1] * 60}, tariff=PRICED))
    with pytest.raises(InputError, match=r'"price" has no value at 2026-01-07 12:00.*--days 2 or fewer'):
        choose_span(site, None, 3)
    with pytest.raises(InputError, match=r"no value at 2025-01-05 00:00.*choose another --start"):
        choose_span(site, START.replace(year=2025), None)


def test_a_live_signal_has_no_past(tmp_path):
    live = {"price": {"source": "mqtt", "topic": "price"}}
    with pytest.raises(InputError, match='"price" has no past on file'):
        choose_span(load_site(write_site(tmp_path, tariff=PRICED, signal=live)), None, 1)
