"""`coopgrid init` on a user's own files, by flags and on a terminal."""

import json
import os
import pty
import re
import shlex
import subprocess
import tomllib

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from controller.cli.main import app
from gridmodel import InputError, load_site
from gridmodel.examples import example_names
from tests.meter_files import home_hours, write_column, write_meter
from tests.sites import COOPGRID

SITE = "--timezone Europe/Berlin --battery-kwh 10 --battery-kw 5"
FLAT = f"{SITE} --price 0.3 --export-price 0.08"


def run(line):
    return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)


def signal(name):
    return load_site("new/site.toml").signals.series(name).to_numpy()


@pytest.fixture(autouse=True)
def hours(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = home_hours(4)
    write_meter("meter.csv", table)
    write_column("solar.csv", 1000 * table["pv_kw"], "Yield (Wh)")
    write_column("prices.csv", table["spot"], "Price (EUR/MWh)")
    return table


def test_a_net_meter_gives_a_backtest_with_no_hindsight_whose_idle_cost_is_the_bill(hours):
    done = run(f"init new --meter meter.csv {FLAT} --night-price 0,1 --night 22-6 --fuse 3x25")
    assert "2 days to learn from" in done.stderr
    report = json.loads(run("backtest new/site.toml --json").stdout)
    assert (report["forecast"], report["start"], report["slots"]) == (
        "learned",
        "2016-05-04T00:00:00+02:00",
        48,
    )
    net = (hours["load_kw"] - hours["pv_kw"])[48:]
    price = np.where(net < 0, 0.08, np.where((net.index.hour >= 22) | (net.index.hour < 6), 0.1, 0.3))
    assert report["idle"] == pytest.approx(price @ net, abs=1e-3)
    assert report["optimum"] <= report["objective"] < report["idle"]
    assert load_site("new/site.toml").microgrids[0].max_import_kw == 17.25


def test_the_backtest_is_the_last_week_without_a_gap_and_a_gap_is_not_zero():
    table = home_hours(28)
    write_meter("meter.csv", table.drop(table.index[25 * 24 + 3]))
    done = run(f"init new --meter meter.csv {FLAT}")
    assert "7 days from 2016-05-20" in done.stdout and not done.stderr
    assert np.flatnonzero(np.isnan(signal("load_kw"))).tolist() == [25 * 24 + 3]


def test_a_solar_file_restores_the_load_and_prices_are_not_known_before_their_auction(hours):
    tariff = "--prices prices.csv --import-fee 0.15 --tax-rate 19% --export-price spot --demand-charge 9"
    run(f"init new --meter meter.csv --solar solar.csv {SITE} {tariff}")
    assert signal("load_kw") == pytest.approx(hours["load_kw"], abs=1e-3)
    assert signal("pv_kw") == pytest.approx(hours["pv_kw"], abs=1e-3)
    site = load_site("new/site.toml")
    bought, sold, estimated = site.prices(site.time_grid.window(site.start, 48), known_at=site.start)
    spot = hours["spot"][48:72].to_numpy() / 1000
    assert (bought[:24], sold[:24]) == (pytest.approx((spot + 0.15) * 1.19), pytest.approx(spot))
    assert estimated.tolist() == [False] * 24 + [True] * 24
    assert site.tariff.demand_charge_per_kw == 9


@pytest.mark.parametrize("layout", ["signed", "registers", "rows", "two files", "workbook", "load"])
def test_each_layout_gives_the_same_power_at_the_meter(hours, layout):
    net = hours["load_kw"] - hours["pv_kw"]
    bought, sold, flags = net.clip(lower=0), (-net).clip(lower=0), "--meter own.csv"
    if layout == "signed":
        write_column("own.csv", -net, "Grid (kW)")
        flags += " --set meter.scale=-1"
    elif layout == "registers":
        day = net.index.hour >= 7
        pd.DataFrame({"Import 1": bought * day, "Import 2": bought * ~day, "Export": -sold}).to_csv("own.csv")
        flags += " --unit kWh --import-column 'Import 1' --import-column 'Import 2'"
    elif layout == "rows":
        parts = (pd.DataFrame({"Register": k, "kWh": v}) for k, v in (("Afname", bought), ("Injectie", sold)))
        pd.concat(parts).sort_index().to_csv("own.csv")
    elif layout == "two files":
        write_column("own.csv", bought, "kWh")
        flags += f" --export-file {write_column('sold.csv', sold, 'kWh')}"
    elif layout == "workbook":
        pd.DataFrame({"Bezug (kWh)": bought, "Einspeisung (kWh)": sold}).to_excel("own.xlsx")
        flags = "--meter own.xlsx"
    else:
        hours.to_csv("own.csv")
        flags = "--load own.csv --solar own.csv"
    run(f"init new {flags} {FLAT}")
    assert signal("load_kw") - signal("pv_kw") == pytest.approx(net, abs=1e-3)


def test_no_unit_is_assumed_and_the_advice_works_as_typed(hours):
    write_column("solar.csv", hours["pv_kw"], "Yield")
    line = f"init new --meter meter.csv --solar solar.csv {FLAT}"
    with pytest.raises(InputError, match="states no unit") as error:
        run(line)
    run(f"{line} {re.search('add (--.*?),', str(error.value))[1]}")
    assert signal("pv_kw") == pytest.approx(hours["pv_kw"], abs=1e-3)


def test_unlikely_values_are_warned_of():
    swapped = "--import-column Export --export-column Import"
    warned = run(f"init new --meter meter.csv {swapped} {SITE} --price 30 --export-price 0 --fuse 1kW").stderr
    for doubt in (
        "site.toml: tariff: import_price: 30 EUR per kWh is very high",
        "like solar power",
        "the fuse",
    ):
        assert doubt in warned


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--meter meter.csv", "missing: --timezone; --price or --prices; --battery-kwh; --battery-kw"),
        (FLAT, "missing: --meter or --load"),
        (f"--meter meter.csv {SITE} --price 0.3", "--export-price is missing"),
        (f"--meter meter.csv {FLAT} --night-price 0.1", "--night is missing"),
        (f"--meter meter.csv {FLAT} --prices prices.csv", "--price and --prices: choose one"),
        (f"--meter meter.csv {FLAT} --fuse 25", "--fuse: .* neither phases and amperes"),
        (f"--meter meter.csv {FLAT} --battery-kw nan", "--battery-kw: .* not a number"),
        (f"--meter meter.csv {FLAT} --set meter.stmap=end", 'did you mean "stamp"'),
        (f"--meter meter.csv {FLAT} --example home", "--example is written as it is"),
        (f"--meter metre.csv {FLAT}", 'did you mean "meter.csv"'),
        (f"--meter prices.csv {FLAT}", "is not power or energy"),
        (f"--meter meter.csv --export-column none --solar solar.csv {FLAT}", "no export was read"),
        (f"--meter meter.csv --prices later.csv {SITE}", "give prices for the same days"),
        (f"--meter meter.csv --prices prices.csv {SITE} --export-price 0 --currency SEK", "they are in EUR"),
        (f"--meter short.csv {FLAT}", "no whole day without a gap"),
        (f"--meter daily.csv {FLAT}", "a value every 24 hours"),
        (f"--meter sensor.csv {FLAT}", "the export alone"),
    ],
)
def test_what_is_missing_or_wrong_is_named_and_nothing_is_written(hours, flags, message):
    write_column("later.csv", hours["spot"].shift(365, "D"), "Price (EUR/MWh)")
    write_meter("short.csv", hours[:20])
    write_column("daily.csv", hours["load_kw"].resample("D").sum(), "Import (kWh)")
    pd.DataFrame({"entity_id": "sensor.feed_in", "kWh": hours["pv_kw"]}).to_csv("sensor.csv")
    with pytest.raises(InputError, match=message):
        run(f"init new {flags}")
    assert not os.path.exists("new")


