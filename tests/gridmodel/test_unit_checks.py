"""A site says which units it assumed, and warns where the values make them unlikely."""

import json
import re
import tomllib

import pytest

from gridmodel import InputError, load_site
from gridmodel.examples import example_site
from tests.sites import CASES, START, battery, coopgrid, write_site

QUARTERS = {"slot_minutes": 15, "horizon_hours": 1}


@pytest.fixture
def warnings(tmp_path, caplog):
    def load(columns=None, **tables):
        caplog.clear()
        load.site = load_site(write_site(tmp_path, columns, **tables))
        return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]

    return load


def house(load_kw=1, **changes):
    return [{"name": "house", "load_kw": load_kw, "battery": battery(**changes)}]


def advised(warning):
    """The `[signal]` table that a warning says to add."""
    name, keys = re.search(r'add \[signal\.(\w+)\] with (.*?unit = "[^"]*")', warning).groups()
    return tomllib.loads(f"{name} = {{ {keys} }}")


@pytest.mark.parametrize(
    ("currency", "per_kwh"),
    [("EUR", 0.09), ("£", 0.25), ("SEK", 0.6), ("INR", 8), ("JPY", 30), ("HUF", 70), ("IDR", 1400)],
)
def test_a_price_is_judged_by_its_currency(warnings, currency, per_kwh):
    def spot(factor):
        prices = [factor * per_kwh * level for level in (-0.1, 0, 0.5, 1, 1, 1, 1.2, 40)]
        return warnings({"spot": prices}, currency=currency, tariff={"import_price": "spot"})

    assert spot(1) == []
    for factor in (100, 1000):
        [warning] = spot(factor)
        assert "per MWh or in cents" in warning


def test_the_table_that_a_price_warning_suggests_gives_the_right_prices(warnings):
    site = {"columns": {"spot": [7, 80, 202]}, "tariff": {"import_price": "spot"}}
    [warning] = warnings(**site)
    assert warnings(**site, signal=advised(warning)) == []
    assert warnings.site.signals.series("spot").tolist() == pytest.approx([0.007, 0.08, 0.202])


@pytest.mark.parametrize(
    ("currency", "tariff", "wear", "doubted"),
    [
        ("EUR", {"import_price": 0.3, "export_price": 8}, 0, ["export_price"]),
        ("EUR", {"import_price": 0.1, "import_fee": 14}, 0, ["import_fee"]),
        ("EUR", {"import_price": 0.3}, 4, ["wear_cost_per_kwh"]),
        ("EUR", {"import_price": 0.00009}, 0, ["import_price"]),
        ("GBP", {"import_price": 0.28, "period": [{"end": "05:00", "import_price": 7}]}, 0, ["import_price"]),
        ("SEK", {"import_price": 1.5}, 4, ["wear_cost_per_kwh"]),
        ("tokens", {"import_price": 90, "export_price": 0.08}, 0, ["import_price"]),
        ("USD", {"import_price": 0.1, "demand_charge_per_kw": 14000}, 0, ["demand_charge_per_kw"]),
        ("JPY", {"import_price": 31, "export_price": 8, "demand_charge_per_kw": 1800}, 4, []),
        ("p", {"import_price": 28, "export_price": 15}, 4, []),
        ("GBp", {"import_price": 28, "export_price": 15}, 4, []),
        ("tokens", {"import_price": 90, "export_price": 20}, 4, []),
        ("USD", {"import_price": 0.9, "period": [{"start": "17:00", "export_price": 2}]}, 0.1, []),
    ],
)
def test_constants_are_judged_by_the_currency_and_each_other(warnings, currency, tariff, wear, doubted):
    found = warnings(currency=currency, tariff=tariff, microgrid=house(wear_cost_per_kwh=wear))
    assert len(found) == len(doubted)
    assert all(
        f"{key}: " in text and re.search("MWh|cents", text) for key, text in zip(doubted, found, strict=True)
    )


