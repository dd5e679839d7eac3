"""What a plan expects."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gridmodel.arrays import Flags, Floats
from gridmodel.signals import Signals
from gridmodel.site import Site


@dataclass(frozen=True)
class Sigmas:
    """Standard deviations of a forecast's errors, taken as independent of each other."""

    load_kw: Floats  # (N, T)
    renewable_kw: Floats  # (N, T)
    shapes: Floats  # (S, T)


def asset_inputs(site: Site, slots: pd.DatetimeIndex, signals: Signals | None = None) -> dict[str, Floats]:
    """The scheduled assets' signals over `slots`, from the site's own unless others are given."""
    return {
        f"{group.kind}.{key}": (signals or site.signals).filled([getattr(a, key) for *_, a in group], slots)[
            0
        ]
        for group in site.assets.scheduled
        for key in next(iter(group))[2].inputs
    }


@dataclass(frozen=True)
class Forecast:
    """Expected prices and powers over a window. Every value but a limit is finite."""

    slots: pd.DatetimeIndex  # starts, in UTC
    hours: Floats  # (T,) the first is less than a slot when planning within one
    import_price: Floats  # (T,) with fees and tax
    export_price: Floats  # (T,)
    load_kw: Floats  # (N, T)
    renewable_kw: Floats  # (N, T) available, before curtailment
    shapes: Floats  # (S, T) the factors of `Feeder.shapes`
    estimated: Flags  # (T,) a value here is estimated from earlier days
    sigmas: Sigmas | None = None
    likely_peak_kw: tuple[float, ...] = ()  # (C x M,) what the rest of the month will probably force
    sensed: bool = False  # voltage sensors have corrected the first slot, as they will each later one
    inputs: Mapping[str, Floats] = field(default_factory=dict)  # (K, T) by "kind.key": see `Asset.inputs`
    limits_kw: Floats | None = None  # (3, N, T) as `Limits.kw`, so infinite for none; None where none varies

    @classmethod
    def recorded(cls, site: Site, slots: pd.DatetimeIndex) -> Self:
        """The site's own signals over `slots`. A power that the site file leaves out is zero."""
        count = len(site.microgrids)
        powers = [getattr(m, key) or 0.0 for key in ("load_kw", "pv_kw", "wind_kw") for m in site.microgrids]
        rows, missing = site.signals.filled([*powers, *(site.feeder.shapes if site.feeder else ())], slots)
        load_kw, pv_kw, wind_kw = rows[: 3 * count].reshape(3, count, len(slots))
        import_price, export_price, estimated = site.prices(slots)
        return cls(
            slots=slots,
            hours=np.full(len(slots), site.time_grid.hours),
            import_price=import_price,
            export_price=export_price,
            load_kw=load_kw,
            renewable_kw=np.maximum(pv_kw + wind_kw, 0.0),
            shapes=rows[3 * count :],
            estimated=estimated | missing.any(axis=0),
            inputs=asset_inputs(site, slots),
            limits_kw=site.limits.in_slots(slots, site.time_grid.hours),
        )

    def part(self, slots: slice) -> Self:
        """The forecast over some of its slots."""
        sigmas = self.sigmas and Sigmas(*(rows[:, slots] for rows in vars(self.sigmas).values()))
        arrays: dict[str, Any] = {
            name: rows[..., slots] for name, rows in vars(self).items() if isinstance(rows, np.ndarray)
        }
        arrays["inputs"] = {key: rows[:, slots] for key, rows in self.inputs.items()}
        return replace(self, slots=self.slots[slots], sigmas=sigmas, **arrays)
