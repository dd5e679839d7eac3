"""`study sizes`, against sums by hand and against the backtest's plant."""

import json
from datetime import timedelta

import numpy as np
import pytest
from typer.testing import CliRunner

from controller.cli.main import app
from controller.studies.sizing.bills import bills
from controller.studies.sizing.trials import sample
from controller.studies.span import Span, stretches
from gridmodel import InputError, load_site
from gridmodel.examples import example_site
from tests.sites import START, battery, write_site


def run(*words):
    done = CliRunner().invoke(app, [*map(str, words), "--json"], catch_exceptions=False)
    return json.loads(done.stdout)


def house(**keys):
    return [{"name": "house", "load_kw": "load", "battery": battery()} | keys]


def test_a_night_rate_saves_its_spread_up_to_the_capacity_or_the_power(tmp_path):
    columns = {"price": ([0.1] * 4 + [0.3] * 20) * 2, "load": [1] * 48}
    site = write_site(tmp_path, columns, tariff={"import_price": "price"}, microgrid=house())
    flags = (
        "--battery-kwh 2 --battery-kwh 10 --battery-kw 1 --battery-kw 5 --cost-per-kwh 100 --cost-per-kw 20"
    )
    report = run("study", "sizes", site, *flags.split(), "--cost-fixed", 50, "--out", tmp_path / "out")
    rows = report["sizes"]
    assert [row["foresight_saving"] for row in rows] == pytest.approx([146, 146, 292, 730], abs=0.1)
    assert [row["foresight_payback_years"] for row in rows] == pytest.approx(
        [270 / 146, 350 / 146, 1070 / 292, 1150 / 730], rel=1e-3
    )
    assert {(row["inverter_saving"], row["inverter_payback_years"]) for row in rows} == {(0, None)}
    assert (report["days"], report["covers_seasons"]) == (2, False)
    assert any("2 days that do not cover the seasons" in warning for warning in report["warnings"])
    assert {row["coopgrid_saving"] for row in rows} == {None}
    assert any("Do not buy on the ceiling" in warning for warning in report["warnings"])
    assert '"name": "inverter, best power"' in (tmp_path / "out" / "sizes.html").read_text()


def test_a_limit_that_varies_counts_at_its_value_in_each_hour(tmp_path):
    """It exports 3 kW for 2 hours, and imports 2 kW for 21. Both limits are zero only in the idle hour."""
    columns = {"load": [0] * 3 + [2] * 21, "pv": [0, 3, 3] + [0] * 21, "cap": [0] + [5] * 23}
    own = house(pv_kw="pv", max_export_kw="cap", max_import_kw="cap")
    site = load_site(
        write_site(tmp_path, columns, tariff={"import_price": 0.3, "export_price": 0.1}, microgrid=own)
    )
    (bill,) = bills([Span(site, START, 24)], None).inverter
    assert (bill.energy, bill.overloaded) == (pytest.approx(42 * 0.3 - 6 * 0.1), False)


def test_a_demand_charge_counts_once_for_each_month_across_a_gap(tmp_path):
    """26 and 28 to 31 January have one peak, of which 5 kW is shaved. 1 February has none to shave."""
    load = [1.0] * 168
    load[12], load[60] = 11, 8
    load[24:48] = [""] * 24
    site = write_site(
        tmp_path,
        {"load": load},
        start=START.replace(day=26),
        tariff={"import_price": 0.2, "demand_charge_per_kw": 10},
        series={"file": "series.csv", "gaps": "unknown"},
        microgrid=house(),
    )
    report = run("study", "sizes", site, "--battery-kwh", 10, "--battery-kw", 5)
    [row] = report["sizes"]
    assert row["foresight_saving"] == pytest.approx(12 * 50 * 5 / 6, abs=0.1)
    assert row["demand_saving"] == pytest.approx(500, abs=0.1)
    assert report["days"] == 6 and any("1.0 days are left out" in text for text in report["warnings"])


