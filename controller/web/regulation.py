"""The mode in force for each battery, with the band, the caps and the worth of stored energy behind it."""

from dataclasses import dataclass
from math import inf, nan

import numpy as np

from controller.control.decision import Decision
from controller.control.tracking import Mode
from controller.daemon.status import Status
from gridmodel.arrays import Floats
from gridmodel.site import Site

Band = tuple[float, float]
NO_BAND: Band = (-inf, inf)
STORES_SURPLUS = frozenset({Mode.SELF_CONSUMPTION, Mode.HOLD, Mode.CHARGE})
COVERS_LOAD = frozenset({Mode.SELF_CONSUMPTION, Mode.SELL})


@dataclass(frozen=True)
class Regulation:
    """What the fast loop holds for one microgrid. A value that does not apply is not finite."""

    mode: Mode | None = None  # None with no battery, or no decision
    band_kw: Band = NO_BAND  # for its own meter
    substation_band_kw: Band = NO_BAND  # for a meter that it shares
    charging_cap_kw: float = inf  # no charging takes the slot's mean import above this
    peak_cap_kw: float = inf  # it discharges to keep that mean under this
    worth_per_kwh: float = nan  # in the tariff's money
    expected_kw: float = nan  # the battery's power, by its lease and the present readings


def regulations(site: Site, status: Status) -> dict[str, Regulation]:
    """One for each microgrid that has a device here."""
    found = dict.fromkeys(status.devices, Regulation())
    if (decision := status.decision) is None:
        return found
    limits_kw = _limits_kw(site, decision)
    for name, device in status.devices.items():
        n = site.index[name]
        if site.microgrids[n].battery:
            commanded = device.reading is not None and decision.mode(n) is not Mode.OWN_MODE
            found[name] = _of(site, decision, n, limits_kw[:, n]) if commanded else Regulation(Mode.OWN_MODE)
    return found


def feeder_caps_kw(decision: Decision) -> Floats:
    """(2, N): each meter's part of the feeder's headroom, around the step in force."""
    assert decision.headroom and decision.verdict
    return decision.headroom.caps_kw(decision.verdict.grid_kw)


def _limits_kw(site: Site, decision: Decision) -> Floats:
    own_kw = np.array(decision.state.grid_limits_kw(site, decision.present))
    return feeder_caps_kw(decision).clip(*own_kw) if decision.headroom and decision.verdict else own_kw


def _of(site: Site, decision: Decision, n: int, limits_kw: Floats) -> Regulation:
    policy, mode = decision.policy, decision.mode(n)
    assert policy and decision.step
    expected_kw = float(decision.step.battery_kw[n])
    if policy.locked[n]:
        return Regulation(mode, expected_kw=expected_kw)
    meter, purchase = 0 if policy.pooled else n, site.weights.purchase
    priced_kw = (
        float(policy.band_kw[0, meter]) if mode in STORES_SURPLUS else -inf,
        float(policy.band_kw[1, meter]) if mode in COVERS_LOAD else inf,
    )
    lowest_kw, highest_kw = np.clip(NO_BAND if policy.pooled else priced_kw, *limits_kw).tolist()
    charging_cap_kw, peak_cap_kw = policy.peak_cap_kw[:, meter].tolist()
    return Regulation(
        mode=mode,
        band_kw=(lowest_kw, highest_kw),
        substation_band_kw=priced_kw if policy.pooled else NO_BAND,
        charging_cap_kw=charging_cap_kw,
        peak_cap_kw=peak_cap_kw,
        worth_per_kwh=float(policy.worth[meter]) / purchase if policy.worth is not None and purchase else nan,
        expected_kw=expected_kw,
    )
