"""What a meter reads in each phase."""

import numpy as np

from gridmodel.arrays import Floats, Phasors
from gridmodel.messages import ByPhase
from gridmodel.site import Site
from simulator.powerflow import FeederState


def reads_phases(site: Site, n: int) -> bool:
    microgrid, unbalanced = site.microgrids[n], bool(site.feeder and site.feeder.settings.phases == 3)
    return microgrid.max_amps is not None or (unbalanced and microgrid.phase is None)


def phase_readings(site: Site, n: int, kva: Phasors, feeder: FeederState | None) -> dict[str, ByPhase]:
    """Of a meter that draws `kva` (3,). With no solved feeder, currents are at the nominal voltage."""
    readings, pu = {"phase_kw": _by_phase(kva.real)}, np.ones(3)
    if feeder and feeder.solved(0):
        pu = pu * feeder.meter_pu[0, n] if feeder.phase_pu is None else feeder.phase_pu[0, site.bus_of[n]]
        readings["phase_pu"] = _by_phase(pu)
    return readings | {"phase_amps": _by_phase(1000 * np.abs(kva) / (site.phase_voltage_v[n] * pu))}


def _by_phase(values: Floats) -> ByPhase:
    a, b, c = (values + 0.0).tolist()
    return a, b, c