def test_a_whole_year_is_not_scaled_and_the_inverter_stores_the_surplus(tmp_path):
    columns = {"load": [0, 1] * 400, "pv": [1, 0] * 400}
    tables = {"control": {"slot_minutes": 720, "horizon_hours": 24}, "microgrid": house(pv_kw="pv")}
    report = run(
        "study",
        "sizes",
        write_site(tmp_path, columns, **tables),
        "--battery-kwh",
        6,
        "--battery-kw",
        1,
        "--loop-days",
        0,
    )
    assert (report["days"], report["covers_seasons"]) == (365, True)
    assert report["yearly_cost_without_battery"] == pytest.approx(365 * 12 * 0.3)
    assert report["sizes"][0]["inverter_saving"] == pytest.approx(365 * 6 * 0.3)


def test_it_agrees_with_the_backtest_s_plant_when_both_open_empty(tmp_path):
    columns = {"price": [0.1] * 5 + [0.4] * 19, "load": [1] * 24, "pv": [0] * 10 + [2] * 3 + [0] * 11}
    cells = battery(initial_soc=0, charge_efficiency=0.9, discharge_efficiency=0.92)
    tariff = {"import_price": "price", "export_price": 0.05}
    site = write_site(tmp_path, columns, tariff=tariff, microgrid=house(pv_kw="pv", battery=cells))
    plant = {row["key"]: 365 * row["saving"] for row in run("backtest", site)["comparison"]}
    [row] = run("study", "sizes", site, "--battery-kwh", 10, "--battery-kw", 5)["sizes"]
    assert row["foresight_saving"] == pytest.approx(plant["optimum"], rel=1e-3)
    assert row["inverter_saving"] == pytest.approx(plant["self_consumption"], rel=1e-3)
    assert 0 < row["inverter_saving"] < row["foresight_saving"]


@pytest.mark.parametrize(
    ("name", "example", "flags", "message"),
    [
        ("sizes", "feeder34", "", "one microgrid with no feeder"),
        ("sizes", "home", "--battery-kwh 0", "--battery-kwh: must be a finite number above 0"),
        ("sizes", "home", "--cost-per-kwh nan", "--cost-per-kwh: must be a finite number"),
        ("sizes", "home", "--start 2020-01-01", "the files cover 2016-05-02 00:00 to 2016-05-30 00:00"),
        ("sizes", "home", " ".join(f"--battery-kwh {k}" for k in range(1, 22)), "63 sizes; the limit is 60"),
        ("shares", "home", "--cost-fixed 100", "--cost-fixed is for the sizes study"),
    ],
)
def test_bad_flags_are_refused(name, example, flags, message):
    with pytest.raises(InputError, match=message):
        run("study", name, example_site(example), *flags.split())


def test_each_demand_window_is_shaved(tmp_path):
    load = [1.0] * 24
    load[8], load[18] = 4, 11
    windows = [{"price_per_kw": 10, "start": f"{hour}:00", "end": f"{hour + 1}:00"} for hour in (8, 18)]
    tariff = {"import_price": 0.2, "demand": windows}
    site = write_site(tmp_path, {"load": load}, tariff=tariff, microgrid=house())
    [row] = run("study", "sizes", site, "--battery-kwh", 10, "--battery-kw", 5)["sizes"]
    assert row["demand_saving"] == pytest.approx(12 * 10 * (4 + 5), abs=0.1)


def test_coopgrid_s_saving_is_what_the_closed_loop_keeps_and_sets_the_payback(tmp_path):
    """The sun comes or not by chance, so no forecast knows how much to buy in the night."""
    sunny = np.random.default_rng(1).integers(0, 2, 24).tolist()
    pv = [kw for day in sunny for kw in (0, 2 * day, 0, 0)]
    site = write_site(
        tmp_path,
        {"price": [0.2, 0.4, 0.4, 0.4] * 24, "load": [0, 0, 1, 0.5] * 24, "pv": pv},
        control={"slot_minutes": 360, "horizon_hours": 24},
        tariff={"import_price": "price", "export_price": 0},
        microgrid=house(pv_kw="pv"),
    )
    flags = (
        "--battery-kwh 2 --battery-kwh 4 --battery-kwh 10 --battery-kw 2 --battery-kw 5 --cost-per-kwh 300"
    )
    report = run("study", "sizes", site, *flags.split(), "--loop-days", 12, "--out", tmp_path / "out")
    rows, days = report["sizes"], report["closed_loop_days"]
    assert [row["closed_loop"] == "run" for row in rows] == [True, False, False, True, False, True]
    start = START + timedelta(days=12)
    backtest = run("backtest", site, "--forecast", "learned", "--start", start.isoformat(), "--days", 12)
    assert days == 10 and backtest["saving_kept"] < 0.9
    kept = rows[-1]["coopgrid_saving"] / rows[-1]["foresight_saving"]
    assert kept == pytest.approx(backtest["saving_kept"], abs=0.06)
    assert rows[-1]["coopgrid_payback_years"] == pytest.approx(3000 / rows[-1]["coopgrid_saving"])
    assert '"name": "coopgrid, 5 kW"' in (tmp_path / "out" / "sizes.html").read_text()


