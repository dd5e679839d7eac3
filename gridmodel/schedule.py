"""The decisions: what each asset draws and each link carries, in one slot or over a window."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.assets.groups import Rows
from gridmodel.site import Site


@dataclass(frozen=True)
class Step:
    """One slot. An asset's power is what it adds to the forecast's net load."""

    rows: Rows
    asset_kw: Floats  # (A,)
    sent_kw: Floats  # (L,)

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

    def with_kw(self, sent_kw: Floats | None = None, **by_kind: Floats) -> Self:
        """A copy with other powers for the links, or for some kinds."""
        asset_kw = self.asset_kw.copy()
        for kind, kw in by_kind.items():
            asset_kw[self.rows[kind]] = kw
        return type(self)(self.rows, asset_kw, self.sent_kw if sent_kw is None else sent_kw)

    def map(self, change: Callable[..., Floats], *others: "Step") -> Self:
        """`change` applied to the assets' powers and to the links', each with those of the `others`."""
        return replace(
            self,
            asset_kw=change(self.asset_kw, *(other.asset_kw for other in others)),
            sent_kw=change(self.sent_kw, *(other.sent_kw for other in others)),
        )


@dataclass(frozen=True)
class Schedule(Step):
    """The same over T slots: (A, T) and (L, T)."""

    def step(self, slot: int) -> Step:
        return Step(self.rows, self.asset_kw[:, slot], self.sent_kw[:, slot])

    def part(self, slots: slice) -> Self:
        return self.map(lambda kw: kw[:, slots])

    def then(self, *later: "Schedule") -> Self:
        return self.map(lambda *parts: np.hstack(parts), *later)
