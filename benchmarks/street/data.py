"""A street's days at a step of 5 minutes, drawn from a seed and from profiles in this repository."""

import shutil
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from controller.studies.span import Span, choose_span
from gridmodel import load_site
from gridmodel.arrays import Floats
from gridmodel.examples import example_site

YEAR = Path(__file__).parents[2] / "tests" / "cases" / "year.csv"
PER_SLOT, PER_DAY = 6, 288
HISTORY_DAYS = 14
SPIKY = 0.3  # of a home's energy, which appliances of 1.5 to 3 kW draw for 5 to 20 minutes
HOMES_PER_CAR, CAR_KW = 7, 7.4
CLOUD_STEPS = 3  # how long a cloud usually takes to pass


def street() -> dict[str, Any]:
    return tomllib.loads(example_site("street").read_text(encoding="utf-8"))


def write_street(folder: Path, seed: int, days: int, document: dict[str, Any]) -> Span:
    """The first `days` of the year's sunniest week. The site names columns of the example's series.

    Its feeder is the example's, unless `folder` has one.
    """
    example, dice = example_site("street"), np.random.default_rng(seed)
    usual = pd.read_csv(example.with_name("series.csv"), index_col="time")
    times, sun = _sunniest_week(document["timezone"])
    shade = _clouds(dice, len(sun))
    series = {"price": np.resize(usual["price"].to_numpy().repeat(PER_SLOT), len(sun))}
    start, homes = times[HISTORY_DAYS * PER_DAY], []
    for n, home in enumerate(document["microgrid"]):
        series[home["load_kw"]] = _load_kw(dice, usual[home["load_kw"]].to_numpy(), len(sun))
        if name := home.get("pv_kw"):  # a cloud covers the whole street, but not each roof alike
            own = (shade * dice.uniform(0.8, 1.2, len(sun))).clip(0, 0.9)
            series[name] = usual[name].max() * sun * (1 - own)
        if n % HOMES_PER_CAR == HOMES_PER_CAR // 2:
            stays = _stays(dice, start)[:days]
            home = home | {"ev": [{"name": "car", "max_kw": CAR_KW, "sessions": stays}]}
        homes.append(home)
    index = pd.Index([time.isoformat() for time in times], name="time")
    pd.DataFrame(series, index).round(3).to_csv(folder / "series.csv")
    for name in "buses.csv", "branches.csv":
        if not (folder / name).exists():
            shutil.copy(example.with_name(name), folder)
    document = document | {"series": {"file": "series.csv", "start": start}, "microgrid": homes}
    (folder / "site.toml").write_text(tomli_w.dumps(document), encoding="utf-8")
    return choose_span(load_site(folder / "site.toml"), None, days)


def _sunniest_week(zone: str) -> tuple[pd.DatetimeIndex, Floats]:
    """With the days before it and one after. The sun is a fraction of the week's peak."""
    year = pd.read_csv(YEAR, index_col="time")["PV1"]
    year.index = pd.to_datetime(year.index, utc=True).tz_convert(zone)
    year = year.shift(8, fill_value=0.0)  # it peaks at 09:00, and the example's panels at 13:00
    daily = year.resample("D").sum()
    first = daily.index[int(np.convolve(daily, np.ones(7), "valid").argmax())]
    times = pd.date_range(
        first - pd.DateOffset(days=HISTORY_DAYS), periods=(HISTORY_DAYS + 8) * PER_DAY, freq="5min"
    )
    sun = _finer(year[times[0] : times[-1]].to_numpy())  # type: ignore[misc]
    return times, sun / sun[HISTORY_DAYS * PER_DAY : -PER_DAY].max()


def _finer(means: Floats) -> Floats:
    steps = (np.arange(len(means) * PER_SLOT) + 0.5) / PER_SLOT
    return np.asarray(np.interp(steps, np.arange(len(means)) + 0.5, means))


def _clouds(dice: np.random.Generator, steps: int) -> Floats:
    """The fraction of the sun that is lost. Clouds cover up to 30% of a day, and take 30 to 75%."""
    shade, step = np.zeros(steps), 0
    cover = dice.uniform(0.02, 0.3, steps // PER_DAY)
    while step < steps:
        day_cover = cover[step // PER_DAY]
        step += dice.geometric(day_cover / (1 - day_cover) / CLOUD_STEPS)
        length = dice.geometric(1 / CLOUD_STEPS)
        shade[step : step + length] = dice.uniform(0.3, 0.75)
        step += length
    return shade


def _load_kw(dice: np.random.Generator, usual_kw: Floats, steps: int) -> Floats:
    """Each day is one of the home's two, scaled and moved by up to an hour. Spikes come when it is busy."""
    days = [
        np.roll(dice.choice(usual_kw.reshape(2, -1)), dice.integers(-2, 3)) * dice.uniform(0.8, 1.2)
        for _ in range(steps // PER_DAY)
    ]
    mean_kw = _finer(np.concatenate(days))
    load_kw: Floats = (1 - SPIKY) * mean_kw * dice.uniform(0.7, 1.3, steps)
    for step in np.flatnonzero(dice.random(steps) < SPIKY * mean_kw / (2.25 * 2.5)):
        load_kw[step : step + dice.integers(1, 5)] += dice.uniform(1.5, 3.0)
    return load_kw


def _stays(dice: np.random.Generator, start: pd.Timestamp) -> list[dict[str, Any]]:
    """One that ends on each day of the week. At the weekend a car leaves later."""
    stays = []
    for midnight in pd.date_range(start, periods=7, freq="D"):
        hours = dice.uniform(-8, -3), dice.uniform(*((10, 15) if midnight.weekday() > 4 else (6.5, 8.5)))
        arrival, departure = ((midnight + pd.Timedelta(hours=h)).round("5min") for h in hours)
        stays.append(
            {"arrival": max(arrival, start), "departure": departure, "energy_kwh": int(dice.integers(5, 20))}
        )
    return stays
