"""Every kind of asset through a day with a power cut: a real broker, plant and daemon."""

from datetime import timedelta

import numpy as np
import pytest

from adapters.mqtt import Connection
from controller.control.records import Decided
from controller.daemon.daemon import Daemon
from controller.service import running, wired
from controller.web.documents import status_document
from gridmodel import load_site
from simulator.live.service import PlantService
from simulator.outcome import Outcome
from simulator.plant import Plant
from simulator.scenario import Scenario
from tests.brokers import Mosquitto
from tests.loops import sun
from tests.sites import START, battery, write_site

HOUR = timedelta(hours=1)
CHEAP, CUT = slice(2, 6), slice(17, 22)  # hours
PRICES = [0.3] * 2 + [0.1] * 4 + [0.3] * 18


def farm(folder):
    stay = {"arrival": START + HOUR, "departure": START + 8 * HOUR, "energy_kwh": 14}
    house = {
        "name": "house",
        "load_kw": "load",
        "pv_kw": "pv",
        "max_import_kw": 10,
        "shed_cost_per_kwh": 5,
        "battery": [
            battery(name="old", capacity_kwh=2, max_discharge_kw=2),
            battery(name="new", capacity_kwh=4),
        ],
        "ev": [{"name": "car", "max_kw": 7, "min_kw": 1.4, "sessions": [stay]}],
        "deferrable": [{"name": "dishes", "kw": 2, "hours": 2, "earliest": "00:00", "latest": "09:00"}],
        "thermal": [
            {"name": "tank", "max_kw": 3, "kwh_per_kelvin": 0.3, "min_c": 45, "max_c": 65, "draw_kw": 0.3}
        ],
        "genset": [{"name": "diesel", "max_kw": 6, "min_kw": 2, "cost_per_kwh": 0.6, "start_cost": 0.5}],
    }
    columns = {"price": PRICES * 2, "load": ([1] * 17 + [3] * 5 + [1] * 2) * 2, "pv": sun(2, 24, 3).round(3)}
    tables = {"tariff": {"import_price": "price", "export_price": 0.05}, "forecast": {"method": "perfect"}}
    control = {"slot_minutes": 60, "horizon_hours": 12}
    return load_site(write_site(folder, columns, microgrid=[house], control=control, **tables))


async def test_a_day_with_a_power_cut_meets_every_need_and_breaks_no_limit(tmp_path):
    site, steps, news, shown = farm(tmp_path), [], [], {}
    cut = {
        "kind": "outage",
        "reported": True,
        "after_minutes": 60 * CUT.start,
        "minutes": 60 * (CUT.stop - CUT.start),
    }
    with Mosquitto(tmp_path) as broker:
        async with (
            Connection(broker.endpoint) as connection,
            wired(site, broker.endpoint, tmp_path / "state", follow_clock=True) as dependencies,
            running(daemon := Daemon(site, dependencies), "127.0.0.1:0", None),
        ):

            def watch(outcome):
                steps.append(outcome)
                shown[outcome.start.hour] = status_document(site, daemon.status(), ())["microgrids"][0]

            service = PlantService(Plant(site, START, Scenario(format=1, fault=[cut])), connection)
            service.listen(watch)
            daemon.listen(news.append)
            await service.run_simulated(None, 24)
    day, summary = Outcome.joined(steps), service.summary()
    assert (summary["violations"], summary["shed_kwh"]) == (0, pytest.approx(0, abs=1e-9))
    assert {(n.decision.rung, n.decision.rejected) for n in news if isinstance(n, Decided)} == {("plan", 0)}

    hour = (day.hours.cumsum() - day.hours / 2).astype(int)

    def hourly(kw):
        return np.bincount(hour, kw * day.hours)

    car, dishes, diesel = (
        hourly(day.asset_kw[site.assets[kind].rows][0]) for kind in ("ev", "deferrable", "genset")
    )
    assert [car[CHEAP].sum(), car.sum()] == pytest.approx([14, 14], abs=0.02)
    assert [dishes[CHEAP].sum(), dishes.sum()] == pytest.approx([4, 4], abs=0.02)
    assert np.ptp(np.flatnonzero(dishes > 0.01)) == 1  # in one run
    assert day.flows.grid_kw.max() <= 10.001  # uncontrolled, the three loads would draw 13 kW
    temperatures = [own["assets"]["tank"]["reading"].get("temperature_c", 50) for own in shown.values()]
    assert min(temperatures) > 44.9 and max(temperatures) < 65.1

    # The cut takes 15 kWh. The batteries hold 6 and the sun gives 0.392, which leaves 8.608 at least.
    assert hourly(day.flows.grid_kw[0])[CUT] == pytest.approx(0, abs=1e-6)
    assert hourly(day.load_kw[0])[CUT] == pytest.approx(3)
    assert diesel.sum() == pytest.approx(diesel[CUT].sum()) and 8.6 <= -diesel.sum() < 13
    assert [h for h, own in shown.items() if own["island"]] == [*range(CUT.start, CUT.stop)]
