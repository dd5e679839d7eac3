"""The sun under a clear sky."""

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.settings.forecast import Location

_J2000 = 946_728_000  # 2000-01-01T12:00Z


def clear_sky(location: Location, seconds: Floats) -> Floats:
    """Irradiance on level ground in kW/m², by Haurwitz's model, at times in seconds since the epoch.

    The sun's position is the Astronomical Almanac's short formula. Only the curve's shape is used, and the
    site's own output scales it, so this does without pvlib, which is an optional install.
    """
    days = (seconds - _J2000) / 86400
    anomaly = np.radians(357.528 + 0.9856003 * days)
    longitude = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly))
    tilt = np.radians(23.439)
    declination = np.arcsin(np.sin(tilt) * np.sin(longitude))
    ascension = np.arctan2(np.cos(tilt) * np.sin(longitude), np.cos(longitude))
    hour_angle = np.radians(280.4606 + 360.9856474 * days + location.longitude) - ascension
    latitude = np.radians(location.latitude)
    amplitude = np.cos(latitude) * np.cos(declination)
    cos_zenith = np.sin(latitude) * np.sin(declination) + amplitude * np.cos(hour_angle)
    irradiance: Floats = 1.098 * np.maximum(cos_zenith, 0.0) * np.exp(-0.059 / np.maximum(cos_zenith, 1e-3))
    return irradiance
