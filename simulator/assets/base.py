"""What the check and the plant ask of a kind of asset. Most kinds give only `range_kw` and `after`."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, ClassVar

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.assets.groups import Group
from gridmodel.assets.kinds import PerKind
from gridmodel.errors import InputError, quoted
from gridmodel.messages import Setpoint
from gridmodel.mpc import AssetState, State
from gridmodel.schedule import Step
from gridmodel.site import Site
from simulator.faults import Faults
from simulator.inputs import Surroundings
from simulator.scenario import Scenario

ROUNDING_KW = 0.01
Values = Mapping[str, Floats]  # (K,) for each measured channel
Excess = dict[tuple[str, str], Floats]  # (K,) by limit and unit


@dataclass(frozen=True)
class Setting:
    """What a simulated asset is part of."""

    scenario: Scenario
    faults: Faults
    simulated: Collection[str]  # the other microgrids are real
    now: Callable[[], datetime]


class AssetModel(PerKind):
    """The K assets of one kind, as the site file describes them. A power > 0 draws."""

    layer: ClassVar[str] = "simulator.assets"

    def __init__(self, site: Site, group: Group) -> None:
        self.site, self.group, self.min_kw = site, group, group.column("min_running_kw")

    def range_kw(self, values: Values, around: Surroundings) -> Floats:
        """(2, K): the lowest and highest power that it can hold for `around.hours` from these readings."""
        return self.group.rated_kw()

    def after(self, values: Values, kw: Floats, around: Surroundings) -> Values:
        """The channels that `around.hours` at this power change."""
        return {}

    def cost(self, values: Values, kw: Floats, around: Surroundings) -> float:
        """What running them all so costs, apart from the energy at the meter."""
        return 0.0

    def permitted_kw(self, kw: Floats) -> Floats:
        """(2, K): the lowest and highest power that it may draw under a command of `kw`."""
        return np.array([kw, kw])

    def excess(self, state: State, around: Surroundings, step: Step, grid_kw: Floats) -> Excess:
        """How far a step, which leads to `grid_kw` (N,), is past what they allow. Zero always passes."""
        own, kw = state.assets[self.kind], step[self.kind]
        lowest_kw, highest_kw = np.where(own.available, self.range_kw(own.values, around), 0.0)
        past_kw = np.maximum(kw - highest_kw.clip(0), lowest_kw.clip(max=0) - kw)
        past_kw = np.where(kw == 0, 0.0, np.nan_to_num(past_kw, nan=np.inf))
        return {("what it can hold", "kW"): past_kw} | self.under_min(kw)

    def under_min(self, kw: Floats) -> Excess:
        return (
            {("min_kw", "kW"): np.minimum(np.abs(kw), self.min_kw - np.abs(kw))} if self.min_kw.any() else {}
        )

    def simulate(self, setting: Setting) -> "Simulation":
        return Simulation(self, setting)


class Simulation:
    """The same assets in a running plant. With no command, one draws as little as its physics lets it."""

    order: ClassVar[int] = 0  # a kind that answers to the meter comes after the others

    def __init__(self, model: AssetModel, setting: Setting) -> None:
        self.model, self.setting, names = model, setting, list(model.site.index)
        self.members = {k: (names[n], asset) for k, n, asset in model.group if names[n] in setting.simulated}
        self.simulated = np.array([names[n] in setting.simulated for n in model.group.owner])
        self.values: Values = {}
        if model.group in model.site.assets.scheduled:
            self.values = AssetState.of(model.site, model.group).values

    def power_kw(
        self, leases: Mapping[str, Setpoint], around: Surroundings, other_kw: Floats, seconds: float
    ) -> Floats:
        """(K,): the mean over `seconds`, while all else at each meter draws `other_kw` (N,)."""
        asked_kw = np.zeros(len(self.simulated))
        for k, (name, asset) in self.members.items():
            asked_kw[k] = asset.values(leases[name]).get("kw", 0.0) if name in leases else 0.0
        lowest_kw, highest_kw = self.reach_kw(around)
        asked_kw *= np.abs(asked_kw) > self.model.min_kw - ROUNDING_KW
        return np.array(asked_kw.clip(lowest_kw, highest_kw))

    def reach_kw(self, around: Surroundings) -> Floats:
        """(2, K): what some command could have made it draw."""
        return np.where(self.simulated, self.model.range_kw(self.values, around), 0.0)

    def steady_seconds(self, kw: Floats) -> float:
        """How long these powers take to bring a change that a step of the plant must not cross."""
        return math.inf

    def run(self, kw: Floats, around: Surroundings) -> float:
        """Move on by `around.hours`, and give the mean standby loss in kW."""
        self.values = {**self.values, **self.model.after(self.values, kw, around)}
        return 0.0

    def report(self, k: int, kw: float, around: Surroundings) -> dict[str, Any]:
        """What one asset's sensors read, by channel."""
        return {key: own.item(k) for key, own in self.values.items() if math.isfinite(own[k])} | {"kw": kw}


def asset_models(site: Site) -> dict[str, AssetModel]:
    models = {}
    for kind, group in site.assets.items():
        if (model := AssetModel.of_kind(kind)) is None:
            raise InputError(f"the package that adds {quoted(kind)} has no model of it for the check")
        asset = group.members[0]
        if asset and not asset.balancing and [c.name for c in asset.channels if c.commanded] != ["kw"]:
            raise InputError(
                f"{quoted(kind)} must be commanded by the channel kw alone, as only that is checked"
            )
        models[kind] = model(site, group)
    return models
