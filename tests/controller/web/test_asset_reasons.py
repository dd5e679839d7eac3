"""What the API and the metrics say of cars, gensets and islands."""

import pytest

from gridmodel import load_site
from tests.controller.web.test_readings import scrape
from tests.islands import genset, island_path
from tests.sites import START, battery, write_site


def garage(folder, chargers):
    """In Berlin it is 01:00, and the next hour is the cheap one."""
    house = {"name": "house", "load_kw": 3, "ev": [{"name": f"bay{k}", "max_kw": 7} for k in range(chargers)]}
    tables = {"tariff": {"import_price": "price"}, "microgrid": [house], "forecast": {"method": "perfect"}}
    columns = {"price": [0.5, 0.1, 0.8, 0.7]}
    return load_site(
        write_site(folder / "site", columns, name=folder.name, timezone="Europe/Berlin", **tables)
    )


def plug_in(rig, chargers, *cars):
    told = [{"plugged_in": 1} | car for car in cars] + [{"plugged_in": 0}] * (chargers - len(cars))
    rig.devices["house"].values["assets"] = {f"bay{k}": {"kw": 0.0} | own for k, own in enumerate(told)}


async def test_each_car_says_why_it_waits_or_falls_short(served, tmp_path):
    async with served(garage(tmp_path, 4)) as rig:
        hour = [START.timestamp() + 3600 * k for k in range(4)]
        cars = {"need_kwh": 5, "ready_by": hour[3]}, {"need_kwh": 10, "ready_by": hour[1]}, {"charge_now": 1}
        plug_in(rig, 4, *cars)
        await rig.dispatched()
        (house,), samples = (await rig.get("status"))["microgrids"], await scrape(rig)
    waits, short, at_once, empty = (asset["why"] for asset in house["assets"].values())
    assert waits == "Waiting until 02:00, when import costs 0.100 EUR/kWh and not 0.500."
    assert short.startswith("Its need cannot be met: energy_kwh is missed by 3 kWh at 02:00.")
    assert at_once.startswith("\u201cCharge now\u201d is on. Planned to run")
    assert empty == "Not plugged in."
    unmet = {key: value for key, value in samples.items() if key.startswith("need_unmet")}
    assert unmet == {"need_unmet/house/bay1/energy_kwh/kWh": pytest.approx(3, abs=0.01)}


@pytest.mark.parametrize(
    ("cells", "why"),
    [
        (None, "With no grid and no battery, supply must match the load at each moment."),
        (
            battery(min_soc=0.1),
            "With no grid, the battery takes any surplus and covers any deficit. At its floor of 10%.",
        ),
    ],
)
async def test_an_island_that_is_short_says_so_and_names_no_tariff(served, tmp_path, cells, why):
    changes = {"genset": [genset(max_kw=2)]} | ({"battery": cells} if cells else {})
    site = load_site(
        island_path(tmp_path / "site", {"load_kw": [3] * 4}, tables={"name": tmp_path.name}, **changes)
    )
    async with served(site) as rig:
        rig.devices["house"].values["assets"] = {"diesel": {"kw": -2.0}, "load": {"kw": -1.0}}
        await rig.dispatched()
        (house,), samples = (await rig.get("status"))["microgrids"], await scrape(rig)
    assert (house["island"], house["shed_kw"], house["why"]) == (True, 1, why)
    assert house["assets"]["load"]["why"] == "1.0 kW of load is being shed."
    assert (samples["island/house"], samples["shed_watts/house"]) == (1, 1000)
