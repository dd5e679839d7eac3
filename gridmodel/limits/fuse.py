"""The main fuse, which limits the current in each phase and not their sum."""

import math
from itertools import product

from gridmodel.assets.base import POWER
from gridmodel.messages import PHASES, Telemetry
from gridmodel.settings.equipment import Microgrid

MIN_POWER_FACTOR = 0.8  # assumed of a phase whose current is known, and not its power
METER_NOISE_KW = 0.3


def fuse_kw(microgrid: Microgrid, volts: float) -> float:
    """What the fuse carries either way, with its phases equally loaded at the nominal voltage."""
    return (microgrid.max_amps or math.inf) * volts * (1 if microgrid.phase else 3) / 1000


def phase_rooms_kw(
    microgrid: Microgrid, volts: float, reading: Telemetry, grid_kw: float
) -> list[tuple[float, float]]:
    """For each phase, the lowest and highest change of its power that keeps it under `max_amps`.

    `volts` is the nominal phase voltage. With no reading by phase, each asset is taken to be on its
    `phase`, and the rest of `grid_kw` to be spread evenly.
    """
    kw_per_amp = [volts * pu / 1000 for pu in reading.phase_pu or [reading.voltage_pu or 1.0] * 3]
    kva = [amps * k for amps, k in zip(reading.phase_amps or (0.0, 0.0, 0.0), kw_per_amp, strict=True)]
    if reading.phase_amps and not (reading.phase_kw or microgrid.phase):
        possible_kw = _signed_kw(kva, grid_kw)
    else:
        possible_kw = [{kw} for kw in reading.phase_kw or _assumed_kw(microgrid, reading, grid_kw)]
    rooms_kw = []
    for k, own_kw in enumerate(possible_kw):
        # The reactive power stays, and takes its part: P^2 + Q^2 <= S^2.
        rated = ((microgrid.max_amps or math.inf) * kw_per_amp[k]) ** 2
        most_kw = {kw: math.sqrt(max(rated - max(kva[k] ** 2 - kw**2, 0.0), 0.0)) for kw in own_kw}
        rooms_kw.append((max(-most_kw[kw] - kw for kw in own_kw), min(most_kw[kw] - kw for kw in own_kw)))
    return rooms_kw


def worst_rooms_kw(
    microgrid: Microgrid, volts: float, reading: Telemetry, grid_kw: float, with_assets: bool
) -> list[tuple[float, float]]:
    """The same with no reading by phase, if any phase may have all of the load, or none of it.

    The load alone is taken to stay under the fuse, so assets stop adding to it, and are asked for no relief.
    `with_assets`, what they draw may all be on that phase too.
    """
    load_kw = reading.load_kw
    if load_kw is None:
        assets_kw = sum(
            a.values(reading).get(POWER.name, 0.0) for a in microgrid.named_assets if not a.balancing
        )
        load_kw = grid_kw + (reading.renewable_kw or 0.0) - (reading.battery_kw or 0.0) - assets_kw
    even_kw = max(load_kw, 0.0) / 3
    rated_kw = fuse_kw(microgrid, volts * (reading.voltage_pu or 1.0)) / 3
    more_kw = max(min(3 * even_kw, rated_kw) - even_kw, 0.0)
    if with_assets:
        more_kw = max(rated_kw - max(rated_kw / 3, even_kw), 0.0)
    rooms_kw = phase_rooms_kw(microgrid, volts, reading, grid_kw)
    return [(lowest_kw + min(even_kw, rated_kw), highest_kw - more_kw) for lowest_kw, highest_kw in rooms_kw]


def _shares(phase: str | None) -> list[float]:
    return [float(own == phase) if phase else 1 / 3 for own in PHASES]


def _assumed_kw(microgrid: Microgrid, reading: Telemetry, grid_kw: float) -> list[float]:
    own_kw = dict.fromkeys(PHASES, 0.0)
    for asset in microgrid.assets:
        if asset.phase:
            own_kw[asset.phase] += asset.values(reading).get(POWER.name, 0.0)
    rest_kw = grid_kw - sum(own_kw.values())
    return [kw + share * rest_kw for kw, share in zip(own_kw.values(), _shares(microgrid.phase), strict=True)]


def _signed_kw(kva: list[float], grid_kw: float) -> list[set[float]]:
    """The ends of each phase's power, for every choice of directions that fits the meter's total."""

    def ends(signs: tuple[int, ...]) -> list[list[float]]:
        return [sorted((s * own, s * own * MIN_POWER_FACTOR)) for s, own in zip(signs, kva, strict=True)]

    def misfit_kw(choice: list[list[float]]) -> float:
        lowest_kw, highest_kw = map(sum, zip(*choice, strict=True))
        return max(lowest_kw - grid_kw, grid_kw - highest_kw, 0.0)

    choices = [(misfit_kw(choice), choice) for choice in map(ends, product((1, -1), repeat=3))]
    best_kw = min(misfit for misfit, _ in choices)
    fitting = [choice for misfit, choice in choices if misfit <= best_kw + METER_NOISE_KW]
    return [{kw for choice in fitting for kw in choice[k]} for k in range(3)]