@pytest.mark.parametrize(
    ("column", "values", "kw"),
    [("consumption", [1, 2], [4, 8]), ("load", [0.05, 0.2], [0.2, 0.8]), ("load", [300, 900], [0.3, 0.9])],
)
def test_energy_or_watts_taken_as_kw_are_questioned(warnings, column, values, kw):
    site = {"columns": {column: values}, "control": QUARTERS, "microgrid": house(column)}
    [warning] = warnings(**site)
    assert warnings(**site, signal=advised(warning)) == []
    assert warnings.site.signals.series(column).tolist() == pytest.approx(kw)


def test_a_stated_unit_or_a_likely_load_is_not_questioned(warnings):
    for column, values in (("load_kw", [0.05, 0.2]), ("load", [0.2, 0.8])):
        assert warnings({column: values}, control=QUARTERS, microgrid=house(column)) == []


def test_a_power_that_could_be_energy_is_noted_though_it_is_likely(warnings, caplog):
    caplog.set_level("INFO", "gridmodel.site")
    assert warnings({"load": [0.2, 0.8]}, control=QUARTERS, microgrid=house("load")) == []
    assert 'no unit is stated for "load"; assumed mean kW' in caplog.text


def test_the_examples_and_cases_raise_no_warning(caplog):
    for path in [*map(example_site, ("home", "business", "feeder34")), *CASES.glob("*/site.toml")]:
        load_site(path)
    assert [record for record in caplog.records if record.levelname == "WARNING"] == []


def test_a_command_warns_on_standard_error_and_keeps_its_json_clean(tmp_path):
    site = write_site(tmp_path, {"spot": [80, 100]}, tariff={"import_price": "spot"})
    done = coopgrid("check", site, "--json")
    assert 'no unit is stated for "spot"; assumed EUR per kWh' in json.loads(done.stdout)["assumed"]
    assert done.stderr.startswith("warning: ") and "MWh" in done.stderr and "MWh" not in done.stdout
    note, warning = coopgrid("acl", site).stderr.splitlines()
    assert note.endswith("assumed EUR per kWh") and warning.startswith("warning: ")


def test_a_daemon_puts_them_in_its_structured_log(tmp_path):
    site = write_site(tmp_path, {"spot": [80, 100]}, tariff={"import_price": "spot"})
    lines = coopgrid("plant", site, "--broker", "gopher://").stderr.splitlines()
    assert [json.loads(line)["level"] for line in lines[:-1]] == ["info", "warning"]


def test_a_start_needs_no_file(tmp_path):
    assert load_site(write_site(tmp_path, series={"start": START})).start == START
    with pytest.raises(InputError, match='series: the key "file" is missing'):
        load_site(write_site(tmp_path, series={"start": START, "gaps": "zero"}))


def test_prices_in_another_currency_are_warned_of_until_they_are_scaled(warnings):
    site = {"columns": {"spot (EUR/MWh)": [70, 80]}, "tariff": {"import_price": "spot"}}
    [warning] = warnings(**site, currency="SEK")
    assert "is in EUR, but the site's currency is SEK" in warning
    assert warnings(**site, currency="SEK", signal={"spot": {"file": "series.csv", "scale": 11}}) == []
    assert warnings(**site, currency="EUR") == []


def test_a_logger_s_mark_for_a_fault_is_warned_of(warnings):
    [warning] = warnings({"load_kw": [*(k / 10 for k in range(30)), 65535]}, microgrid=house("load_kw"))
    assert "65,535 kW at" in warning


def test_hours_that_may_be_ends_are_warned_of_until_the_stamp_is_set(warnings, tmp_path):
    rows = (f"2026-01-{13 + k // 24} {k % 24:02}:00,1\n" for k in range(1, 49))
    (tmp_path / "own.csv").write_text("time,kW\n" + "".join(rows))
    [warning] = warnings(microgrid=house("own"), signal={"own": {"file": "own.csv"}})
    assert "[signal.own]: the times run from 01:00" in warning and 'set stamp = "end" if' in warning
    assert warnings(microgrid=house("own"), signal={"own": {"file": "own.csv", "stamp": "end"}}) == []
