"""Each phase of the main fuses: where the assets' powers fall, and what a command would leave of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.feeder import PHASES, phase_shares
from gridmodel.limits.fuse import phase_rooms_kw, worst_rooms_kw
from gridmodel.messages import Telemetry
from gridmodel.mpc import Snapshot, State
from gridmodel.schedule import Step
from gridmodel.site import Site
from simulator.limits import TOLERANCE

NOISE_KW = 0.1  # in one phase: an overload under this is not reported


class Fuses:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.rows = [n for n, m in enumerate(site.microgrids) if m.max_amps and not m.off_grid]
        self.meter_shares = phase_shares([m.phase for m in site.microgrids])  # (3, N)
        self.shares = {
            kind: self.meter_shares[:, group.owner] for kind, group in site.assets.items()
        }  # (3, K)
        self.phased = [
            (kind, k, n, asset)
            for kind, group in site.assets.items()
            for k, n, asset in group
            if asset.phase and not site.microgrids[n].phase
        ]
        for kind, k, _, asset in self.phased:
            self.shares[kind][:, k] = phase_shares([asset.phase])[:, 0]

    def by_phase_kw(self, powers_kw: Mapping[str, Floats], grid_kw: Floats) -> Floats:
        """(3, N): each asset's power on its phase, and the rest of the meter's spread evenly."""
        phase_kw: Floats = self.meter_shares * grid_kw
        for kind, k, n, _ in self.phased:
            if kind in powers_kw:
                phase_kw[:, n] += (self.shares[kind][:, k] - 1 / 3) * powers_kw[kind][k]
        return phase_kw

    def as_read(self, seen: Snapshot, state: State) -> "FusesAsRead | None":
        """None where the limit on each meter's total says all that is known."""
        if not self.rows:
            return None
        site, count = self.site, len(self.site.microgrids)
        rooms_kw, grid_kw = np.full((2, 3, count), np.inf) * [[[-1]], [[1]]], np.zeros(count)
        read_kw = {kind: np.zeros(shares.shape[1]) for kind, shares in self.shares.items()}
        for kind, k, n, asset in self.phased:
            reading = seen.readings.get(site.microgrids[n].name)
            commanded = state.assets[kind].available[k] if kind in state.assets else state.movable[n]
            if reading and commanded:  # any other goes on as it is
                read_kw[kind][k] = asset.values(reading).get("kw", 0.0)
        uneven = {n for _, _, n, _ in self.phased}
        for n in self.rows:
            reading = seen.readings.get((microgrid := site.microgrids[n]).name)
            if reading is None or state.islands[n]:
                continue
            rooms = phase_rooms_kw
            if microgrid.name in seen.doubted_phases:
                rooms = partial(worst_rooms_kw, with_assets=microgrid.name in seen.one_phase_batteries)
                reading = replace(reading, phase_kw=None, phase_amps=None)
            elif not (reading.phase_kw or reading.phase_amps or n in uneven):
                continue
            grid_kw[n] = _meter_kw(reading)
            rooms_kw[:, :, n] = np.transpose(rooms(microgrid, site.phase_voltage_v[n], reading, grid_kw[n]))
        if np.isinf(rooms_kw).all():
            return None
        return FusesAsRead(self, rooms_kw + self.by_phase_kw(read_kw, grid_kw))


@dataclass(frozen=True)
class FusesAsRead:
    fuses: Fuses
    ends_kw: Floats  # (2, 3, N) the lowest and highest of `by_phase_kw` that the readings leave

    def over_kw(self, powers_kw: Mapping[str, Floats], grid_kw: Floats) -> Floats:
        """(2, 3, N): how far each phase would be past its fuse, in export and in import."""
        phase_kw = self.fuses.by_phase_kw(powers_kw, grid_kw)
        return np.array([self.ends_kw[0] - phase_kw, phase_kw - self.ends_kw[1]])

    def meter_range_kw(self, powers_kw: Mapping[str, Floats], other_kw: Floats, idle_kw: Floats) -> Floats:
        """(2, N): where the batteries may take each meter from `other_kw`, beside these scheduled powers.

        A phase is relieved only as far as no other is overloaded by that, and an import comes first.
        """
        site = self.fuses.site
        each_kw = site.shared_among_batteries(ones := np.ones(len(other_kw)))
        shares = self.fuses.by_phase_kw({"battery": each_kw}, ones)
        over_kw, anyway_kw = self.over_kw(powers_kw, other_kw), self.over_kw({}, idle_kw).clip(0)
        wanted_kw, harmless_kw = (
            np.where(shares > 1e-9, room_kw / shares.clip(1e-9), np.inf).min(axis=1) * [[-1], [1]]
            for room_kw in (-over_kw, anyway_kw - over_kw)
        )
        highest_kw = wanted_kw[1].clip(*harmless_kw)
        return np.asarray(other_kw + np.array([np.minimum(wanted_kw[0], highest_kw), highest_kw]))

    def past(self, step: Step, grid_kw: Floats, idle_kw: Floats) -> tuple[dict[str, str], dict[str, str]]:
        """By microgrid: the phase that the step overloads, and one that it only fails to relieve."""
        over_kw = self.over_kw({kind: step[kind] for kind in self.fuses.shares}, grid_kw)
        harms = over_kw > self.over_kw({}, idle_kw).clip(0) + TOLERANCE["kW"]
        harmed, tolerated = (
            {
                self.fuses.site.microgrids[
                    n
                ].name: f"phase {PHASES[k]} is {over_kw[end, k, n]:.3g} kW past max_amps"
                for end, k, n in np.argwhere(found)
            }
            for found in (harms, over_kw > NOISE_KW)
        )
        return harmed, tolerated


def _meter_kw(reading: Telemetry) -> float:
    if reading.phase_kw or reading.grid_kw is not None:
        return sum(reading.phase_kw or [reading.grid_kw or 0.0])
    assets_kw = sum(told.get("kw", 0.0) for told in reading.assets.values())
    return (reading.load_kw or 0.0) - (reading.renewable_kw or 0.0) + (reading.battery_kw or 0.0) + assets_kw
