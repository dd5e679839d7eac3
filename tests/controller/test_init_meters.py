"""`coopgrid init` on awkward meter exports: the right power, or a warning whose advice gives it."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

from gridmodel import InputError
from tests.controller.test_init import FLAT, run
from tests.gridmodel.tables.test_meter_files import feed, meter_reading
from tests.meter_files import home_hours

HOURS = home_hours(4)
NET = (HOURS["load_kw"] - HOURS["pv_kw"]).round(3)
BOUGHT, SOLD = NET.clip(lower=0), (-NET).clip(lower=0)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init(table, flags=""):
    """What was printed, and the power at the meter."""
    pd.DataFrame(table).to_csv("own.csv")
    shutil.rmtree("new", ignore_errors=True)
    done = run(f"init new --meter own.csv {FLAT} {flags}")
    power = pd.read_csv("new/power.csv", index_col="time")
    return done.stdout + done.stderr, power["load_kw"] - power.get("pv_kw", 0)


def labelled(bought, sold, **others):
    parts = (pd.DataFrame({"Type": k, "kWh": kwh} | others) for k, kwh in ((bought, BOUGHT), (sold, SOLD)))
    return pd.concat(parts).sort_index()


@pytest.mark.parametrize(
    "labels",
    [("Active Import Interval", "Active Export Interval"), ("Consumption", "Surplus"), ("pobór", "oddanie")],
)
def test_import_and_export_are_known_by_their_labels(labels):
    assert init(labelled(*labels))[1].tolist() == pytest.approx(NET.tolist())


@pytest.mark.parametrize("table", [{"Osto (kWh)": BOUGHT, "Myynti (kWh)": SOLD}, labelled("Osto", "Myynti")])
def test_an_export_under_an_unknown_name_is_not_left_out_unasked(table):
    with pytest.raises(InputError, match="follows the sun") as error:
        init(table, "--import-column Osto")
    both, alone = re.search("add (.*), or (.*)", str(error.value)).groups()
    assert init(table, f"--import-column Osto {both}")[1].tolist() == pytest.approx(NET.tolist())
    assert init(table, f"--import-column Osto {alone}")[1].tolist() == pytest.approx(BOUGHT.tolist())


@pytest.mark.parametrize("first", ["General", "kWh"])
def test_a_series_that_takes_a_column_and_a_label_can_be_named(first):
    table = labelled("General", "Solar", Volts=230 + NET)
    with pytest.raises(InputError, match="--import-column 'kWh & General'"):
        init(table, f"--import-column {first}")
    power = init(table, "--import-column 'kWh & General' --export-column 'kWh & Solar'")[1]
    assert power.tolist() == pytest.approx(NET.tolist())


def test_a_column_of_costs_is_passed_over():
    power = init({"Consumption (kWh)": BOUGHT, "Estimated Cost (p)": 25 * BOUGHT})[1]
    assert power.tolist() == pytest.approx(BOUGHT.tolist())


def test_tariff_registers_may_be_empty_while_the_other_counts():
    day = NET.index.hour >= 7
    table = {"HT (kWh)": BOUGHT.where(day), "NT (kWh)": BOUGHT.where(~day)}
    assert init(table, "--import-column HT --import-column NT")[1].tolist() == pytest.approx(BOUGHT.tolist())


def test_a_signed_meter_s_totals_are_those_of_the_bill():
    printed = init({"Grid (kW)": NET})[0]
    assert f"Import: {BOUGHT.sum():.1f} kWh" in printed and f"Export: {SOLD.sum():.1f} kWh" in printed


@pytest.mark.parametrize("mark", [-9999, 65535])
def test_a_logger_s_mark_for_a_fault_is_a_gap(mark):
    faulty = NET.mask((NET.index.day == 2) & (NET.index.hour % 4 == 1), mark)
    printed, power = init({"Grid (kW)": faulty})
    assert "may mark a fault" in printed and "may mark a fault" in run("series own.csv --timezone UTC").stderr
    assert power.tolist() == pytest.approx(faulty.mask(faulty == mark).tolist(), nan_ok=True)


def test_a_counter_s_outage_is_a_gap_and_not_a_level_load():
    count = (5000 + HOURS["load_kw"].cumsum()).drop(HOURS.index[10:40])
    printed, power = init({"Import (kWh)": count})
    assert np.flatnonzero(power.isna()).tolist() == list(range(9, 40))
    spread = init({"Import (kWh)": count}, re.search("evenly, add (.*)", printed)[1])[1]
    assert spread.sum() == pytest.approx(count.iloc[-1] - count.iloc[0])


def test_a_column_that_is_empty_at_night_is_given_advice_that_works():
    table = {"Import (kWh)": BOUGHT, "Export (kWh)": SOLD.where(SOLD > 0)}
    with pytest.raises(InputError, match="no whole day") as error:
        init(table)
    power = init(table, re.search(r"add (--set \S+)", str(error.value))[1])[1]
    assert power.tolist() == pytest.approx(NET.tolist())


@pytest.mark.parametrize(
    ("first", "start"),
    [("2025-06-01 01:00", "2025-06-01T00:00:00+02:00"), ("2025-10-24", "2025-10-24T01:00:00+02:00")],
)
def test_hours_that_may_be_ends_or_may_keep_no_summer_time_are_warned_of(first, start):
    table = {"Grid (kW)": NET.set_axis(pd.date_range(first, periods=len(NET), freq="h"))}
    printed, power = init(table, re.search(r"warning: own.csv: .* add (--set \S+)", init(table)[0])[1])
    assert power.index[0] == start and power.tolist() == pytest.approx(NET.tolist())
    assert "warning: own.csv" not in printed


def test_green_button_s_daily_totals_and_demand_are_not_offered_to_be_added_up(tmp_path):
    daily, demand = meter_reading(1, [48_000] * 2, seconds=86400), meter_reading(2, [9000] * 192, uom=38)
    (tmp_path / "own.xml").write_text(feed(*daily, *demand, *meter_reading(3, [2000] * 48, seconds=3600)))
    assert "Import: 96.0 kWh, at most 2 kW" in run(f"init new --meter own.xml {FLAT}").stdout
