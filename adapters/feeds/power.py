"""Weather turned into solar and wind power."""

import re
from importlib.util import find_spec

import numpy as np
import pandas as pd

from gridmodel.arrays import Floats
from gridmodel.errors import InputError, quoted
from gridmodel.intervals import Intervals
from gridmodel.io.responses.response import Column, Response
from gridmodel.settings.forecast import Location
from gridmodel.settings.sources import Turbine, WeatherSource

POWER_PER_KELVIN = -0.0037  # crystalline silicon
OPEN_COUNTRY_SHEAR = 1 / 7
_METRES_A_SECOND = {"m/s": 1.0, "km/h": 1 / 3.6, "mp/h": 0.44704, "mph": 0.44704, "kn": 1852 / 3600}


def require_pvlib() -> None:
    if find_spec("pvlib") is None:
        raise InputError(
            'solar power needs pvlib; run pip install pvlib, or pip install ".[solar]" in a clone'
        )


def solar_kw(weather: Response, source: WeatherSource, location: Location) -> Intervals:
    """AC power, with the sun where it stands in the middle of each step."""
    import pvlib

    steps = _radiation(weather, "shortwave_radiation")
    ghi = steps.values.clip(0)
    dni, dhi = (
        _during(_radiation(weather, name), steps).clip(0)
        for name in ("direct_normal_irradiance", "diffuse_radiation")
    )
    air = _column(weather, "temperature_2m")
    if air.unit not in ("°C", ""):
        raise InputError(f"temperature_2m is in {quoted(air.unit)}, not in °C")
    # These two move the result by a few percent, so a gap in them is not worth a gap in the power.
    air_c = np.nan_to_num(_during(_step_means(air.intervals), steps), nan=15.0)
    wind = np.nan_to_num(_during(_wind(_column(weather, "wind_speed_10m")), steps), nan=1.0)

    middles = pd.to_datetime((steps.starts + steps.ends) / 2, unit="s", utc=True)
    sun = pvlib.solarposition.get_solarposition(middles, location.latitude, location.longitude)
    zenith, azimuth = sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy()
    above_air = pvlib.irradiance.get_extra_radiation(middles).to_numpy()
    total_kw = np.zeros(len(ghi))
    for plane in source.panels:
        angles = (plane.tilt, plane.azimuth, zenith, azimuth)
        light = pvlib.irradiance.get_total_irradiance(*angles, dni, ghi, dhi, above_air, model="haydavies")
        absorbed = (
            light["poa_direct"] * pvlib.iam.ashrae(pvlib.irradiance.aoi(*angles)) + light["poa_diffuse"]
        )
        cell_c = pvlib.temperature.faiman(light["poa_global"], air_c, wind)
        dc_kw = pvlib.pvsystem.pvwatts_dc(absorbed, cell_c, plane.peak_kw, POWER_PER_KELVIN)
        total_kw += dc_kw * (1 - plane.losses)
    total_kw[np.isnan(dni + dhi)] = np.nan
    return Intervals(steps.starts, steps.ends, total_kw.clip(0, source.inverter_kw))


def wind_kw(weather: Response, turbine: Turbine) -> Intervals:
    """The power curve at the hub's wind, and nothing outside the curve (below cut-in, above cut-out)."""
    winds = {
        int(found[1]): _wind(column)
        for name, column in weather.columns.items()
        if (found := re.fullmatch(r"wind_speed_([1-9][0-9]{1,2})m", name)) and len(column.intervals.values)
    }
    if not winds:
        raise InputError("the response has no wind speeds")
    nearest, *others = sorted(winds, key=lambda height: abs(np.log(height / turbine.hub_height_m)))
    steps = winds[nearest]
    shear = np.full(len(steps.values), np.nan)
    if others:  # the power law through two heights, kept to what real profiles show
        ratio = _during(winds[others[0]], steps).clip(0.1) / steps.values.clip(0.1)
        shear = (np.log(ratio) / np.log(others[0] / nearest)).clip(0, 0.5)
    at_hub = steps.values * (turbine.hub_height_m / nearest) ** np.nan_to_num(shear, nan=OPEN_COUNTRY_SHEAR)
    speeds, powers = np.array(turbine.power_curve).T
    return Intervals(steps.starts, steps.ends, np.interp(at_hub, speeds, powers, left=0, right=0))


def _column(weather: Response, name: str) -> Column:
    if name not in weather.columns:
        raise InputError(f"the response has no {name}")
    return weather.columns[name]


def _radiation(weather: Response, name: str) -> Intervals:
    if instant := weather.columns.get(f"{name}_instant"):
        return _step_means(instant.intervals)
    return _column(weather, name).intervals


def _wind(column: Column) -> Intervals:
    """In m/s, by the unit that the response states and not the one that was asked for."""
    if column.unit not in _METRES_A_SECOND:
        raise InputError(f"wind speed is in {quoted(column.unit)}, not in {', '.join(_METRES_A_SECOND)}")
    means = _step_means(column.intervals)
    return Intervals(means.starts, means.ends, means.values.clip(0) * _METRES_A_SECOND[column.unit])


def _step_means(instants: Intervals) -> Intervals:
    """The mean over each step of a quantity that is read at the steps' starts."""
    values = instants.values.copy()
    joined = np.flatnonzero(instants.ends[:-1] == instants.starts[1:])
    values[joined] = (values[joined] + values[joined + 1]) / 2
    return Intervals(instants.starts, instants.ends, values)


def _during(quantity: Intervals, steps: Intervals) -> Floats:
    """The quantity in each of `steps`, and NaN where it has no such step."""
    return np.asarray(pd.Series(quantity.values, quantity.starts).reindex(steps.starts), dtype=np.float64)
