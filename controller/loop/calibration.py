"""Measured voltages put to use: near a limit, they correct the feeder loads that nobody measures."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gridmodel.conditions import Outlook, Snapshot, Step
from gridmodel.site import Site
from simulator.physics import Physics, Surroundings

NEAR_PU = 0.01
AGREED_PU = 2e-4
SCALES = (0.0, 3.0)
PROBE = 0.1


class Calibration:
    """Without this, a plan made because a voltage is out of bounds would come out just as the last."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def corrected(self, outlook: Outlook, seen: Snapshot) -> Outlook:
        """Scale the first slot's feeder loads until the model shows the voltage that is nearest its limit.

        Only a model that is more hopeful than the meter is corrected.
        """
        site = self._site
        measured = {site.index[name]: r.voltage_pu for name, r in seen.readings.items() if r.voltage_pu}
        if not (site.feeder and measured):
            return outlook
        low_pu, high_pu = site.feeder.settings.v_min_pu, site.feeder.settings.v_max_pu
        n = min(measured, key=lambda n: min(measured[n] - low_pu, high_pu - measured[n]))
        if low_pu + NEAR_PU < measured[n] < high_pu - NEAR_PU:
            return outlook
        outward = -1 if measured[n] - low_pu < high_pu - measured[n] else 1
        as_is, probed = (self._voltage_pu(outlook, seen, n, scale) for scale in (1.0, 1 + PROBE))
        if not (outward * (measured[n] - as_is) > AGREED_PU and abs(probed - as_is) > 1e-6):
            return outlook
        shapes = outlook.shapes.copy()
        shapes[:, 0] *= np.clip(1 + PROBE * (measured[n] - as_is) / (probed - as_is), *SCALES)
        return replace(outlook, shapes=shapes)

    def _voltage_pu(self, outlook: Outlook, seen: Snapshot, n: int, scale: float) -> float:
        """What the model makes of microgrid `n`'s voltage, under the powers that flow just now."""
        site, around = self._site, Surroundings.of(outlook)
        step = Step.rest(site)
        flows_kw = {link: kw for reading in seen.readings.values() for link, kw in reading.links.items()}
        step.sent_kw[:] = [flows_kw.get(link.name, 0.0) for link in site.links]
        for name, reading in seen.readings.items():
            row = site.index[name]
            step.battery_kw[row] = reading.battery_kw or 0.0
            if reading.renewable_kw is not None:
                step.curtail_kw[row] = around.renewable_kw[row] - reading.renewable_kw
        grid_kw = self._physics.grid_kw(around, step)[None]
        feeder = self._physics.feeder(replace(around, shapes=scale * around.shapes), grid_kw)
        return float(feeder.voltage_pu[0, site.bus_of[n]])

    @cached_property
    def _physics(self) -> Physics:
        return Physics(self._site)
