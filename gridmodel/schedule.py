"""The decisions: what each asset draws and each link carries, in one slot or over a window."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.assets.groups import Rows
from gridmodel.site import Site


def inverter_ratings_kva(site: Site) -> Floats:
    """(N,): each `max_kva`, or infinity. Off the grid the load sets the power, so there it is not held."""
    return np.array([np.inf if m.off_grid else m.max_kva or np.inf for m in site.microgrids])


@dataclass(frozen=True)
class Step:
    """One slot. An asset's power is what it adds to the forecast's net load."""

    rows: Rows
    asset_kw: Floats  # (A,)
    sent_kw: Floats  # (L,)
    kvar: Floats | None = None  # (N,) of each microgrid's inverters; > 0 absorbs. None: there is none

    @classmethod
    def idle(cls, site: Site, *slots: int) -> Self:
        counts = len(site.assets.owner), len(site.links)
        return cls(site.assets.rows, *(np.zeros((count, *slots)) for count in counts))

    def __getitem__(self, kind: str) -> Floats:
        return self.asset_kw[self.rows[kind]]

    @property
    def battery_kw(self) -> Floats:
        """(N,): all batteries behind each meter."""
        return self.rows.at_meters("battery", self["battery"])

    @property
    def curtail_kw(self) -> Floats:
        return self["renewable"]

    @property
    def reactive_kvar(self) -> Floats:
        return np.zeros(self.curtail_kw.shape) if self.kvar is None else self.kvar

    def with_kw(self, sent_kw: Floats | None = None, **by_kind: Floats) -> Self:
        """A copy with other powers for the links, or for some kinds."""
        asset_kw = self.asset_kw.copy()
        for kind, kw in by_kind.items():
            asset_kw[self.rows[kind]] = kw
        return type(self)(self.rows, asset_kw, self.sent_kw if sent_kw is None else sent_kw, self.kvar)

    def map(self, change: Callable[..., Floats], *others: "Step") -> Self:
        """`change` applied to the assets', the links' and the reactive powers, each with the `others`'."""
        steps: list[Step] = [self, *others]
        return replace(
            self,
            asset_kw=change(*(step.asset_kw for step in steps)),
            sent_kw=change(*(step.sent_kw for step in steps)),
            kvar=None if all(s.kvar is None for s in steps) else change(*(s.reactive_kvar for s in steps)),
        )


@dataclass(frozen=True)
class Schedule(Step):
    """The same over T slots: (A, T), (L, T) and (N, T)."""

    def step(self, slot: int) -> Step:
        kvar = None if self.kvar is None else self.kvar[:, slot]
        return Step(self.rows, self.asset_kw[:, slot], self.sent_kw[:, slot], kvar)

    def part(self, slots: slice) -> Self:
        return self.map(lambda kw: kw[:, slots])

    def then(self, *later: "Schedule") -> Self:
        return self.map(lambda *parts: np.hstack(parts), *later)
