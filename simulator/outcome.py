"""What happened on the plant over a span, what it cost, and the totals of a run."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, TypeVar

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.costs import Costs, Flows
from gridmodel.mpc import SlotMeans
from gridmodel.site import Site
from simulator.violations import Violation

Columns = TypeVar("Columns", Flows, Costs)


@dataclass(frozen=True)
class Outcome:
    """The truth about a span. A new piece (T) begins with each step, and where a lease or fault ends."""

    start: datetime
    end: datetime
    hours: Floats  # (T,)
    flows: Flows
    costs: Costs
    idle_costs: Costs  # with assets and links idle
    load_kw: Floats  # (N, T) before any `load` asset sheds, with all that no sub-meter sees
    renewable_kw: Floats  # (N, T) produced
    asset_kw: Floats  # (A, T)
    curtail_kw: Floats  # (N, T)
    shed_kw: Floats  # (N, T) on command, or for want of power
    sent_kw: Floats  # (L, T)
    stored_kwh: Floats  # (N, T) at each piece's end
    voltage_pu: Floats  # (B, T) NaN where the power flow has no solution
    amps: Floats  # (B, T) in the branch that feeds each bus
    reactive_kvar: Floats  # (N, T) of the inverters; > 0 absorbs
    violations: tuple[Violation, ...]
    broken_when_idle: bool  # whether idling would have broken a limit
    phase_pu: Floats | None = None  # (B, 3, T) on a three-phase feeder

    @classmethod
    def joined(cls, pieces: Sequence["Outcome"]) -> "Outcome":
        """Outcomes that follow each other, as one."""
        if len(pieces) == 1:
            return pieces[0]
        arrays = [name for name, value in vars(pieces[0]).items() if isinstance(value, np.ndarray)]
        return cls(
            start=pieces[0].start,
            end=pieces[-1].end,
            flows=_side_by_side([piece.flows for piece in pieces]),
            costs=_side_by_side([piece.costs for piece in pieces]),
            idle_costs=_side_by_side([piece.idle_costs for piece in pieces]),
            violations=tuple(violation for piece in pieces for violation in piece.violations),
            broken_when_idle=any(piece.broken_when_idle for piece in pieces),
            **{name: np.concatenate([vars(piece)[name] for piece in pieces], axis=-1) for name in arrays},
        )

    def means(self) -> SlotMeans:
        """What a meter would have averaged over the span."""
        weights = self.hours / self.hours.sum()
        curtailed = self.curtail_kw.max(axis=1) > 1e-6
        return SlotMeans(self.start, self.load_kw @ weights, self.renewable_kw @ weights, curtailed)


def _side_by_side(parts: list[Columns]) -> Columns:
    joined = {name: np.concatenate([vars(part)[name] for part in parts], axis=-1) for name in vars(parts[0])}
    return replace(parts[0], **joined)


@dataclass
class Tally:
    """A run's totals. A violation is counted once for each slot that had any."""

    site: Site
    cost: float = 0.0
    idle_cost: float = 0.0
    losses_kwh: dict[str, float] = field(
        default_factory=lambda: dict.fromkeys(("feeder", "battery", "link"), 0.0)
    )
    curtailed_kwh: float = 0.0
    shed_kwh: float = 0.0
    reactive_kvarh: float = 0.0  # either way
    worst: dict[str, Violation] = field(default_factory=dict)  # by limit
    _slots_with: Counter[str] = field(default_factory=Counter)
    _last_slot_with: dict[str, int] = field(default_factory=dict)

    def add(self, outcome: Outcome) -> None:
        """Count an outcome that lies within one slot."""
        self.cost += outcome.costs.total
        self.idle_cost += outcome.idle_costs.total
        for kind in self.losses_kwh:
            self.losses_kwh[kind] += float(getattr(outcome.flows, f"{kind}_loss_kw") @ outcome.hours)
        self.curtailed_kwh += float(outcome.curtail_kw.sum(axis=0) @ outcome.hours)
        self.shed_kwh += float(outcome.shed_kw.sum(axis=0) @ outcome.hours)
        self.reactive_kvarh += float(np.abs(outcome.reactive_kvar).sum(axis=0) @ outcome.hours)
        for violation in outcome.violations:
            if violation.amount >= self.worst.get(violation.limit, violation).amount:
                self.worst[violation.limit] = violation
        slot = self.site.time_grid.number(outcome.start)
        for key, happened in {
            "slots": True,
            "violations": bool(outcome.violations),
            "preventable_violations": any(violation.preventable for violation in outcome.violations),
            "idle_violations": outcome.broken_when_idle,
        }.items():
            self._slots_with[key] += happened and self._last_slot_with.get(key) != slot
            if happened:
                self._last_slot_with[key] = slot

    @property
    def slots(self) -> int:
        return self._slots_with["slots"]

    @property
    def violations(self) -> int:
        return self._slots_with["violations"]

    @property
    def preventable_violations(self) -> int:
        return self._slots_with["preventable_violations"]

    @property
    def idle_violations(self) -> int:
        return self._slots_with["idle_violations"]

    def to_dict(self) -> dict[str, Any]:
        return {
            "slots": self.slots,
            "cost": self.cost,
            "idle_cost": self.idle_cost,
            "losses_kwh": dict(self.losses_kwh),
            "curtailed_kwh": self.curtailed_kwh,
            "shed_kwh": self.shed_kwh,
            "reactive_kvarh": self.reactive_kvarh,
            "violations": self.violations,
            "preventable_violations": self.preventable_violations,
            "idle_violations": self.idle_violations,
            "worst": [dict(vars(violation)) for violation in self.worst.values()],
        }
