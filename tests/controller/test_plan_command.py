"""`coopgrid plan` and `controller.plan`, as users call them."""

import csv
import json
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest
from typer.testing import CliRunner

import controller
from controller.cli.main import app
from gridmodel import InputError, load_site
from tests.sites import START, battery, case_path, coopgrid, write_site


def invoke(*arguments):
    result = CliRunner().invoke(app, ["plan", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def test_json_is_one_document_with_a_value_for_every_slot():
    result = coopgrid("plan", case_path("feeder34"), "--json", "--start", "2016-06-16T12:00")
    plan = json.loads(result.stdout)
    assert (result.returncode, result.stderr, plan["status"]) == (0, "", "optimal")
    assert plan["slots"][0] == "2016-06-16T12:00:00+02:00"
    rows = [*plan["microgrids"]["mg1"].values(), plan["links"]["mg1-mg2"]["sent_kw"], plan["slots"]]
    rows.remove(assets := plan["microgrids"]["mg1"]["assets"])
    rows += [row for asset in assets.values() for key, row in asset.items() if key != "kind"]
    assert {len(row) for row in rows} == {48}


def test_the_summary_gives_the_saving_and_what_rest_would_break():
    text = " ".join(invoke(case_path("feeder34")).stdout.split())
    assert "Objective 21,364.15 EUR Idle 21,481.49 EUR, breaking v_min_pu Saving 117.34 EUR" in text


def test_csv_has_a_row_for_each_slot_and_warnings_stay_out_of_it(tmp_path):
    microgrid = {"name": "house", "load_kw": 1, "battery": battery(max_charge_kw=1, final_soc=1)}
    result = invoke(write_site(tmp_path, microgrid=[microgrid]), "--csv")
    rows = list(csv.DictReader(result.stdout.splitlines()))
    assert [float(row["house_energy_kwh"]) for row in rows] == pytest.approx([6, 7, 8, 9], abs=1e-4)
    assert "final_soc at house by 1 kWh" in result.stderr


def test_a_start_outside_the_series_is_one_message():
    result = coopgrid("plan", case_path("feeder34"), "--start", "2030-01-01")
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert "covers 2016-05-18T00:00+02:00 to 2016-06-29T23:30+02:00" in result.stderr


@pytest.mark.parametrize(
    ("start", "cause"),
    [("soon", "not a time"), ("2016-10-30T02:30", "clocks change"), ("9999-01-01", "year")],
)
def test_a_start_that_names_no_one_moment_is_refused(feeder34, start, cause):
    with pytest.raises(InputError, match=cause):
        controller.plan(feeder34, start)


def test_an_unknown_method_suggests_the_nearest(feeder34):
    with pytest.raises(InputError, match='did you mean "socp"'):
        controller.plan(feeder34, method="scop")


def test_with_no_start_a_site_of_constants_plans_now_and_one_of_old_files_from_their_start(tmp_path):
    first = controller.plan(load_site(write_site(tmp_path))).forecast.slots[0]
    assert timedelta(0) <= datetime.now(UTC) - first < timedelta(minutes=65)
    old = write_site(
        tmp_path, {"price": [0.1, 0.2]}, series={"file": "series.csv"}, tariff={"import_price": "price"}
    )
    assert controller.plan(load_site(old)).forecast.slots[0] == START


def test_a_load_that_ends_before_the_start_is_forecast_from_its_past(tmp_path):
    microgrid, control = {"name": "house", "load_kw": "load"}, {"slot_minutes": 60, "horizon_hours": 2}
    site = load_site(write_site(tmp_path, {"load": [3] * 24 * 14}, microgrid=[microgrid], control=control))
    assert controller.plan(site, START + timedelta(days=15)).grid_kw[0] == pytest.approx([3, 3], abs=0.05)


def test_help_imports_no_numerical_library():
    probe = "import sys; from controller.cli.main import app\n"
    probe += "app(['--help'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True, check=True).stdout
    assert "controller.cli.commands.plan" in loaded.split()
    assert not {"numpy", "scipy", "pandas", "cvxpy", "piqp", "power_grid_model"} & set(loaded.split())


def test_files_that_share_no_time_are_named_and_a_start_takes_what_each_has(tmp_path):
    hours = [(START + timedelta(days=30, hours=k)).isoformat() for k in range(4)]
    (tmp_path / "meter.csv").write_text("time,load_kw\n" + "".join(f"{time},0.47\n" for time in hours))
    tables = {"series": {"file": "series.csv"}, "signal": {"meter": {"file": "meter.csv"}}}
    microgrid = {"name": "house", "load_kw": "meter", "pv_kw": "pv", "max_import_kw": 17}
    site = load_site(write_site(tmp_path, {"pv": [0] * 4}, microgrid=[microgrid], **tables))
    with pytest.raises(InputError, match='"pv" ends on 2026-01-05, before "meter" begins on 2026-02-04'):
        controller.plan(site)
    assert controller.plan(site, hours[0]).grid_kw[0] == pytest.approx([0.47] * 4)


def test_envelopes_come_on_request_in_each_form_and_contain_the_plan(tmp_path):
    site = case_path("overvoltage")
    assert "envelopes" not in json.loads(invoke(site, "--json").stdout)
    plan = json.loads(invoke(site, "--json", "--envelopes").stdout)
    rows = list(csv.DictReader(invoke(site, "--csv", "--envelopes").stdout.splitlines()))
    for name, slots in plan["envelopes"].items():
        assert [slot["start"] for slot in slots] == plan["slots"]
        for slot, row, kw in zip(slots, rows, plan["microgrids"][name]["grid_kw"], strict=True):
            assert slot["grid_min_kw"] - 0.01 <= kw <= slot["grid_max_kw"] + 0.01
            assert float(row[f"{name}_grid_max_kw"]) == slot["grid_max_kw"]
    assert f"to {slots[0]['grid_max_kw']:.1f}" in invoke(site, "--envelopes").stdout
    with pytest.raises(InputError, match=r"has no \[feeder\]"):
        invoke(write_site(tmp_path), "--envelopes")
