"""What the voltages say of the microgrids that are not heard from. Released, they may do anything."""

from dataclasses import replace

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.mpc import Forecast
from gridmodel.site import Site

NEAR_PU = 0.01
MAX_SIZES = 3.0  # times the largest power that any microgrid is expected to have


def with_unheard(
    site: Site, forecast: Forecast, unheard: Flags, drop_per_kw: Floats, measured_pu: Floats, model_pu: Floats
) -> Forecast:
    """Put a voltage that is near a limit, and nearer than the model's, down to their power."""
    assert site.feeder
    settings, residual_pu = site.feeder.settings, measured_pu - model_pu
    room_pu = np.where(residual_pu > 0, settings.v_max_pu - measured_pu, measured_pu - settings.v_min_pu)
    if room_pu[worst := int(room_pu.argmin())] > NEAR_PU:
        return forecast
    drop_pu = drop_per_kw[worst]
    unheard = unheard & (drop_pu >= 0)  # one on another phase may move this voltage the other way
    per_kw = drop_pu[unheard].sum() / measured_pu[worst]
    max_kw = MAX_SIZES * max(
        forecast.load_kw.max(), forecast.renewable_kw.max(), site.batteries.max_charge_kw.max()
    )
    extra_kw = np.zeros_like(forecast.load_kw)
    extra_kw[unheard, 0] = min(abs(residual_pu[worst]) / per_kw, max_kw) if per_kw > 0 else 0.0
    if residual_pu[worst] > 0:
        return replace(forecast, renewable_kw=forecast.renewable_kw + extra_kw)
    return replace(forecast, load_kw=forecast.load_kw + extra_kw)