def test_no_file_is_overwritten(tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=r"prices\.csv: exists"):
        run(f"init . --meter meter.csv --prices prices.csv {SITE} --export-price 0")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_terminal_is_asked_for_what_is_missing_and_again_after_a_bad_answer(tmp_path, hours):
    net = hours["load_kw"] - hours["pv_kw"]
    pd.DataFrame({"Grid": 1000 * net, "Volts": 230 + net}).to_csv("own.csv")
    dialogue = [
        *(("time zone", "Berlin"), ('mean "Europe/Berlin"', "Europe/Berlin")),
        *(("column for", "Gird"), ('has no column "Gird"', "Grid"), ("unit for", "Wh")),
        *(("Currency", "chf"), ("by day", "0,31"), ("at night", "0.2"), ("hours", "22:30-6")),
        *(("export earns", "0.07"), ("Demand", ""), ("usable", "-1"), ("above 0", "12"), ("power", "4")),
        ("fuse", "1x40"),
    ]
    user, terminal = pty.openpty()
    command = [*COOPGRID, "init", "new", "--meter", "own.csv"]
    env = os.environ | {"PYTHONPATH": os.path.dirname(os.path.dirname(os.path.dirname(__file__)))}
    with subprocess.Popen(command, stdin=terminal, stdout=terminal, stderr=terminal, env=env) as process:
        os.close(terminal)
        try:
            for question, answer in dialogue:
                shown = ""
                while not (question in shown and shown.endswith(": ")):
                    shown += os.read(user, 4096).decode()
                os.write(user, f"{answer}\n".encode())
            assert process.wait(60) == 0
        finally:
            process.kill()
            os.close(user)
    site = tomllib.loads((tmp_path / "new/site.toml").read_text())
    night = {"start": "22:30", "end": "06:00", "import_price": 0.2}
    assert site["tariff"] == {"import_price": 0.31, "export_price": 0.07, "period": [night]}
    [microgrid] = site["microgrid"]
    assert (site["currency"], microgrid["max_import_kw"], microgrid["battery"]["capacity_kwh"]) == (
        "CHF",
        9.2,
        12,
    )
    assert signal("load_kw") - signal("pv_kw") == pytest.approx(net, abs=1e-3)


def test_no_help_shows_a_switch_as_taking_a_value():
    pages = {name: run(f"{name} --help").stdout for name in ("", *typer.main.get_command(app).commands)}
    assert not [name for name, page in pages.items() if re.search("(?i)bool", page)]
    assert re.search(r"--json +Print", pages["plan"]) and re.search(r"--start +TIME", pages["plan"])
    assert all(name in pages["init"] for name in example_names())