@pytest.mark.parametrize(
    ("tariff", "asked", "months", "days"),
    [({}, 20, [2, 5, 8, 11], 20), ({"demand_charge_per_kw": 9}, 20, [7], 31), ({}, 365, None, 351)],
)
def test_the_closed_loop_samples_each_season_or_a_whole_billing_month(tmp_path, tariff, asked, months, days):
    tables = {"control": {"slot_minutes": 720, "horizon_hours": 24}, "tariff": {"import_price": 0.3} | tariff}
    site = write_site(
        tmp_path, {"load": [1] * 730}, start=START.replace(month=1, day=1), microgrid=house(), **tables
    )
    runs = sample(stretches(load_site(site), None, None), asked)
    assert sum(own.slots for own in runs) == 2 * days
    assert months is None or [own.start.month for own in runs] == months


def test_each_size_takes_the_place_of_several_batteries(tmp_path):
    columns = {"price": [0.1] * 4 + [0.3] * 20, "load": [1] * 24}
    microgrid = house(battery=[battery(name="a"), battery(name="b")])
    site = write_site(tmp_path, columns, tariff={"import_price": "price"}, microgrid=microgrid)
    rows = run("study", "sizes", site, "--battery-kwh", 2, "--battery-kwh", 4, "--battery-kw", 5)["sizes"]
    assert [row["foresight_saving"] for row in rows] == pytest.approx([146, 292], abs=0.1)


@pytest.mark.parametrize("keys", [{"standby_kw": 0.05}, {"inverter_kw": 1}, {"charge_curve": [[0, 0.1]]}])
def test_on_a_flat_tariff_the_inverter_is_at_the_ceiling_and_not_above_it(tmp_path, keys):
    columns = {"load": [0] * 12 + [2] * 12, "pv": [0] * 10 + [4] * 2 + [0] * 12}
    site = write_site(tmp_path, columns, microgrid=house(pv_kw="pv", battery=battery(**keys)))
    [row] = run("study", "sizes", site, "--battery-kwh", 10, "--battery-kw", 5)["sizes"]
    assert row["inverter_saving"] == pytest.approx(row["foresight_saving"], rel=0.005)


def test_of_sizes_that_pay_back_alike_the_smallest_is_named(tmp_path):
    columns = {"price": [0.1] * 4 + [0.3] * 20, "load": [1] * 24}
    site = write_site(tmp_path, columns, tariff={"import_price": "price"}, microgrid=house())
    flags = f"study sizes {site} --battery-kwh 10 --battery-kw 2.495 --battery-kw 10 --cost-per-kwh 300"
    assert "10 kWh, 2.495 kW: 4.1 years" in CliRunner().invoke(app, flags.split()).stdout


def test_sampled_days_with_nothing_to_save_do_not_put_coopgrid_at_the_ceiling(tmp_path):
    site = write_site(
        tmp_path,
        {"price": [0.1, 0.3] * 7 + [0.2] * 4, "load": [1] * 18},
        control={"slot_minutes": 720, "horizon_hours": 24},
        tariff={"import_price": "price"},
        microgrid=house(),
    )
    [row] = run("study", "sizes", site, "--battery-kwh", 10, "--battery-kw", 5)["sizes"]
    assert row["coopgrid_saving"] <= row["inverter_saving"] < row["foresight_saving"]
