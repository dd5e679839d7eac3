"""The reasons of the modes in which a limit, and not the price, sets a battery's power."""

from functools import cached_property

import numpy as np

from controller.control.decision import Decision
from controller.control.tracking import Mode
from controller.web.phases import Phases, present_flow, present_phases
from controller.web.reasons.binding import (
    Limit,
    current_limit,
    export_limit,
    import_limit,
    phase_limit,
    voltage_limit,
)
from controller.web.reasons.reason import IDLE_KW, Reason
from controller.web.regulation import feeder_caps_kw
from gridmodel.arrays import Floats
from gridmodel.site import Site
from simulator.gate import doubts_kw


class LimitReasons:
    """Reads the limit off the present readings, as the plan may never have met it."""

    def __init__(self, site: Site, decision: Decision) -> None:
        assert decision.step and decision.verdict and decision.policy and decision.present
        self._site, self._decision, self._step = site, decision, decision.step
        self._verdict, self._policy, self._present = decision.verdict, decision.policy, decision.present
        self._limits_kw = decision.state.grid_limits_kw(site, decision.present)

    def reason(self, n: int) -> Reason | None:
        match self._decision.mode(n):
            case Mode.GRID_LIMIT:
                limit = self._grid_limit(n)
            case Mode.FEEDER_LIMIT:
                limit = self._feeder_limit(n)
            case Mode.PEAK_LIMIT:
                limit = self._peak_limit(n)
            case _:
                return None
        kw = self._step.battery_kw[n]
        if abs(kw) <= IDLE_KW:
            action = "Not charging," if limit.scarce else "Not discharging,"
        elif limit.scarce:
            action = "Giving power" if kw < 0 else "Charging more slowly,"
        else:
            action = "Taking power" if kw > 0 else "Discharging more slowly,"
        return Reason(limit.driver, f"{action} to {limit.aim}.")

    def curtailing(self, n: int) -> Limit | None:
        """The limit that holds the renewables back. With none, the policy does."""
        grid_kw, lowest_kw = self._verdict.grid_kw[n], self._limits_kw[0][n]
        if grid_kw <= lowest_kw + IDLE_KW:
            return export_limit(lowest_kw)
        if self._feeder_caps_kw[0, n] > self._policy.curtail_at_kw[n] + IDLE_KW:
            return self._nearest_on_the_feeder(n, scarce=False)
        return None

    def _grid_limit(self, n: int) -> Limit:
        lowest_kw, highest_kw = (limits_kw[n] for limits_kw in self._limits_kw)
        if highest_kw - self._worst_kw[n] <= self._verdict.grid_kw[n] - lowest_kw + IDLE_KW:
            return import_limit(highest_kw)
        return export_limit(lowest_kw)

    def _feeder_limit(self, n: int) -> Limit:
        down_kw, up_kw = np.abs(self._feeder_caps_kw[:, n] - self._verdict.grid_kw[n])
        at_both = max(down_kw, up_kw) <= IDLE_KW
        return self._nearest_on_the_feeder(
            n, bool(self._verdict.grid_kw[n] > 0 if at_both else up_kw < down_kw)
        )

    def _peak_limit(self, n: int) -> Limit:
        caps_kw = self._policy.peak_cap_kw[:, 0 if self._policy.pooled else n]
        cap_kw = caps_kw[1] if self._step.battery_kw[n] < -IDLE_KW else caps_kw[0]
        meter = " at the substation" * self._policy.pooled
        aim = f"hold this slot's mean import{meter} to {cap_kw:.1f} kW, for the demand charge"
        return Limit("demand_charge", aim, scarce=True)

    def _nearest_on_the_feeder(self, n: int, scarce: bool) -> Limit:
        """Voltage or current, by which has used the larger fraction of its range."""
        if self._site.feeder is None:  # an agent knows only its range
            driver = "import_limit" if scarce else "export_limit"
            return Limit(driver, "stay in the range agreed with the feeder's operator", scarce)
        if self._phases:
            return phase_limit(self._site, self._phases, n, scarce)
        band, voltage_pu = self._site.feeder.settings, self._verdict.voltage_pu
        limit_pu, worst_pu = (
            (band.v_min_pu, voltage_pu.min()) if scarce else (band.v_max_pu, voltage_pu.max())
        )
        if abs(worst_pu - voltage_pu[0]) < self._loading * abs(limit_pu - voltage_pu[0]):
            return current_limit(scarce)
        return voltage_limit(limit_pu, scarce)

    @cached_property
    def _phases(self) -> Phases | None:
        return present_phases(self._site, self._decision)

    @cached_property
    def _loading(self) -> float:
        """The highest fraction of a branch's current rating."""
        feeder = self._site.feeder
        if feeder is None or np.isinf(feeder.max_amps[1:]).all():
            return 0.0
        flow, _ = present_flow(self._site, self._decision)
        return float((flow.amps[0, 1:] / feeder.max_amps[1:]).max())

    @cached_property
    def _worst_kw(self) -> Floats:
        """(N,): the highest import that the readings allow, on which the import limit is held."""
        renewable_kw = self._present.renewable_kw[:, 0]
        firm_kw, unconfirmed_kw = doubts_kw(self._site, self._decision.seen, renewable_kw)
        uncertain_kw = np.maximum(renewable_kw - self._step.curtail_kw - firm_kw, 0.0)
        worst_kw: Floats = self._verdict.grid_kw + uncertain_kw + unconfirmed_kw
        return worst_kw

    @cached_property
    def _feeder_caps_kw(self) -> Floats:
        return feeder_caps_kw(self._decision)
