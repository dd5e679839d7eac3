"""The limits at each meter, at one time or in each slot."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gridmodel.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class Limits:
    """Each is zero or more, and infinite where there is none. The fuse's total is in import and export."""

    kw: Floats  # (3, N) or (3, N, T): import, export and controllable, as in `LIMIT_KEYS`
    stale: Flags  # (3, N) its source has no value for now, so it stands at its stale value or under

    @classmethod
    def fresh(cls, kw: Floats) -> Self:
        return cls(kw, np.zeros(kw.shape[:2], dtype=bool))

    @property
    def import_kw(self) -> Floats:
        return np.asarray(self.kw[0])

    @property
    def export_kw(self) -> Floats:
        return np.asarray(self.kw[1])

    @property
    def controllable_kw(self) -> Floats:
        return np.asarray(self.kw[2])

    def grid_range_kw(self, net_load_kw: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest `grid_kw` under all three. `net_load_kw` is the load less the generation.

        What the load takes from the grid is exempt from the controllable limit, and a surplus is no draw
        from the grid, so that limit is a cap on the meter which moves with the load.
        """
        return 0.0 - self.export_kw, np.minimum(self.import_kw, self.controllable_kw + net_load_kw.clip(0))

    def with_islands(self, islanded: Flags) -> "Limits":
        """With no exchange at all for these (N,)."""
        kw = self.kw.copy()
        kw[:2, islanded] = 0.0
        return Limits(kw, self.stale)

    def rows(self, rows: list[int]) -> "Limits":
        return Limits(self.kw[:, rows], self.stale[:, rows])

    def to_json(self) -> dict[str, Any]:
        """With null for no limit."""
        kw = self.kw.astype(object)
        kw[np.isinf(self.kw)] = None
        return {"kw": kw.tolist(), "stale": self.stale.tolist()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        kw = np.array(stored["kw"], dtype=float)
        return cls(np.where(np.isnan(kw), np.inf, kw), np.array(stored["stale"], dtype=bool))
