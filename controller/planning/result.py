"""A plan, and the interface of whatever makes one."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol
from zoneinfo import ZoneInfo

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.costs import Costs, Flows
from gridmodel.errors import InputError
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import Schedule, Step
from gridmodel.site import Site


class PlanningError(RuntimeError):
    """The numerical method failed. Limits that cannot be met are no failure: they are relaxed."""


class OverloadError(PlanningError, InputError):
    """The power flow has no solution, whatever the microgrids do. In a site file, that is a wrong unit."""


@dataclass(frozen=True)
class Relaxed:
    """A limit that was relaxed, at its worst."""

    limit: str  # its key in the site file, such as final_soc or v_min_pu
    where: str  # a microgrid, bus or branch
    slot: int  # index into the plan's slots
    amount: float
    unit: str

    def __str__(self) -> str:
        return f"{self.limit} at {self.where} by {self.amount:.4g} {self.unit}"


@dataclass(frozen=True)
class Plan:
    """Setpoints over a window, with what they lead to under exact physics.

    `objective` and `to_dict()` are public. The other fields may change.
    """

    method: str
    iterations: int
    microgrids: tuple[str, ...]
    links: tuple[str, ...]
    zone: ZoneInfo
    forecast: Forecast
    schedule: Schedule
    outputs: Mapping[str, Mapping[str, Floats]]  # (K, T) by kind: `kw`, and the states at each slot's end
    assets: tuple[tuple[int, str, str, int], ...]  # each one's microgrid, name, kind and row in `outputs`
    flows: Flows
    costs: Costs
    lowest_voltage_pu: Floats  # (T,) ones with no feeder
    highest_voltage_pu: Floats  # (T,)
    relaxed: tuple[Relaxed, ...]
    local_price: Floats  # (N, T) the nodal price: what one more kWh of load would add to the objective
    voltage_price: Floats | None = None  # (N, T) the part of local_price that voltage limits cause
    current_price: Floats | None = None
    cone_gap: float | None = None  # socp only: invented loss, as a fraction of the power carried
    lower_bound: float | None = None  # socp only: the relaxation's own objective
    exact: bool = True  # False: the method's model is not the physics, so never dispatch this
    congested: Flags | None = None  # (N,) a feeder limit shapes its schedule; None: any may
    sees_meter: bool = True  # False: one agent's part, behind a billing meter that it shares with others

    @property
    def objective(self) -> float:
        return self.costs.total

    @property
    def status(self) -> str:
        return "inexact" if not self.exact else "limits_relaxed" if self.relaxed else "optimal"

    @property
    def grid_kw(self) -> Floats:
        return self.flows.grid_kw

    @property
    def battery_kw(self) -> Floats:
        return self.schedule.battery_kw

    @property
    def curtail_kw(self) -> Floats:
        return self.schedule.curtail_kw

    @property
    def sent_kw(self) -> Floats:
        return self.schedule.sent_kw

    @property
    def energy_kwh(self) -> Floats:
        return self.schedule.rows.at_meters("battery", self.outputs["battery"]["energy_kwh"])

    @property
    def shed_kw(self) -> Floats:
        if "load" not in self.outputs:
            return np.zeros_like(self.grid_kw)
        return self.schedule.rows.at_meters("load", self.outputs["load"]["shed_kw"])

    @property
    def reactive_kvar(self) -> Floats:
        """(N, T) at our command; > 0 absorbs."""
        return self.schedule.reactive_kvar

    def step(self, slot: int = 0) -> Step:
        return self.schedule.step(slot)

    def state_after(self, site: Site, state: State, slot: int) -> State:
        """Where the assets stand at the end of a slot, if they begin at `state`."""
        assets = {}
        for kind, own in state.assets.items():
            reached = {key: rows[:, slot] for key, rows in self.outputs[kind].items() if key in own.values}
            assets[kind] = replace(own, values={**own.values, **reached})
        stored_kwh = self.outputs["battery"]["energy_kwh"][:, slot]
        return replace(state.with_each(site, stored_kwh=stored_kwh), assets=assets)

    def to_dict(self) -> dict[str, Any]:
        """The document that `coopgrid plan --json` prints."""
        slots = [slot.isoformat() for slot in self.forecast.slots.tz_convert(self.zone)]
        columns = (
            "battery_kw",
            "curtail_kw",
            "grid_kw",
            "energy_kwh",
            "local_price",
            "shed_kw",
            "reactive_kvar",
        )
        assets: list[dict[str, object]] = [{} for _ in self.microgrids]
        for n, name, kind, k in self.assets:
            assets[n][name] = {"kind": kind} | {
                key: _listed(rows[k]) for key, rows in self.outputs[kind].items()
            }
        relaxation = {"exact": self.exact, "cone_gap": self.cone_gap, "lower_bound": self.lower_bound}
        return {
            "status": self.status,
            "method": self.method,
            "objective": self.objective,
            "iterations": self.iterations,
            "relaxed": [asdict(limit) | {"slot": slots[limit.slot]} for limit in self.relaxed],
            **(relaxation if self.cone_gap is not None else {}),
            "costs": {name: float(term.sum()) for name, term in vars(self.costs).items()},
            "slots": slots,
            "estimated": self.forecast.estimated.tolist(),
            "import_price": _listed(self.forecast.import_price),
            "export_price": _listed(self.forecast.export_price),
            "substation_kw": _listed(self.flows.substation_kw),
            "lowest_voltage_pu": _listed(self.lowest_voltage_pu),
            "highest_voltage_pu": _listed(self.highest_voltage_pu),
            "microgrids": {
                name: {column: _listed(getattr(self, column)[n]) for column in columns}
                | {"assets": assets[n]}
                for n, name in enumerate(self.microgrids)
            },
            "links": {name: {"sent_kw": _listed(self.sent_kw[k])} for k, name in enumerate(self.links)},
        }


def _listed(values: Floats) -> list[float | None]:
    """JSON has no NaN, so a value that is not known is null."""
    listed = (np.round(values, 7) + 0.0).tolist()  # adding zero turns -0.0 into 0.0
    return [value if math.isfinite(value) else None for value in listed]


class Planner(Protocol):
    """Plans for one site. The result depends on the arguments alone, never on earlier calls."""

    def plan(self, state: State, forecast: Forecast, previous: Plan | None = None) -> Plan:
        """The best plan from `state`. `previous` is a place to start the search. Raises `PlanningError`."""
        ...
