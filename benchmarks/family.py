"""Beside EMHASS with a battery, a car, a dishwasher and a tank: `python -m benchmarks.family [--keep DIR]`.

Both make the same day-ahead plans for the `family` example, and both schedules are run on the same plant.
"""

import argparse
import tempfile
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from benchmarks.peers import by_peer, day_by_day, show, timed
from controller.studies.needs import unmet_needs
from controller.studies.runs import Run, scheduled
from controller.studies.span import Span, choose_span
from controller.studies.variants import closing
from gridmodel import load_site
from gridmodel.assets.deferrable import Deferrable
from gridmodel.assets.ev import cars
from gridmodel.examples import example_site
from gridmodel.mpc import State
from simulator.assets.base import asset_models
from simulator.inputs import Surroundings

START = datetime.fromisoformat("2016-05-02T17:00+02:00")  # so that no stay or window crosses a plan's end
DAYS = 7


def flexible(span: Span) -> dict[str, Any]:
    """The three assets, and for each day the hours, first slot and end of the car and of the load."""
    site, grid = closing(span.site), span.site.time_grid
    (car,), (load,) = cars(site.assets["ev"]), site.assets["deferrable"].members
    assert isinstance(load, Deferrable)
    days = []
    for day, stay in zip(range(DAYS), car.sessions, strict=False):
        start = span.start + timedelta(days=day)
        window = next(load.windows(site.zone, start.timestamp()))
        times = (stay.arrival.timestamp(), stay.departure.timestamp()), window
        slots = [[round((time - start.timestamp()) / grid.seconds) for time in pair] for pair in times]
        days.append([(stay.energy_kwh / car.max_kw, *slots[0]), (load.hours, *slots[1])])
    settings = {
        group.kind: {key: value for key, value in asset if isinstance(value, float)}
        for group in site.assets.scheduled
        for *_, asset in group
    }
    return settings | {"days": days, "draw_kw": span.truth.inputs["thermal.draw_kw"][0]}


def temperatures_c(span: Span, run: Run) -> list[float]:
    """By the plant's model of the tank."""
    model, values, found = (
        asset_models(span.site)["thermal"],
        State.initial(span.site).assets["thermal"].values,
        [],
    )
    for t, kw in enumerate(run.schedule["thermal"].T):
        values = model.after(values, kw, Surroundings.of(span.truth, t))
        found.append(values["temperature_c"].item())
    return found


def compare(folder: Path) -> None:
    week = choose_span(load_site(example_site("family")), START, DAYS)
    import controller.planning.milp  # noqa: F401  (no time includes imports)

    schedule, seconds = timed(lambda: day_by_day(week))
    rows = {"coopgrid": (scheduled(week, schedule), seconds)}
    for name, settings in ("emhass", {}), ("emhass, gap 0.01%", {"lp_solver_mip_rel_gap": 1e-4}):
        rows[name] = by_peer("emhass", week, folder, flexible=flexible(week), settings=settings)
    show(week, rows)
    for name, (run, _) in rows.items():
        celsius, kwh = temperatures_c(week, run), run.schedule.asset_kw @ week.truth.hours
        car_kw = run.schedule["ev"]
        drawn = ", ".join(f"{g.kind} {kwh[g.rows].sum():.2f}" for g in week.site.assets.scheduled)
        print(
            f"{name}: cost {run.cost:.4f}; kWh: {drawn}; tank {min(celsius):.2f} to {max(celsius):.2f} °C; "
            f"car at least {car_kw[car_kw > 0.01].min():.2f} kW; "
            f"unmet: {list(unmet_needs(week, run.schedule_by_step)) or 'none'}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the environment here for the next run")
    with tempfile.TemporaryDirectory() as temporary:
        compare(parser.parse_args().keep or Path(temporary))


if __name__ == "__main__":
    main()
