"""The API and the metrics of a real daemon, against sums done by hand."""

from dataclasses import replace

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.planners import make_planner
from controller.planning.result import PlanningError
from controller.web.series import series_document
from gridmodel import load_site
from gridmodel.secrets import read_secret
from tests.sites import battery, write_site


async def scrape(rig):
    """Samples by name without the prefix, then label values: `rung/plan`."""
    async with rig.http.get("/metrics") as response:
        families = text_string_to_metric_families(await response.text())
    samples = [sample for family in families for sample in family.samples]
    return {
        "/".join(
            [
                s.name.removeprefix("coopgrid_"),
                *(s.labels[k] for k in sorted(s.labels, key="microgrid".__ne__)),
            ]
        ): s.value
        for s in samples
    }


async def run_slots(rig, count):
    values = rig.devices["house"].values
    for _ in range(6 * count):
        values["soc"] += values["battery_kw"] / 6 / 10  # a reading that stood still would count as stuck
        await rig.dispatched(600)


async def test_metrics_are_in_base_units_and_a_missing_reading_has_no_sample(served, home):
    async with served(home) as rig:
        before = await scrape(rig)
        assert {key for key in before if key.endswith("/house")} == {
            "telemetry_fresh/house",
            "telemetry_problems/house",
            "battery_rating_watts/house",
        }
        assert not [
            key for key in before if key.startswith(("rung", "plan_status", "price", "feeder", "mode"))
        ]

        await rig.dispatched()
        await rig.advance(5)
        expected = {
            "ready": 1,
            "role/active": 1,
            "role/standby": 0,
            "rung/plan": 1,
            "plan_status/optimal": 1,
            "solve_duration_seconds_count": 1,
            "setpoints_total/accepted": 1,
            "battery_soc_ratio/house": 0.1,
            "battery_setpoint_watts/house": 2000,
            "battery_expected_watts/house": 2000,
            "battery_power_watts/house": 2000,
            "mode/house/charge": 1,
            "mode/house/self_consumption": 0,
            "grid_band_watts/house/min": 0,
            "grid_expected_watts/house": 5000,
            "renewable_power_watts/house": 0,
            "price_per_joule/import": 0.1 / 3.6e6,
        }
        running = await scrape(rig)
        assert {key: running[key] for key in expected} == pytest.approx(expected, rel=1e-3)
        assert (
            not {"grid_power_watts/house", "grid_band_watts/house/max", "peak_cap_watts/house"}
            & running.keys()
        )

        rig.devices["house"].silent = True
        await rig.advance(200)
        stale = await scrape(rig)
        assert (stale["telemetry_fresh/house"], stale["telemetry_age_seconds/house"]) == (0, 200)
        assert not {"battery_soc_ratio/house", "battery_power_watts/house"} & stale.keys()
        assert (await rig.get("status"))["microgrids"][0]["soc"] is None


async def test_the_band_and_worth_behind_a_shared_meter_are_the_substation_s(served, tmp_path):
    house = {"load_kw": 2, "pv_kw": 1, "forecast_sigma_kw": 0.5, "max_import_kw": 9, "battery": battery()}
    tables = {
        "microgrid": [house | {"name": name} for name in "ab"],
        "tariff": {"import_price": "price", "export_price": 0.05, "metered_at": "substation"},
        "forecast": {"method": "noisy"},
    }
    site = load_site(write_site(tmp_path / "site", {"price": [0.3, 0.2, 0.2, 0.2]}, **tables))
    async with served(site, shadow=True) as rig:
        await rig.dispatched()
        samples, first = await scrape(rig), (await rig.get("status"))["microgrids"][0]
    assert (first["substation_min_kw"], first["substation_max_kw"]) == (0, 0)
    assert (first["grid_min_kw"], first["grid_max_kw"]) == (None, 9)
    assert 0.05 < first["worth_per_kwh"] < 0.3
    assert f"worth {first['worth_per_kwh']:.3f} EUR against 0.300 to buy" in first["why"]
    assert "follows the substation's meter" in first["why"]
    assert (samples["substation_band_watts/max"], samples["grid_band_watts/b/max"]) == (0, 9000)
    assert samples["stored_worth_per_joule/b"] == pytest.approx(first["worth_per_kwh"] / 3.6e6, rel=1e-4)


async def test_a_device_that_holds_its_own_meter_is_expected_to_leave_its_setpoint(served, tmp_path):
    tariff = {"import_price": 0.3, "export_price": 0.05}
    async with served(load_site(write_site(tmp_path / "site", name="banded", tariff=tariff))) as rig:
        house = rig.devices["house"]
        house.follows = False
        house.values |= {"tracks_band": True, "load_kw": 1.0, "grid_kw": 1.0, "soc": 0.9}
        await rig.dispatched()
        house.values |= {"load_kw": 2.5, "battery_kw": -2.5, "grid_kw": 0.0}
        await rig.dispatched(30)
        samples = await scrape(rig)
    assert samples["battery_expected_watts/house"] == pytest.approx(-2500, abs=10)
    assert samples["battery_setpoint_watts/house"] > -1500


