"""What limits hold at a site's meters, and when."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridmodel.arrays import Floats
from gridmodel.limits.fuse import fuse_kw
from gridmodel.limits.signal import LimitSignal
from gridmodel.limits.steps import Steps
from gridmodel.limits.values import Limits
from gridmodel.settings.equipment import LIMIT_KEYS, Microgrid


class _Varying(NamedTuple):
    place: tuple[int, int]  # in `Limits.kw`
    signal: LimitSignal
    stale_kw: float


class _InForce(NamedTuple):
    steps: list[Steps]  # that it was worked out from
    since: float
    until: float
    limits: Limits


class MeterLimits:
    """Ask the site in the process that runs its feeds. The arrays that it returns are not to be changed."""

    def __init__(
        self, microgrids: Sequence[Microgrid], phase_voltage_v: Floats, signals: Mapping[str, LimitSignal]
    ) -> None:
        self._fixed_kw = np.full((len(LIMIT_KEYS), len(microgrids)), np.inf)
        self._varying: list[_Varying] = []
        for n, microgrid in enumerate(microgrids):
            self._fixed_kw[:2, n] = 0.0 if microgrid.off_grid else fuse_kw(microgrid, phase_voltage_v[n])
            for k, (key, stale_key) in enumerate(LIMIT_KEYS.items()):
                if isinstance(stated := getattr(microgrid, key), str):
                    stale_kw = getattr(microgrid, stale_key) or 0.0
                    self._varying.append(_Varying((k, n), signals[stated], stale_kw))
                elif stated is not None:
                    self._fixed_kw[k, n] = min(self._fixed_kw[k, n], stated)
        self.varies = bool(self._varying)
        # The loosest that can hold; and the tightest that the site's files name, which a feed may undercut.
        self.highest = Limits.fresh(self._fixed_kw)
        self.lowest = Limits.fresh(self._fixed_kw.copy())
        for place, signal, stale_kw in self._varying:
            self.lowest.kw[place] = min(self._fixed_kw[place], signal.lowest_kw, stale_kw)
        self.dims = bool(np.isfinite(self.lowest.controllable_kw).any())  # some controllable limit is set
        self._last: _InForce | None = None

    def at(self, time: datetime) -> Limits:
        """(N,): those in force. It is the same object for as long as nothing changes or is renewed."""
        return self._in_force(time.timestamp()).limits if self.varies else self.highest

    def over(self, start: datetime, end: datetime) -> Limits:
        """(N,): the lowest over a span, such as a lease, if no feed says more. `stale` is as at `start`."""
        if not self.varies:
            return self.highest
        first = self._in_force(start.timestamp())
        if end.timestamp() <= first.until:
            return first.limits
        kw = self._lowest_kw(np.array([start.timestamp()]), np.array([end.timestamp()]))
        return Limits(kw[..., 0], first.limits.stale)

    def for_lease(self, now: datetime, lead: timedelta, lease: timedelta) -> Limits:
        """(N,): those to obey until `lead` from now, and when a lease must end because one falls."""
        limits, start, end = self.over(now, now + lead), (now + lead).timestamp(), (now + lease).timestamp()
        if not self.varies or end <= self._in_force(now.timestamp()).until:
            return limits
        falls_at = np.full(self._fixed_kw.shape[1], np.inf)
        for place, signal, stale_kw in self._varying:
            steps = signal.steps
            soon = slice(*steps.starts.searchsorted([start, end]))
            kw = np.minimum(steps.kw[soon], np.where(steps.trusted[soon], np.inf, stale_kw))
            falls_at[place[1]] = steps.starts[soon][kw < limits.kw[place]].min(initial=falls_at[place[1]])
        return replace(limits, falls_at=tuple(falls_at.tolist())) if np.isfinite(falls_at).any() else limits

    def judged(self, start: datetime, end: datetime, pieces: int = 1) -> Limits:
        """(pieces, N): the lowest in equal parts of a span, for a plant to count violations by.

        A feed that has said nothing in this process is left out: another may well be hearing it.
        """
        edges = np.linspace(start.timestamp(), end.timestamp(), pieces + 1)
        kw = self._lowest_kw(edges[:-1], edges[1:])
        for place, signal, _ in self._varying:
            if signal.live and signal.steps.end == -np.inf:
                kw[place] = self._fixed_kw[place]
        return Limits.fresh(kw.transpose(0, 2, 1))

    def next_change(self, time: datetime) -> datetime | None:
        """When a signal next takes another value or goes stale, if no feed says anything more."""
        until = self._in_force(time.timestamp()).until
        if until == np.inf:
            return None
        return datetime.fromtimestamp(np.ceil(until * 1e3) / 1e3, UTC)  # never just before the change

    def in_slots(self, starts: pd.DatetimeIndex, hours: float, now: datetime | None = None) -> Floats | None:
        """(3, N, T): the lowest in each slot or step of this length; None if no limit varies.

        With `now`, as a plan made then should expect them. Without, what is unknown is stale.
        """
        if not self.varies:
            return None
        seconds = starts.values.astype("datetime64[ms]").astype(np.int64) / 1000
        return self._lowest_kw(seconds, seconds + round(3600 * hours, 3), now.timestamp() if now else None)

    def _lowest_kw(self, starts: Floats, ends: Floats, now: float | None = None) -> Floats:
        kw = self._fixed_kw[..., None].repeat(len(starts), axis=2)
        found: dict[tuple[LimitSignal, float], Floats] = {}  # a whole street may share one signal
        for place, signal, stale_kw in self._varying:
            if (signal, stale_kw) not in found:
                found[signal, stale_kw] = (
                    signal.steps.lowest(starts, ends, stale_kw)[0]
                    if now is None
                    else signal.expected(starts, ends, now, stale_kw)
                )
            kw[place] = np.minimum(kw[place], found[signal, stale_kw])
        return kw

    def _in_force(self, time: float) -> _InForce:
        all_steps, last = [varying.signal.steps for varying in self._varying], self._last
        if last and last.since <= time < last.until and last.steps == all_steps:
            return last
        limits, since, until = Limits.fresh(self._fixed_kw.copy()), -np.inf, np.inf
        for (place, _, stale_kw), steps in zip(self._varying, all_steps, strict=True):
            k = steps.index(time)
            limits.stale[place] = stale = not steps.trusted[k]
            limits.kw[place] = min(limits.kw[place], steps.kw[k], stale_kw if stale else np.inf)
            since, until = max(since, steps.starts[k]), min([until, *steps.starts[k + 1 : k + 2]])
        self._last = last = _InForce(all_steps, since, until, limits)
        return last
