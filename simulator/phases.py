"""What a meter reads in each phase."""

import math

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.feeder import phase_shares
from gridmodel.messages import ByPhase
from gridmodel.site import Site
from simulator.powerflow import FeederState

NOMINAL_VOLTS = 230.0  # to the neutral, where no feeder gives it


def reads_phases(site: Site, n: int) -> bool:
    microgrid, unbalanced = site.microgrids[n], bool(site.feeder and site.feeder.settings.phases == 3)
    return microgrid.max_amps is not None or (unbalanced and microgrid.phase is None)


def phase_readings(site: Site, n: int, kva: complex, feeder: FeederState | None) -> dict[str, ByPhase]:
    """Of a meter that draws `kva`. With no solved feeder there is no voltage, and currents are at nominal."""
    shares = phase_shares([site.microgrids[n].phase])[:, 0]
    volts = 1000 * site.feeder.settings.nominal_kv / math.sqrt(3) if site.feeder else NOMINAL_VOLTS
    readings, pu = {"phase_kw": _by_phase(shares * kva.real)}, np.ones(3)
    if feeder and feeder.solved(0):
        pu = pu * feeder.meter_pu[0, n] if feeder.phase_pu is None else feeder.phase_pu[0, site.bus_of[n]]
        readings["phase_pu"] = _by_phase(pu)
    return readings | {"phase_amps": _by_phase(1000 * shares * abs(kva) / (volts * pu))}


def _by_phase(values: Floats) -> ByPhase:
    a, b, c = (values + 0.0).tolist()
    return a, b, c
