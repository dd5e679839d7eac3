"""What a step does to batteries, links and the feeder. The planner has its own account of all this."""

from dataclasses import dataclass

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.costs import Flows
from gridmodel.mpc import Forecast, Step
from gridmodel.site import Site
from simulator.powerflow import FeederState, PowerFlow


@dataclass(frozen=True)
class Surroundings:
    """What no setpoint changes, over a span in which it is steady."""

    hours: float
    load_kw: Floats  # (N,)
    renewable_kw: Floats  # (N,) available
    shapes: Floats  # (S,)

    @classmethod
    def of(cls, forecast: Forecast, slot: int = 0) -> "Surroundings":
        powers = forecast.load_kw[:, slot], forecast.renewable_kw[:, slot], forecast.shapes[:, slot]
        return cls(float(forecast.hours[slot]), *powers)

    @property
    def idle_kw(self) -> Floats:
        """Each microgrid's import with its battery and links at rest, and nothing curtailed."""
        return self.load_kw - self.renewable_kw


class Physics:
    """One site's laws."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self._power_flow = PowerFlow(site)
        self._loss_per_kw2 = np.array([k.resistance_ohm / (1000 * k.voltage_kv**2) for k in site.links])

    def storing_kw(self, battery_kw: Floats) -> Floats:
        """How fast the stored energy grows at this AC power."""
        cells = self.site.batteries
        return battery_kw * np.where(battery_kw > 0, cells.charge_efficiency, 1 / cells.discharge_efficiency)

    def battery_kw_to_store(self, gain_kwh: Floats, hours: float) -> Floats:
        """The AC power that changes the stored energy by `gain_kwh` in `hours`."""
        cells = self.site.batteries
        return (
            gain_kwh / hours * np.where(gain_kwh > 0, 1 / cells.charge_efficiency, cells.discharge_efficiency)
        )

    def link_draw_kw(self, sent_kw: Floats) -> Floats:
        """(2, L): what each link takes from its FROM and its TO. The receiving end bears the loss."""
        lost_kw = self._loss_per_kw2 * sent_kw**2
        return np.array([sent_kw + lost_kw * (sent_kw < 0), -sent_kw + lost_kw * (sent_kw > 0)])

    def grid_kw(self, around: Surroundings, step: Step) -> Floats:
        """Each microgrid's import, from its power balance."""
        ends, drawn_kw = self.site.link_ends.ravel(), self.link_draw_kw(step.sent_kw).ravel()
        to_links_kw = np.bincount(ends, drawn_kw, len(around.load_kw))
        return around.idle_kw + step.curtail_kw + step.battery_kw + to_links_kw

    def feeder(self, around: Surroundings, grid_kw: Floats) -> FeederState:
        """The feeder under each row of `grid_kw` (K, N)."""
        return self._power_flow.solve(grid_kw, around.load_kw, around.shapes)

    def flows(self, step: Step, grid_kw: Floats, feeder: FeederState, case: int) -> Flows:
        """One case's powers, as a single slot of a bill."""
        return Flows(
            grid_kw=grid_kw[case, :, None],
            battery_kw=step.battery_kw[:, None],
            substation_kw=feeder.substation_kw[case : case + 1],
            feeder_loss_kw=feeder.loss_kw[case : case + 1],
            battery_loss_kw=(step.battery_kw - self.storing_kw(step.battery_kw)).sum(keepdims=True),
            link_loss_kw=np.array([self._loss_per_kw2 @ step.sent_kw**2]),
        )
