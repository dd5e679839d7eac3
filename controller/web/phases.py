"""Where each phase of a feeder is nearest to its limits, by the plant model."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from controller.control.decision import Decision
from controller.planning.result import Plan
from gridmodel.arrays import Floats
from gridmodel.messages import PHASES
from gridmodel.mpc import Forecast, State
from gridmodel.site import Site
from simulator.powerflow import FeederState, plant_network

_network_of = lru_cache(maxsize=2)(plant_network)  # for the event loop alone: a model serves one thread


@dataclass(frozen=True)
class Phases:
    """One power flow of a three-phase feeder."""

    voltage_pu: Floats  # (B, 3)
    loading: Floats  # (B, 3) the fraction of each branch's rating; zero with none
    unbalance_pu: Floats  # (B,)


def is_three_phase(site: Site) -> bool:
    return bool(site.feeder and site.feeder.settings.phases == 3)


def present_flow(site: Site, decision: Decision) -> tuple[FeederState, Phases | None]:
    assert decision.verdict and decision.step and decision.present
    grid_kw, own_kvar = decision.verdict.grid_kw, decision.state.own_kvar
    kvar = decision.step.reactive_kvar + (0.0 if own_kvar is None else own_kvar)
    return _flow(site, decision.state, decision.present, 0, grid_kw, kvar)


def present_phases(site: Site, decision: Decision | None) -> Phases | None:
    """Under the step in force. None on a balanced feeder, with no step, or with no solution."""
    if not (is_three_phase(site) and decision and decision.verdict and decision.present):
        return None
    return present_flow(site, decision)[1]


def planned_phases(site: Site, state: State, plan: Plan, slot: int) -> Phases | None:
    if not is_three_phase(site):
        return None
    return _flow(site, state, plan.forecast, slot, plan.grid_kw[:, slot], plan.reactive_kvar[:, slot])[1]


def phases_document(site: Site, phases: Phases) -> dict[str, Any]:
    """The worst phase is the one whose voltage is nearest to an end of the band, or furthest past it."""
    assert site.feeder
    buses, band, voltage_pu = site.feeder.buses, site.feeder.settings, phases.voltage_pu
    spare_pu = np.minimum(voltage_pu - band.v_min_pu, band.v_max_pu - voltage_pu)
    spare_pu[0] = np.inf  # the substation has no limit
    bus, worst = np.unravel_index(spare_pu.argmin(), spare_pu.shape)
    rated = np.isfinite(site.feeder.max_amps[1:]).any()
    return {
        "worst": {"phase": PHASES[worst], "bus": buses[bus], "voltage_pu": voltage_pu[bus, worst]},
        "unbalance_pu": phases.unbalance_pu.max(),
        "unbalance_bus": buses[phases.unbalance_pu.argmax()],
        "each": [
            {
                "phase": phase,
                "lowest_pu": pu.min(),
                "lowest_bus": buses[pu.argmin()],
                "highest_pu": pu.max(),
                "highest_bus": buses[pu.argmax()],
                "loading": loading.max() if rated else None,
                "voltages_pu": pu.round(4),
            }
            for phase, pu, loading in zip(PHASES, voltage_pu.T, phases.loading.T, strict=True)
        ],
    }


def _flow(
    site: Site, state: State, forecast: Forecast, slot: int, grid_kw: Floats, kvar: Floats
) -> tuple[FeederState, Phases | None]:
    load_kvar = forecast.load_kw[:, slot] * [microgrid.kvar_per_kw for microgrid in site.microgrids]
    grid_kva = (grid_kw + 1j * (load_kvar + kvar)) * ~state.islands
    return _solved(site, tuple(grid_kva), tuple(forecast.shapes[:, slot]))


@lru_cache(maxsize=64)  # each request asks again about the same slots of a plan
def _solved(
    site: Site, grid_kva: tuple[complex, ...], shapes: tuple[float, ...]
) -> tuple[FeederState, Phases | None]:
    assert site.feeder
    flow = _network_of(site).solve(np.array([grid_kva]), np.array(shapes))
    if flow.phase_pu is None or flow.phase_amps is None or flow.unbalance_pu is None or not flow.solved(0):
        return flow, None
    loading = flow.phase_amps[0] / site.feeder.max_amps[:, None]
    return flow, Phases(flow.phase_pu[0], loading, flow.unbalance_pu[0])
