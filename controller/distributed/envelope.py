"""How far a microgrid may move its meter when it cannot see the feeder: its part of the safety check."""

from dataclasses import replace

import numpy as np

from controller.planning.result import Plan
from gridmodel.conditions import Outlook, State, Step
from gridmodel.site import Site
from simulator.check import PlantModel, Verdict
from simulator.limits import TOLERANCE

SLACK = 0.02  # of the battery's rating, for one that tapers while its link runs on


class Envelope:
    """For each slot that the operator has checked: what battery and links add to the draw at rest."""

    def __init__(self, site: Site) -> None:
        self._grid = site.grid
        self._moved_kw: dict[int, float] = {}

    def agree(self, plan: Plan, sound_slots: int) -> None:
        outlook = plan.outlook
        moved_kw = (plan.grid_kw - plan.curtail_kw - outlook.load_kw + outlook.renewable_kw)[0, :sound_slots]
        self._moved_kw = dict(enumerate(moved_kw.tolist(), self._grid.number(outlook.slots[0])))

    def moved_kw(self, outlook: Outlook) -> float:
        return self._moved_kw.get(self._grid.number(outlook.slots[0]), 0.0)


class EnvelopedModel(PlantModel):
    """Passes a step only between rest and what was agreed, or as far as the meter's own limits ask."""

    def __init__(self, site: Site, envelope: Envelope) -> None:
        super().__init__(site)
        self._envelope, self._name = envelope, site.microgrids[0].name
        self._limits_kw = [limit_kw[0] for limit_kw in site.grid_limits_kw]

    def check(self, state: State, outlook: Outlook, step: Step) -> Verdict:
        verdict = super().check(state, outlook, step)
        unmoved_kw = outlook.load_kw[0, 0] - outlook.renewable_kw[0, 0] + step.curtail_kw[0]
        allowed_kw = [
            0.0,
            self._envelope.moved_kw(outlook),
            np.clip(unmoved_kw, *self._limits_kw) - unmoved_kw,
        ]
        slack_kw = TOLERANCE["kW"] + SLACK * max(state.max_charge_kw[0], state.max_discharge_kw[0])
        moved_kw, lowest_kw, highest_kw = verdict.grid_kw[0] - unmoved_kw, min(allowed_kw), max(allowed_kw)
        if not verdict.safe or lowest_kw - slack_kw <= moved_kw <= highest_kw + slack_kw:
            return verdict
        reason = (
            f"{self._name} would move its meter by {moved_kw:.4g} kW, and the feeder's operator has agreed "
            f"to {lowest_kw + 0.0:.4g} to {highest_kw + 0.0:.4g} kW"
        )
        return replace(verdict, reasons=(reason,))
