"""`init`, `check`, `series` and `import`, as a user runs them."""

import json
import re
import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

import controller
from controller.cli.main import app
from gridmodel import InputError, load_site
from gridmodel.examples import example_names, example_site
from gridmodel.io.sitefile import build_site
from tests.gridmodel.test_importers import CASE, CONVERSION
from tests.sites import coopgrid


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.mark.parametrize("name", example_names())
def test_an_example_is_valid_and_plans_straight_after_init(tmp_path, name):
    run("init", tmp_path / "new", "--example", name)
    site = tmp_path / "new" / "site.toml"
    assert f"site {name} is valid" in run("check", site)
    assert "SimBench" in (tmp_path / "new" / "CREDITS.txt").read_text()
    plan = json.loads(run("plan", site, "--json"))
    assert plan["status"] == "optimal" and not any(plan["estimated"])
    stores = [plan["microgrids"][m.name]["battery_kw"] for m in load_site(site).microgrids if m.battery]
    assert stores and all(min(battery_kw) < 0 < max(battery_kw) for battery_kw in stores)


def test_the_business_shaves_its_peak():
    site = load_site(example_site("business"))
    plan = controller.plan(site).to_dict()["microgrids"]["office"]
    assert max(plan["grid_kw"]) < 0.75 * max(np.subtract(plan["grid_kw"], plan["battery_kw"]))


def test_the_home_s_live_prices_are_one_table_away():
    path = example_site("home")
    head, table = path.read_text().split("# [signal.spot]")
    site = build_site(tomllib.loads(f"{head}[signal.spot]{re.sub('(?m)^# ', '', table)}"), path)
    assert site.sources["spot"].live and "spot" not in site.signals


def test_init_overwrites_nothing_and_writes_nothing_by_halves(tmp_path):
    (tmp_path / "series.csv").write_text("mine")
    with pytest.raises(InputError, match=r"series\.csv: exists"):
        run("init", tmp_path)
    with pytest.raises(InputError, match="it is a file, not a folder"):
        run("init", tmp_path / "series.csv")
    with pytest.raises(InputError, match='did you mean "home"'):
        run("init", tmp_path, "--example", "hone")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"series.csv": "mine"}


def test_check_counts_a_site_and_exits_2_with_one_line_on_a_fault(tmp_path):
    run("init", tmp_path)
    site = tmp_path / "site.toml"
    report = json.loads(run("check", site, "--json"))
    assert [report[key] for key in ("microgrids", "links", "buses")] == [3, 3, 34]
    site.write_text(site.read_text().replace('bus = "8"', 'bus = "81"'))
    done = coopgrid("check", "site.toml", cwd=tmp_path)
    message = 'site.toml: microgrid "mg2": bus "81" is not in branches.csv; did you mean "18"?\n'
    assert (done.returncode, done.stdout, done.stderr) == (2, "", message)


def test_series_takes_names_that_an_ascii_locale_left_undecoded(tmp_path):
    name = "Zähler".encode().decode("ascii", "surrogateescape")
    (tmp_path / name).write_bytes("time,Zähler,other\n2026-07-01T12:00Z,2,3".encode())
    assert json.loads(run("series", tmp_path / name, "--column", name, "--json"))["values"] == [2]


def test_series_keeps_to_the_local_hours_of_a_half_hour_zone(tmp_path):
    path = tmp_path / "meter.csv"
    path.write_text("time,kW\n2026-07-01T12:00+05:30,1\n2026-07-01T12:30+05:30,3")
    shown = json.loads(run("series", path, "--slot-minutes", 60, "--json"))
    assert (shown["time"], shown["values"]) == (["2026-07-01T06:30:00+00:00"], [2])


def test_series_shows_values_gaps_and_assumptions(tmp_path):
    path = tmp_path / "meter.csv"
    rows = ["01.07.2026 12:00;250", "01.07.2026 12:15;500", "01.07.2026 13:00;125", "01.07.2026 13:15;125"]
    path.write_text("\n".join(["Zeit;[bold]Bezug (Wh)", *rows]))
    shown = json.loads(run("series", path, "--timezone", "Europe/Berlin", "--slot-minutes", 30, "--json"))
    assert shown["time"] == [f"2026-07-01T{clock}:00+02:00" for clock in ("12:00", "12:30", "13:00")]
    assert (shown["values"], shown["unit"]) == ([1.5, None, 0.5], "kW")
    assert any("a gap is left unknown" in note for note in shown["assumed"])
    text = run("series", path, "--timezone", "UTC")
    assert '"[bold]Bezug (Wh)", in kW' in text and "1.000 kWh in all" in text
    for flag, value in [("--timezone", "Mars"), ("--unit", "horses"), ("--slot-minutes", 7), ("--gaps", "x")]:
        with pytest.raises(InputError, match=f"^{flag}: "):
            run("series", path, flag, value)


def test_import_writes_a_site_that_plans_and_leaves_a_user_s_own_alone(tmp_path):
    (tmp_path / "case.m").write_text(CASE + CONVERSION)
    assert "3 buses at 11 kV draw 300.0 kW" in run("import", tmp_path / "case.m", tmp_path / "new")
    plan = json.loads(run("plan", tmp_path / "new" / "site.toml", "--json"))
    assert plan["objective"] == pytest.approx(300 * 24 * 0.3, rel=0.01)
    with pytest.raises(InputError, match=r"buses\.csv: exists"):
        run("import", tmp_path / "case.m", tmp_path / "new")
    (tmp_path / "site.toml").write_text("mine")
    assert "nominal_kv = 11.0" in run("import", tmp_path / "case.m", tmp_path)
    assert (tmp_path / "site.toml").read_text() == "mine"
