"""The limits at each meter, at one time or in each slot."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gridmodel.arrays import Flags, Floats

Bounds = tuple[Floats, Floats, Floats]  # on `grid_kw`, by the export, import and controllable limits


@dataclass(frozen=True, eq=False)
class Limits:
    """Each is zero or more, and infinite where there is none. The fuse's total is in import and export."""

    kw: Floats  # (3, N) or (3, N, T): import, export and controllable, as in `LIMIT_KEYS`
    stale: Flags  # (3, N) its source has no value for now, so it stands at its stale value or under
    uncommanded_kw: Floats | float = 0.0  # (N,) or (N, T) of released devices: in the load, and not exempt
    falls_at: tuple[float, ...] = ()  # (N,) when one is known to fall, in epoch seconds; empty if none soon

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
        lowest_kw, import_kw, dimmed_kw = self.bounds_kw(net_load_kw)
        return lowest_kw, np.minimum(import_kw, dimmed_kw)

    def bounds_kw(self, net_load_kw: Floats) -> "Bounds":
        """The same, with the two caps apart."""
        exempt_kw = np.maximum(net_load_kw - self.uncommanded_kw, 0.0)
        return 0.0 - self.kw[1], self.kw[0], self.kw[2] + exempt_kw

    def with_islands(self, islanded: Flags) -> "Limits":
        """With no exchange at all for these (N,)."""
        kw = self.kw.copy()
        kw[:2, islanded] = 0.0
        return replace(self, kw=kw)

    def rows(self, rows: list[int]) -> "Limits":
        uncommanded_kw = np.broadcast_to(self.uncommanded_kw, self.kw.shape[1:])[rows]
        return Limits(self.kw[:, rows], self.stale[:, rows], uncommanded_kw)

    def to_json(self) -> dict[str, Any]:
        """With null for no limit."""
        return {
            "kw": _with_nulls(self.kw),
            "stale": self.stale.tolist(),
            "uncommanded_kw": np.asarray(self.uncommanded_kw).tolist(),
            "falls_at": _with_nulls(np.array(self.falls_at)),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        kw, falls_at = (
            np.nan_to_num(np.array(stored[key], dtype=float), nan=np.inf) for key in ("kw", "falls_at")
        )
        stale, uncommanded_kw = np.array(stored["stale"], dtype=bool), np.array(stored["uncommanded_kw"])
        return cls(kw, stale, uncommanded_kw, tuple(falls_at.tolist()))


def _with_nulls(values: Floats) -> Any:
    nulled = values.astype(object)
    nulled[np.isinf(values)] = None
    return nulled.tolist()