async def test_failures_lateness_and_refusals_are_counted(served, home):
    class Faulty:
        def plan(self, *arguments):
            plan = make_planner(home).plan(*arguments)
            if fault == "crash":
                raise PlanningError("the solver crashed")
            return (
                replace(plan, schedule=plan.schedule.with_kw(battery=plan.battery_kw + 50))
                if fault == "unsafe"
                else plan
            )

    fault = None
    async with served(home, planner=Faulty()) as rig:
        await rig.dispatched()
        fault = "unsafe"
        await rig.dispatched(3600 + 7)
        fault, rig.devices["house"].answer = "crash", False
        await rig.dispatched(7200)
        samples = await scrape(rig)
    assert samples["rejected_steps_total"] == 1
    assert (samples["slot_lateness_seconds_sum"], samples["slots_missed_total"]) == (7, 1)
    assert (samples["plan_status/failed"], samples["plan_status/optimal"]) == (1, 0)
    assert (samples["rung/last_plan"], samples["decisions_total/plan"]) == (1, 1)
    assert samples["decisions_total/last_plan"] >= 2
    assert samples["setpoints_total/refused"] >= 1


async def test_cost_saving_forecast_error_and_series_match_the_slots_that_ran(served, home):
    async with served(home) as rig:
        rig.clock.step_seconds = 600  # readings this far apart are still one measured span
        await rig.dispatched()
        await run_slots(rig, 1)
        samples, status, series = await scrape(rig), await rig.get("status"), await rig.get("series")
        money = {"cost": 5 * 0.1, "idle_cost": 3 * 0.1, "saving": -2 * 0.1}
        assert {key: samples[key] for key in money} == pytest.approx(money, abs=0.02)
        assert status["last_day"] == pytest.approx(money | {"hours": 1}, abs=0.02)
        assert series["past"]["slots"] == ["2026-01-05T01:00:00+01:00"]
        assert series["past"]["battery_kw"] == pytest.approx([2], abs=0.2)
        assert series["planned"]["slots"][0] == status["slot"] == "2026-01-05T02:00:00+01:00"
        assert series["planned"]["import_price"][:3] == [0.9, 0.8, 0.7]

        rig.devices["house"].values["load_kw"] = 4.0
        await run_slots(rig, 2)
        assert (await scrape(rig))["forecast_error_watts/house/load"] == pytest.approx(3000 - 4000)


async def test_the_site_s_series_sums_power_weights_charge_and_adds_errors_in_squares(served, tmp_path):
    microgrids = [
        {"name": "a", "load_kw": 1, "pv_kw": 100, "forecast_sigma_kw": 3, "battery": battery()},
        {
            "name": "b",
            "load_kw": 2,
            "pv_kw": 100,
            "forecast_sigma_kw": 4,
            "battery": battery(capacity_kwh=30),
        },
        {"name": "shed", "load_kw": 4},
    ]
    site = load_site(write_site(tmp_path / "site", microgrid=microgrids, forecast={"method": "noisy"}))
    async with served(site, shadow=True) as rig:
        await rig.dispatched()
        status = rig.daemon.status()
    stored = {"energy_kwh": np.array([[10.0] * 4, [0.0] * 4, [0.0] * 4])}
    plan = replace(status.decision.plan, outputs={"battery": stored})
    status = replace(status, decision=replace(status.decision, plan=plan))
    planned = series_document(site, status, (), None)["planned"]
    assert (planned["load_kw"][1], planned["soc"][1]) == (7, 0.25)
    assert planned["renewable_p90_kw"][1] - planned["renewable_kw"][1] == pytest.approx(1.2816 * 5)
    assert np.isnan(series_document(site, status, (), 2)["planned"]["soc"]).all()


async def test_a_failing_feed_shows_and_its_token_does_not(served, tmp_path, monkeypatch):
    monkeypatch.setenv("SOME_SECRET", "swordfish-7731")
    secret = read_secret("SOME_SECRET")
    signal = {"spot": {"source": "mqtt", "topic": "prices/spot"}}
    async with served(load_site(write_site(tmp_path / "site", signal=signal)), shadow=True) as rig:
        rig.connection.publish("prices/spot", secret.encode())
        await rig.dispatched()
        rig.daemon.note("reload", f"could not log in with {secret}")
        samples, shown = await scrape(rig), [await rig.get(route) for route in ("status", "events")]
    assert (samples["feed_failing/spot"], samples["feed_failures_total/spot"]) == (1, 1)
    assert "feed_age_seconds/spot" not in samples
    assert shown[0]["feeds"][0]["error"]
    assert shown[1]["events"][0]["text"] == "could not log in with ***"
    assert secret not in str([samples, shown])
