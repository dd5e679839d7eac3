"""Whether a meter's readings by phase can be used to hold its fuse."""

from collections import deque
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.assets.base import POWER
from gridmodel.feeder import phase_shares
from gridmodel.messages import PHASES, Telemetry
from gridmodel.plausibility import Problem
from gridmodel.settings.equipment import Microgrid

SPAN = timedelta(seconds=30)  # in which both an asset and the meter have reported a step
MIN_STEP_KW = 1.0
MATCH = 0.25  # of the step


class _Sample(NamedTuple):
    time: datetime
    phase_kw: Floats  # (3,)
    asset_kw: Floats  # (K,) NaN is unreported


class PhaseMonitor:
    """For one microgrid with a fuse in three phases."""

    def __init__(self, microgrid: Microgrid, volts: float) -> None:
        self._volts = volts
        # A car may rightly take one of its charger's three phases, so only a battery is judged with none.
        self._assets = [a for a in microgrid.assets if a.kind == "battery" or (a.phase and not a.balancing)]
        self._shares = phase_shares(asset.phase for asset in self._assets)  # (3, K)
        self._samples: deque[_Sample] = deque()
        self._suspect_kw = np.zeros(len(self._assets))  # the last step, if it showed on a wrong phase
        self._is_expected = False
        self._lost: str | None = None
        self._misplaced: dict[int, str] = {}

    @property
    def is_blind(self) -> bool:
        """The meter has never told of its phases, so the load is taken to be balanced."""
        return not self._is_expected

    @property
    def doubt(self) -> str | None:
        """Why a meter that does tell of them is not believed."""
        return self._lost or next(iter(self._misplaced.values()), None)

    @property
    def is_on_one_phase(self) -> bool:
        """A battery that is taken to have three phases has shown only one."""
        return any(not self._assets[k].phase for k in self._misplaced)

    def observe(self, reading: Telemetry, problems: Iterable[Problem]) -> None:
        self._lost = None
        if reading.on_grid is False:
            return
        # Powers that miss the total speak against the currents too, which come from the same sensors.
        suspect = ("phase_kw",) if reading.phase_kw else ("phase_kw", "phase_amps")
        wrong = next((problem.text for problem in problems if problem.field in suspect), None)
        is_told = bool(reading.phase_kw or reading.phase_amps)
        self._is_expected |= is_told or bool(wrong)
        if wrong or (self._is_expected and not is_told):
            self._lost = wrong or "its readings by phase have stopped"
        elif self._assets and (phase_kw := self._phase_kw(reading)) is not None:
            asset_kw = np.array([asset.values(reading).get(POWER.name, np.nan) for asset in self._assets])
            self._compare(_Sample(reading.time, phase_kw, asset_kw))

    def _phase_kw(self, reading: Telemetry) -> Floats | None:
        """Currents stand for powers while the total shows that every phase imports."""
        if reading.phase_kw or not reading.phase_amps or reading.grid_kw is None:
            return np.array(reading.phase_kw) if reading.phase_kw else None
        kva = np.array(reading.phase_amps) * self._volts / 1000
        return kva if kva.sum() - reading.grid_kw < MIN_STEP_KW else None

    def _compare(self, now: _Sample) -> None:
        """An asset's step must show on its own phase. Chargers are often wired with the phases rotated."""
        samples = self._samples
        while samples and (
            samples[-1].time > now.time or (len(samples) > 1 and now.time - samples[0].time > SPAN)
        ):
            samples.popleft()
        before = samples[0] if samples else now
        if not samples or now.time - samples[-1].time >= SPAN / 10:
            samples.append(now)
        steps_kw = now.asset_kw - before.asset_kw
        unexplained_kw = now.phase_kw - before.phase_kw - self._shares @ np.nan_to_num(steps_kw)
        (stepped,) = np.nonzero(np.abs(steps_kw) >= MIN_STEP_KW)
        for k in stepped:
            # Its part of each phase's change, if all else has moved the three alike.
            asset, parts = self._assets[k], unexplained_kw / steps_kw[k] + self._shares[:, k]
            misfits = np.ptp(parts - np.eye(3), axis=1)
            if np.ptp(parts - self._shares[:, k]) <= MATCH:
                self._misplaced.pop(int(k), None)
                self._suspect_kw[k] = 0.0
            elif misfits.min() <= MATCH and (asset.phase or abs(parts.sum() - 1) <= MATCH):
                # A battery moves with the load and the sun, so it must show there both rising and falling.
                if asset.phase or self._suspect_kw[k] * steps_kw[k] < 0:
                    stated = f'phase = "{asset.phase}"' if asset.phase else "no phase"
                    text = f"{asset.name} has {stated}, but the meter shows it on phase "
                    self._misplaced[int(k)] = text + PHASES[misfits.argmin()]
                self._suspect_kw[k] = steps_kw[k]
